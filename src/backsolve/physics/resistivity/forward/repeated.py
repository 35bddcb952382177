"""The model of one date of a repeated survey: some readings of all the dates', on the first date's cells."""

from dataclasses import dataclass

import numpy as np

from backsolve.arrays import Array, Indices, Sparse
from backsolve.inverse.chained import ChainedSensitivity
from backsolve.inverse.maps import Log
from backsolve.inverse.model import DenseSensitivity, Response, Sampling
from backsolve.inverse.observations import Observations
from backsolve.mesh.space import Space
from backsolve.physics.affine.elements import selection
from backsolve.physics.resistivity.forward.survey_model import SurveyModel, survey_sampling


@dataclass(frozen=True, eq=False)
class DateModel:
    """The `rows` of a model of all readings, which are these `readings`. `transfer` takes `space` to that model's."""

    whole: SurveyModel
    space: Space
    transfer: Sparse
    rows: Indices
    readings: Indices
    maps = Log()

    @property
    def start(self) -> Array:
        return np.full(self.space.size, 100.0)

    def sample(self, observations: Observations) -> Sampling:
        return survey_sampling(observations, self.readings, self.whole.electrodes, "Ω")

    def respond(self, parameter: Array, sampling: Sampling, previous: Response | None = None) -> Response:
        response = self.whole.respond(self.transfer @ parameter)
        return _DateResponse(response, self.transfer, selection(self.rows, len(response.predicted)))


class _DateResponse:
    def __init__(self, whole: Response, transfer: Sparse, picks: Sparse) -> None:
        self._whole, self._transfer, self._picks, self.predicted = whole, transfer, picks, picks @ whole.predicted

    def apply(self, change: Array) -> Array:
        return np.asarray(self._picks @ self._whole.apply(self._transfer @ change))

    def transpose(self, weights: Array) -> Array:
        return np.asarray(self._transfer.T @ self._whole.transpose(self._picks.T @ weights))

    def sensitivity(self) -> ChainedSensitivity | None:
        dense = self._whole.sensitivity() if isinstance(self._whole, DenseSensitivity) else None
        return None if dense is None else ChainedSensitivity([(self._transfer.T, dense, self._picks.T)])
