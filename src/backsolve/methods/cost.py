"""What a Gauss-Newton solve costs with each preconditioner, estimated from the problem's sizes.

The unit is a second on a typical core. Only ratios matter, and nothing is timed, so every run chooses alike.
"""

from dataclasses import dataclass, replace
from math import inf, sqrt
from typing import Literal

from backsolve.inverse.model import Structure
from backsolve.inverse.objective import Objective
from backsolve.inverse.source_problem import MOST_COUPLED
from backsolve.linalg.positive_definite import is_factored
from backsolve.linalg.solver_costs import FLOP, STREAM, SolverCost, dissection_cost, multigrid_cost

_SPARSE = 3.0e-8  # for a row of a sparse matrix times a vector, and the copies that go with it
_CALL = 1.0e-4  # for the Python of one time step
_SET_UP = 3.0e-6  # for an unknown of a sparse matrix that is assembled and analysed
_STEPS, _REMADE = 6, 2  # Gauss-Newton steps, and preconditioners made, in a nonlinear problem
_KEPT = 5.0  # CG iterations in a step, with the exact Hessian of an earlier one
_DUAL = 22.0  # iterations of a step in data space, on a grid that has one node for each datum
_FIELD = 1000.0  # the points that tell as much as a whole field with a typical noise
_LEVEL_BYTES = 2**30  # that a coarse grid may take, so that the mesh's own matrices set the need for memory
_GALERKIN = 1.0e-6  # for a row of a scalar's matrix that is projected onto a coarse grid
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
class DataSpaceLevel:
    """One way to precondition in data space.

    Attributes:
        ratio: How many times coarser than the mesh its grid is; 1 for the mesh itself.
        way: What is factored: the dense matrix of the "data", the "sparse" KKT matrix, or the dense "hessian".
        price: Its set-up, in iterations.
        bytes: The memory that it takes.
    """

    ratio: float
    way: Literal["data", "sparse", "hessian"]
    price: float
    bytes: float

    @property
    def any_weight(self) -> bool:
        """Whether it serves other weights than the one that it was made for."""
        return self.way != "sparse"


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
    vertices: int
    """The number that the mesh has."""
    scattered: bool
    """Whether the data are at points, and not spread over a region."""

    @classmethod
    def of(cls, objective: Objective) -> "Costs":
        sizes = len(objective.sampling.values), len(objective.volumes), objective.space.mesh.dimension
        return cls(
            *sizes,
            objective.structure,
            1.0 + objective.penalty.proper,
            objective.quadratic,
            len(objective.space.mesh.points),
            bool((objective.sampling.measure == 1.0).all()),
        )

    @property
    def iterative(self) -> bool:
        """Whether multigrid solves for the state or with the regularizer, because their factors would cost more."""
        return self._regularizer_multigrid is not None or bool(self.structure and self.structure.solver.cycle)

    @property
    def _regularizer(self) -> float:
        """The entries of its factor."""
        model = self.structure
        return self.unknowns * sqrt(self.stencil**3) * (50.0 if model is None else model.factors.entries / model.nodes)

    @property
    def _regularizer_multigrid(self) -> SolverCost | None:
        """The cost of multigrid for the regularizer, if that is its solver."""
        return None if is_factored(self.unknowns, self.dimension) else multigrid_cost(self.unknowns, 20.0)

    @property
    def _regularizer_solve(self) -> float:
        multigrid = self._regularizer_multigrid
        return STREAM * self._regularizer if multigrid is None else self.stencil * multigrid.solve

    @property
    def _solve(self) -> float:
        """One linearized or adjoint solve, for all experiments."""
        if (model := self.structure) is None:
            return 10.0 * STREAM * self._regularizer
        return model.steps * (_CALL + model.solver.solve * model.matrices) + self._column

    @property
    def _column(self) -> float:
        """The same as one of a block."""
        if (model := self.structure) is None:
            return self._solve
        return model.steps * model.experiments * (model.solver.column + _SPARSE * model.nodes)

    def _estimate(self, set_up: float, preconditioner: float, iterations: float, size: float) -> Estimate:
        return Estimate(set_up, 2.0 * self._solve + preconditioner, iterations, size, self.linear)

    def plain(self) -> Estimate:
        """CG has to find each direction in which the data outweigh the regularizer. With more data there are more."""
        iterations = min(self.data, self.unknowns, 4.0 * sqrt(self.data)) if self.data < 10_000 else 400.0
        return self._estimate(0.0, self._regularizer_solve, min(iterations, self.unknowns), 0.0)

    def secant(self, memory: int) -> Estimate:
        learning = 2.0 * self._regularizer_solve + STREAM * 3.0 * memory * self.unknowns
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
        column = self._column + 2.0 * FLOP * self._regularizer + _SPARSE * self.unknowns / 2.0
        dense = FLOP * rank**2 * (self.unknowns + rank)
        factor = 0.0 if self._regularizer_multigrid is None else self._regularizer  # which only this way needs
        return self._estimate(
            FLOP * factor * self.unknowns ** (2.0 / 3.0)
            + (rank * column + dense if whole else 2.5 * rank * column + 6.0 * dense),
            STREAM * (self._regularizer + rank * self.unknowns / 2.0),
            _KEPT if whole else _KEPT + plain * min(plain / rank, 1.0) / (1.0 if self.dimension == 3 else 3.0),
            8.0 * rank * (self.unknowns + 2.0 * rank) * (1 if whole else 4) + 8.0 * factor,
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
        set_up = 3.0 * FLOP * model.factors.flops * fields**3 + _SET_UP * model.nodes * fields**2
        entries = model.factors.entries * fields**2
        return self._estimate(set_up, STREAM * entries, _KEPT if model.steady else 20.0, 24.0 * entries)

    @property
    def _dual_iteration(self) -> float:
        return 2.0 * self._solve + self._regularizer_solve

    def data_space(self) -> Estimate:
        """Each iteration takes a solve with the regularizer too."""
        levels = self.data_space_levels()
        return self._on_level(levels[0]) if levels else self._estimate(inf, 0.0, 0.0, inf)

    def _on_level(self, level: DataSpaceLevel) -> Estimate:
        """The iterations grow with the grid's spacing over that of the data. A field's noise hides its fine scales."""
        nodes = self.vertices / level.ratio**self.dimension
        data = self.data if self.scattered else min(self.data, _FIELD)
        iterations = max(_DUAL * (data / nodes) ** (1.0 / self.dimension), _KEPT)
        if level.ratio == 1.0:
            iterations = _KEPT
        elif self.linear:  # the data are smooth in a source, so no small-scale part of them hides the grid's error
            iterations *= 2.0
        iteration, iterations = self._dual_iteration, min(iterations, self.plain().iterations)
        return Estimate(level.price * iteration, iteration, iterations, level.bytes, self.linear)

    def data_space_levels(self) -> list[DataSpaceLevel]:
        """The grid on which a whole solve should cost least, and then finer ones that each cost twice as much."""
        column = 2.0 * self._column + self._regularizer_solve / 4.0
        whole = (self.data * column + 10.0 * FLOP * self.data**3) / self._dual_iteration
        levels, ratio = [DataSpaceLevel(1.0, "data", whole, 32.0 * self.data**2)], 1.5
        while self.structure and self.structure.fields and (nodes := self.vertices / ratio**self.dimension) >= 100.0:
            fitting = [each for each in self._coarse_levels(ratio, nodes) if each.bytes <= _LEVEL_BYTES]
            levels += sorted(fitting, key=lambda each: each.price)[:1]
            ratio *= 1.15
        levels = [each for each in levels if each.bytes <= _LEVEL_BYTES]
        ladder = sorted(levels, key=lambda each: self._on_level(each).total)[:1]
        for level in reversed(levels):
            if level.ratio < ladder[-1].ratio and (level.price >= 2.0 * ladder[-1].price or level.ratio == 1.0):
                ladder.append(level)
        return ladder

    def _coarse_levels(self, ratio: float, nodes: float) -> list[DataSpaceLevel]:
        """Each way to precondition on a grid with this many nodes."""
        model, side = self.structure, nodes ** (1.0 - 1.0 / self.dimension)
        assert model is not None

        def factors(fields: float) -> SolverCost:
            cost = dissection_cost(fields * nodes, fields * side, fields)
            return replace(cost, set_up=cost.set_up + _SET_UP * nodes * fields**2)

        state, prior, changing = factors(model.fields), factors(self.stencil), 1 if model.linear else model.steps
        projection = _GALERKIN * (model.nodes * (model.fields * model.matrices + changing * model.experiments))
        common = projection + _GALERKIN * self.unknowns + model.matrices * state.set_up
        column = model.steps * model.experiments * (state.column + _SPARSE * nodes * model.fields)
        data = self.data * (column + prior.column / 2.0) + FLOP * self.data**2 * (nodes + self.data / 3.0)
        ways: list[tuple[Literal["data", "sparse", "hessian"], float, float]] = [
            ("data", prior.set_up + data, prior.bytes + 8.0 * self.data * (nodes + 3.0 * self.data)),
            ("hessian", 2.0 * nodes * column + FLOP * nodes**3 / 3.0, 32.0 * nodes**2),
        ]
        if model.steady and model.experiments <= MOST_COUPLED:
            coupled = factors(2.0 * model.experiments * model.fields + self.stencil)
            ways.append(("sparse", 2.0 * coupled.set_up, 3.0 * coupled.bytes))
        return [
            DataSpaceLevel(
                ratio, way, (common + time) / self._dual_iteration, size + 2.0 * model.matrices * state.bytes
            )
            for way, time, size in ways
        ]
