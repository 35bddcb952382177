"""2.5D resistivity: point sources over ground that does not change across the line (Dey and Morrison 1979).

For each wavenumber k and each electrode, −div(σ grad ũ) + k² σ ũ = δ, with no current through the boundary,
on biquadratic elements. The potential is Σ w_k ũ_k / 2. The matrix is symmetric and the same for all sources,
so reciprocity holds to rounding.
"""

import numpy as np

from backsolve.arrays import Array, Indices, Sparse
from backsolve.mesh.element import Element
from backsolve.mesh.tree import LayeredTree
from backsolve.physics.affine.elements import ElementSystem, stiffness_terms
from backsolve.physics.resistivity.forward.model import ResistivityModel, require_separations
from backsolve.physics.resistivity.forward.wavenumbers import wavenumbers
from backsolve.physics.resistivity.meshing.geometry_2d import geometry_2d
from backsolve.physics.resistivity.meshing.local_mesh import LocalMesh
from backsolve.physics.resistivity.meshing.mesh_2d import SurveyMesh2D
from backsolve.physics.resistivity.meshing.survey_mesh import MeshOptions
from backsolve.physics.resistivity.survey.data import Survey

_WHOLE = 128  # electrodes, up to which a line is one subproblem


class ResistivityModel2D(ResistivityModel):
    """The model of a survey along one line."""

    def __init__(self, survey: Survey, options: MeshOptions | None = None) -> None:
        options = options or MeshOptions()
        geometry = geometry_2d(survey, options.water)
        separations = geometry.separations()
        require_separations(separations)
        # Layers and the surface mirror a source further away than any electrode; a pole-pole array sees most.
        pole_pole = (np.isnan(separations).sum(axis=1) == 3).any()
        longest = (30.0 if pole_pole else 3.0) * (np.nanmax(separations) + geometry.depth.max())
        self._numbers, self._weights = wavenumbers(0.9 * float(np.nanmin(separations)), float(longest))
        mesh = SurveyMesh2D(geometry, 2.0 / self._numbers.min(), options)
        super().__init__(survey, geometry, mesh, len(self._numbers))

    def _cost(self, electrodes: Indices, readings: int) -> float:
        return (len(electrodes) + 20.0) * (len(electrodes) + 50.0) if len(self.survey_mesh.places) > _WHOLE else 1.0

    def _matrix_bytes(self, tree: LayeredTree) -> tuple[float, float]:
        return 900.0 * len(tree.sizes), 1800.0 * len(tree.sizes)

    def _system(self, mesh: LocalMesh, electrodes: Sparse) -> ElementSystem:
        metric = np.column_stack([mesh.metric, mesh.volumes])
        factors = np.column_stack([np.ones((len(self._numbers), 3)), self._numbers**2])
        return ElementSystem(
            mesh.gather, _terms(), metric, mesh.space.supports, electrodes, factors, self._weights / 2.0
        )


def _terms() -> Array:
    """The reference matrices: three of the stiffness, and the mass.

    The quadrature is one part Gauss to two parts Lobatto (Ainsworth and Wajid 2010). Their errors near a point source
    have opposite signs: two cells from it, Gauss's rule alone is out by 10 %.
    """
    element = Element(2, box=True, degree=2)
    points, weights = element.quadrature(4)
    simpson = np.prod(np.where(element.nodes == 0.5, 2.0 / 3.0, 1.0 / 6.0), axis=1)
    points, weights = np.vstack([points, element.nodes]), np.concatenate([weights, 2.0 * simpson]) / 3.0
    values = element.values(points)
    return np.array([*stiffness_terms(element, points, weights), values.T * weights @ values])
