"""What a solve gives back."""

from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.mesh.mesh import Mesh

Status: TypeAlias = Literal["fitted", "converged", "stalled", "max_iterations"]


@dataclass(frozen=True)
class Record:
    """One iterate. Record 0 is the start."""

    iteration: int
    weight: float
    """The weight of the step that led here."""
    chi2: float
    misfit: float
    regularization: float
    score: float
    """chi2, or an estimate of it that ignores outliers if the misfit is robust."""
    step_length: float = 0.0
    inner_iterations: int = 0
    gain: float = 1.0
    """The share of the objective that the step set out to remove; small near a minimizer."""
    settled: bool = False
    """Whether the method's convergence test holds, at this weight."""
    plausible: bool = True
    pde_solves: int = 0
    seconds: float = 0.0
    feasible: bool = True
    """False where an all-at-once method's state is still too far from solving the equation for chi2 to count."""


@dataclass(frozen=True, eq=False)
class Recovered:
    """One unknown: its values, and where they lie."""

    kind: str
    """ "cells", "nodes", "boundary", "zones" or "scalar"."""
    values: Array
    points: Array
    extras: dict[str, Array] = field(default_factory=dict)
    """Further columns with a value for each of ours, such as coverage."""
    unit: str = ""
    logarithmic: bool = False
    """Whether it is best drawn on a logarithmic scale."""
    zones: Indices | None = None
    """For zones, the one that each cell is in."""

    def times(self, factor: Array | float) -> "Recovered":
        """A multiple of it, with its uncertainty."""
        scaled = {name: factor * self.extras[name] for name in ("sd", "lower", "upper") if name in self.extras}
        return replace(self, values=factor * self.values, extras=self.extras | scaled)

    def on_cells(self, column: Array, mesh: Mesh) -> Array:
        """The values, or one of the extras, with an entry for each cell."""
        if self.kind == "nodes":
            return np.asarray(column[mesh.cells].mean(axis=1))
        return column[self.zones] if self.zones is not None else np.broadcast_to(column, len(mesh.cells)).copy()


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve. It holds only arrays, numbers and text, and is what `load` returns."""

    status: Status
    """fitted: the data are explained to their errors. converged: a minimizer at the weight given.
    stalled, max_iterations: neither; `message` says why, and the values are those of the best iterate."""
    message: str
    method: str
    history: tuple[Record, ...]
    best: int
    """The iterate of `history` that the values belong to."""
    mesh: Mesh
    unknowns: dict[str, Recovered]
    observed: Array
    predicted: Array
    residual: Array
    """In standard deviations."""
    pde_solves: int
    seconds: float
    labels: dict[str, Array] = field(default_factory=dict)
    """Columns that say what each datum is: its place, experiment or electrodes."""
    sensors: Array | None = None
    """Where the instruments stood."""
    axes: str = "xyz"
    """The names of the coordinates."""
    notes: tuple[str, ...] = ()
    """What was assumed about the input, and what was dropped from it."""
    images: dict[str, Array | Indices] = field(default_factory=dict)
    """The model as pixels, with row 0 at the top."""
    reason: str = ""
    """Which method `solve` chose and why, if it was given none."""

    @property
    def success(self) -> bool:
        return self.status in ("fitted", "converged")

    @property
    def parameter(self) -> Array:
        """The values of all unknowns, end to end."""
        return np.concatenate([unknown.values for unknown in self.unknowns.values()])

    @property
    def chi2(self) -> float:
        """The mean squared weighted residual."""
        return self.history[self.best].chi2

    @property
    def weight(self) -> float:
        return self.history[self.best].weight

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    def __getitem__(self, name: str) -> Array:
        return self.unknowns[name].values

    def __repr__(self) -> str:
        return f"<Result {self.status}: chi2 {self.chi2:.4g}, weight {self.weight:.3g}, {self.iterations} iterations>"
