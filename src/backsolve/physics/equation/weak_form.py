"""From a user's statement of an equation to its weak form: integrals, loads and fixed values.

    ∫ F·∇v + r v dx + ∫_Robin a u v ds = ∫ f v dx + ∫_Neumann,Robin g v ds

for each real scalar field of each state. `boundary` adds the conditions, and `advection` any stabilization.
"""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import sympy

from backsolve.arrays import Array, Indices
from backsolve.errors import InputError
from backsolve.mesh.basis import Basis
from backsolve.mesh.locate import as_points, locate
from backsolve.mesh.quadrature import Quadrature
from backsolve.mesh.space import flattened, on_points
from backsolve.physics.equation.field_values import FieldValues
from backsolve.physics.equation.form import Form
from backsolve.physics.equation.known_fields import components, parameter_names
from backsolve.physics.equation.states import BoundState, States
from backsolve.physics.equation.symbols import Symbols, real_fields
from backsolve.physics.equation.unknowns import PointSource


@dataclass(frozen=True, eq=False)
class NaturalCondition:
    """Facets on which a field's flux is prescribed: −F·n is the expression `outflow`, less a known inflow."""

    field: int
    facets: Indices
    outflow: Any
    inflow: Callable[[Quadrature], Array]
    """Its load vectors, on a rule over some of the facets."""


class WeakForm:
    """An equation's integrals (`forms`), known `loads`, Dirichlet entries (`fixed`) and `dirichlet_values`.

    It is built term by term. A list in place of a value has an entry for each experiment, and a tuple is a sum.
    """

    def __init__(
        self, states: States, unknowns: list[str], known: Mapping[str, Any], times: Array | None = None
    ) -> None:
        times = np.zeros(1) if times is None else times
        self.states, self.basis, self.mesh = states, states.basis, states.mesh
        self.symbols = Symbols(states, unknowns)
        self.by_field = FieldValues(self.symbols, self.basis.nodal, times)
        self.forms: list[Form] = []
        self.initial: list[Form] = []
        """Those of the forms that give a transient equation's first state."""
        self.natural: list[NaturalCondition] = []
        self.point_terms: list[tuple[int, Quadrature, Any]] = []
        """The point sources whose strength is not known, each with its field and minus that strength."""
        self.conditioned = {field: np.empty(0, dtype=np.int64) for field in range(len(self.basis.fields))}
        """For each field, the facets that have a condition. Through the others there is no flux."""
        self.fixed = np.zeros(self.basis.size, dtype=bool)
        self.loads: Array = np.zeros((self.basis.size, 1))
        self.dirichlet_values: Array = np.zeros((self.basis.size, 1))
        self.order = 2 * self.basis.element.degree
        """Of the quadratures."""
        self._experiments: tuple[int, str] | None = None
        self.numbers: range | None = None
        """If these are only some of the user's experiments, which."""
        self.by_experiment: dict[Any, Array] = {}
        """The symbols that are one number in each experiment."""
        self.data: dict[Any, Callable[[Quadrature], Array]] = {}
        """How to evaluate each other symbol that is known."""
        self.storage_terms: dict[int, Any] = {}
        """What time derivatives add to each field's reaction."""
        self.stabilized, self._initial_time = False, float(times[0])
        for axis, (place, normal) in enumerate(zip(self.symbols.x, self.symbols.normal, strict=True)):
            self.data[place], self.data[normal] = partial(_coordinate, axis), partial(_normal, axis)
        self._known = known

    def add_known(self, frequency: Any) -> None:
        """Give the functions their known fields, and the `frequency` of each experiment unless that is None."""
        if frequency is not None:
            values = np.asarray(frequency)
            if values.dtype.kind not in "iuf" or values.ndim > 1 or not np.isfinite(values).all():
                raise InputError(f"the frequency is a real number, or a list with one for each experiment: {frequency}")
            self.each(values.tolist(), "the frequency")
            self.symbols.add_known("frequency", {(): self.experiment_symbol("frequency", values)})
            self.by_field.frequencies = values.astype(float)
        for name, value in self._known.items():
            if frequency is not None and "frequency" in parameter_names(value):
                size = self.mesh.dimension
                entries = self.symbols.expressions(value, name, 1, size, size**2)
                shape = () if len(entries) == 1 else (size,) if len(entries) == size else (size, size)
                self.symbols.add_known(name, dict(zip(np.ndindex(shape), entries, strict=True)))
            else:
                self.symbols.add_known(name, self._known_expressions(value, name))

    def experiment_symbol(self, name: str, values: Array) -> Any:
        """A new symbol that has one of these values in each experiment, or the same in all."""
        symbol = self.symbols.fresh(name)
        if np.ptp(values):
            self.by_experiment[symbol] = values.astype(float)
        else:
            self.data[symbol] = lambda _: np.full(1, float(values.flat[0]))
        return symbol

    def of_experiment(self, index: int) -> dict[Any, Array]:
        """The values of the symbols that differ among the experiments."""
        return {symbol: np.asarray(values[index]) for symbol, values in self.by_experiment.items()}

    @property
    def experiments(self) -> int:
        return 1 if self._experiments is None else self._experiments[0]

    def only(self, numbers: range) -> Self:
        """This weak form, restricted to some of the experiments."""
        part = copy(self)
        part.numbers, part._experiments = numbers, (len(numbers), "this rank's part")
        part.loads, part.dirichlet_values = part._columns(self.loads), part._columns(self.dirichlet_values)
        part.by_experiment = {symbol: values[numbers] for symbol, values in self.by_experiment.items()}
        return part

    def _columns(self, block: Array) -> Array:
        """This form's columns of a block that has one for each of the user's experiments, or one for all."""
        return block if block.shape[1] == 1 else np.ascontiguousarray(block[:, self.numbers])

    def on_rule(self, value: Any, what: str, rule: Quadrature) -> Array:
        """A number, a function of x, or values at the nodes, the vertices or the cells, at the rule's points."""
        if callable(value):
            return on_points(value, rule.points.reshape(self.mesh.dimension, -1).T, what).reshape(rule.shape)
        if np.size(value) == 1:
            return on_points(value, self.mesh.points[:1], what)
        bases = (self.basis.nodal, Basis(self.mesh, 1), Basis(self.mesh, 0))
        for basis in bases:
            if np.size(value) == basis.size:
                return rule.evaluate(basis, on_points(value, basis.points, what))
        raise InputError(
            f"{what} has {np.size(value)} values, but there are {bases[0].size} nodes and {bases[2].size} cells"
        )

    def on_basis(self, guess: Any) -> Array:
        """The user's guess at the states, as values on the basis. A state that has none gets zero."""
        whole = np.zeros(self.basis.size)
        for name, value in self.states.by_state(guess, "the guess", True).items():
            for field, part in self.by_field(value, self.states.given[name], "the guess").items():
                entries = self.basis.field_of == field
                whole[entries] = self._at_entries(part, np.flatnonzero(entries), "the guess")
        return whole

    def _at_entries(self, value: Any, entries: Indices, what: str) -> Array:
        """Known data at entries of one field. An array may have a value for every node, or for each of the field's."""
        nodes, own = self.basis.nodes[entries], np.sum(self.basis.field_of == self.basis.field_of[entries[0]])
        whole = not callable(value) and np.size(value) in (self.basis.nodal.size, own)
        points = self.basis.nodal.points
        return on_points(
            flattened(value, points[: np.size(value)], what)[nodes] if whole else value, points[nodes], what
        )

    def each(self, value: Any, what: str) -> list[Any]:
        """A value as a list by experiment. The first list that is met sets their number."""
        if not isinstance(value, list):
            return [value]
        if not value or (self._experiments is not None and len(value) != self.experiments):
            other = "" if self._experiments is None else f", but {self._experiments[1]} lists {self.experiments}"
            raise InputError(f"{what} lists {len(value)} experiments{other}")
        self._experiments = len(value), what
        return value

    def _known_symbol(self, value: Any, what: str, name: str = "given") -> Any:
        """A new symbol for real scalar data."""
        symbol = self.symbols.fresh(name)
        self.data[symbol] = partial(self.on_rule, value, what)
        return symbol

    def _known_expressions(self, value: Any, what: str) -> dict[tuple[int, ...], Any]:
        """Known data of any shape, real or complex, as an expression for each of their indices."""
        found = {}
        for index, scalar in components(value, what, self.basis.nodal, self._initial_time).items():
            name = what + str(list(index)) * bool(index)
            real, *imaginary = (self._known_symbol(part, what, name) for part in self.by_field.real_parts(scalar))
            found[index] = real + sympy.I * sum(imaginary)
        return found

    def expression(self, value: Any, what: str) -> Any:
        """A real scalar coefficient as a symbolic expression. Known data become a new symbol."""
        return (
            self._known_symbol(value, what)
            if self.symbols.is_data(value, what)
            else self.symbols.trace(value, what, 1)[0]
        )

    def product(self, coefficient: Any, operand: list[Any], state: BoundState, what: str) -> dict[int, Any]:
        """A coefficient times a state's like, by field. `operand` has a symbol for each of its fields.

        For a vector the coefficient is a number, one for each component, or a tensor.
        """
        if state.plain:
            return {state.fields[0]: self.expression(coefficient, what) * operand[0]}
        sizes = 1, state.size, state.size**2
        if self.symbols.is_data(coefficient, what):
            factors = np.array(list(self._known_expressions(coefficient, what).values()))
        else:
            factors = np.array(self.symbols.expressions(coefficient, what, *sizes))
        if len(factors) not in sizes:
            raise InputError(
                f"{what} has a coefficient of {len(factors)} components, but {state.name} has {state.size}"
            )
        vector = self.symbols.joined(operand, state).ravel()
        whole = factors * vector if len(factors) <= state.size else factors.reshape(state.size, -1) @ vector
        return dict(zip(state.fields, real_fields(whole, state.complex, what), strict=True))

    def terms(self, value: Any, what: str, known: bool) -> list[list[Any]]:
        """For each experiment, the terms of a sum that are known data, or else the others."""
        each = (e if isinstance(e, list | tuple) else [e] for e in self.each(value, what))
        return [[term for term in terms if self.symbols.is_data(term, what) == known] for terms in each]

    def summed(self, value: Any, what: str, traced: bool) -> Any:
        """A value's known terms but point sources as one expression, and with `traced` its other terms too."""
        total, by_experiment = 0, self.terms(value, what, known=True)
        for chosen, terms in zip(np.eye(len(by_experiment)), by_experiment, strict=True):
            spread = [t for t in terms if not isinstance(t, PointSource) and (callable(t) or np.any(t))]
            if spread:
                total += self.experiment_symbol("experiment", chosen) * sum(self.expression(t, what) for t in spread)
        return total + sum(self.expression(term, what) for term in self.terms(value, what, known=False)[0] if traced)

    def known_loads(self, field: int, value: Any, what: str, rule: Quadrature) -> Array:
        zero, known = np.zeros(self.basis.size), self.terms(value, what, known=True)
        return np.column_stack([sum((self._vector(field, rule, t, what) for t in terms), zero) for terms in known])

    def load(self, field: int, rule: Quadrature, value: Any, what: str) -> Any:
        """Adds to a field's loads what is known, and returns what depends on the state or the unknowns."""
        traced = self.terms(value, what, known=False)
        if any(terms != traced[0] for terms in traced):
            raise InputError(
                f"what differs among the experiments in {what} may depend on x alone; a term that has u or an unknown"
                " is the same in all. For an unknown strength at another place in each, give each an Equation"
            )
        self.loads = self.loads + self.known_loads(field, value, what, rule)
        for term in traced[0]:
            if isinstance(term, PointSource):
                self._add_point_source(field, term)
        return sum(self.expression(term, what) for term in traced[0] if not isinstance(term, PointSource))

    def _add_point_source(self, field: int, source: PointSource) -> None:
        """Add −Σ qᵢ v(xᵢ), for strengths that depend on the unknowns or on u."""
        points = as_points(source.at, self.mesh.dimension, "the point sources")
        cells, reference = locate(self.mesh, points, "point source")
        strengths = self.symbols.trace(source.strength, "the point source's strength", 1, len(points))
        for some, strength in zip(np.array_split(np.arange(len(points)), len(strengths)), strengths, strict=True):
            rule = Quadrature.at_points(self.mesh, cells[some], reference[some])
            self.point_terms.append((field, rule, -strength))
            self.add("the point source", rule, {self.symbols.component(field): -strength})

    def _vector(self, field: int, rule: Quadrature, value: Any, what: str) -> Array:
        """The load vector ∫ value × each basis function of a field, or that of a point source."""
        if isinstance(value, PointSource):
            points = as_points(value.at, self.mesh.dimension, "the point sources")
            deltas = self.basis.fields[field].interpolation(*locate(self.mesh, points, "point source"))
            return np.asarray(deltas.T @ on_points(value.strength, points, "the point source's strength"))
        density = self.on_rule(value, what, rule)
        return rule.integrate(self.basis.fields[field], {0: density} if density.any() else {})

    def form(self, name: str, rule: Quadrature, coefficients: Mapping[int, Any]) -> Form:
        """With these coefficients of the test function's components."""
        return Form(name, rule, coefficients, self.symbols, self.data)

    def add(self, name: str, rule: Quadrature, coefficients: Mapping[int, Any]) -> None:
        if any(coefficient != 0 for coefficient in coefficients.values()):
            self.forms.append(self.form(name, rule, coefficients))

    def add_interior(self, flux: Any, reaction: Any, source: Any) -> None:
        """Add ∫ flux·∇v + (reaction − source) v, for each state."""
        self.cell_rule = rule = Quadrature.on_cells(self.mesh, self.order)
        states, dimension, before = self.states, self.mesh.dimension, self.loads
        terms = states.by_state(flux, "the flux"), states.by_state(reaction, "the reaction")
        self.interior: dict[int, Any] = dict.fromkeys(range(len(self.symbols.state)), sympy.S.Zero)
        """The coefficients of v and its gradient. `source_loads` has the part of the source that is known."""
        self.sources: dict[int, tuple[Any, str]] = {}
        for name, state in states.given.items():
            if name in terms[0] or not states.named:
                what = states.of("the flux", state)
                entries = self.symbols.trace(terms[0].get(name), what, state.size * dimension, complex_=state.complex)
                by_field = (
                    np.array(entries).reshape(state.size, dimension, -1).transpose(0, 2, 1).reshape(-1, dimension)
                )
                for field, row in zip(state.fields, by_field, strict=True):
                    self.interior |= {self.symbols.component(field, 1 + axis): c for axis, c in enumerate(row)}
            what = states.of("the reaction", state)
            for field, value in self.by_field(terms[1].get(name), state, what).items():
                self.interior[self.symbols.component(field)] += self.expression(value, what)
        for name, given in states.by_state(source, "the source").items():
            what = states.of("the source", states.given[name])
            for field, value in self.by_field.by_frequency(given, states.given[name], what).items():
                self.interior[self.symbols.component(field)] -= self.load(field, rule, value, what)
                self.sources[field] = value, what
        self.source_loads = self.loads - before
        self.add("the equation", rule, self.interior)

    def flux(self, field: int) -> list[Any]:
        """Its components."""
        return [self.interior[self.symbols.component(field, 1 + axis)] for axis in range(self.mesh.dimension)]

    def constrained_by(self, state: BoundState) -> list[BoundState]:
        """If a state is absent from its own equation, the states that it acts on and whose gradients that takes."""
        own, equation = self.symbols.of(state), self._equation(state)
        if any(c != 0 for field in state.fields for c in self.flux(field)) or equation.has(*own):
            return []
        others = self.states.given.values()
        return [each for each in others if equation.has(*self.symbols.slopes(each)) and self._equation(each).has(*own)]

    def _equation(self, state: BoundState) -> Any:
        """All of its coefficients inside the domain."""
        first, last = self.symbols.component(state.fields.start), self.symbols.component(state.fields.stop)
        return sympy.Tuple(*(self.interior[a] for a in range(first, last)))

    def is_multiplier(self, state: BoundState) -> bool:
        """As a pressure is. Two states that constrain each other are a wave's system of first order."""
        return any(not self.constrained_by(other) for other in self.constrained_by(state))

    @property
    def saddle_point(self) -> bool:
        """Whether a state is a multiplier."""
        return len(self.states.given) > 1 and any(self.constrained_by(state) for state in self.states.given.values())

    def facet_nodes(self, field: int, facets: Indices) -> Indices:
        """A field's entries on these facets."""
        (cells, sides), basis = self.mesh.split_facets(facets), self.basis.fields[field]
        return np.unique(basis.unknowns[cells[:, None], basis.element.facet_nodes[sides]])

    def fix(self, entries: Indices, value: Any, what: str) -> None:
        """Impose a Dirichlet value strongly, at these entries of the basis."""
        columns = []
        for each in self.each(value, what):
            if not self.symbols.is_data(each, what):
                raise InputError(f"{what} may depend on x alone, unless nitsche=True")
            columns.append(self._at_entries(each, entries, what))
        self.dirichlet_values = self.dirichlet_values + np.zeros(len(columns))
        self.fixed[entries], self.dirichlet_values[entries] = True, np.column_stack(columns)

    def finish(self) -> None:
        """Once all terms are there."""


def _coordinate(axis: int, rule: Quadrature) -> Array:
    return rule.evaluate(Basis(rule.mesh, 1), np.ascontiguousarray(rule.mesh.points[:, axis], dtype=float))


def _normal(axis: int, rule: Quadrature) -> Array:
    if rule.normals is None:
        raise InputError("only a boundary condition can take the normal")
    return rule.normals[:, axis, None]
