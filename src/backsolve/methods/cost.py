"""What a Gauss-Newton solve costs with each preconditioner, estimated from the problem's sizes.

The unit is a second on a typical core. Only ratios matter, and nothing is timed, so every run chooses alike.
"""

from dataclasses import dataclass
from math import inf, sqrt

from backsolve.inverse.model import Structure
from backsolve.inverse.objective import Objective
from backsolve.inverse.source_problem import MOST_COUPLED

_STREAM = 2.0e-9  # for an entry of a matrix that is read from memory twice, as by a solve for one vector
_FLOP = 4.0e-11  # in a product of dense matrices
_SPARSE = 3.0e-8  # for a row of a sparse matrix times a vector, and the copies that go with it
_CALL = 1.0e-4  # for the Python of one time step
_SET_UP = 3.0e-6  # for an unknown of a sparse matrix that is assembled and analysed
_STEPS, _REMADE = 6, 2  # Gauss-Newton steps, and preconditioners made, in a nonlinear problem
_KEPT = 5.0  # CG iterations in a step, with the exact Hessian of an earlier one
_SECANT = 100.0  # the memory at which a secant model would halve CG's iterations


@dataclass(frozen=True)
class Estimate:
    """The cost of one way to precondition."""

    set_up: float
    iteration: float
    iterations: float
    """In each step."""
    bytes: float
    linear: bool

    @property
    def total(self) -> float:
        """Of a whole solve, beyond the forward solves that every way needs."""
        return (1 if self.linear else _REMADE) * self.set_up + self.steps * self.iterations * self.iteration

    @property
    def steps(self) -> int:
        return 2 if self.linear else _STEPS

    @property
    def price(self) -> float:
        """The set-up, in CG iterations."""
        return self.set_up / self.iteration


@dataclass(frozen=True)
class Costs:
    """The sizes of a problem, and what follows from them. Without a `structure`, blocks of solves save nothing."""

    data: int
    unknowns: int
    dimension: int
    structure: Structure | None
    stencil: float
    """How many times wider the regularizer's separators are than the state's."""
    linear: bool
    """Whether the Hessian is the same at every step."""

    @classmethod
    def of(cls, objective: Objective) -> "Costs":
        sizes = len(objective.sampling.values), len(objective.volumes), objective.space.mesh.dimension
        return cls(*sizes, objective.structure, 1.0 + objective.penalty.proper, objective.quadratic)

    @property
    def _regularizer(self) -> float:
        """The entries of its factor."""
        model = self.structure
        return self.unknowns * sqrt(self.stencil**3) * (50.0 if model is None else model.entries / model.nodes)

    @property
    def _solve(self) -> float:
        """One linearized or adjoint solve, for all experiments."""
        if (model := self.structure) is None:
            return 10.0 * _STREAM * self._regularizer
        return model.steps * (_CALL + _STREAM * model.entries * model.matrices) + self._column

    @property
    def _column(self) -> float:
        """The same as one of a block."""
        if (model := self.structure) is None:
            return self._solve
        return model.steps * model.experiments * (4.0 * _FLOP * model.entries + _SPARSE * model.nodes)

    def _estimate(self, set_up: float, preconditioner: float, iterations: float, size: float) -> Estimate:
        return Estimate(set_up, 2.0 * self._solve + preconditioner, iterations, size, self.linear)

    def plain(self) -> Estimate:
        """CG has to find each direction in which the data outweigh the regularizer. With more data there are more."""
        iterations = min(self.data, self.unknowns, 4.0 * sqrt(self.data)) if self.data < 10_000 else 400.0
        return self._estimate(0.0, _STREAM * self._regularizer, min(iterations, self.unknowns), 0.0)

    def secant(self, memory: int) -> Estimate:
        learning = _STREAM * (2.0 * self._regularizer + 3.0 * memory * self.unknowns)
        return self._estimate(
            0.0, learning, self.plain().iterations / (1.0 + memory / _SECANT), 32.0 * memory * self.unknowns
        )

    def low_ranks(self) -> list[int]:
        """The ranks worth a thought."""
        return [self.data, *(rank for rank in (128, 512) if 2 * rank < self.data)]

    def low_rank(self, rank: int) -> Estimate:
        """Below the number of data, each direction takes a linearized solve too, and CG finds those left out."""
        whole, plain = rank >= self.data, self.plain().iterations
        rank = self.data if whole else min(rank, self.unknowns, int(2.0 * plain))  # Lanczos stops when little is left
        column = self._column + 2.0 * _FLOP * self._regularizer + _SPARSE * self.unknowns / 2.0
        dense = _FLOP * rank**2 * (self.unknowns + rank)
        return self._estimate(
            rank * column + dense if whole else 2.5 * rank * column + 6.0 * dense,
            _STREAM * (self._regularizer + rank * self.unknowns / 2.0),
            _KEPT if whole else _KEPT + plain * min(plain / rank, 1.0) / (1.0 if self.dimension == 3 else 3.0),
            8.0 * rank * (self.unknowns + 2.0 * rank) * (1 if whole else 4),
        )

    def shifted(self) -> Estimate:
        """One factorization with the state, the adjoint and the unknowns at each node."""
        if (
            (model := self.structure) is None
            or model.saddle_point
            or not (model.source or (model.steady and model.experiments <= MOST_COUPLED))
        ):
            return self._estimate(inf, 0.0, 0.0, inf)
        fields = 2.0 * (1 if model.source else model.experiments) + self.stencil * self.unknowns / model.nodes
        set_up = 3.0 * _FLOP * model.flops * fields**3 + _SET_UP * model.nodes * fields**2
        entries = model.entries * fields**2
        return self._estimate(set_up, _STREAM * entries, _KEPT if model.steady else 20.0, 24.0 * entries)
