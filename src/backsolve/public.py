"""The public names. `backsolve` hands them on."""

from typing import TYPE_CHECKING

from backsolve.errors import InputError, SolveError
from backsolve.files.frames import read_frame
from backsolve.files.meshes import read_mesh
from backsolve.files.store import load
from backsolve.files.survey_output import write_survey
from backsolve.files.surveys import read_survey
from backsolve.inverse.checks import check_derivatives
from backsolve.inverse.maps import Bounds, Box, Log
from backsolve.inverse.observations import Observations
from backsolve.inverse.plain_objective import objective
from backsolve.inverse.problem import Problem
from backsolve.inverse.regularizers import H1, L2, Huber, TotalVariation
from backsolve.inverse.result import Recovered, Result
from backsolve.mesh.mesh import grid
from backsolve.methods.all_at_once.augmented_bound import augmented_bound
from backsolve.methods.all_at_once.augmented_lagrangian import AugmentedLagrangian
from backsolve.methods.all_at_once.lagrange_newton import AllAtOnce
from backsolve.methods.all_at_once.petsc import PETSc
from backsolve.methods.all_at_once.schur import Schur
from backsolve.methods.all_at_once.schwarz import Schwarz
from backsolve.methods.reduced.data_space import DataSpace
from backsolve.methods.reduced.low_rank import LowRank
from backsolve.methods.reduced.newton_cg import GaussNewton, Newton
from backsolve.methods.reduced.quasi_newton import LBFGS, QuasiNewton
from backsolve.methods.reduced.secant import Secant
from backsolve.methods.reduced.trust_region import TrustRegion
from backsolve.methods.source_multigrid.kkt_multigrid import CoupledMultigrid
from backsolve.methods.source_multigrid.shifted import Shifted
from backsolve.methods.source_multigrid.v_cycle import Multigrid
from backsolve.methods.weight_rules.discrepancy import Discrepancy
from backsolve.methods.weight_rules.iterated import Iterated
from backsolve.methods.weight_rules.l_curve import LCurve
from backsolve.parallel.ranks import rank
from backsolve.physics.box import InsulatedBox
from backsolve.physics.equation.functions import cos, exp, log, sin, sqrt, tanh, where
from backsolve.physics.equation.model import Equation
from backsolve.physics.equation.ready_made import groundwater, poisson_source, radiation
from backsolve.physics.equation.states import State
from backsolve.physics.equation.tensors import det, imag, inner, inv, real, sym, trace
from backsolve.physics.equation.transient.time import Time
from backsolve.physics.equation.unknowns import Field, History, PointSource, Scalar, Zones
from backsolve.physics.impedance.tank import Frame, Tank
from backsolve.physics.induction import Induction
from backsolve.physics.resistivity.survey.data import Survey
from backsolve.physics.resistivity.survey.editing import edit_survey
from backsolve.physics.resistivity.survey.joining import join_surveys
from backsolve.physics.simulator import Simulator
from backsolve.signatures import shorten
from backsolve.uncertainty.learned_matern import LearnedMatern
from backsolve.uncertainty.matern import Matern
from backsolve.uncertainty.posterior import Posterior
from backsolve.uncertainty.prior_draws import sample_prior
from backsolve.workflows.folder import save
from backsolve.workflows.inversion import invert, survey_problem
from backsolve.workflows.resistivity.time_lapse import time_lapse
from backsolve.workflows.sampling import sample
from backsolve.workflows.simulation import simulate
from backsolve.workflows.solving import solve
from backsolve.workflows.tanks import invert_tank, simulate_tank

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "H1",
    "L2",
    "LBFGS",
    "AllAtOnce",
    "AugmentedLagrangian",
    "Bounds",
    "Box",
    "CoupledMultigrid",
    "DataSpace",
    "Discrepancy",
    "Equation",
    "Field",
    "Frame",
    "GaussNewton",
    "History",
    "Huber",
    "Induction",
    "InputError",
    "InsulatedBox",
    "Iterated",
    "LCurve",
    "LearnedMatern",
    "Log",
    "LowRank",
    "Matern",
    "Multigrid",
    "Newton",
    "Observations",
    "PETSc",
    "PointSource",
    "Posterior",
    "Problem",
    "QuasiNewton",
    "Result",
    "Scalar",
    "Schur",
    "Schwarz",
    "Secant",
    "Shifted",
    "Simulator",
    "SolveError",
    "State",
    "Survey",
    "Tank",
    "Time",
    "TotalVariation",
    "TrustRegion",
    "Zones",
    "augmented_bound",
    "check_derivatives",
    "cos",
    "det",
    "edit_survey",
    "exp",
    "grid",
    "groundwater",
    "imag",
    "inner",
    "inv",
    "invert",
    "invert_tank",
    "join_surveys",
    "load",
    "log",
    "objective",
    "plot",
    "poisson_source",
    "radiation",
    "rank",
    "read_frame",
    "read_mesh",
    "read_survey",
    "real",
    "sample",
    "sample_prior",
    "save",
    "simulate",
    "simulate_tank",
    "sin",
    "solve",
    "sqrt",
    "survey_problem",
    "sym",
    "tanh",
    "time_lapse",
    "trace",
    "where",
    "write_survey",
]


def plot(result: Result) -> "Figure":
    """Draw what was recovered: a section, slices, a tank, curves or maps, as suits the result.

    Args:
        result: What `solve`, `invert` or `load` returned.

    Returns:
        A Matplotlib figure. Save it with its `savefig`; a notebook shows it as it is.
    """
    from backsolve.report.picture import draw

    return draw(result)


shorten([Recovered, *(globals()[name] for name in __all__)])
