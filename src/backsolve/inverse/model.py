"""What a method may ask of a model h(u, m) = 0. Methods know nothing else of the physics.

A state u holds all experiments, in an array whose shape is the model's own affair.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np

from backsolve.arrays import Array, Indices, Operator, Sparse
from backsolve.inverse.maps import Maps
from backsolve.inverse.observations import Observations
from backsolve.linalg.solver_costs import SolverCost
from backsolve.mesh.space import Space

if TYPE_CHECKING:
    from backsolve.inverse.source_problem import SourceProblem


@dataclass(frozen=True, eq=False)
class Sampling:
    """Observations as a model understands them: the predicted data are `matrix` times the flattened state."""

    matrix: Sparse
    values: Array
    sd: Array
    measure: Array
    """Each datum's weight in the sum: 1 for a point, a quadrature weight for a piece of a field."""
    coefficient: Sparse | None = None
    """Takes m to a further factor on each datum's term."""
    labels: dict[str, Array] = field(default_factory=dict)
    sensors: Array | None = None
    """Where the instruments stood. This and the `labels`, which say what each datum is, go to the result."""
    _: KW_ONLY
    sensor_numbers: Indices | None = None
    """A row for each datum, of the sensors that it relies on; −1 for none. By default, one for each distinct place."""
    sensor_name: str = "sensor"
    unit: str = ""
    """Of the data. This and the `sensor_name` are for messages."""

    def sensors_of_data(self) -> Indices | None:
        """`sensor_numbers`, or else the numbers of the places in the `labels`, in their order of appearance."""
        places = [self.labels[axis] for axis in "xyz" if axis in self.labels]
        if self.sensor_numbers is not None or not places:
            return self.sensor_numbers
        _, first, place = np.unique(np.column_stack(places), axis=0, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first))[place.reshape(-1, 1)]


class DataFunction(Protocol):
    """Data g(x), where x is a model's linear observations z = Qu followed by its m."""

    def value(self, x: Array) -> Array:
        """g"""

    def jacobian(self, x: Array) -> Sparse:
        """∂g/∂x"""

    def hessian(self, x: Array, weights: Array) -> Sparse:
        """Σ wᵢ ∂²gᵢ/∂x²"""


@dataclass(frozen=True, eq=False, kw_only=True)
class ComposedSampling(Sampling):
    """Data that are the `outer` function of the `inner` sampling's. Its own matrix is empty."""

    inner: Sampling
    outer: DataFunction


class Response(Protocol):
    """The data that one m gives, and products with their sensitivity J. It may hold the state or recompute it."""

    @property
    def predicted(self) -> Array:
        """d(m)"""

    def apply(self, change: Array) -> Array:
        """J δm"""

    def transpose(self, weights: Array) -> Array:
        """Jᵀ w"""


@runtime_checkable
class SecondOrder(Protocol):
    """A response that has second derivatives, as Newton's method needs."""

    def hessian(self, misfit_gradient: Array) -> Callable[[Array, Operator], Array]:
        """The Hessian action (δm, W) → Jᵀ W J δm + Σ gᵢ (d²dᵢ/dm²) δm, for the misfit's gradient g by the data d."""


@runtime_checkable
class BlockProducts(Protocol):
    """A response that gains by taking several directions at once, as the columns of a block."""

    def apply_block(self, changes: Array) -> Array:
        """J times each column."""

    def transpose_block(self, weights: Array) -> Array:
        """Jᵀ times each column."""


@runtime_checkable
class DenseSensitivity(Protocol):
    """A response that can form its sensitivity from the fields that it already has."""

    def sensitivity(self) -> Array | None:
        """Jᵀ, a row per parameter. None where products with it would cost less."""


@runtime_checkable
class HasCoverage(Protocol):
    """A response that can tell how well the data see each parameter, without a dense sensitivity."""

    def coverage(self, slope: Array) -> Array | None:
        """The length of each column of diag(slope) J. None where that would cost too much."""


@runtime_checkable
class HasNotes(Protocol):
    """A response that may have been found otherwise than the user asked."""

    def notes(self) -> tuple[str, ...]:
        """What the result should say of that."""


@runtime_checkable
class HasStates(Protocol):
    """A response whose solution is worth a picture."""

    def states(self) -> dict[str, Array]:
        """Each state by name, at the mesh's vertices."""


class CoarseSensitivity(Protocol):
    """J on a coarse grid, as Q F: a sparse `observation` operator Q on the states that F solves for."""

    @property
    def observation(self) -> Sparse:
        """Q, with a row for each datum."""

    def forward(self, changes: Array) -> Array:
        """F times each column."""

    def adjoint(self, loads: Array) -> Array:
        """Fᵀ times each column."""

    def source_problem(self, normal: Sparse) -> "SourceProblem | None":
        """The steady equations behind F, with this Hessian of the misfit in the states. None if there are none."""


@runtime_checkable
class Projectable(Protocol):
    """A response whose sensitivity can be projected onto a coarse grid."""

    def projected(self, lines: Sequence[Array], variables: Sparse) -> CoarseSensitivity | None:
        """The sensitivity by v, where δm = `variables` v, with the states on the tensor grid that has these lines."""


@dataclass(frozen=True)
class Structure:
    """What decides the cost of the methods that work on a model's matrices."""

    nodes: int
    experiments: int
    steady: bool
    source: bool
    """Whether the equation is linear, with the unknown in its source alone."""
    linear: bool
    """Whether the data are linear in the unknown, as in that of a source or an initial state."""
    steps: int
    """The number of time steps, or 1 for a steady equation."""
    matrices: int
    """In each step: one for all experiments, or one for each."""
    solver: SolverCost
    """The cost of the solver that the model uses for one matrix."""
    factors: SolverCost
    """The cost of that matrix's factors, whether they are used or not."""
    saddle_point: bool = False
    """Whether the matrix has a block of zeros on its diagonal."""
    fields: float = 0.0
    """The unknowns of the state at each vertex of a coarse grid; zero if the responses are not `Projectable`."""


@runtime_checkable
class Structured(Protocol):
    """A model that can describe its size and kind to the choice of a method."""

    def structure(self) -> Structure | None: ...


@runtime_checkable
class SamplesTogether(Protocol):
    """A model that can serve several data sets by one solve."""

    def sample_together(self, observations: Sequence[Observations]) -> tuple[list[Sampling], Sampling]:
        """Each set's sampling, and one with the linear observations of all, end to end."""


@dataclass(frozen=True, eq=False)
class CoarseLevel:
    """The same model on a coarser mesh, and the interpolation of its unknowns to the fine one's."""

    model: "Model"
    prolong: Operator


@runtime_checkable
class Coarsens(Protocol):
    """A model that may have a coarser level."""

    def coarsened(self) -> CoarseLevel | None:
        """None if there is none, or if it would not save time."""


@runtime_checkable
class Confinable(Protocol):
    """A model that varies m by itself, as for finite differences, and so must know how far it may."""

    def confined(self, limits: Array) -> "Model":
        """The same model, for an m between the two rows of `limits`. They are equal where m is fixed."""


@runtime_checkable
class CarriesOver(Protocol):
    """A model whose unknowns were others in an earlier format version."""

    def carry_over(self, variable: Array) -> Array | None:
        """The variables that stand for those of such a checkpoint; None if it is none of this problem."""


class Model(Protocol):
    """A discretized equation h(u, m) = 0, and the map d = Qu from its state to data."""

    @property
    def space(self) -> Space:
        """The unknowns that make up m."""

    @property
    def start(self) -> Array:
        """The m to start from unless the problem names one."""

    @property
    def maps(self) -> Maps:
        """The parameter maps to use unless the problem names its own."""

    def sample(self, observations: Observations) -> Sampling:
        """The observation operator Q, with the observed values and their errors."""

    def respond(self, parameter: Array, sampling: Sampling, previous: Response | None = None) -> Response:
        """Solve for u, starting from a previous response if that helps. Raises SolveError if it cannot."""
