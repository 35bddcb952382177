"""What every model of a survey has, whatever its mesh: subproblems, geometric factors and a response."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.errors import InputError
from backsolve.inverse.distributed import LocalModel
from backsolve.inverse.maps import Log
from backsolve.inverse.model import Response, Sampling
from backsolve.inverse.observations import Observations, checked, require_plain
from backsolve.mesh.mesh import Mesh
from backsolve.mesh.space import Space
from backsolve.parallel import ranks
from backsolve.physics.affine.elements import ElementResponse
from backsolve.physics.resistivity.forward.response import RescaledResponse, Subproblem, SurveyResponse
from backsolve.physics.resistivity.survey.data import POLE, Survey
from backsolve.pickling import Picklable


class SurveyModel(Picklable, ABC):
    """The resistances of a survey, as a function of the resistivity of its imaged cells.

    Args:
        survey: Whose readings are predicted.
        electrodes: All of the survey's, in the coordinates of the image.
        notes: What the model assumes.
        waves: The number of wavenumbers, which is 1 unless the ground is constant across the image.
    """

    maps = Log()
    axes: str
    """The names of the image's coordinates."""
    closed = False
    """Whether the image is a whole body, which no current leaves."""
    space: Space
    """The `resistivity` of the cells, and perhaps that of the `water`."""
    _rows: list[Indices]
    """The readings of each subproblem."""

    def __init__(self, survey: Survey, electrodes: Array, notes: tuple[str, ...], waves: int) -> None:
        self._survey_readings, self.electrodes, self.notes, self._waves = survey.readings, electrodes, notes, waves
        self._cached: SurveyResponse | None = None
        """Of ground of 1 Ω·m, for a uniform start to reuse."""

    @abstractmethod
    def _uniform(self, index: int) -> tuple[Subproblem, ElementResponse]:
        """A subproblem, and its response to ground of 1 Ω·m."""

    @abstractmethod
    def _announce(self, inverting: bool) -> None:
        """Say how large the job is, or refuse it if it cannot fit."""

    @cached_property
    def dense(self) -> bool:
        """Whether the sensitivity is formed."""
        return True

    @cached_property
    def _keep(self) -> bool:
        """Whether fields and factors are kept."""
        return True

    def without_padding(self, coverage: Array) -> Array:
        """The coverage of the imaged cells, less what they owe to any ground beyond the image."""
        return coverage

    def flattened(self) -> Mesh:
        """The imaged cells, with the height above the surface as their last coordinate."""
        raise InputError("this body has no ground surface to measure depths from; give heights in a column z")

    @cached_property
    def start(self) -> Array:
        return np.full(self.space.size, 100.0)

    @cached_property
    def _prepared(self) -> tuple[list[Subproblem], Array]:
        """The subproblems, and the resistances of ground of 1 Ω·m."""
        self._announce(inverting=True)
        subproblems: list[Subproblem] = [None] * len(self._rows)  # type: ignore[list-item]

        def respond(index: int) -> ElementResponse:
            subproblems[index], response = self._uniform(index)
            return response

        uniform = np.ones(self.space.size)
        self._cached = SurveyResponse(subproblems, len(self._survey_readings), uniform, self.dense, self._keep, respond)
        return subproblems, self._cached.predicted

    @cached_property
    def geometric_factors(self) -> Array:
        """Apparent resistivity over resistance, from uniform ground of the true shape."""
        with np.errstate(divide="ignore"):
            return np.asarray(1.0 / self._prepared[1])

    def sample(self, observations: Observations) -> Sampling:
        require_plain(observations, "a survey")
        return survey_sampling(observations, self._survey_readings, self.electrodes, "Ω")

    def respond(self, parameter: Array, sampling: Sampling | None = None, previous: Response | None = None) -> Response:
        subproblems = self._prepared[0]
        cached, self._cached = self._cached, None
        if cached is not None and not np.ptp(parameter) and parameter[0] > 0.0:
            return RescaledResponse(cached, parameter[0])
        del cached
        return self._respond(subproblems, parameter)

    def _respond(self, subproblems: list[Subproblem], parameter: Array) -> Response:
        self.space.require_positive(parameter)
        return SurveyResponse(subproblems, len(self._survey_readings), parameter, self.dense, self._keep)

    def local_model(self, sampling: Sampling) -> LocalModel | None:
        """Ranks take subproblems, or the wavenumbers of a single one. None if there is one of each."""
        subproblems = self._prepared[0]
        if len(subproblems) > 1:
            local = subproblems[ranks.rank() :: ranks.count()]
        elif self._waves > 1:
            waves = ranks.local_range(self._waves)
            local = [replace(subproblems[0], system=subproblems[0].system.only(waves))] if waves else []
        else:
            return None
        self._cached = None
        return LocalModel((lambda m, previous: self._respond(local, m)) if local else None, self.space.volumes)


def survey_sampling(observations: Observations, readings: Indices, electrodes: Array, unit: str) -> Sampling:
    """A value for each of these readings, labelled with its four electrodes."""
    values, sd = checked(observations.values, observations.sd, (len(readings),))
    labels = {name: readings[:, i] + 1.0 for i, name in enumerate("abmn")}
    return Sampling(
        sparse.eye_array(len(values), format="csr"), values, sd, np.ones_like(sd), None, labels, electrodes,
        sensor_numbers=readings, sensor_name="electrode", unit=unit,
    )  # fmt: skip


def picks_of(readings: Indices, count: int) -> Sparse:
    """From the flattened table of potentials among `count` electrodes to the readings: AM − AN − BM + BN."""
    source, receiver = readings[:, [0, 0, 1, 1]], readings[:, [2, 3, 2, 3]]
    row, term = np.nonzero((source != POLE) & (receiver != POLE))
    entries = np.array([1.0, -1.0, -1.0, 1.0])[term], (row, receiver[row, term] * count + source[row, term])
    return sparse.csr_array(entries, shape=(len(readings), count**2))
