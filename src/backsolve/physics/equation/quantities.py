"""Data that are functions of the state: a pointwise function of u, grad u and the unknowns, or a boundary's flux.

Each datum is a sum of terms Σ_a weight_a c_a(u, ∇u, m), each at one point. The model observes u and ∇u there.

The flux through a part Γ of the boundary comes from the weak form. With w = 1 at Γ's nodes and 0 at all others,

    ∫_Γ F·n ds = ∫ F·∇w + (r − f) w dx − ∫_{∂Ω∖Γ} F·n w ds,

which conserves mass and is an order more accurate than the left side (Carey, Chow and Seager 1985). In its last term,
F·n is what a boundary condition prescribes, where one does. A transient equation takes the left side, for the right
would need ∂u/∂t.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.errors import InputError
from backsolve.inverse.model import ComposedSampling, Sampling
from backsolve.inverse.observations import Observations
from backsolve.mesh.locate import facets_of
from backsolve.mesh.quadrature import Quadrature
from backsolve.physics.equation.complex_parts import parts
from backsolve.physics.equation.discretization import Discretization
from backsolve.physics.equation.form import Form, QuadratureValues, Variable
from backsolve.physics.equation.observations import (
    ObservationSites,
    Readout,
    find_sites,
    in_experiments,
    probe,
    readout_of,
    unknown_at,
)
from backsolve.physics.equation.symbols import real_fields
from backsolve.physics.equation.transient.observations import at_times
from backsolve.physics.equation.transient.time import STATE
from backsolve.physics.equation.transient.weak_form import TransientWeakForm
from backsolve.physics.equation.weak_form import WeakForm

_Integral = tuple[Quadrature, Any, Array]
"""A rule, an expression, and the weights with which it is summed over the rule's points."""


@dataclass(frozen=True, eq=False)
class Quantity:
    """What is observed at one time of one experiment: a row of data for each of the `sites` and its components."""

    sites: ObservationSites
    readout: Readout
    expressions: list[Any]
    """The c_a."""
    cells: Indices
    reference: Array
    weights: Array
    """With `cells` and `reference`, of each term of each row: (rows, terms, ...)."""
    offsets: Array
    """What is added to each row in each experiment."""


def find_quantity(discretization: Discretization, observations: Observations, integral: bool = False) -> Quantity:
    """The terms of the observations' `quantity`.

    A region's sites are those at which `predict` gives values, or for an `integral` the equation's quadrature points.
    """
    weak, where, quantity = discretization.weak, observations.where, observations.quantity
    if observations.gradient:
        raise InputError("give gradient or a quantity, not both; a quantity may take grad_u")
    if isinstance(quantity, str) and quantity == "flux":
        on_boundary = [name for name, part in discretization.space.parts.items() if part.kind == "boundary"]
        readout = readout_of(discretization, observations)
        fields = [component // (1 + weak.mesh.dimension) for component in readout.components]
        return _side_by_side([_flux(weak, field, where, on_boundary, readout) for field in fields])
    if not callable(quantity):
        raise InputError(f'a quantity is "flux" or a function such as lambda u, grad_u: ..., not {quantity!r}')
    if observations.state is not None or observations.component is not None:
        raise InputError("a quantity names the states that it takes, so it goes without state and component")
    dimension, symbols = weak.mesh.dimension, weak.symbols
    entries = symbols.expressions(quantity, "the quantity", 1, dimension, *[dimension**2] * weak.states.is_system)
    complex_ = any(parts(each)[1] != 0 for each in entries if each.has(sympy.I)) and weak.states.is_system
    expressions = real_fields(entries, complex_, "the quantity")
    count, slopes = (
        len(expressions),
        sympy.Tuple(*expressions).has(*(symbols.state[a] for a in symbols.gradient_components)),
    )
    shape = () if len(entries) == 1 else (dimension,) if len(entries) == dimension else (dimension,) * 2
    gradient = slopes or (len(entries) > 1 and not weak.states.is_system)
    sites = find_sites(weak.basis, where, gradient)
    if integral and not sites.scattered and not _collocated(discretization, observations, sites, expressions):
        sites = find_sites(weak.basis, where, gradient, weak.order)
    if sites.matrix is not None:
        raise InputError("a quantity is observed at points or over a region, not through a matrix")
    cells, reference = sites.cells.repeat(count)[:, None], sites.reference.repeat(count, axis=0)[:, None]
    weights = np.tile(np.eye(count), (len(sites.cells), 1))[:, None]
    readout = Readout(shape, complex_, (0,) * count)
    return Quantity(sites, readout, expressions, cells, reference, weights, np.zeros((1, 1)))


def _collocated(
    discretization: Discretization, observations: Observations, sites: ObservationSites, expressions: list[Any]
) -> bool:
    """Whether data must be compared at the nodes, because between them not even the true quantity would fit.

    That is so if they are an array that varies, unless the quantity is interpolated exactly as they are.
    """
    values, symbols = observations.values, discretization.weak.symbols
    if sites.nodes is None or any(map(callable, each := np.ravel(np.array(values, dtype=object)))):
        return False
    nodal = [symbols.unknowns[n] for n, part in discretization.space.parts.items() if part.kind in ("nodes", "scalar")]
    slopes = (e.diff(s) if s in (*symbols.state, *nodal) else s for e in expressions for s in e.free_symbols)
    return bool((each != each[:1]).any()) and not all(slope.is_number for slope in slopes)


def _side_by_side(each: list[Quantity]) -> Quantity:
    """Quantities of one row each as the rows of one, at the first one's site."""
    if len(each) == 1:
        return each[0]
    terms, expressions = max(q.cells.shape[1] for q in each), [e for q in each for e in q.expressions]
    cells, reference = (
        np.zeros((len(each), terms), dtype=np.int64),
        np.zeros((len(each), terms, each[0].reference.shape[2])),
    )
    weights, first = np.zeros((len(each), terms, len(expressions))), 0
    for row, q in enumerate(each):
        own = np.arange(terms) % q.cells.shape[1]
        cells[row], reference[row] = q.cells[0, own], q.reference[0, own]
        weights[row, : q.cells.shape[1], first : (first := first + len(q.expressions))] = q.weights[0]
    offsets = np.vstack(np.broadcast_arrays(*(q.offsets for q in each)))
    return Quantity(each[0].sites, each[0].readout, expressions, cells, reference, weights, offsets)


def _flux(weak: WeakForm, field: int, where: Any, on_boundary: list[str], readout: Readout) -> Quantity:
    """Of one field. `on_boundary` names the unknowns that have no value inside the cells."""
    mesh, basis, order = weak.mesh, weak.basis.fields[field], weak.order
    if not (where is None or callable(where) or all(isinstance(name, str) for name in np.ravel(where))):
        raise InputError("a flux is observed through a boundary: give its name, or a function of x that is true on it")
    facets = mesh.outer_facets if where is None else facets_of(mesh, tuple(where) if isinstance(where, list) else where)
    indicator = np.zeros(basis.size)
    indicator[weak.facet_nodes(field, facets)] = 1.0

    def weighted(rule: Quadrature, expression: Any, factor: Any = 1.0, component: int = 0) -> _Integral:
        return rule, expression, factor * rule.weights * rule.evaluate(basis, indicator, component)

    def through(some: Indices, sign: float) -> list[_Integral]:
        rule = Quadrature.on_facets(mesh, order, some)
        assert rule.normals is not None
        return [weighted(rule, c, sign * n[:, None]) for c, n in zip(weak.flux(field), rule.normals.T, strict=True)]

    integrals, offsets = through(facets, 1.0), np.zeros(1)
    middle = integrals[0][0].points.mean(axis=(1, 2))
    if not isinstance(weak, TransientWeakForm) and np.isin(facets, mesh.outer_facets).all():
        layer = Quadrature.on_cells(mesh, order, np.flatnonzero(indicator[basis.unknowns].any(axis=1)))
        interior = [weak.interior[weak.symbols.component(field)], *weak.flux(field)]
        integrals = [weighted(layer, each, component=a) for a, each in enumerate(interior)]
        integrals += [weighted(rule, term) for own, rule, term in weak.point_terms if own == field]
        others, offsets = np.setdiff1d(weak.conditioned[field], facets), -indicator @ weak.source_loads
        unusable = [*(weak.symbols.unknowns[name] for name in on_boundary), *weak.symbols.normal]
        for condition in (each for each in weak.natural if each.field == field):
            if len(some := np.intersect1d(others, condition.facets)) and not sympy.S(condition.outflow).has(*unusable):
                integrals.append(weighted(rule := Quadrature.on_facets(mesh, order, some), condition.outflow))
                others, offsets = np.setdiff1d(others, some), offsets - indicator @ condition.inflow(rule)
        integrals += through(others, -1.0) if len(others) else []
    expressions, cells, reference, weights = _as_terms(integrals, mesh.dimension)
    site = ObservationSites(middle[None], cells[:1], reference[:1], np.ones(1), scattered=True)
    return Quantity(site, readout, expressions, cells[None], reference[None], weights[None], offsets[None])


def _as_terms(integrals: list[_Integral], dimension: int) -> tuple[list[Any], Indices, Array, Array]:
    """The distinct expressions, and the cell, reference point and weights of each term that is not zero."""
    integrals = [each for each in integrals if each[2].any()]
    expressions = list(dict.fromkeys(expression for _, expression, _ in integrals))
    by_rule = {rule: np.zeros((rule.weights.size, len(expressions))) for rule, _, _ in integrals}
    for rule, expression, weights in integrals:
        by_rule[rule][:, expressions.index(expression)] += weights.ravel()
    cells = np.concatenate([np.repeat(rule.cells, rule.weights.shape[1]) for rule in by_rule])  # type: ignore[arg-type]
    places = [np.broadcast_to(r.reference, (*r.weights.shape, dimension)).reshape(-1, dimension) for r in by_rule]
    kept = (weights := np.vstack(list(by_rule.values()))).any(axis=1)
    return expressions, cells[kept], np.vstack(places)[kept], weights[kept]


def sample_quantity(
    discretization: Discretization,
    observations: Observations,
    sample: Callable[[Observations, Readout], Sampling],
    integral: bool = True,
) -> ComposedSampling:
    """The data of a quantity. `sample` lays them out, as it would those of a state at the same sites.

    Over a region they are an `integral` by the equation's quadrature, unless they are known only at `predict`'s sites.
    """
    weak, basis, (_, experiments) = discretization.weak, discretization.basis, discretization.shape
    quantity = find_quantity(discretization, observations, integral and observations.covariance is None)
    sites: Any = quantity.sites
    try:
        data = sample(replace(observations, where=sites, quantity=None), quantity.readout)
    except InputError:
        if integral and not sites.scattered:
            return sample_quantity(discretization, observations, sample, integral=False)
        raise
    count, (rows, terms) = len(data.values), quantity.cells.shape
    row = np.arange(count) // (experiments if observations.experiment is None else 1) % rows
    experiment = data.labels.get("experiment", np.ones(count)).astype(np.int64) - 1
    cells, reference = quantity.cells[row].ravel(), quantity.reference[row].reshape(count * terms, -1)
    weights, datum = quantity.weights[row].reshape(count * terms, -1), np.repeat(np.arange(count), terms)

    factors = [weak.symbols.fresh("weight") for _ in quantity.expressions]
    known = weak.data | {factor: lambda _, a=a: weights[:, [a]] for a, factor in enumerate(factors)}
    known |= {symbol: lambda _, v=v: v[experiment[datum], None] for symbol, v in weak.by_experiment.items()}
    if isinstance(weak, TransientWeakForm):
        known |= weak.data_at(data.labels["t"][datum])
    total = sum(factor * each for factor, each in zip(factors, quantity.expressions, strict=True))
    form = Form("the quantity", Quadrature.at_points(weak.mesh, cells, reference), {0: total}, weak.symbols, known)
    slopes = {(STATE, a): s for a, s in enumerate(weak.symbols.state) if s in form.free}
    unknowns = {(name, 0): s for name, s in weak.symbols.unknowns.items() if s in form.free}
    if not (slopes or unknowns):
        raise InputError("the quantity depends on neither u nor an unknown, so it tells nothing")
    for name, _ in unknowns:
        if discretization.space.parts[name].kind in ("boundary", "history"):
            raise InputError(f"a quantity cannot use {name}, which lies on a boundary or is a history")
    slopes = slopes or {(STATE, 0): weak.symbols.state[0]}

    places = ObservationSites(reference, cells, reference, np.ones(len(cells)))
    probes = sparse.vstack([probe(basis, places, [a]) for _, a in slopes], "csr")
    every = np.tile(datum, len(slopes))
    ones = np.ones(len(every))
    inner = Sampling(in_experiments(probes, experiment[every], experiments), 0.0 * ones, ones, ones)
    if isinstance(weak, TransientWeakForm):
        inner = at_times(inner, weak.steps, data.labels["t"][every])
    of_unknowns = [unknown_at(discretization, name, cells, reference) for name, _ in unknowns]
    spread = sparse.block_diag(
        [sparse.eye_array(len(every)), sparse.vstack([sparse.csr_array((0, discretization.space.size)), *of_unknowns])],
        format="csr",
    )
    offsets = np.broadcast_to(quantity.offsets, (rows, experiments))[row, experiment]
    outer = PointwiseData(form, slopes | unknowns, weak.symbols.test[0], spread, datum, offsets)
    layout = data.values, data.sd, data.measure, None, data.labels, data.sensors
    return ComposedSampling(sparse.csr_array((count, 0)), *layout, inner=inner, outer=outer)


@dataclass(frozen=True, eq=False)
class PointwiseData:
    """The `DataFunction` of a quantity. `spread` takes x to each of the `variables` in turn, at all terms' points."""

    form: Form
    variables: dict[Variable, Any]
    multiplier: Any
    """The symbol by which the form's Hessian is weighted."""
    spread: Sparse
    datum: Indices
    """Of each term."""
    offsets: Array

    def _values(self, x: Array, weights: Array | None = None) -> QuadratureValues:
        given = dict(zip(self.variables.values(), (self.spread @ x).reshape(-1, len(self.datum), 1), strict=True))
        return QuadratureValues(self.form, {}, given if weights is None else given | {self.multiplier: weights})

    def _diagonal(self, density: Array | float) -> Sparse:
        return sparse.diags_array(np.broadcast_to(density, (len(self.datum), 1)).ravel(), format="csr")

    def value(self, x: Array) -> Array:
        terms = np.broadcast_to(self.form.residual(self._values(x))[0], (len(self.datum), 1))
        return np.asarray(np.bincount(self.datum, terms.ravel()) + self.offsets)

    def jacobian(self, x: Array) -> Sparse:
        values, count = self._values(x), len(self.datum)
        slopes = self.form.state_jacobian(values) | self.form.parameter_jacobian(values)
        by_term = sparse.hstack([self._diagonal(slopes.get(((STATE, 0), each), 0.0)) for each in self.variables], "csr")
        return sparse.csr_array((np.ones(count), (self.datum, np.arange(count)))) @ by_term @ self.spread

    def hessian(self, x: Array, weights: Array) -> Sparse:
        second = self.form.hessian(self._values(x, weights[self.datum, None]))
        blocks = [
            [self._diagonal(second.get((a, b), second.get((b, a), 0.0))) for b in self.variables]
            for a in self.variables
        ]
        return self.spread.T @ sparse.block_array(blocks, format="csr") @ self.spread
