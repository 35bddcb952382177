"""The water above a bed, as further layers of a survey's mesh.

The layers lie at negative depths, which are true where the water is deepest. Elsewhere they are thinner in proportion,
so the uppermost always ends at the water's level. Over dry land they carry no current.
"""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from backsolve.arrays import Array
from backsolve.errors import InputError
from backsolve.mesh.tree import LayeredTree
from backsolve.physics.resistivity.meshing.grid_lines import anchors, fill, graded
from backsolve.physics.resistivity.survey.data import Survey

_GROWTH = 0.3  # of the layers, away from the bed and from electrodes in the water


@dataclass(frozen=True, eq=False)
class WaterLayers:
    """Water up to the height `level`, whose layers are bounded by the negative `depths`, from the level downward."""

    level: float
    depths: Array

    @classmethod
    def over(cls, level: float, lowest: float, beds: Array, afloat: Array, thickness: float) -> "WaterLayers":
        """For a bed down to `lowest`, with electrodes `afloat` metres above it where its heights are `beds`.

        The layers next to the bed and to those electrodes have about this `thickness`.
        """
        deepest = level - lowest
        if not deepest > 1e-3 * thickness:
            raise InputError(
                f"no ground lies below the water level of {level:g} m: the lowest is at z = {lowest:g}. The level is a"
                " height like the electrodes' z, and floating electrodes need the bed as their topography"
            )
        floating = afloat > 0.0
        fine = np.append(0.0, np.minimum(afloat[floating] / (level - beds[floating]), 1.0) * deepest)
        sizes = np.full(len(fine), min(thickness, deepest / 2.0))
        fixed = anchors(fine, 2.0 * sizes)
        fixed = np.append(fixed[fixed < deepest - 0.5 * sizes[0]], deepest)
        return cls(level, -fill(fixed, graded(fine, sizes, _GROWTH))[:0:-1])

    def stretch(self, beds: Array) -> Array:
        """The factor on the layers' thickness where the ground has these heights; zero on land."""
        return np.asarray(np.maximum(self.level - beds, 0.0) / -self.depths[0])

    def depths_of(self, beds: Array, afloat: Array) -> Array:
        """Of places so many metres above the bed, among the layers."""
        return np.asarray(np.maximum(-afloat / np.maximum(self.stretch(beds), 1e-300), self.depths[0]))

    def upon(self, tree: LayeredTree) -> LayeredTree:
        """The tree with these layers on top, each cut like its first."""
        count, top = len(self.depths), tree.layers == 0
        return replace(
            tree,
            layers=np.append(np.repeat(np.arange(count), top.sum()), tree.layers + count),
            corners=np.vstack([np.tile(tree.corners[top], (count, 1)), tree.corners]),
            sizes=np.append(np.tile(tree.sizes[top], count), tree.sizes),
        )


def on_bed(survey: Survey, level: float) -> Survey:
    """Undo the convention that takes the water's surface as the ground, and the electrodes on the bed as buried."""
    if survey.buried is None or not survey.buried.any():
        return survey
    heights, near = survey.electrodes[:, -1], 1e-4 * np.ptp(survey.electrodes, axis=0).max()
    ground = np.append(heights[~survey.buried], [] if survey.topography is None else survey.topography[:, -1])
    if ground.min(initial=np.inf) < level - near:
        return survey
    land = None if survey.topography is None else survey.topography[survey.topography[:, -1] > level + near]
    note = "No ground is given below the water level, so the buried electrodes are taken to lie on the bed."
    return replace(survey, buried=None, topography=land if land is not None and len(land) else None).noting(note)


def water_setting(water: object) -> tuple[float | None, float | None]:
    """The level and the resistivity, from a user's None, level, or pair of them."""
    if water is None:
        return None, None
    level, resistivity = (*water, None)[:2] if isinstance(water, tuple | list) and 0 < len(water) < 3 else (water, None)
    if not (isinstance(level, Real) and np.isfinite(float(level))):
        raise InputError(f"water is its level, as a height in metres, or that and its resistivity; not {water!r}")
    if resistivity is not None and not (isinstance(resistivity, Real) and 0.0 < float(resistivity) < np.inf):
        raise InputError(f"the water's resistivity must be a positive number of Ω·m, not {resistivity!r}")
    return float(level), None if resistivity is None else float(resistivity)
