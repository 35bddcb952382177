"""The public names. `backsolve` hands them on."""

from typing import TYPE_CHECKING

from backsolve.errors import InputError, SolveError
from backsolve.files.store import load
from backsolve.files.surveys import read_survey, write_survey
from backsolve.inverse.checks import check_derivatives
from backsolve.inverse.maps import Bounds, Log
from backsolve.inverse.model import Model
from backsolve.inverse.observations import Observations
from backsolve.inverse.problem import Problem
from backsolve.inverse.regularizers import H1, L2, Huber, TotalVariation
from backsolve.inverse.result import Result
from backsolve.methods.driver import solve
from backsolve.methods.reduced import GaussNewton, Newton
from backsolve.methods.schedules import Iterated, LCurve
from backsolve.methods.weights import Discrepancy
from backsolve.physics.resistivity.survey import Survey
from backsolve.workflows.folder import save
from backsolve.workflows.inversion import invert, survey_problem
from backsolve.workflows.simulation import simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "H1",
    "L2",
    "Bounds",
    "Discrepancy",
    "GaussNewton",
    "Huber",
    "InputError",
    "Iterated",
    "LCurve",
    "Log",
    "Model",
    "Newton",
    "Observations",
    "Problem",
    "Result",
    "SolveError",
    "Survey",
    "TotalVariation",
    "check_derivatives",
    "invert",
    "load",
    "plot",
    "read_survey",
    "save",
    "simulate",
    "solve",
    "survey_problem",
    "write_survey",
]


def plot(result: Result) -> "Figure":
    """Draw what was recovered. Save the figure with its `savefig`; a notebook shows it as it is."""
    from backsolve.report.picture import draw

    return draw(result)
