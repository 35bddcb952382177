"""Induced polarization, from the sensitivity of the resistances (Oldenburg and Li 1994).

A chargeability η acts as the resistivity ρ / (1 − η) (Seigel 1959). With S = d ln R / d ln ρ, whose rows sum to 1,

    apparent chargeability = 1 − exp(S ln(1 − η)),        apparent phase = S φ.

Both are exact where the polarization is uniform, and else to first order in its contrasts. S is negative in places, so
an apparent value may be, although the ground's own is not.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.inverse.chained import ChainedSensitivity
from backsolve.inverse.maps import Bounds
from backsolve.inverse.model import Response, Sampling
from backsolve.inverse.objective import Point
from backsolve.inverse.observations import Observations
from backsolve.mesh.space import Space
from backsolve.physics.affine.elements import selection
from backsolve.physics.resistivity.forward.survey_model import survey_sampling


@dataclass(frozen=True)
class Polarization:
    """A kind of IP value in one unit. It lies between 0 and `most`, and `saturates` if it is a share of the voltage."""

    name: str
    unit: str
    most: float
    saturates: bool


class PolarizationModel:
    """The apparent IP values of some readings, over ground whose resistivity is known. Water does not polarize.

    Args:
        resistive: The last iterate of the inversion for resistivity, whose first unknown is that of the cells.
        rows: The readings that have IP values, among its data.
        readings: Their electrodes.
        kind: Of the values.
    """

    def __init__(self, resistive: Point, rows: Indices, readings: Indices, kind: Polarization) -> None:
        space, self._electrodes = resistive.objective.space, resistive.objective.sampling.sensors
        self.space = Space(space.mesh, {kind.name: space.parts["resistivity"]})
        self.maps, self.start = Bounds(0.0, kind.most), np.full(self.space.size, min(0.01 * kind.most, 10.0))
        self._readings, self._kind, self._dense = readings, kind, resistive.dense
        self._response = resistive.response if self._dense is None else None
        cells = np.arange(self.space.size)
        self._scaled = (sparse.diags_array(resistive.parameter[cells]) @ selection(cells, space.size)).tocsr()
        self._picks = sparse.diags_array(1.0 / resistive.predicted[rows]) @ selection(rows, len(resistive.predicted))

    def sample(self, observations: Observations) -> Sampling:
        assert self._electrodes is not None
        return survey_sampling(observations, self._readings, self._electrodes, self._kind.unit)

    def respond(self, parameter: Array, sampling: Sampling, previous: Response | None = None) -> Response:
        linear = _Linear(self, self._scaled, self._picks, parameter)
        if not self._kind.saturates:
            return _Linear(self, self._scaled, self._picks, linear.apply(parameter))
        rest = np.maximum(1.0 - parameter / self._kind.most, 1e-12)
        kept = np.exp(linear.apply(np.log(rest)))
        left, right = sparse.diags_array(1.0 / rest) @ self._scaled, sparse.diags_array(kept) @ self._picks
        return _Linear(self, left, right, self._kind.most * (1.0 - kept))


@dataclass(frozen=True, eq=False)
class _Linear:
    """A response whose sensitivity is rows · J · columnsᵀ, for that of the resistances J."""

    model: PolarizationModel
    columns: Sparse
    rows: Sparse
    predicted: Array

    def sensitivity(self) -> Any:
        dense = self.model._dense
        return None if dense is None else ChainedSensitivity([(self.columns, dense, self.rows.T)])

    def apply(self, change: Array) -> Array:
        if (response := self.model._response) is not None:
            return np.asarray(self.rows @ response.apply(self.columns.T @ change))
        return np.asarray(change @ self.sensitivity(), dtype=float)

    def transpose(self, weights: Array) -> Array:
        if (response := self.model._response) is not None:
            return np.asarray(self.columns @ response.transpose(self.rows.T @ weights))
        return np.asarray(self.sensitivity() @ weights, dtype=float)
