"""Where a survey was made and what is known there, which is the same for every date and for the polarization."""

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from backsolve.arrays import Array, Mask
from backsolve.errors import InputError
from backsolve.inverse.maps import Log, LogBox, Map
from backsolve.inverse.regularizers import H1, L2, Learned, Regularizer
from backsolve.mesh.mesh import Mesh
from backsolve.mesh.space import CellPart, FaceGradient, Space
from backsolve.physics.resistivity.forward.selection import resistivity_model
from backsolve.physics.resistivity.forward.survey_model import SurveyModel
from backsolve.physics.resistivity.known import interfaces, regions
from backsolve.physics.resistivity.known.places import Columns
from backsolve.physics.resistivity.meshing.survey_mesh import MeshOptions
from backsolve.physics.resistivity.survey import halfspace
from backsolve.physics.resistivity.survey.data import Survey


@dataclass(frozen=True, eq=False)
class Setting:
    """The arguments of `invert` that shape the model, as arrays and numbers that a result can store.

    `level` and `water` are the water's height and its resistivity. `named` says that `mesh` is the user's own.
    """

    depth: float | None = None
    cell: float | None = None
    level: float | None = None
    water: float | None = None
    closed: bool = False
    height: float | None = None
    mesh: Mesh | None = None
    named: bool = False
    interfaces: Columns | None = None
    regions: Columns | None = None

    def __post_init__(self) -> None:
        MeshOptions(depth=self.depth, cell=self.cell)
        if not self.is_body and self.height is not None:
            raise InputError("a height is that of a closed body, so it goes with --closed (closed=True)")
        if self.is_body and self.depth is not None:
            raise InputError("the image is the whole of a closed body or of a given mesh, so it takes no depth")
        if self.is_body and self.level is not None:
            raise InputError("a closed body or a given mesh takes no water level; make the water a region of the mesh")
        if self.named and self.cell is not None:
            raise InputError("a given mesh has its own cells, so it takes no cell size")

    @property
    def is_body(self) -> bool:
        return self.closed or self.mesh is not None

    def stored(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def model(self, survey: Survey) -> SurveyModel:
        """The model of these readings. A closed body must have its mesh by now."""
        if self.mesh is not None:
            from backsolve.physics.resistivity.bodies.model import BodyModel

            return BodyModel(survey, self.mesh, self.closed, self.height)
        levels = []
        if self.interfaces is not None:
            heights = survey.electrodes[~halfspace.buried(survey), -1]
            heights = heights if survey.topography is None else np.append(heights, survey.topography[:, -1])
            ground = float(heights[0]) if len(heights) and not np.ptp(heights) else None
            levels = interfaces.level_depths(self.interfaces, ground)
        layers = np.array([[-np.inf, np.inf, -np.inf, np.inf, top, np.inf] for top in levels]).reshape(-1, 6)
        return resistivity_model(survey, MeshOptions(1, layers, self.depth, self.cell, self.level))

    def stated_factors(self, survey: Survey, model: SurveyModel) -> Array:
        """The geometric factors that a file's apparent resistivities hold. No instrument knows of water above it."""
        return model.geometric_factors if self.level is None else halfspace.geometric_factors(survey)

    def loosen(self, model: SurveyModel) -> list[str]:
        """Let the model's resistivity jump at interfaces and at the borders of regions. Returns notes."""
        mesh, part = model.space.mesh, model.space.parts["resistivity"]
        groups = self._cells_of_regions(model)
        if self.named and len(mesh.regions) > 1:
            groups += [np.isin(np.arange(len(mesh.cells)), cells) for cells in mesh.regions.values()]
        if not groups and self.interfaces is None:
            return []
        gradient = part.gradient
        assert isinstance(gradient, FaceGradient)
        crossed = [] if self.interfaces is None else interfaces.crossed_faces(model, gradient, self.interfaces)
        if crossed and not np.any(crossed):
            raise InputError("no interface passes through the image; z is a height, and depth counts from the surface")
        missed = sum(not faces.any() for faces in crossed)
        borders = [np.abs(np.subtract(*gradient.sides(1.0 * inside))) > 0.49 for inside in groups]
        loose = np.any([*crossed, *borders], axis=0)
        part = CellPart(mesh, gradient.weighted(np.where(loose, interfaces.LOOSENESS, 1.0)), part.positions)
        model.space = Space(mesh, model.space.parts | {"resistivity": part})
        notes = [f"The resistivity may jump across {loose.sum():,} faces, at interfaces and at the borders of regions."]
        return notes * bool(loose.any()) + [f"{missed} of the interfaces miss the image."] * bool(missed)

    def loose_edges(self, model: SurveyModel) -> Array:
        """The two ends of each edge of a section that `loosen` has acted on."""
        mesh, gradient = model.space.mesh, model.space.parts["resistivity"].gradient
        if self.interfaces is None and self.regions is None and not self.named:
            return np.empty((0, 2, 2))
        assert gradient is not None
        return mesh.points[mesh.facet_vertices(mesh.inner_facets[0][gradient.weights < FaceGradient.of(mesh).weights])]

    def _cells_of_regions(self, model: SurveyModel) -> list[Mask]:
        return [] if self.regions is None else regions.cells_of_each(model, self.regions, self.named)

    def constraints(self, model: SurveyModel) -> "Constraints":
        lower, upper = np.zeros(model.space.size), np.full(model.space.size, np.inf)
        if self.regions is not None:
            cells = model.space.slices["resistivity"]
            lower[cells], upper[cells] = regions.limits(self.regions, self._cells_of_regions(model))
        if self.water is not None:
            lower[-1] = upper[-1] = self.water
        return Constraints(model.space, lower, upper)


@dataclass(frozen=True, eq=False)
class Constraints:
    """The least and the greatest value of each unknown, which are equal where it is fixed."""

    space: Space
    lower: Array
    upper: Array

    def arguments(self, start: Array | float) -> dict[str, Any]:
        """Those of a `Problem` that keeps the constraints, and starts as near to `start` as they allow."""
        fixed, cells = self.lower == self.upper, self.space.slices["resistivity"]
        if not (bounded := (self.lower > 0.0) | np.isfinite(self.upper)).any():
            return {"start": start}
        found: dict[str, Any] = {"start": np.clip(start, self.lower, self.upper), "fixed": fixed}
        if (bounded & ~fixed).any():
            maps: dict[str, Map] = dict.fromkeys(self.space.parts, Log())
            found["maps"] = maps | {"resistivity": LogBox(self.lower[cells], self.upper[cells])}
        return found

    def plausible(self, low: float, high: float) -> tuple[float, float]:
        """This range, widened to what the constraints enforce."""
        return min(low, 0.5 * float(self.upper.min())), max(high, 2.0 * float(self.lower.max()))


def of_same_kind(regularizer: Regularizer, reference: Array | float) -> Regularizer:
    """The resistivity's regularizer, for another unknown that is compared with this reference."""
    known = is_dataclass(regularizer) and (hasattr(regularizer, "directions") or isinstance(regularizer, L2 | Learned))
    found: Regularizer = replace(regularizer if known else H1(), reference=reference)  # type: ignore[type-var]
    return found
