"""What a solve gives back."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias, TypedDict

import numpy as np

from backsolve.arrays import Array, Indices
from backsolve.mesh.mesh import Mesh

Status: TypeAlias = Literal["fitted", "converged", "stalled", "max_iterations"]


class LearnedPrior(TypedDict):
    """The Matérn prior that was learned for one unknown.

    Attributes:
        length: The correlation length along each axis, in the mesh's units.
        sd: The standard deviation of the mapped variable.
    """

    length: tuple[float, ...]
    sd: float


class Estimates(TypedDict, total=False):
    """What a solve estimated besides the unknowns. A key is there only if that was estimated.

    Attributes:
        n_outliers: The number of data that were set aside. The label `outlier` is 1 for them.
        suspects: The electrodes or sensors that account for many outliers, numbered from 1.
        relative_error: The part of a typical standard deviation that is a fraction of the datum.
        absolute_error: The part that is not, in the data's units. The two add in quadrature.
        median_misfit_percent: The median of |predicted / observed − 1| over all data, in per cent.
        priors: The prior that was learned for each unknown, by name.
    """

    n_outliers: int
    suspects: tuple[int, ...]
    relative_error: float
    absolute_error: float
    median_misfit_percent: float
    priors: dict[str, LearnedPrior]


def median_misfit(observed: Array, predicted: Array) -> float:
    """The median of |predicted / observed − 1|, in per cent."""
    return 100.0 * float(np.median(np.abs(predicted - observed) / np.maximum(np.abs(observed), 1e-150)))


@dataclass(frozen=True)
class Record:
    """One iterate of a solve. Record 0 is the start.

    Attributes:
        iteration: Its number.
        weight: The regularization weight of the step that led here.
        chi2: The mean squared residual, in standard deviations.
        misfit: The data's term of the objective.
        regularization: The regularizer's value, without the weight.
        score: chi2, or an estimate of it that ignores outliers if the misfit is robust.
        step_length: What the line search accepted, where 1 is the full step.
        inner_iterations: Of the Krylov method, in that step.
        gain: The relative decrease of the objective that the step predicted; small near a minimizer.
        settled: Whether the method's convergence test holds, at this weight.
        plausible: Whether the values lie in the problem's `plausible` range.
        pde_solves: Forward, linearized and adjoint solves so far, each for all experiments together.
        seconds: Since the solve began.
        feasible: False where an all-at-once method's state is too far from solving the equation for chi2 to count.
        median_residual: The median size of the residuals, in standard deviations; 0 in results of format version 1.
    """

    iteration: int
    weight: float
    chi2: float
    misfit: float
    regularization: float
    score: float
    step_length: float = 0.0
    inner_iterations: int = 0
    gain: float = 1.0
    settled: bool = False
    plausible: bool = True
    pde_solves: int = 0
    seconds: float = 0.0
    feasible: bool = True
    median_residual: float = 0.0


@dataclass(frozen=True, eq=False)
class Recovered:
    """One unknown of a result: its values, and where they lie.

    Attributes:
        kind: "cells", "nodes", "boundary", "zones", "scalar" or "history".
        values: In the unknown's own units.
        points: The coordinates of each value; for a history, its time.
        extras: Further columns with an entry for each value, such as `coverage` and `sd`.
        unit: For labels, if it is known.
        logarithmic: Whether it is best drawn on a logarithmic scale.
        zones: For zones, the one that each cell is in.
        colour_range: The ends of its colour scale in pictures. By default they follow the values.
    """

    kind: str
    values: Array
    points: Array
    extras: dict[str, Array] = field(default_factory=dict)
    unit: str = ""
    logarithmic: bool = False
    zones: Indices | None = None
    colour_range: tuple[float, float] | None = None

    def times(self, factor: Array | float) -> "Recovered":
        """A multiple of it, with its uncertainty."""
        spreads = ("sd", "lower", "upper", "sampled_mean", "sampled_sd", "sampled_lower", "sampled_upper")
        scaled = {name: factor * self.extras[name] for name in spreads if name in self.extras}
        return replace(self, values=factor * self.values, extras=self.extras | scaled)

    def on_cells(self, column: Array, mesh: Mesh) -> Array:
        """The values, or one of the extras, with an entry for each cell."""
        if self.kind == "nodes":
            return np.asarray(column[mesh.cells].mean(axis=1))
        return column[self.zones] if self.zones is not None else np.broadcast_to(column, len(mesh.cells)).copy()


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve. It holds only arrays, numbers and text, and is what `load` returns.

    Attributes:
        status: "fitted" if the data are explained to their errors, and "converged" at a minimizer for the weight
            given. Otherwise "stalled" or "max_iterations": `message` says why, and the values are the best iterate's.
        message: How the solve ended, in a few sentences.
        method: The name of the method that ran.
        history: A record of each iterate.
        best: The iterate of `history` that the values belong to.
        mesh: On which the unknowns lie.
        unknowns: Each unknown by name.
        observed: The data.
        predicted: What the model gives for each of them.
        residual: Their difference, in standard deviations.
        pde_solves: Forward, linearized and adjoint solves, each for all experiments together.
        seconds: The time that the solve took.
        labels: Columns that say what each datum is: its place, experiment or electrodes. Where errors were estimated,
            `error` has each datum's and `outlier` is 1 for those set aside.
        sensors: Where the instruments stood.
        axes: The names of the coordinates.
        notes: What was assumed about the input, and what was dropped from it.
        images: The model as pixels, with row 0 at the top.
        reason: Which method `solve` chose and why, if it was given none.
        estimates: The errors, outliers and priors that were estimated from the data.
        chi2_by_set: The chi2 of each data set, if the problem had several. The label `set` numbers them from 1.
        stages: The fit of a survey's further data, each a result without unknowns: "ip", "logs", "date 2" and so on.
        overlays: What was known of a survey's ground, for pictures: the level of the "water", and the corners of
            the "interfaces" in a section, as an array (faces, 2, 2).
        state: What `time_lapse` needs to go on from a survey's result. Its contents are not public.
        fields: For a system of equations: each state at the mesh's vertices, (vertices[, components]), in the first
            experiment and at the last time.
    """

    status: Status
    message: str
    method: str
    history: tuple[Record, ...]
    best: int
    mesh: Mesh
    unknowns: dict[str, Recovered]
    observed: Array
    predicted: Array
    residual: Array
    pde_solves: int
    seconds: float
    labels: dict[str, Array] = field(default_factory=dict)
    sensors: Array | None = None
    axes: str = "xyz"
    notes: tuple[str, ...] = ()
    images: dict[str, Array | Indices] = field(default_factory=dict)
    reason: str = ""
    estimates: Estimates = field(default_factory=Estimates)
    chi2_by_set: tuple[float, ...] = ()
    stages: dict[str, "Result"] = field(default_factory=dict)
    overlays: dict[str, Array] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)
    fields: dict[str, Array] = field(default_factory=dict)

    @property
    def success(self) -> bool:
        """Whether the status is fitted or converged."""
        return self.status in ("fitted", "converged")

    @property
    def parameter(self) -> Array:
        """The values of all unknowns, end to end."""
        return np.concatenate([unknown.values for unknown in self.unknowns.values()])

    @property
    def chi2(self) -> float:
        """The mean squared residual, in standard deviations, of the data that were not set aside."""
        return self.history[self.best].chi2

    @property
    def weight(self) -> float:
        """The regularization weight that the values belong to."""
        return self.history[self.best].weight

    @property
    def iterations(self) -> int:
        """The number of steps taken."""
        return len(self.history) - 1

    def __getitem__(self, name: str) -> Array:
        """The values of one unknown.

        Args:
            name: Of the unknown.
        """
        return self.unknowns[name].values

    def __repr__(self) -> str:
        return f"<Result {self.status}: chi2 {self.chi2:.4g}, weight {self.weight:.3g}, {self.iterations} iterations>"
