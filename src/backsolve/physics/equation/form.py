"""One integral ∫ Σ c_a v_a of the weak form, where v_0 is the test function and v_1... its gradient.

The coefficients c_a are expressions in the state's components, the unknowns and x. SymPy differentiates them, so
every block of the Jacobian and of the Hessian of λᵀh is again an integral of known densities.
"""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import sympy

from backsolve.arrays import Array, Indices
from backsolve.errors import SolveError
from backsolve.mesh.basis import Basis
from backsolve.mesh.quadrature import Quadrature
from backsolve.mesh.space import format_point
from backsolve.physics.equation.symbols import Symbols
from backsolve.physics.equation.transient.time import STATE

Variable: TypeAlias = tuple[str, int]
"""The state or an unknown, and its component."""
Densities: TypeAlias = dict[tuple[Variable, Variable], Array]


class Form:
    """One integral of the weak form, and its densities as functions of `QuadratureValues`.

    Attributes:
        coefficients: The c_a that are not zero.
        free: The symbols that occur in the c_a.
        linear: Whether the c_a are affine in u.
        in_matrix: The symbols that occur in ∂c_a/∂u_b.
        diffusive: Whether the c_a of the gradient are a flux, which must not fall as the gradient grows.
    """

    def __init__(
        self,
        name: str,
        rule: Quadrature,
        coefficients: Mapping[int, Any],
        symbols: Symbols,
        data: Mapping[Any, Callable[[Quadrature], Array]],
    ) -> None:
        """`data` says how to evaluate each symbol that is known."""
        self.name, self.rule, self._symbols = name, rule, symbols
        self.diffusive = rule.normals is None
        self.coefficients = {a: sympy.sympify(c) for a, c in sorted(coefficients.items()) if c != 0}
        self.components = list(self.coefficients)
        self.free = set().union(*(c.free_symbols for c in self.coefficients.values()))
        self._known = {symbol: data[symbol](rule) for symbol in self.free if symbol in data}
        self._state = {(STATE, a): symbol for a, symbol in enumerate(symbols.state)}
        self._unknowns = {(name, 0): symbol for name, symbol in symbols.unknowns.items()}
        self._rates = {(name, a): symbol for name, each in symbols.rates.items() for a, symbol in each.items()}
        self._state_slopes = state_slopes = self._derivatives(self._state)
        self.linear = not any(slope.has(*symbols.state) for slope in state_slopes.values()) and not any(
            condition.has(*symbols.state)
            for c in self.coefficients.values()
            for condition in c.atoms(sympy.core.relational.Relational)
        )
        self.source_only = self.linear and not any(
            slope.has(*self._unknowns.values()) for slope in state_slopes.values()
        )
        """Whether it is linear in u, with no unknown among the coefficients."""
        self.in_matrix = set().union(*(slope.free_symbols for slope in state_slopes.values()))

    @cached_property
    def residual(self) -> Callable[["QuadratureValues"], dict[int, Array]]:
        """Gives each c_a."""
        return self._compile(self.coefficients, "value")

    @cached_property
    def state_jacobian(self) -> Callable[["QuadratureValues"], Densities]:
        """Gives each ∂c_a/∂u_b that is not zero."""
        return self._compile(self._state_slopes, "derivative by u")

    def elliptic_jacobian(self, values: "QuadratureValues") -> Densities:
        """`state_jacobian`, once it has passed `require_elliptic`."""
        self.require_elliptic(densities := self.state_jacobian(values), values)
        return densities

    @cached_property
    def homogeneous(self) -> bool:
        """Whether the form vanishes where the state does."""
        at_rest = dict.fromkeys(self._state.values(), sympy.S.Zero)
        return all(c.xreplace(at_rest) == 0 for c in self.coefficients.values())

    @property
    def symmetric(self) -> bool:
        """Whether ∂c_a/∂u_b is symmetric in a and b."""
        slopes = self._state_slopes
        return all(sympy.expand(slope - slopes.get((b, a), 0)) == 0 for (a, b), slope in slopes.items())

    def known_integrals(self, basis: Basis) -> Array:
        """Against each test function, if the form has none but known symbols."""
        return self.integrate(basis, QuadratureValues(self, {}), np.zeros(basis.size))

    def integrate(self, basis: Basis, values: "QuadratureValues", total: Array) -> Array:
        """Add the form's integral against each test function to `total`, and return that."""
        for piece in values.pieces():
            piece.rule.integrate(basis, self.residual(piece), total)
        return total

    def require_elliptic(self, densities: Densities, values: "QuadratureValues") -> None:
        """Raise where a diagonal entry of a real state's ∂flux/∂grad u is negative."""
        for a in self._symbols.gradient_components if self.diffusive else ():
            density = densities.get(((STATE, a), (STATE, a)))
            if density is not None and a in self._symbols.real_components and density.min() < 0.0:
                raise SolveError(
                    f"the coefficient d(flux)/d(grad_u) is negative, {density.min():.4g}, "
                    f"{values.describe(density == density.min())}. Log() or Bounds() keeps an unknown positive"
                )

    def on(self, rule: Quadrature, rows: Indices) -> "Form":
        """This form, restricted to some `rows` of its quadrature, which `rule` holds."""
        form = copy(self)
        form.rule, form._known = (
            rule,
            {s: known[rows] if known.ndim == 2 else known for s, known in self._known.items()},
        )
        return form

    def statement(self) -> tuple[str, list[Array]]:
        """The form's expressions and known data, by which two processes can compare their equations."""
        return str(self.coefficients), [self._known[s] for s in sorted(self._known, key=sympy.default_sort_key)]

    def _derivatives(self, variables: Mapping[Variable, Any]) -> dict[tuple[Variable, Variable], Any]:
        """The derivatives of each coefficient by each of the variables, without the zeros."""
        slopes = {
            ((STATE, a), variable): differentiate(c, symbol)
            for a, c in self.coefficients.items()
            for variable, symbol in variables.items()
            if symbol in self.free
        }
        return {key: slope for key, slope in slopes.items() if slope != 0}

    @cached_property
    def parameter_jacobian(self) -> Callable[["QuadratureValues"], Densities]:
        """The densities of h_m."""
        return self._compile(self._derivatives(self._unknowns), "derivative by an unknown")

    @cached_property
    def rate_jacobian(self) -> Callable[["QuadratureValues"], Densities]:
        """The densities of the derivatives by u̇ and ü."""
        return self._compile(self._derivatives(self._rates), "derivative by du/dt")

    @cached_property
    def constant_slopes(self) -> bool:
        """Whether the derivatives by the state and its rates depend on nothing but data that never change."""
        slopes = self._state_slopes | self._derivatives(self._rates)
        return all(slope.free_symbols <= self._known.keys() for slope in slopes.values())

    @property
    def affine(self) -> bool:
        """Whether the form is affine in the state and the unknowns together."""
        variables = self._state | self._unknowns
        return self.linear and not any(
            slope.has(*variables.values()) for slope in self._derivatives(variables).values()
        )

    @cached_property
    def hessian(self) -> Callable[["QuadratureValues"], Densities]:
        """The densities of the Hessian of λᵀh. The blocks of an unknown against the state are left to symmetry."""
        total = sum((c * self._symbols.test[a] for a, c in self.coefficients.items()), sympy.S.Zero)
        variables = {key: s for key, s in (self._state | self._unknowns | self._rates).items() if s in self.free}
        slopes = {first: differentiate(total, symbol) for first, symbol in variables.items()}
        second_derivatives = {
            (first, second): differentiate(slope, symbol)
            for first, slope in slopes.items()
            for second, symbol in variables.items()
            if (first[0] == STATE or second[0] != STATE) and slope.has(symbol)
        }
        return self._compile({key: each for key, each in second_derivatives.items() if each != 0}, "second derivative")

    def _compile(self, expressions: dict[Any, Any], what: str) -> Callable[["QuadratureValues"], dict[Any, Array]]:
        """A NumPy function of the expressions, which raises where one is not finite. `what` names them."""
        needed = list(set().union(*(expression.free_symbols for expression in expressions.values())))
        exact = [e.xreplace({n: sympy.Float(n, 17) for n in e.atoms(sympy.Float)}) for e in expressions.values()]
        # No common subexpressions are taken from conditions, for NumPy's select cannot take them as numbers.
        function = sympy.lambdify(needed, exact, "numpy", cse=not any(e.has(sympy.Piecewise) for e in exact))

        def evaluate(values: "QuadratureValues") -> dict[Any, Array]:
            with np.errstate(all="ignore"):
                results = function(*(values[symbol] for symbol in needed))
            results = [_real(np.asarray(result)) for result in results]
            for result in results:
                if not np.isfinite(result).all():
                    hint = "" if what == "value" else ". A root or power of zero has none: add a small number under it"
                    raise SolveError(
                        f"the {what} of {self.name} is not finite {values.describe(~np.isfinite(result))}{hint}"
                    )
            return dict(zip(expressions, results, strict=True))

        return evaluate


def differentiate(expression: Any, symbol: Any) -> Any:
    """The derivative almost everywhere, without delta functions: the kink of |u| has no curvature."""
    return expression.diff(symbol).replace(sympy.DiracDelta, lambda *_: sympy.S.Zero)


class QuadratureValues:
    """The symbols of one experiment at a form's points, each evaluated when first asked for."""

    def __init__(
        self, form: Form, sources: Mapping[Any, tuple[Basis, Array, int]], given: Mapping[Any, Array] | None = None
    ) -> None:
        self._form, self._sources, self.rule = form, sources, form.rule
        self._whole: QuadratureValues | None = None
        self._values: dict[Any, Array] = {**form._known, **(given or {})}

    def pieces(self) -> Iterator["QuadratureValues"]:
        """The values on each piece of the rule, which are forgotten with it."""
        for rule in self.rule.pieces():
            piece = self if rule is self.rule else copy(self)
            if piece is not self:
                piece.rule, piece._whole, piece._values = rule, self, {}
            yield piece

    def __getitem__(self, symbol: Any) -> Array:
        if symbol not in self._values:
            if self._whole is None or (symbol in self._sources and symbol not in self._whole._values):
                self._values[symbol] = self._evaluate(symbol)
            else:
                self._values[symbol] = self.rule.own(self._whole[symbol])
        return self._values[symbol]

    def __setitem__(self, symbol: Any, values: Array) -> None:
        self._values[symbol] = values

    def _evaluate(self, symbol: Any) -> Array:
        return self.rule.evaluate(*self._sources[symbol])

    def describe(self, wrong: Any) -> str:
        """The first place that is wrong, and what the variables are there."""
        shape = self.rule.shape
        index = np.unravel_index(np.argmax(np.broadcast_to(wrong, shape)), shape)
        values = self._form._symbols.value_components
        shown = [
            symbol for symbol, source in self._sources.items() if symbol in self._form.free and source[2] in values
        ]
        state = ", ".join(f"{symbol.name} = {np.broadcast_to(self[symbol], shape)[index]:.4g}" for symbol in shown)
        return f"at {format_point(self.rule.points[:, index[0], index[1]])}" + (f", where {state}" if state else "")


def _real(values: Any) -> Array:
    """The values, with NaN for those that are complex, as SymPy makes the logarithm of a negative constant."""
    return np.asarray(np.where(values.imag == 0.0, values.real, np.nan) if values.dtype.kind == "c" else values, float)
