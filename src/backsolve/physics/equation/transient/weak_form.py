"""The weak form of a transient equation: the steady one plus ∫ (ρ ü + S u̇) v, with data that may depend on t.

The rates u̇ and ü are further symbols. The initial condition is the form Σ (u − g) v over the nodes.

A content θ(u) is one more state w, with ∫ (w − θ) v = 0 at every step, and ẇ takes the place of S u̇. What is stored
then changes by exactly what flows in. On linear elements both integrals are lumped, which keeps a wetting front from
oscillating (Celia, Bouloutas and Zarba 1990).
"""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import cache, partial
from typing import Any, Self

import numpy as np
import sympy

from backsolve.arrays import Array, Indices
from backsolve.errors import InputError
from backsolve.mesh.basis import Basis
from backsolve.mesh.locate import as_points, locate
from backsolve.mesh.quadrature import Quadrature
from backsolve.mesh.space import Space, on_points
from backsolve.physics.equation.form import Form, QuadratureValues
from backsolve.physics.equation.states import BoundState, States
from backsolve.physics.equation.transient.histories import Histories, Present
from backsolve.physics.equation.transient.time import ACCELERATION, RATE, UNIT, Time, TimeGrid
from backsolve.physics.equation.unknowns import PointSource
from backsolve.physics.equation.weak_form import WeakForm

_INITIAL = "the initial state"


class TransientWeakForm(WeakForm):
    """A `WeakForm` with time derivatives, the `initial` forms, and loads and boundary values that vary in time."""

    def __init__(self, states: States, known: Mapping[str, Any], time: Time, space: Space) -> None:
        super().__init__(states, list(space.parts), known, time.times)
        self.histories = Histories(space)
        self._time, self.steps, self.memory = time, TimeGrid(time), 1e6 * time.memory
        self.t = self.symbols.arguments["t"] = self.symbols.fresh("t")
        self._first_step = self.symbols.fresh("first step")
        for name in (RATE, ACCELERATION)[: 1 + (time.inertia is not None)]:
            self.symbols.add_rate(name)
        self._always: list[Form] = []
        self.rising: dict[Form, list[tuple[int, int]]] = {}
        """For a content's form, its components and those of the state that it must not fall with."""
        self.space_time_functions: dict[Any, tuple[Any, str]] = {}
        """The function, and its name, behind each known symbol that depends on x and t."""
        self._of_time: dict[Any, Callable[[float], Array]] = {}
        self._transient_loads: list[tuple[slice, Callable[[float], Array]]] = []
        self._dirichlet: list[tuple[Indices, Any, str]] = []

    def add_interior(self, flux: Any, reaction: Any, source: Any) -> None:
        super().add_interior(flux, reaction, source)
        states, time = self.states, self._time
        inertia, content = states.by_state(time.inertia, "the inertia", True), states.by_state(time.content, "")
        storage = states.by_state(time.storage, "the storage", True)
        initial_rates = states.by_state(time.initial_rate, "the initial rate", True)
        if isinstance(time.initial_rate, Mapping) and (idle := [each for each in initial_rates if each not in inertia]):
            raise InputError(f"{idle[0]} has an initial_rate, but no inertia")
        for name, state in states.given.items():
            if self.is_multiplier(state):  # it has only what is given to it by name
                inertia, storage = (
                    each if isinstance(given, Mapping) else {key: value for key, value in each.items() if key != name}
                    for each, given in ((inertia, time.inertia), (storage, time.storage))
                )
            if name in inertia:
                rates = self._accelerations(state, initial_rates.get(name, 0.0))
                self._store(self.product(inertia[name], rates, state, states.of("the inertia", state)))
            if name in storage and not (storage[name] is UNIT and (time.inertia is not None or content)):
                self._store(
                    self.product(storage[name], self._rates(RATE, state), state, states.of("the storage", state))
                )
        self.add("the storage", self.cell_rule, {self.symbols.component(f): c for f, c in self.storage_terms.items()})
        for name, value in content.items():
            self._add_content(states.given[name], states.contents[name], value)
        self._add_initial(states.by_state(time.initial, _INITIAL, True))

    def _rates(self, kind: str, state: BoundState) -> list[Any]:
        return [self.symbols.rates[kind][self.symbols.component(field)] for field in state.fields]

    def _store(self, terms: Mapping[int, Any]) -> None:
        self.storage_terms |= {field: self.storage_terms.get(field, 0) + term for field, term in terms.items()}

    def _accelerations(self, state: BoundState, initial_rate: Any) -> list[Any]:
        """ü of each field. In the first step the scheme's difference lacks the initial rate, which is taken off."""
        what = self.states.of("the initial rate", state)
        given = {f: self._at_step(each, 0, what) for f, each in self.by_field(initial_rate, state, what).items()}
        for value in given.values():
            known, traced = self.terms(value, what, known=True), self.terms(value, what, known=False)
            if any(isinstance(term, PointSource) for terms in known + traced for term in terms):
                raise InputError(f"{what} cannot be a point source")
            if any(terms != traced[0] for terms in traced):
                raise InputError(f"what differs among the experiments in {what} may depend on x alone")
        pairs = zip(state.fields, self._rates(ACCELERATION, state), strict=True)
        return [rate - self._first_step * self.summed(given.get(field, 0.0), what, True) for field, rate in pairs]

    def _nodes_rule(self, field: int, shares: Array, sizes: Array | None = None) -> Quadrature:
        return Quadrature(self.mesh, slice(None), self.basis.fields[field].element.nodes[None], shares, sizes)

    def _add_content(self, state: BoundState, stored: BoundState, content: Any) -> None:
        symbols, what, rule = self.symbols, self.states.of("the content", state), self.cell_rule
        if not callable(content) or symbols.is_data(content, what):
            raise InputError(f"{what} is a function of the state, such as lambda u: porosity * u")
        values = symbols.trace(content, what, state.size, complex_=state.complex)
        if state.degree == 1 and not sympy.Tuple(*values).has(*(symbols.state[a] for a in symbols.gradient_components)):
            corners = self.mesh.cells.shape[1]
            rule = self._nodes_rule(state.fields[0], np.full((1, corners), 1.0 / corners), self.mesh.volumes)
        rates = dict(zip(state.fields, self._rates(RATE, stored), strict=True))
        self._store(rates)
        self.add("the storage", rule, {symbols.component(field): rate for field, rate in rates.items()})
        own = [symbols.component(field) for field in stored.fields]
        self.add(what, rule, {a: symbols.state[a] - value for a, value in zip(own, values, strict=True)})
        self._always.append(self.forms[-1])
        if not state.complex and any(c != 0 for c in self.flux(state.fields[0])):
            self.rising[self.forms[-1]] = list(zip(own, map(symbols.component, state.fields), strict=True))

    def _add_initial(self, given: Mapping[str, Any]) -> None:
        loads, self.loads, sources = self.loads, np.zeros((self.basis.size, 1)), len(self.point_terms)
        for name, state in self.states.given.items():
            what, unknowns = self.states.of(_INITIAL, state), self.basis.fields[state.fields[0]].unknowns
            nodes = self._nodes_rule(state.fields[0], 1.0 / np.bincount(unknowns.ravel())[unknowns])
            values, coefficients = self.by_field(given.get(name), state, what), {}
            for field in state.fields:
                unknown = sympy.S(self.load(field, nodes, self._at_step(values.get(field, 0.0), 0, what), what))
                if len(self.point_terms) > sources:
                    raise InputError(f"{what} cannot be a point source whose strength is unknown")
                if unknown.has(*self.symbols.state):
                    raise InputError(f"{what} cannot depend on u")
                coefficients[self.symbols.component(field)] = (
                    self.symbols.state[self.symbols.component(field)] - unknown
                )
            self.add(what, nodes, coefficients)
            self.initial.append(self.forms[-1])
        self._initial_loads: Array = self.loads
        self.loads = loads

    def finish(self) -> None:
        self._dirichlet_varies = any(self._depends_on_time(value, what) for _, value, what in self._dirichlet)
        self._tabulate()

    def _tabulate(self) -> None:
        """The value in each step's equation of the symbols that depend on t alone."""
        times, first = self.steps.middles, np.zeros(self.steps.count)
        first[1] = 2.0 / self.steps.sizes[0]
        self.time_functions = {self.t: times, self._first_step: first}
        self.time_functions |= {symbol: np.concatenate([at(t) for t in times]) for symbol, at in self._of_time.items()}

    def holds(self, form: Form, step: int) -> bool:
        """Whether a form is part of this step's equations."""
        return form in self._always or (form in self.initial) == (step == 0)

    @property
    def separable(self) -> bool:
        """Whether the rates enter linearly, all experiments have the same terms, and the initial state is explicit."""
        rates = [symbol for each in self.symbols.rates.values() for symbol in each.values()]
        slopes = (
            c.diff(rate) for form in self.forms for c in form.coefficients.values() for rate in rates if c.has(rate)
        )
        return not (self._always or self.by_experiment or any(slope.has(*self.symbols.state) for slope in slopes))

    @property
    def parabolic(self) -> bool:
        """Whether it is one scalar with a symmetric storage matrix and backward differences."""
        return len(self.basis.fields) == 1 and list(self.steps.stencils) == [RATE] and not self.stabilized

    def only(self, numbers: range) -> Self:
        """This weak form, restricted to some of the experiments, with their loads and boundary values in time."""
        part, first = super().only(numbers), numbers.start
        part._initial_loads = part._columns(self._initial_loads)
        part._transient_loads = [
            (columns if columns.start is None else slice(columns.start - first, columns.stop - first), vector)
            for columns, vector in self._transient_loads
            if columns.start is None or columns.start in numbers
        ]
        part._dirichlet = [
            (entries, value[first : numbers.stop] if isinstance(value, list) else value, what)
            for entries, value, what in self._dirichlet
        ]
        return part

    def _depends_on_time(self, value: Any, what: str) -> bool:
        """Whether a value is known data, and depends on t."""
        if isinstance(value, list | tuple):
            return any(self._depends_on_time(each, what) for each in value)
        if isinstance(value, PointSource):
            return self.symbols.is_data(value, what) and self._depends_on_time(value.strength, what)
        return (
            callable(value) and self.symbols.is_data(value, what) and "t" in self.symbols.argument_names(value, what)[0]
        )

    def _at_step(self, value: Any, step: int, what: str) -> Any:
        """Data that may depend on t at one step, as a function of x or a number."""
        if not self._depends_on_time(value, what) or isinstance(value, PointSource):
            return value
        if isinstance(value, list | tuple):
            return type(value)(self._at_step(each, step, what) for each in value)
        return self._in_time(value, what)(self.steps.times[step])

    def _in_time(self, function: Any, what: str) -> Callable[[float], Any]:
        """A function of t, or of x and t, as one from t to a number or to a function of x."""
        if "x" in self.symbols.argument_names(function, what)[0]:
            return lambda t: lambda x: function(x=x, t=t)
        return lambda t: function(t=t)

    def _known_symbol(self, value: Any, what: str, name: str = "given") -> Any:
        """One that depends on t is evaluated at each step, in place of once."""
        if not self._depends_on_time(value, what):
            return super()._known_symbol(value, what, name)
        symbol, at = self.symbols.fresh(name), self._in_time(value, what)
        if "x" in self.symbols.argument_names(value, what)[0]:
            self.space_time_functions[symbol] = at, what
        else:
            self._of_time[symbol] = cache(lambda t: on_points(at(t), self.mesh.points[:1], f"{what} at t = {t:g}"))
        return symbol

    def with_step_halved(self, step: int) -> Self:
        """The same form, with one more time in the middle of the step that ends at this one."""
        finer, middle = copy(self), self.steps.times[step - 1 : step + 1].mean()
        finer.steps = TimeGrid(replace(self._time, steps=np.insert(self.steps.times, step, middle), end=None))
        finer._tabulate()
        return finer

    def load(self, field: int, rule: Quadrature, value: Any, what: str) -> Any:
        """Set aside the loads that depend on t, and treat the others as a steady form does."""

        def steady(given: Any, columns: slice) -> Any:
            if not self._depends_on_time(given, what):
                return given
            if isinstance(given, list | tuple):
                return tuple(steady(term, columns) for term in given)
            self._transient_loads.append((columns, self._transient_load_vector(field, rule, given, what)))
            return 0.0

        if isinstance(value, list):
            return super().load(field, rule, [steady(each, slice(i, i + 1)) for i, each in enumerate(value)], what)
        return super().load(field, rule, steady(value, slice(None)), what)

    def _transient_load_vector(self, field: int, rule: Quadrature, value: Any, what: str) -> Callable[[float], Array]:
        """The load vector of a source that depends on time, as a function of t."""
        if isinstance(value, PointSource):
            points = as_points(value.at, self.mesh.dimension, "the point sources")
            deltas = self.basis.fields[field].interpolation(*locate(self.mesh, points, "point source")).T
            strength = self._in_time(value.strength, what)
            return lambda t: deltas @ on_points(strength(t), points, f"the point source's strength at t = {t:g}")
        at = self._in_time(value, what)
        if "x" in self.symbols.argument_names(value, what)[0]:
            return lambda t: self._vector(field, rule, at(t), f"{what} at t = {t:g}")
        unit = self._vector(field, rule, 1.0, what)
        return lambda t: unit * on_points(at(t), self.mesh.points[:1], f"{what} at t = {t:g}")

    def fix(self, entries: Indices, value: Any, what: str) -> None:
        self._dirichlet.append((entries, value, what))
        super().fix(entries, self._at_step(value, 0, what), what)

    def loads_at(self, step: int) -> Array:
        """The known loads of a step, as a new array of (nodes, experiments)."""
        loads = np.zeros((self.basis.size, self.experiments)) + (self.loads if step else self._initial_loads)
        for columns, vector in self._transient_loads if step else ():
            loads[:, columns] += vector(self.steps.middles[step])[:, None]
        return loads

    def dirichlet_values_at(self, step: int) -> Array:
        """The Dirichlet values of a step."""
        if not self._dirichlet_varies:
            return self.dirichlet_values
        scratch = copy(self)
        for entries, value, what in self._dirichlet:
            WeakForm.fix(scratch, entries, self._at_step(value, step, what), what)
        return scratch.dirichlet_values

    def present(self, step: int) -> Present:
        """The map from the parameter to its values in a step's equation."""
        return self.histories.at(self.steps.middles[step])

    def data_at(self, times: Array) -> dict[Any, Callable[[Quadrature], Array]]:
        """How to evaluate the symbols that depend on t, on a rule that has one of these times for each of its rows."""

        def of_time(at: Callable[[float], Array], rule: Quadrature) -> Array:
            return np.asarray(np.interp(times, self.steps.times, np.hstack(list(map(at, self.steps.times)))))[:, None]

        def of_both(at: Callable[[float], Any], what: str, rule: Quadrature) -> Array:
            found, points = np.empty(rule.shape), rule.points
            for time in np.unique(times):
                found[times == time, 0] = on_points(at(time), points[:, times == time, 0].T, what)
            return found

        alone = {symbol: partial(of_time, at) for symbol, at in (self._of_time | {self.t: np.atleast_1d}).items()}
        return {**alone, **{symbol: partial(of_both, *given) for symbol, given in self.space_time_functions.items()}}

    def quadrature_values(
        self, form: Form, step: int, sources: Mapping[Any, tuple[Basis, Array, int]], given: Mapping[Any, Array]
    ) -> QuadratureValues:
        """The symbols at a form's points. Some may be `given` there."""
        time = self.steps.middles[step]
        later = {
            symbol: partial(self.on_rule, at(time), f"{what} at t = {time:g}", form.rule)
            for symbol, (at, what) in self.space_time_functions.items()
            if symbol in form.free
        }
        now = {symbol: np.asarray(values[step]) for symbol, values in self.time_functions.items()}
        return _TransientValues(form, sources, now | dict(given), later, time)


class _TransientValues(QuadratureValues):
    """`QuadratureValues` at one time, where functions of x and t are evaluated when first asked for."""

    def __init__(
        self,
        form: Form,
        sources: Mapping[Any, tuple[Basis, Array, int]],
        given: Mapping[Any, Array],
        later: Mapping[Any, Callable[[], Array]],
        time: float,
    ) -> None:
        super().__init__(form, sources, given)
        self._later, self._time = later, time

    def _evaluate(self, symbol: Any) -> Array:
        return self._later[symbol]() if symbol in self._later else super()._evaluate(symbol)

    def describe(self, wrong: Any) -> str:
        return super().describe(wrong) + (f", at t = {self._time:g}" if self._time else "")
