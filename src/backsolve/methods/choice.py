"""The method for a problem that names none: Gauss-Newton with a trust region, and the cheapest preconditioner."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from math import inf
from typing import Any, ClassVar

from backsolve.arrays import Array
from backsolve.inverse.objective import Objective, Point
from backsolve.inverse.source_problem import HasSourceProblem
from backsolve.limits import free_memory
from backsolve.methods.contract import Iterate, Step, StepRequest
from backsolve.methods.cost import Costs, Estimate
from backsolve.methods.nested_iteration import coarse_step
from backsolve.methods.reduced.krylov_model import WeightedInverse
from backsolve.methods.reduced.lagged import Build, LaggedPreconditioner
from backsolve.methods.reduced.low_rank import low_rank_inverse
from backsolve.methods.reduced.newton_cg import GaussNewton, NewtonRun, Preconditioner
from backsolve.methods.reduced.regularizer_preconditioner import RegularizerPreconditioner
from backsolve.methods.reduced.trust_region import TrustRegion
from backsolve.methods.weight_rules.contract import Fixed, Rule
from backsolve.methods.weight_rules.discrepancy import Discrepancy
from backsolve.parallel import ranks

_COARSE = 0.03  # the tolerance on a coarser mesh, whose minimum differs from the fine one by more than its square
_NEGLIGIBLE = 0.05
"""Of a prior's term, which is about half the number of directions that the data determine (MacKay 1992). A step that
could gain no more is under a quarter of a posterior standard deviation long, on average over those directions."""


@dataclass(frozen=True)
class Candidate:
    """A preconditioner, as a user would name it and as it is run, with its cost and what speaks for it."""

    call: str
    preconditioner: Preconditioner | None
    estimate: Estimate
    why: str


@dataclass(frozen=True)
class _WhenEarned:
    """A preconditioner that is made only once CG has proved slow without it."""

    build: Build
    price: float
    serves: float

    def begin(self, objective: Objective, regularizer: RegularizerPreconditioner) -> LaggedPreconditioner:
        return LaggedPreconditioner(regularizer, self.build, self.price, self.serves)


def candidates(point: Point, rule: Rule) -> Iterator[Candidate]:
    """Every preconditioner that applies. To add one, give its `Estimate` in `Costs` and yield it here."""
    objective, costs = point.objective, Costs.of(point.objective)
    model, penalty = costs.structure, objective.penalty
    if model is None and point.dense is not None:
        yield Candidate("", None, costs.plain(), "the whole sensitivity is at hand, so that CG needs no solves")
        return
    yield Candidate("", None, costs.plain(), "no preconditioner would repay what it costs")
    if penalty.quadratic and costs.unknowns > 50 and not isinstance(rule, Discrepancy):
        from backsolve.methods.reduced.secant import Secant

        for memory in (50, 20):
            why = "every CG iteration takes two solves, and a secant model saves some"
            yield Candidate(f"Secant(memory={memory})", Secant(memory=memory), costs.secant(memory), why)
    if model is None or not penalty:
        return
    serves = 1.0 if isinstance(rule, Discrepancy) else 3.0  # a search for the weight ends before the steps are exact
    for rank in costs.low_ranks():
        estimate = costs.low_rank(rank)
        why = "one block of adjoint solves gives the whole Hessian, which is inverted in data space"
        why = why if rank == costs.data else "blocks of solves find the Hessian's main directions faster than CG"
        yield Candidate(
            f"LowRank({rank})", _WhenEarned(partial(low_rank_inverse, rank), estimate.price, serves), estimate, why
        )
    if costs.iterative and not (isinstance(rule, Fixed) and rule.weight == 0.0):
        from backsolve.methods.reduced.data_space import DataSpace

        why = "the mesh is large, and a coarse grid preconditions the step in data space"
        yield Candidate("DataSpace()", DataSpace(), costs.data_space(), why)
    factors = ranks.count() == 1 and isinstance(objective.model, HasSourceProblem)
    if factors and all(part.gradient is not None for part in objective.space.parts.values()):
        why = "the data are many, and one sparse factorization inverts the Hessian"
        why = (
            "the unknown is the source of a linear equation, whose Hessian is cheap to invert" if model.source else why
        )
        yield Candidate("Shifted()", _WhenEarned(_shifted, costs.shifted().price, serves), costs.shifted(), why)


def _shifted(point: Point, regularizer: RegularizerPreconditioner, weight: float) -> WeightedInverse:
    """Imported only if it is wanted, for start-up is much of a small job."""
    from backsolve.methods.source_multigrid.shifted import Shifted

    inverse = Shifted().begin(point.objective, regularizer).at(point, weight)
    return lambda residual, other: inverse(residual) * max(weight / (other or inf), 1.0)  # lest the rest seem small


@dataclass(frozen=True)
class Automatic:
    """Takes the candidate of least cost that fits in memory. Its first step may come from a coarser mesh."""

    rule: Rule
    tolerance: float = GaussNewton.tolerance

    name: ClassVar[str] = GaussNewton.name

    def begin(self, objective: Objective, variable: Array) -> "AutomaticRun":
        return AutomaticRun(self, objective, variable)


@dataclass
class _Course:
    """How an automatic run has gone so far."""

    steps: int = 0
    coarse: bool = False
    weight: float | None = None
    """While the weight is being lowered to the given one, that of the next step. Zero once it is there."""
    gain: float = 1.0
    creeping: int = 0
    """For how many steps the possible gain has fallen by less than three quarters."""
    cut_off: bool = False


class AutomaticRun:
    """Nothing is solved until it is needed, for a checkpoint may name another variable to go on from."""

    def __init__(self, method: Automatic, objective: Objective, variable: Array) -> None:
        self._method, self._objective, self._variable = method, objective, variable
        self._call: str | None = None
        self._course = _Course()

    @cached_property
    def _chosen(self) -> tuple[Candidate, NewtonRun]:
        point, room = self._objective.at(self._variable), ranks.broadcast(free_memory) / 2.0
        fitting = [each for each in candidates(point, self._method.rule) if each.estimate.bytes <= room]
        best = min(fitting, key=lambda each: (each.call != self._call, each.estimate.total))
        return best, NewtonRun(
            GaussNewton(best.preconditioner, tolerance=self._method.tolerance, search=TrustRegion()),
            point,
            accelerated=True,
        )

    @property
    def iterate(self) -> Iterate:
        return self._chosen[1].iterate

    @property
    def reason(self) -> str:
        best, run = self._chosen
        failure = getattr(run.preconditioning, "failure", "").rstrip(".")
        remarks = {
            f"GaussNewton({best.call}) was chosen, because {best.why}.": True,
            f"It failed ({failure}), so the regularizer preconditioned alone.": failure,
            "The first step came from a coarser mesh.": self._course.coarse,
            "A step was cut short, so a trust region bounded the later ones.": run.trusts,
            "The steps crept, and were ended once well within the posterior's spread.": self._course.cut_off,
        }
        return " ".join(remark for remark, holds in remarks.items() if holds)

    def step(self, request: StepRequest) -> Step:
        run, course, objective = self._chosen[1], self._course, self._objective
        course.steps += 1
        rough = replace(self._method, tolerance=_COARSE)
        if course.steps == 1 and (found := coarse_step(run.iterate, rough, rough.rule)) is not None:
            run.move_to(found[0])
            course.coarse, course.weight = True, 0.0
            return found[1]
        if not (isinstance(self._method.rule, Fixed) and request.weight and objective.penalty):
            return run.step(request)
        if course.weight != 0.0 and (run.trusts or objective.variables.boxed):
            return self._continue_to(request.weight)
        step = run.step(request)
        course.creeping, course.gain = (course.creeping + 1) * (step.gain > course.gain / 4.0), step.gain
        creeps = run.trusts and course.creeping >= 3 and course.steps >= 10
        flat = objective.penalty.proper and creeps and not step.settled
        course.cut_off = (
            flat and step.gain * run.iterate.value(step.weight) < _NEGLIGIBLE * step.weight * run.iterate.penalty
        )
        return replace(step, settled=True) if course.cut_off else step

    def _continue_to(self, weight: float) -> Step:
        """Continuation: a larger weight makes the problem more nearly convex, and its active set easier to find."""
        run, planned = self._chosen[1], self._course.weight
        first = StepRequest(weight, 0.05 * run.iterate.fit.score, weight)
        step = run.step(first if planned is None else StepRequest(planned))
        self._course.weight = step.weight / 10.0 if step.weight > 20.0 * weight else 0.0
        return step

    def memory(self) -> dict[str, Any]:
        best, run = self._chosen
        return {"preconditioner": best.call, "run": run.memory(), "course": asdict(self._course)}

    def restore(self, memory: dict[str, Any]) -> None:
        """Of a checkpoint of format version 1, only the last variable whose equation had a solution is of use."""
        if "run" not in memory:
            self._course = _Course(steps=1, weight=0.0)
            self._variable = memory["sound"] if memory["call"].startswith("AllAtOnce") else self._variable
            return
        self._call, self._course = memory["preconditioner"], _Course(**memory["course"])
        if self._chosen[0].call == self._call:
            self._chosen[1].restore(memory["run"])
