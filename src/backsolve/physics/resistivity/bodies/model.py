"""Resistivity on a given mesh, of a closed body or of open ground, with quadratic elements and one unknown to a cell.

In 3D, −div(σ grad u) = δ. A section with line electrodes obeys the same in 2D, with σ times their length. With point
electrodes, −div(σ grad ũ) + k² σ ũ = δ for each wavenumber k along the third axis.

No current leaves a closed body, so one node is grounded, which no reading of four electrodes can see. The sides and
the bottom of open ground get the Robin condition of a point source amid the electrodes (Dey and Morrison 1979).
"""

from functools import cached_property
from numbers import Real

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from backsolve.arrays import Array, Indices
from backsolve.errors import InputError
from backsolve.limits import free_memory, require_memory
from backsolve.mesh.basis import Basis
from backsolve.mesh.element import Element
from backsolve.mesh.mesh import Mesh
from backsolve.mesh.space import CellPart, Space
from backsolve.parallel import ranks
from backsolve.physics.affine.elements import (
    ElementResponse,
    ElementSystem,
    selection,
    stiffness_metric,
    stiffness_terms,
)
from backsolve.physics.resistivity.bodies.placement import far_facets, ground_heights, place
from backsolve.physics.resistivity.forward.model import DENSE_BYTES, require_separations
from backsolve.physics.resistivity.forward.response import Subproblem
from backsolve.physics.resistivity.forward.survey_model import SurveyModel, picks_of
from backsolve.physics.resistivity.forward.wavenumbers import bessel_k, wavenumbers
from backsolve.physics.resistivity.survey.data import POLE, Survey
from backsolve.progress import log

_STEP = 0.8  # of the quadrature over a closed section's wavenumbers
_NULL = 0.01  # a reading over the sum of its sensitivities' magnitudes, below which the mesh's error rules it
_CUTS = 256  # along each axis, among which nested dissection chooses
_CHUNK = 2**24  # entries of the sensitivity that are held at once, to find null readings


def require_closed_circuit(survey: Survey) -> None:
    """Refuse electrodes at infinity."""
    if (poles := (survey.readings == POLE).any(axis=1)).any():
        raise InputError(
            f"a closed body has no electrode at infinity, but {poles.sum()} of {len(poles)} readings use one, "
            f"first number {np.argmax(poles) + 1}; give the true positions of all four electrodes"
        )


def require_height(height: float | None) -> None:
    if height is not None and not (isinstance(height, Real) and height > 0.0):
        raise InputError(f"the height is a positive number of metres, or inf for a long body, not {height!r}")


class BodyModel(SurveyModel):
    """The model of a survey on a given mesh.

    Args:
        survey: Whose readings are predicted.
        mesh: In 2D or 3D, and in metres.
        closed: Whether no current crosses any boundary. If not, the ground goes on beyond the sides and the bottom.
        height: For a closed section, the length of its line electrodes in metres, 1 if None; or infinity, for point
            electrodes on a long body. It has no effect on any other mesh.
    """

    def __init__(self, survey: Survey, mesh: Mesh, closed: bool, height: float | None) -> None:
        require_height(height)
        if closed:
            require_closed_circuit(survey)
        section = closed and mesh.dimension == 2
        self.closed, self.height = closed, 1.0 if section and height is None else height
        self.axes = "xyz" if mesh.dimension == 3 else "xy" if closed else "xz"
        self.space = Space(mesh, {"resistivity": CellPart(mesh)})
        self._rows = [np.arange(len(survey.readings))]
        self._placement = placement = place(survey, mesh)
        _require_connected(mesh)
        places = np.vstack([placement.electrodes, np.full(mesh.dimension, np.nan)])[survey.readings]
        separations = np.linalg.norm(places[:, [0, 0, 1, 1]] - places[:, [2, 3, 2, 3]], axis=2)
        require_separations(separations)
        shortest, longest = float(np.nanmin(separations)), float(np.nanmax(separations))
        self._numbers: Array = np.zeros(1)
        self._weights: Array = np.ones(1)
        if section and self.height == np.inf:
            self._numbers, self._weights = _closed_wavenumbers(shortest, float(np.ptp(mesh.points, axis=0).max()))
        elif section and self.height is not None:
            self._weights /= self.height
        elif mesh.dimension == 2:
            pole_pole = (np.isnan(separations).sum(axis=1) == 3).any()
            depth = np.ptp(placement.electrodes[placement.used, -1])
            self._numbers, weights = wavenumbers(0.9 * shortest, (30.0 if pole_pole else 3.0) * (longest + depth))
            self._weights = weights / 2.0
        notes = placement.notes
        if not closed:
            self._far = far_facets(mesh)
            notes += self._padding_notes(longest)
        super().__init__(survey, placement.electrodes, notes, len(self._numbers))

    def flattened(self) -> Mesh:
        if self.closed:
            return super().flattened()
        mesh = self.space.mesh
        return Mesh(np.column_stack([mesh.points[:, :-1], mesh.points[:, -1] - ground_heights(mesh)]), mesh.cells)

    def _padding_notes(self, longest: float) -> tuple[str, ...]:
        from scipy.spatial import KDTree

        mesh, points = self.space.mesh, self._placement.electrodes[self._placement.used]
        if not len(self._far):
            raise InputError("the mesh has no sides or bottom; if it is of a closed body, give --closed (closed=)")
        margin = KDTree(mesh.points[mesh.facet_vertices(self._far)].mean(axis=1)).query(points)[0].min()
        if margin >= longest:
            return ()
        return (
            f"The mesh ends {margin:.3g} m from an electrode, and readings span up to {longest:.3g} m, so the widest "
            "may be modelled badly. Extend it to twice that; or if it is a tank, give --closed (closed=).",
        )

    @cached_property
    def _subproblem(self) -> Subproblem:
        mesh, placement = self.space.mesh, self._placement
        require_memory(8e3 * len(mesh.cells), f"a mesh of {len(mesh.cells):,} cells", "use a coarser one", least=True)
        basis = Basis(mesh, 2)
        terms = list(stiffness_terms(basis.element, *basis.element.quadrature(4)))
        metric = list(stiffness_metric(mesh).T)
        factors: list[Array] = [np.ones(self._waves)] * len(terms)
        if self._numbers.any():
            terms.append(_mass(basis.element))
            metric.append(mesh.volumes)
            factors.append(self._numbers**2)
        if not self.closed:
            robin, by_wave = self._robin()
            terms += _facet_masses(basis.element)
            metric += list(robin.T)
            factors += [by_wave] * robin.shape[1]
        elif not self._numbers.any():
            centre = np.argmin(np.square(mesh.centres - mesh.points.mean(axis=0)).sum(axis=1))
            terms.append(np.diag(np.eye(len(basis.element.nodes))[0]))
            metric.append(metric[0] * (np.arange(len(mesh.cells)) == centre))
            factors.append(np.ones(1))
        system = ElementSystem(
            selection(basis.unknowns, basis.size), np.array(terms), np.column_stack(metric), _supports(basis),
            basis.interpolation(placement.cells, placement.reference), np.column_stack(factors), self._weights,
        )  # fmt: skip
        readings = self._survey_readings
        local = np.where(readings == POLE, POLE, np.searchsorted(placement.used, readings))
        cells = sparse.eye_array(len(mesh.cells), format="csr")
        return Subproblem(self._rows[0], system, picks_of(local, len(placement.used)), cells)

    def _robin(self) -> tuple[Array, Array]:
        """For each side of each cell, its area times cos θ / r if it is far; and each wavenumber's factor on that."""
        mesh, points = self.space.mesh, self.electrodes[self._placement.used]
        source = np.append(points[:, :-1].mean(axis=0), points[:, -1].max())
        arms = mesh.points[mesh.facet_vertices(self._far)].mean(axis=1) - source
        squares = np.square(arms).sum(axis=1)
        metric = np.zeros(len(mesh.cells) * len(mesh.element.facet_nodes))
        metric[self._far] = np.abs((arms * mesh.facet_normals(self._far)).sum(axis=1)) / squares
        factors = np.ones(1)
        if mesh.dimension == 2:  # kr K₁(kr) / K₀(kr), at a typical r
            x = self._numbers * np.sqrt(np.average(squares, weights=metric[self._far]))
            k0, k1 = bessel_k(np.minimum(x, 30.0))
            factors = x * k1 / k0
        return metric.reshape(len(mesh.cells), -1), factors

    def _uniform(self, index: int) -> tuple[Subproblem, ElementResponse]:
        return self._subproblem, self._subproblem.respond(np.ones(self.space.size))

    @cached_property
    def dense(self) -> bool:
        """Whether the sensitivity is formed. It is not if it does not fit easily."""
        room = min(DENSE_BYTES, free_memory() / 3.0 if ranks.count() == 1 else np.inf)
        return 4.0 * self.space.size * len(self._survey_readings) <= room

    def peak_bytes(self, inverting: bool = True) -> float:
        """About what a job takes. An inversion holds an iterate and a trial."""
        fields = self._subproblem.response_bytes
        held = 2.0 * fields + self.dense * self._subproblem.sensitivity_bytes if inverting else 1.5 * fields
        return float(1.2e8 + held + 3000.0 * self.space.size + 1000.0 * len(self._survey_readings))

    def _require_memory(self, inverting: bool) -> float:
        what = f"a mesh of {self.space.size:,} cells with {len(self._placement.used)} electrodes"
        require_memory(needed := self.peak_bytes(inverting), what, "use a coarser mesh")
        return needed

    def _announce(self, inverting: bool) -> None:
        needed = self._require_memory(inverting)
        log.info("Mesh: %s cells. Expect about %.2g GB of memory.", f"{self.space.size:,}", needed / 1e9)

    def screening_factors(self) -> Array:
        """The geometric factors, but infinite where M and N lie on one equipotential as nearly as the mesh can tell.

        A reading of a uniform body is the sum of its sensitivities to all cells, and it is null if they cancel.
        """
        self._require_memory(inverting=True)
        response = self._uniform(0)[1]
        cells, step = self._subproblem.averaging, max(_CHUNK // len(response.predicted), 1)
        chunks = (response.pairings(cells[first : first + step]) for first in range(0, self.space.size, step))
        null = np.abs(response.predicted) <= _NULL * sum(np.abs(chunk).sum(axis=0) for chunk in chunks)
        return np.asarray(np.divide(1.0, response.predicted, out=np.full(len(null), np.inf), where=~null))

    def logarithmic_sensitivity(self, resistivity: Array) -> tuple[Array, Array]:
        """The resistances, and the dense d ln R / d ln ρ. It leaves no trace on the model or in the log."""
        response = self._subproblem.respond(resistivity)
        by_cell = response.pairings(sparse.diags_array(-1.0 / resistivity, format="csr"))
        return response.predicted, (by_cell / response.predicted).T


def _closed_wavenumbers(shortest: float, diameter: float) -> tuple[Array, Array]:
    """The midpoint rule for (1/π) ∫ ũ dk, in t with k ∝ sinh t.

    In a closed section a reading is even and analytic in k, down to 0, so the rule converges exponentially.
    """
    lowest = 0.7 / diameter
    t = np.arange(_STEP / 2.0, np.arcsinh(10.0 / shortest / lowest), _STEP)
    return lowest * np.sinh(t), lowest * np.cosh(t) * _STEP / np.pi


def _supports(basis: Basis) -> Indices:
    """The range of each unknown's cells along each axis, in quantiles of the cells' centres: (2, unknowns, axes).

    With these, nested dissection takes the sparsest cuts, which avoid the refined parts of a graded mesh.
    """
    centres = np.round((basis.mesh.centres - basis.mesh.points[0]) / np.ptp(basis.mesh.points, axis=0), 9)
    bins = np.column_stack([np.searchsorted(np.sort(x), x) * _CUTS // len(x) for x in centres.T])
    low, high = np.full((basis.size, bins.shape[1]), _CUTS), np.zeros((basis.size, bins.shape[1]), dtype=np.int64)
    np.minimum.at(low, basis.unknowns, bins[:, None])
    np.maximum.at(high, basis.unknowns, bins[:, None])
    return np.array([low, high])


def _mass(element: Element) -> Array:
    """The mass matrix of a cell of unit volume."""
    points, weights = element.quadrature(2 * element.degree)
    values = element.values(points)
    return np.asarray(values.T * weights @ values / element.volume)


def _facet_masses(element: Element) -> list[Array]:
    """The mass matrix of each facet, at unit area, among all nodes of the cell."""
    mass, nodes = _mass(Element(element.dimension - 1, element.box, element.degree)), np.eye(len(element.nodes))
    return [nodes[facet].T @ mass @ nodes[facet] for facet in element.facet_nodes]


def _require_connected(mesh: Mesh) -> None:
    first, second = mesh.split_facets(mesh.inner_facets)[0]
    neighbours = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(len(mesh.cells),) * 2)
    if (count := connected_components(neighbours, directed=False)[0]) > 1:
        raise InputError(
            f"the mesh falls into {count} pieces between which no current can flow; "
            "its regions must share their vertices where they meet"
        )
