"""The forward model of open ground, in either dimension: its subproblems and its memory."""

from abc import abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np
from scipy import sparse

from backsolve.arrays import Array, Indices, Sparse
from backsolve.errors import InputError
from backsolve.limits import free_memory, require_memory
from backsolve.mesh.mesh import Mesh
from backsolve.mesh.parts import ZonePart
from backsolve.mesh.space import Space
from backsolve.mesh.tree import LayeredTree
from backsolve.parallel import ranks, threads
from backsolve.physics.affine.elements import ElementResponse, ElementSystem
from backsolve.physics.affine.response import Coefficients
from backsolve.physics.resistivity.forward.decomposition import decompose, electrodes_of
from backsolve.physics.resistivity.forward.response import Subproblem
from backsolve.physics.resistivity.forward.survey_model import SurveyModel, picks_of
from backsolve.physics.resistivity.meshing.local_mesh import LocalMesh
from backsolve.physics.resistivity.meshing.survey_mesh import SurveyMesh
from backsolve.physics.resistivity.survey.data import POLE, Survey
from backsolve.progress import log, phase

if TYPE_CHECKING:
    from backsolve.physics.resistivity.meshing.geometry_2d import Geometry2D
    from backsolve.physics.resistivity.meshing.geometry_3d import Geometry3D

DENSE_BYTES = 2.0**32
"""The largest sensitivity that is formed. Beyond it, or a third of the free memory, products with it use the fields."""
_KEPT_BYTES = 3e8  # of fields and factors, beyond which those of several subproblems are dropped after use


class Ground(Protocol):
    def __call__(self, points: Array, depths: Array) -> Array:
        """The resistivity at points in the survey's coordinates, which lie at these depths: negative in water."""


def require_separations(separations: Array) -> None:
    """`separations` are each reading's AM, AN, BM and BN, NaN with a pole."""
    if not np.nanmin(separations, initial=np.inf) > 0 or np.isnan(separations).all(axis=1).any():
        raise InputError("every reading needs a current and a potential electrode, in different places")


class ResistivityModel(SurveyModel):
    """The model of a survey over open ground, on layers that follow the terrain."""

    def __init__(
        self, survey: Survey, geometry: "Geometry2D | Geometry3D", survey_mesh: SurveyMesh, waves: int
    ) -> None:
        super().__init__(survey, geometry.electrodes, geometry.notes, waves)
        self.geometry, self.survey_mesh = geometry, survey_mesh
        self.axes = "xz" if survey_mesh.places.shape[1] == 2 else "xyz"
        with phase("Meshing"):
            self._rows = decompose(geometry.readings, survey_mesh.places, self._cost)
            self._electrodes = [electrodes_of(geometry.readings[rows]) for rows in self._rows]
            self._trees = [
                survey_mesh.local_tree(electrodes, geometry.readings[rows])
                for electrodes, rows in zip(self._electrodes, self._rows, strict=True)
            ]

    @abstractmethod
    def _cost(self, electrodes: Indices, readings: int) -> float:
        """Of a step on a subproblem with these electrodes and so many readings, in any unit."""

    @abstractmethod
    def _matrix_bytes(self, tree: LayeredTree) -> tuple[float, float]:
        """About what a local mesh's matrix family takes, and one of its factorizations."""

    @abstractmethod
    def _system(self, mesh: LocalMesh, electrodes: Sparse) -> ElementSystem:
        """The matrices of a local mesh."""

    def _calibrated(self, index: int, subproblem: Subproblem, mesh: LocalMesh) -> tuple[Subproblem, ElementResponse]:
        """The subproblem with any correction of its discretization's error, and its response to ground of 1 Ω·m."""
        return subproblem, subproblem.respond(np.ones(subproblem.averaging.shape[1]))

    def _subproblem(self, index: int) -> tuple[Subproblem, ElementResponse, LocalMesh]:
        rows, electrodes, mesh = (
            self._rows[index],
            self._electrodes[index],
            LocalMesh(self.survey_mesh, self._trees[index]),
        )
        readings = self.geometry.readings[rows]
        system = self._system(mesh, mesh.interpolation(self.survey_mesh.nodes[electrodes]))
        picks = picks_of(np.where(readings == POLE, POLE, np.searchsorted(electrodes, readings)), len(electrodes))
        subproblem = Subproblem(rows, system, picks, self.survey_mesh.averaging(self._trees[index])[mesh.cells])
        return *self._calibrated(index, subproblem, mesh), mesh

    def _uniform(self, index: int) -> tuple[Subproblem, ElementResponse]:
        return self._subproblem(index)[:2]

    def without_padding(self, coverage: Array) -> Array:
        return self.survey_mesh.without_padding(coverage)

    @cached_property
    def space(self) -> Space:  # type: ignore[override]
        image, parts = self.survey_mesh.image, {"resistivity": self.survey_mesh.part}
        if self.survey_mesh.water is not None:
            parts["water"] = ZonePart(image, np.zeros(len(image.cells), dtype=np.int64), "scalar", confounded=True)
        return Space(image, parts)

    def flattened(self) -> Mesh:
        image = self.survey_mesh.image
        return Mesh(np.column_stack([image.points[:, :-1], -self.survey_mesh.image_depths]), image.cells)

    @cached_property
    def _sizes(self) -> tuple[Array, Array, Array]:
        """The bytes of each subproblem's matrices, of its fields and factors, and of its sensitivity."""
        trees = [self.survey_mesh.with_water(tree) for tree in self._trees]
        matrices, factors = np.transpose([self._matrix_bytes(tree) for tree in trees])
        cells = np.array([len(tree.sizes) for tree in trees], dtype=float)
        unknowns = 4.0 * cells
        responses = self._waves * (8.0 * unknowns * list(map(len, self._electrodes)) + factors)
        return matrices, responses, 3.4 * cells * list(map(len, self._rows))

    @cached_property
    def dense(self) -> bool:
        """Whether the sensitivity is formed. It is not if the fields take less memory and it does not fit easily."""
        _, responses, sensitivities = self._sizes
        room = min(DENSE_BYTES, free_memory() / 3.0 if ranks.count() == 1 else np.inf)
        return bool(sensitivities.sum() <= max(room, min(responses.sum(), DENSE_BYTES)))

    @cached_property
    def _keep(self) -> bool:
        return len(self._rows) == 1 or not self.dense or self._sizes[1].sum() < _KEPT_BYTES

    def peak_bytes(self, inverting: bool = True) -> float:
        """About what a job takes. An inversion holds an iterate and a trial, and the subspace of a step."""
        matrices, responses, sensitivities = self._sizes
        at_work = np.sort(responses + 2.0 * matrices)[-threads.count() :].sum()
        if not inverting:
            return float(1.5e8 + 1.5 * at_work)
        held = (
            2.0 * responses.sum() + sensitivities.sum() * self.dense
            if self._keep
            else at_work + 2.0 * sensitivities.sum()
        )
        cells, readings = len(self.survey_mesh.image_tree.sizes), len(self.geometry.readings)
        return float(1.2e8 + matrices.sum() + held + 3000.0 * cells + 1000.0 * readings)

    def _announce(self, inverting: bool) -> None:
        needed, count = self.peak_bytes(inverting), len(self.survey_mesh.places)
        if self._trees[0].dimension == 1:
            require_memory(needed, f"a line of {count} electrodes", "cut it into shorter lines that overlap")
        else:
            require_memory(needed, f"a 3D survey of {count} electrodes", "split it into areas that overlap")
        cells = sum(len(tree.sizes) for tree in self._trees)
        meshes = f" in {len(self._trees)} local meshes" * (len(self._trees) > 1)
        imaged = f", and {len(self.survey_mesh.image_tree.sizes):,} imaged cells" * inverting
        log.info("Mesh: %s cells%s%s. Expect about %.2g GB of memory.", f"{cells:,}", meshes, imaged, needed / 1e9)

    def simulate(self, *grounds: Ground) -> Array:
        """A row of resistances for each ground, and then for 1 Ω·m. A cell gets the geometric mean of its samples."""
        self._announce(inverting=False)
        self.survey_mesh.image_tree  # noqa: B018  (before the threads all ask for it)
        found = np.empty((len(grounds) + 1, len(self.geometry.readings)))
        with phase("Solving for the fields", len(self._rows)) as advance:

            def solve(index: int) -> None:
                subproblem, response, mesh = self._subproblem(index)
                found[-1, subproblem.rows] = response.predicted
                del response
                places, cells = mesh.samples()
                points = self.survey_mesh.in_survey(places)
                means = sparse.csr_array((-1.0 / np.bincount(cells)[cells], (cells, np.arange(len(cells)))))
                for row, ground in zip(found, grounds, strict=False):
                    coefficients = Coefficients(means[mesh.cells], ground(points, places[:, -1]))
                    row[subproblem.rows] = ElementResponse(subproblem.system, coefficients, subproblem.picks).predicted
                advance()

            threads.each(solve, range(len(self._rows)))
        return found
