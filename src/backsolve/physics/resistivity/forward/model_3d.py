"""3D resistivity: −div(σ grad u) = δ at each electrode, under the true surface.

The elements are quadratic along the level axes, and linear across the thin layers.

Far away the potential is taken to fall as 1/r (Dey and Morrison 1979). What error remains near an electrode depends
little on the ground, so each reading is scaled to be right for uniform ground, as `primary_potentials` gives it.
"""

from dataclasses import replace
from functools import cache, reduce
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.mesh.element import Element
from backsolve.mesh.tree import LayeredTree
from backsolve.physics.affine.elements import ElementResponse, ElementSystem
from backsolve.physics.resistivity.forward.model import ResistivityModel, require_separations
from backsolve.physics.resistivity.forward.primary_potentials import uniform_potentials
from backsolve.physics.resistivity.forward.response import Subproblem
from backsolve.physics.resistivity.meshing.geometry_3d import geometry_3d
from backsolve.physics.resistivity.meshing.local_mesh import LocalMesh
from backsolve.physics.resistivity.meshing.mesh_3d import SurveyMesh3D
from backsolve.physics.resistivity.meshing.survey_mesh import MeshOptions
from backsolve.physics.resistivity.meshing.version1 import carried_over
from backsolve.physics.resistivity.survey.data import Survey

_MOST_SCALED = 1.5  # a reading that would need more is nearly null, and its error is no property of the mesh
_FAR_SIDES = (0, 1, 2, 3, 5)  # of a cell; 4 is its top


class ResistivityModel3D(ResistivityModel):
    """The model of a 3D survey. `scales` holds each reading's correction, once it has been solved for."""

    survey_mesh: SurveyMesh3D

    def __init__(self, survey: Survey, options: MeshOptions | None = None) -> None:
        options = options or MeshOptions()
        geometry = geometry_3d(survey, options.water)
        require_separations(geometry.separations())
        self.scales = np.ones(len(survey.readings))
        super().__init__(survey, geometry, SurveyMesh3D(geometry, options), 1)

    def _cost(self, electrodes: Indices, readings: int) -> float:
        """The factorization, the solves, the sensitivity and CG's products with it, in the ratios measured."""
        cells, count = self.survey_mesh.expected_cells(electrodes), len(electrodes)
        return float(cells * (0.75 * cells**0.5 + 0.2 * count + 6e-4 * count**2 + 0.025 * readings))

    def _matrix_bytes(self, tree: LayeredTree) -> tuple[float, float]:
        cells = len(tree.sizes)
        return 2500.0 * cells, 480.0 * cells ** (4.0 / 3.0)

    def _system(self, mesh: LocalMesh, electrodes: Sparse) -> ElementSystem:
        robin = np.pad(_robin(mesh), ((0, len(mesh.cells) - len(mesh.low)), (0, 0)))
        metric = np.hstack([mesh.metric, robin])
        return ElementSystem(mesh.gather, _terms(), metric, mesh.space.supports, electrodes)

    def _calibrated(self, index: int, subproblem: Subproblem, mesh: LocalMesh) -> tuple[Subproblem, ElementResponse]:
        response = subproblem.respond(np.ones(subproblem.averaging.shape[1]))
        places = self.survey_mesh.nodes[self._electrodes[index]]
        exact = subproblem.picks @ uniform_potentials(self.survey_mesh, mesh, places, response.state[0]).ravel()
        ratio = np.divide(exact, response.predicted, out=np.ones_like(exact), where=response.predicted != 0.0)
        scales = np.where((ratio > 1.0 / _MOST_SCALED) & (ratio < _MOST_SCALED), ratio, 1.0)
        self.scales[subproblem.rows] = scales
        subproblem = replace(subproblem, picks=(sparse.diags_array(scales) @ subproblem.picks).tocsr())
        return subproblem, response.with_picks(subproblem.picks)

    def carry_over(self, variable: Array) -> Array | None:
        """The values on the imaged cells, from those of a checkpoint of format version 1; None if they are not such."""
        return carried_over(self.survey_mesh, variable)


def _robin(mesh: LocalMesh) -> Array:
    """For each of the far sides of each cell, its area times cos θ / r if it is on the boundary, and else zero."""
    tree, middles = mesh.tree, mesh.low + mesh.widths / 2.0
    centre = np.append(np.median(middles[tree.layers == 0, :2], axis=0), 0.0)
    columns = []
    for axis, high in (divmod(side, 2) for side in _FAR_SIDES):
        if axis == 2:
            outer = tree.layers == tree.layers[-1]
        else:
            outer = tree.corners[:, axis] + high * tree.sizes == (tree.high if high else tree.low)[axis]
        arms = middles - centre
        arms[:, axis] += (high - 0.5) * mesh.widths[:, axis]
        areas = mesh.stretch * mesh.widths.prod(axis=1) / mesh.widths[:, axis]
        columns.append(outer * areas * np.abs(arms[:, axis]) / (arms**2).sum(axis=1))
    return np.column_stack(columns)


@cache
def _terms() -> Array:
    """The reference matrices, as products of those along each axis: six of the stiffness, and each far side's mass."""
    axes, terms = [_line_matrices(degree) for degree in (2, 2, 1)], []
    for a, b in combinations_with_replacement(range(3), 2):
        term = reduce(np.kron, [matrices[int(axis == a), int(axis == b)] for axis, matrices in enumerate(axes)][::-1])
        terms.append(term + (a < b) * term.T)
    for normal, high in (divmod(side, 2) for side in _FAR_SIDES):
        factors = [matrices[0, 0] for matrices in axes]
        factors[normal] = np.diag(np.eye(len(factors[normal]))[-high])
        terms.append(reduce(np.kron, factors[::-1]))
    return np.array(terms)


def _line_matrices(degree: int) -> Array:
    """Entry (a, b) is ∫ φᵢ⁽ᵃ⁾ φⱼ⁽ᵇ⁾ over the unit interval, for the values and the first derivatives.

    The quadrature is one part Gauss to `degree` parts Lobatto, which cancels the leading error (Ainsworth and Wajid
    2010). For degree 1 that is Numerov's scheme.
    """
    element = Element(1, box=True, degree=degree)
    points, weights = element.quadrature(2 * degree)
    lobatto = np.array([0.5, 0.5] if degree == 1 else [1.0 / 6.0, 2.0 / 3.0, 1.0 / 6.0])
    points, weights = np.vstack([points, element.nodes]), np.concatenate([weights, degree * lobatto]) / (degree + 1.0)
    both = np.array([element.values(points), element.gradients(points)[0]])
    return np.asarray(np.einsum("q,aqi,bqj->abij", weights, both, both))
