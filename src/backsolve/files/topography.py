"""Putting electrodes on the ground that a list of points describes."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from backsolve.arrays import Array
from backsolve.errors import InputError
from backsolve.files.formats.parsed import spatial
from backsolve.physics.resistivity.survey import halfspace
from backsolve.physics.resistivity.survey.data import Survey


def horizontal(distance: Array, z: Array) -> Array:
    """x of points whose distances along the ground are given."""
    return np.asarray(distance[0] + np.append(0.0, np.cumsum(np.sqrt(np.diff(distance) ** 2 - np.diff(z) ** 2))))


def along_ground(points: Array) -> Array:
    """The distance of each point from the first, through those between."""
    return np.append(0.0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))


def drape(survey: Survey, ground: Array, path: Path, water: float | None = None) -> Survey:
    """The survey with its electrodes on this ground, below it, or afloat up to the level `water`; all in x, y, z."""
    electrodes = survey.electrodes
    if not np.ptp(electrodes[:, 1]):
        survey, ground = _on_profile(survey, ground)
        electrodes = survey.electrodes
    heights, beyond = _heights(electrodes, ground, path)
    size = float(np.ptp(electrodes, axis=0).max())
    if beyond.min() > 0.1 * size and len(ground) > 1:
        raise InputError(f"{path}: the topography lies {beyond.min():.6g} m from the survey; use the same coordinates")
    z, below = electrodes[:, 2], halfspace.buried(survey)
    near = 0.25 * size / max(len(electrodes) - 1, 1)
    if water is not None:
        at_level = np.abs(z - water) < 0.08 * near
        afloat = (heights < water) & (at_level | ((z < water) & (z > heights + near) & bool(np.ptp(z))))
        heights = np.where(afloat, z, heights)
    if not np.ptp(z[~below] if not below.all() else 0.0) and (not below.any() or z.max() <= 0.0):
        z = heights + np.where(below & (heights != z), z, 0.0)  # the file knows nothing of heights
        if (outside := int((beyond > near).sum())) > 0:
            survey = survey.noting(f"{outside} electrodes lie beyond the topography, and get the nearest height.")
    elif (apart := ~below & (np.abs(z - heights) > near)).any():
        if (z < heights)[apart].all() and not apart[~below].all() and survey.buried is None:
            survey = replace(survey, buried=below | apart)
            survey = survey.noting(f"{apart.sum()} electrodes lie below the topography, and are taken as buried.")
        elif survey.buried is None:
            most = np.abs(z - heights)[apart].max()
            survey = survey.noting(
                f"The heights of the electrodes are off the topography by up to {most:.3g} m; it is used."
            )
            z = np.where(below, z, heights)
    return replace(survey, electrodes=np.column_stack([electrodes[:, :2], z]), topography=ground)


def is_draped(survey: Survey) -> bool:
    """Whether electrodes lie exactly on the survey's topography, as `drape` leaves all that it takes as not buried."""
    if survey.topography is None or (survey.topography.shape[1] == 2 and (np.diff(survey.topography[:, 0]) < 0).any()):
        return False  # a profile that doubles back is an outline, and none that `drape` gives
    points, ground = (
        each if each.shape[1] == 3 else spatial(*each.T) for each in (survey.electrodes, survey.topography)
    )
    heights = _heights(points, ground, Path("the survey"))[0]
    return bool(np.abs(points[:, 2] - heights).min() <= 1e-6 * np.ptp(points, axis=0).max())


def _on_profile(survey: Survey, ground: Array) -> tuple[Survey, Array]:
    """For a line along x: the ground in its plane, and the electrodes moved if their x runs along that ground."""
    x, y, z = survey.electrodes.T
    size = np.ptp(x)
    aside = np.abs(ground[:, 1] - y[0])
    if np.ptp(ground[:, 1]):
        spread = np.linalg.svd(ground[:, :2] - ground[:, :2].mean(axis=0), compute_uv=False)
        if spread[-1] > 0.1 * spread[0] or aside.max() < 0.05 * size:
            return survey, ground
        ground = spatial(x.min() + along_ground(ground[:, :2]), ground[:, 2])
        survey = survey.noting("The topography is in other coordinates; its first point is put at the first electrode.")
    ground = ground[np.argsort(ground[:, 0], kind="stable")]
    ground[:, 1] = y[0]
    # A cable is laid along the ground, so a profile that ends short of it may be as long all the same.
    distance = along_ground(ground)
    distance += x.min() - np.interp(x.min(), ground[:, 0], distance)
    short, wrong = x.max() - ground[-1, 0], abs(x.max() - distance[-1])
    if short > 1e-3 * size and wrong < 0.2 * short and not np.ptp(z):
        at = np.interp(x, distance, ground[:, 0])
        if len(ground) == len(x) and np.abs(at - ground[:, 0]).max() < 0.1 * size / len(x):
            at = ground[:, 0]
        survey = replace(survey, electrodes=np.column_stack([at, y, z]))
        survey = survey.noting("The line is as long as the topography along the ground, so its x is taken along it.")
    return survey, ground


def _heights(electrodes: Array, ground: Array, path: Path) -> tuple[Array, Array]:
    """The height of the ground at each electrode, and how far that is beyond the points known."""
    centre = ground[:, :2].mean(axis=0)
    known, wanted = ground[:, :2] - centre, electrodes[:, :2] - centre
    _, spread, axes = np.linalg.svd(known, full_matrices=False)
    if len(spread) < 2 or spread[1] <= 0.1 * spread[0]:
        at, along = wanted @ axes[0], known @ axes[0]
        order = np.argsort(along, kind="stable")
        nearest = np.clip(at, along.min(), along.max())
        heights = np.interp(at, along[order], ground[order, 2])
        sideways = np.linalg.norm(wanted - np.outer(at, axes[0]), axis=1).min()
        return heights, np.hypot(at - nearest, sideways)

    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import KDTree, QhullError

    distance, index = KDTree(known).query(wanted)
    try:
        heights = LinearNDInterpolator(known, ground[:, 2])(wanted)
    except QhullError:
        raise InputError(f"{path}: the points of the topography do not make a surface") from None
    return np.where(np.isnan(heights), ground[index, 2], heights), np.where(np.isnan(heights), distance, 0.0)
