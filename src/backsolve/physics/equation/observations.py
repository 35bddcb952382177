"""Observations of an equation's state or its gradient: at points, or over the domain, a subdomain or a boundary."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse, Values
from backsolve.errors import InputError, unknown_name
from backsolve.inverse.model import Sampling
from backsolve.inverse.observations import BadObservation, Observations, checked
from backsolve.mesh.basis import Basis
from backsolve.mesh.locate import as_points, cells_of, facets_of, locate
from backsolve.mesh.quadrature import Quadrature
from backsolve.mesh.space import call_on, format_point
from backsolve.physics.equation.discretization import Discretization


@dataclass(frozen=True, eq=False)
class ObservationSites:
    """The points at which data are taken, with their cells and their reference coordinates in them."""

    points: Array
    cells: Indices
    reference: Array
    measure: Array
    """Each site's weight in the misfit: 1 for a point, a quadrature weight in a region."""
    scattered: bool = False
    """Whether the user gave the points, as against a region."""
    nodes: Indices | None = None
    """The node of each site, if they are nodes."""
    matrix: Sparse | None = None
    """The user's own, from the state to the data. A row's point is then the centre of its weights, and has no cell."""


@dataclass(frozen=True)
class Readout:
    """What is read at each site: an array of this `shape`, each of whose entries is one real datum or two.

    `components` has the state's component for each datum.
    """

    shape: tuple[int, ...]
    complex: bool
    components: tuple[int, ...]

    @property
    def entries(self) -> int:
        return prod(self.shape)

    def shaped(self, data: Array) -> Values:
        """Data of the shape (..., sites × data at each, experiments) as a user sees them."""
        found: Values = data[..., ::2, :] + 1j * data[..., 1::2, :] if self.complex else data
        return found.reshape(*data.shape[:-2], -1, *self.shape, *data.shape[-1:] * (data.shape[-1] > 1))


def find_sites(basis: Basis, where: Any, gradient: bool, order: int | None = None) -> ObservationSites:
    """The sites of an `Observations`' `where`.

    A region's values are taken at its nodes, and its gradients at Gauss points, where they are most accurate. With an
    `order`, both are taken at the points of that quadrature.
    """
    if isinstance(where, ObservationSites):
        return where
    mesh, degree, basis = basis.mesh, basis.element.degree, basis.nodal
    rows, columns = where.shape if getattr(where, "ndim", 0) == 2 else (0, 0)
    wide = mesh.dimension != columns == basis.size or (columns > 3 and rows != mesh.dimension)
    if sparse.issparse(where) or wide:
        return _rows_of(sparse.csr_array(where), basis, gradient)
    names = where if isinstance(where, tuple) else (where,)
    boundary = all(isinstance(name, str) and name in mesh.boundaries for name in names) and len(names) > 0
    if not (where is None or boundary or callable(where) or isinstance(where, str)):
        points = as_points(where, mesh.dimension, "the observation points")
        return ObservationSites(points, *locate(mesh, points, "observation"), np.ones(len(points)), scattered=True)
    at_nodes = order is None and not gradient
    order = order or 2 * degree - (0 if not gradient else 1 if mesh.element.box else 2)
    if boundary:
        rule = Quadrature.on_facets(mesh, order, facets_of(mesh, where))
    else:
        rule = Quadrature.on_cells(mesh, order, slice(None) if where is None else cells_of(mesh, where))
    if not at_nodes:
        cells = np.repeat(np.arange(len(mesh.cells))[rule.cells], rule.weights.shape[1])
        reference = np.broadcast_to(rule.reference, (*rule.weights.shape, mesh.dimension)).reshape(len(cells), -1)
        return ObservationSites(rule.points.reshape(mesh.dimension, -1).T, cells, reference, rule.weights.ravel())
    weights = rule.lumped(basis)
    nodes = np.flatnonzero(weights)
    slot = np.empty(basis.size, dtype=np.int64)
    slot[basis.unknowns.ravel()] = np.arange(basis.unknowns.size)
    cells, local = np.divmod(slot[nodes], basis.unknowns.shape[1])
    return ObservationSites(basis.points[nodes], cells, basis.element.nodes[local], weights[nodes], nodes=nodes)


def _rows_of(matrix: Sparse, basis: Basis, gradient: bool) -> ObservationSites:
    if matrix.ndim != 2 or matrix.shape[1] != basis.size:
        raise InputError(
            f"the observation matrix has shape {matrix.shape}, but needs a column for each of {basis.size} nodes"
        )
    if gradient:
        raise InputError("an observation matrix acts on u, so it takes no gradient")
    sums, count = abs(matrix).sum(axis=1), matrix.shape[0]
    if np.iscomplexobj(matrix) or not (usable := np.isfinite(sums) & (sums > 0)).all():
        row = 0 if np.iscomplexobj(matrix) else np.argmin(usable)
        raise InputError(f"row {row} (counting from 0) of the observation matrix is zero, or is not finite and real")
    points, nowhere = abs(matrix) @ basis.points / sums[:, None], np.empty(0, dtype=np.int64)
    return ObservationSites(points, nowhere, points[:0], np.ones(count), True, matrix=matrix.astype(float))


def probe(basis: Basis, sites: ObservationSites, components: Sequence[int] = (0,)) -> Sparse:
    """The matrix from one experiment's state to the data, which are ordered by site and then by component."""

    def one(component: int) -> Sparse:
        field, a = divmod(component, 1 + basis.mesh.dimension)
        if sites.matrix is None and sites.nodes is None:
            return basis.fields[field].interpolation(sites.cells, sites.reference, a - 1 if a else None)
        return basis.at_nodes(field)[sites.nodes] if sites.matrix is None else sites.matrix @ basis.at_nodes(field)

    if len(components) == 1:
        return one(components[0])
    stacked = sparse.vstack([one(component) for component in components], format="csr")
    return stacked[np.arange(stacked.shape[0]).reshape(len(components), -1).T.ravel()]


def readout_of(discretization: Discretization, observations: Observations) -> Readout:
    """Of a state, or one of its components, or the gradient of either."""
    component, gradient = observations.component, bool(observations.gradient)
    chosen, symbols = discretization.weak.states.chosen(observations.state), discretization.weak.symbols
    fields, shape = np.reshape(chosen.fields, (chosen.size, -1)), chosen.shape
    if component is not None:
        if not chosen.shape or not isinstance(component, Integral) or not 0 <= component < chosen.size:
            has = f"has the components 0 to {chosen.size - 1}" if chosen.shape else "is a scalar"
            raise InputError(f"there is no component {component!r}, for {chosen.name} {has}")
        fields, shape = fields[[component]], ()
    slopes = range(1, 1 + discretization.basis.mesh.dimension) if gradient else [0]
    components = tuple(symbols.component(int(f), a) for parts in fields for a in slopes for f in parts)
    return Readout((*shape, *[len(slopes)] * gradient), chosen.complex, components)


def sample(discretization: Discretization, observations: Observations, readout: Readout | None = None) -> Sampling:
    """The observation operator and the data of a steady equation. By default the observations say what is read."""
    return sampling_of(discretization, observations, *read_observations(discretization, observations, readout))


def read_observations(
    discretization: Discretization, observations: Observations, readout: Readout | None = None
) -> tuple[ObservationSites, Readout, Indices, Array, Array]:
    """The sites, what is read, each datum's experiment as (sites, components, experiments), and the values and sd."""
    if observations.times is not None:
        raise InputError("the observations have times, but the equation is steady: give it time=Time(...)")
    basis, experiments = discretization.basis.nodal, discretization.shape[1]
    sites = find_sites(basis, observations.where, observations.gradient)
    readout = readout or readout_of(discretization, observations)
    if readout.complex and observations.relative:
        raise InputError("complex data have no relative misfit; give an sd such as 0.03 * abs(values)")
    count, components = len(sites.points), len(readout.components)
    if observations.experiment is None:
        which = np.broadcast_to(np.arange(experiments), (count, components, experiments))
    else:
        which = np.broadcast_to(_experiments(observations.experiment, count, experiments), (count, components, 1))
    given = smoothed(observations.values, basis, observations.smoothing)
    return sites, readout, which, *values_and_errors(given, observations.sd, basis, sites, readout, which.shape[2])


def sampling_of(
    discretization: Discretization,
    observations: Observations,
    sites: ObservationSites,
    readout: Readout,
    which: Indices,
    values: Array,
    sd: Array,
) -> Sampling:
    """The observation operator for these sites. `which` is each datum's experiment."""
    basis, experiments, components = discretization.basis, discretization.shape[1], which.shape[1]
    site, component, _ = np.unravel_index(np.arange(which.size), which.shape)
    rows = probe(basis, sites, readout.components)[site * components + component]
    matrix = in_experiments(rows, which.ravel(), experiments)
    labels = dict(zip("xyz", sites.points[site].T, strict=False))
    labels |= {"component": component // (1 + readout.complex) + 1.0} if readout.shape else {}
    labels |= {"imaginary": component % 2.0} if readout.complex else {}
    labels |= {"experiment": which.ravel() + 1.0} if experiments > 1 else {}
    coefficient = None
    if observations.weighted_by is not None:
        if sites.matrix is not None:
            raise InputError("weighted_by needs points or a region, not a matrix")
        coefficient = unknown_at(discretization, observations.weighted_by, sites.cells, sites.reference)[site]
    sensors = sites.points if sites.scattered and sites.matrix is None else None
    return Sampling(matrix, values, sd, sites.measure[site], coefficient, labels | {"sd": sd}, sensors)


def in_experiments(rows: Sparse, which: Indices, experiments: int) -> Sparse:
    """Rows that act on one experiment's state, as rows on the flattened state of all. `which` has each row's."""
    columns = rows.indices.astype(np.int64) * experiments + np.repeat(which, np.diff(rows.indptr))
    return sparse.csr_array((rows.data, columns, rows.indptr), shape=(len(which), rows.shape[1] * experiments))


def values_and_errors(
    values: Any, sd: Any, basis: Basis, sites: ObservationSites, readout: Readout, experiments: int
) -> tuple[Array, Array]:
    """Real values and standard deviations, flattened from (sites, data at each, experiments)."""
    shape = len(sites.points), readout.entries, experiments
    if readout.complex and not _is_function(values) and _is_real_and_not_zero(values):
        raise InputError(
            "what is observed is complex, but the values are real. For an amplitude or one part give a quantity, such"
            " as lambda u: abs(u); if the imaginary parts are zero, add 0j"
        )
    values, sd = (_at_sites(each, basis, sites, shape) for each in (values, sd))
    if readout.shape and np.shape(sd) in (readout.shape, (1, *readout.shape)) and np.shape(sd) != shape[:1]:
        sd = np.broadcast_to(np.reshape(sd, (-1, 1)), shape)
    if len(readout.shape) > 1:
        values, sd = (np.reshape(each, shape) if np.size(each) == prod(shape) else each for each in (values, sd))
    try:
        if not readout.complex:
            return checked(values, sd, shape)
        (real, sd), (imaginary, _) = (checked(part(values), sd, shape) for part in (np.real, np.imag))
    except BadObservation as error:
        raise error.at(format_point(sites.points[error.row])) from None
    values, sd = (np.stack([each.reshape(shape) for each in pair], axis=2) for pair in ((real, imaginary), (sd, sd)))
    return values.ravel(), sd.ravel()


def _is_function(given: Any) -> bool:
    """Or a list of them."""
    return callable(given[0] if isinstance(given, list) and given else given)


def _is_real_and_not_zero(values: Any) -> bool:
    array = np.asarray(values)
    return array.dtype.kind in "iuf" and bool(array.any())


def smoothed(values: Any, basis: Basis, passes: int) -> Any:
    """Nodal data after `passes` of averaging from nodes to cells and back, with the boundary kept.

    On a grid that is the stencil of Cai, Liu and Zou (2009).
    """
    if passes == 0:
        return values
    if passes < 0 or callable(values) or np.shape(values)[:1] != (basis.size,) or basis.element.degree != 1:
        raise InputError("smoothing is a count of passes, and needs values at all nodes of linear elements")
    mesh, each = basis.mesh, basis.unknowns.shape[1]
    cells = sparse.csr_array(
        (np.ones(basis.unknowns.size), basis.unknowns.ravel(), np.arange(0, basis.unknowns.size + 1, each))
    )
    inner = np.ones((basis.size, 1), dtype=bool)
    inner[mesh.facet_vertices(mesh.outer_facets)] = False
    smooth = 1.0 * np.asarray(values).reshape(basis.size, -1)
    for _ in range(passes):
        smooth = np.where(inner, cells.T @ (cells @ smooth) / (each * cells.sum(axis=0)[:, None]), smooth)
    return smooth.reshape(np.shape(values))


def _experiments(given: Any, count: int, experiments: int) -> Indices:
    """The experiment of each of `count` points, checked, with the shape (points or 1, 1, 1)."""
    numbers = np.ravel(given)
    if len(numbers) not in (1, count):
        raise InputError(f"experiment has {len(numbers)} entries, but there are {count} points")
    known = np.isin(numbers, np.arange(experiments))
    if not known.all():
        cause = f"names no experiment; there are {experiments}"
        raise BadObservation(cause, int(np.argmin(known)), numbers.shape)
    return numbers.astype(np.int64)[:, None, None]


def _at_sites(given: Any, basis: Basis, sites: ObservationSites, shape: tuple[int, ...]) -> Any:
    """Data at the sites, from a function of x, or for a region from values at all nodes.

    A list of functions has one for each experiment.
    """
    if isinstance(given, list) and given and callable(given[0]):
        return np.stack([_at_sites(each, basis, sites, (*shape[:2], 1)) for each in given], axis=-1)
    if callable(given):
        found = call_on(given, sites.points, "a function for the observations")
        if isinstance(found, np.ndarray) and found.ndim > 1 and len(found) == shape[0] != found.shape[-1]:
            return found  # a row for each site, as `predict` gives
        entries = found if isinstance(found, list | tuple) or np.ndim(found) > 1 else [found]
        entries = [each for row in entries for each in (row if _is_row(row, shape[0]) else [row])]
        if wrong := [np.shape(entry) for entry in entries if np.shape(entry) not in ((), (1,), shape[:1])]:
            raise InputError(f"a function for the observations gives the shape {wrong[0]} at {shape[0]} points")
        columns = np.column_stack([np.broadcast_to(entry, shape[0]) for entry in entries])
        return columns[:, 0] if columns.shape[1] == 1 else columns
    if sites.scattered or np.shape(given)[:1] != (basis.size,) or (shape[0] == basis.size and sites.nodes is not None):
        return given
    flat = np.asarray(given).reshape(basis.size, -1)
    return (probe(basis, sites) @ flat).reshape(shape[0], *np.shape(given)[1:])


def _is_row(entry: Any, sites: int) -> bool:
    """Whether a function's entry is a row of a tensor, and not one component."""
    return (isinstance(entry, list | tuple) and len(entry) != sites) or np.ndim(entry) > 1


def unknown_at(discretization: Discretization, name: str, cells: Indices, reference: Array) -> Sparse:
    """The matrix from the parameter to the unknown `name` at one point in each of these cells."""
    space = discretization.space
    if name not in space.parts:
        raise unknown_name("unknown", name, space.parts)
    if space.parts[name].kind == "history":
        raise InputError(f"{name} is a history, which observations cannot use")
    matrix = discretization.bases[name].interpolation(cells, reference)
    columns = matrix.indices + space.slices[name].start
    return sparse.csr_array((matrix.data, columns, matrix.indptr), shape=(len(cells), space.size))


def stacked(samplings: list[Sampling]) -> Sampling:
    """The observation operators of several samplings as one. It has no data."""
    matrix = sparse.vstack([each.matrix for each in samplings], format="csr")
    return Sampling(matrix, np.zeros(matrix.shape[0]), np.ones(matrix.shape[0]), np.ones(matrix.shape[0]))
