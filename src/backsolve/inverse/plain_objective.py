"""The objective as functions of a plain vector, for other people's optimizers and samplers."""

from collections.abc import Callable
from functools import partial
from math import inf, nan
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from backsolve.arrays import Array, Operator
from backsolve.errors import InputError, SolveError
from backsolve.inverse.model import SecondOrder
from backsolve.inverse.objective import Objective, Point
from backsolve.inverse.problem import Problem
from backsolve.parallel import threads
from backsolve.pickling import Picklable


class PlainObjective(Picklable):
    """misfit(v) + weight × R(v), for the vector v of a problem's mapped unknowns that are not fixed.

    The last solution is kept, so the value and the derivatives at one v share one forward solve. Every solve sets out
    from the start's solution, so none depends on those before it.

    Attributes:
        start: The v of the problem's first guess.
        bounds: Of each entry of v, as SciPy's `Bounds`. They are infinite except under a `Box`.
    """

    def __init__(self, problem: Problem, weight: float | None) -> None:
        from scipy.optimize import Bounds  # it is slow to import, and a survey has no use for it

        # Each rank may evaluate an equation with one experiment where it likes, so its domain is not cut.
        self._objective = inner = Objective(problem, distributed=getattr(problem.model, "experiments", None) != 1)
        if inner.penalty.families:
            raise InputError("a learned prior is no fixed objective; give a Matern with the lengths that solve found")
        if weight is None and inner.penalty and not inner.penalty.proper:
            raise InputError("give the regularizer's weight, such as the `weight` of a result")
        if weight is not None and not (isinstance(weight, Real) and 0.0 <= weight < inf):
            raise InputError(f"an objective's weight is a number, zero or more, not {weight!r}")
        self._weight = 1.0 if weight is None else float(weight)
        self.start: Array = inner.variables.start.copy()
        self.bounds: Bounds = Bounds(inner.variables.lower.copy(), inner.variables.upper.copy())
        self._first: Point | None = None
        self._last: Point | None = None

    def _recipe(self) -> Callable[[], object]:
        return partial(PlainObjective, self._objective.problem, self._weight)

    def _vector(self, v: ArrayLike) -> Array:
        if np.shape(v) != self.start.shape or np.iscomplexobj(v):
            raise InputError(f"v must be real and have the start's shape, {self.start.shape}; it has {np.shape(v)}")
        return np.array(v, dtype=float)

    def _at(self, v: ArrayLike) -> Point:
        variable = self._vector(v)
        with threads.blas_threads(1):
            if self._first is None or self._last is None:
                self._first = self._last = self._objective.at(self._objective.variables.start)
            if not np.array_equal(self._last.variable, variable):
                first = self._first
                same = np.array_equal(first.variable, variable)
                self._last = first if same else self._objective.at(variable, first.response)
        return self._last

    def _solved(self, v: ArrayLike) -> Point | None:
        """None where the equation has no solution. If the start has none, it raises."""
        try:
            return self._at(v)
        except SolveError:
            if self._first is None:
                raise
            return None

    def value(self, v: ArrayLike) -> float:
        """The objective. It is infinite where the equation has no solution, so that an optimizer steps back.

        Args:
            v: A vector like `start`.
        """
        point = self._solved(v)
        return inf if point is None else point.value(self._weight)

    def gradient(self, v: ArrayLike) -> Array:
        """The partial derivatives of `value`, by one adjoint solve. They are NaN where it is infinite.

        Args:
            v: A vector like `start`.
        """
        if (point := self._solved(v)) is None:
            return np.full(len(self.start), nan)
        with threads.blas_threads(1):
            return point.total_gradient(self._weight, exact=True)

    def residual(self, v: ArrayLike) -> Array:
        """The data's residuals in standard deviations. Unless it is robust, the misfit is half their sum of squares.

        They are infinite where `value` is.

        Args:
            v: A vector like `start`.
        """
        point = self._solved(v)
        return np.asarray(np.sqrt(self._objective.sampling.measure) * (inf if point is None else point.fit.residual))

    def jacobian(self, v: ArrayLike) -> LinearOperator:
        """The derivative of `residual`. A product with it takes a linearized solve, and with its transpose an adjoint.

        Args:
            v: A vector like `start`.
        """
        point = self._at(v)
        scale = np.sqrt(self._objective.sampling.measure) * point.fit.slope
        return LinearOperator(
            (len(scale), len(self.start)),
            _product(lambda direction: scale * point.apply(direction, dense=False)),
            _product(lambda weights: point.transpose(scale * weights, dense=False)),
            matmat=_product(lambda block: scale[:, None] * point.apply_block(block), block=True),
            rmatmat=_product(lambda block: point.transpose_block(scale[:, None] * block), block=True),
            dtype=float,
        )

    def hessian(self, v: ArrayLike) -> LinearOperator:
        """The second derivative of `value`; Gauss-Newton's if the model has none. A product takes two solves.

        Args:
            v: A vector like `start`.
        """
        point = self._at(v)
        of_misfit = point.hessian_action if isinstance(point.response, SecondOrder) else point.gauss_newton_action
        of_penalty = self._weight * self._objective.penalty.exact_hessian(point.variable)
        product = _product(lambda direction: of_misfit(direction) + of_penalty @ direction)
        return _Symmetric(len(self.start), product)

    def physical(self, v: ArrayLike) -> dict[str, Array]:
        """The values that v stands for: each unknown by name, in its own units, with its fixed entries.

        Args:
            v: A vector like `start`.
        """
        whole = self._objective.variables.forward(self._vector(v))[0]
        return {name: whole[where] for name, where in self._objective.space.slices.items()}


class _Symmetric(LinearOperator):  # type: ignore[misc]
    """A symmetric operator that `numpy.dot` takes too, for SciPy's trust-region methods multiply by that."""

    def __init__(self, size: int, product: Operator) -> None:
        super().__init__(float, (size, size))
        self._product = product

    def _matvec(self, vector: Array) -> Array:
        return self._product(vector)

    def _adjoint(self) -> "_Symmetric":
        return self

    def __array_function__(self, function: Any, types: Any, arguments: tuple[Any, ...], named: Any) -> Any:
        if function is np.dot:
            return self @ arguments[1] if arguments[0] is self else arguments[0] @ self
        return np.ndarray.__array_function__(np.empty(0), function, (np.ndarray,), arguments, named)


def _product(operator: Operator, block: bool = False) -> Operator:
    """A real operator for SciPy, which may pass integers or complex numbers, and a column in place of a vector."""

    def product(given: Array) -> Array:
        if np.iscomplexobj(given):
            return np.asarray(product(given.real) + 1j * product(given.imag))
        with threads.blas_threads(1):
            values = np.ascontiguousarray(given, dtype=float)
            return operator(values if block else values.ravel())

    return product


def objective(problem: Problem, weight: float | None = None) -> PlainObjective:
    """A problem's objective and its derivatives as functions of a plain vector, for SciPy and other tools.

    Args:
        problem: The model, the observations and the regularizer.
        weight: Of the regularizer. It may be left out for a Matérn prior, whose weight is 1, or with no regularizer.

    Returns:
        An object with `start`, `value`, `gradient`, `jacobian` and `hessian`, and `physical` for the way back.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"objective takes a Problem, not {type(problem).__name__}")
    return PlainObjective(problem, weight)
