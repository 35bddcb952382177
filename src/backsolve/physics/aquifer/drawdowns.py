"""The readings of pumping tests, and the uniform aquifer that explains them best (Theis 1935)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import exp1

from backsolve.arrays import Array, Indices
from backsolve.errors import InputError


@dataclass(frozen=True, eq=False)
class Drawdowns:
    """Each test pumps at a constant rate from time 0."""

    wells: Array
    """Their places: (count, 2)."""
    radii: Array
    pumps: Indices
    """The well of each test."""
    rates: Array
    test: Indices
    """This and the rest have an entry for each reading."""
    well: Indices
    times: Array
    values: Array
    numbers: Indices
    """What the user calls each well: its row in their table."""

    @property
    def places(self) -> Array:
        """A pump is a point, so its own well is read at the wall."""
        own = self.radii[self.well] * (self.well == self.pumps[self.test])
        return np.asarray(self.wells[self.well] + own[:, None] * [1.0, 0.0])

    @property
    def distances(self) -> Array:
        return np.asarray(np.linalg.norm(self.places - self.wells[self.pumps[self.test]], axis=1))


@np.errstate(all="ignore")
def fit_theis(data: Drawdowns, sd: Array) -> tuple[float, float, Array]:
    """T, S and the residuals. The drawdown Q E₁(r²S/4Tt) / 4πT is linear in 1/T once T/S is given."""
    reach = data.distances**2 / (4.0 * data.times)
    unit, observed = data.rates[data.test] / (4.0 * np.pi * sd), data.values / sd
    low, high = np.log(reach.min() / 5.0), np.log(reach.max() * 1e8)
    for _ in range(4):
        tried = np.linspace(low, high, 41)
        curves = unit * exp1(reach / np.exp(tried)[:, None])
        factors = curves @ observed / (curves**2).sum(axis=1)
        best = int(np.argmin(((np.maximum(factors, 0.0)[:, None] * curves - observed) ** 2).sum(axis=1)))
        low, high = tried[max(best - 1, 0)], tried[min(best + 1, len(tried) - 1)]
    if not np.isfinite([*factors, 1.0 / factors[best] if factors[best] else 0.0]).all():
        raise InputError("the rates, times, distances or drawdowns are too small or too large to compute with")
    if not factors[best] > 0.0:
        raise InputError("the water does not fall as the pumps run, so there is nothing to fit")
    return 1.0 / factors[best], np.exp(-tried[best]) / factors[best], sd * (factors[best] * curves[best] - observed)
