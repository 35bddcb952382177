"""Fence sections: the image of a 3D survey along the lines that it was measured on."""

import numpy as np
from matplotlib.figure import Figure

from backsolve.arrays import Array, Indices, Mask
from backsolve.inverse.result import Result
from backsolve.report import style
from backsolve.report.volume import VolumeImage, dress

_MOST = 12  # sections
_FEWEST = 8  # electrodes on a line
_PARALLEL = np.cos(np.radians([20.0, 2.5]))  # readings of a bent line; failing that, of one among a fan of lines


def survey_lines(plan: Array, readings: Indices) -> list[Indices]:
    """The electrodes of each line, in order along it. `readings` are rows of four electrodes, with −1 for a pole.

    A line is a set of readings that each lie along one direction, are about parallel, and are tied by electrodes:
    by two, or by one if they lie on the straight line of the longest.
    """
    readings = np.where(readings < 0, readings.max(axis=1, keepdims=True), readings)
    arms = plan[readings] - plan[readings].mean(axis=1, keepdims=True)
    squares, axes = np.linalg.eigh(arms.transpose(0, 2, 1) @ arms)
    directions, left, lines = axes[:, :, 1], squares[:, 0] < 0.01 * squares[:, 1], list[Indices]()
    while left.any():
        first = np.flatnonzero(left)[np.argmax(squares[left, 1])]
        sideways = np.abs((plan - plan[readings[first]].mean(axis=0)) @ axes[first, :, 0])
        needed = np.where((sideways < 0.01 * np.sqrt(squares[first, 1]))[readings].all(axis=1), 1, 2)
        for cosine in _PARALLEL:
            tied = _tied(readings, first, left & (np.abs(directions @ directions[first]) > cosine), needed)
            line = np.unique(readings[tied])
            line = line[np.argsort(along := plan[line] @ directions[first])]
            if straight := np.linalg.norm(np.diff(plan[line], axis=0), axis=1).sum() < 1.3 * np.ptp(along):
                break
        left &= ~tied
        if straight and len(np.unique(along)) >= _FEWEST and all(np.isin(line, other).mean() < 0.5 for other in lines):
            lines.append(line if line[0] < line[-1] else line[::-1])
    return sorted(lines, key=lambda line: (line[1] - line[0], line[0]))


def _tied(readings: Indices, first: int, candidates: Mask, needed: Indices) -> Mask:
    """The candidates that a chain of shared electrodes ties to the first. Each needs so many of those before it."""
    members, tied = np.zeros(readings.max() + 1, dtype=bool), np.zeros(len(readings), dtype=bool)
    joined = np.array([first])
    while len(joined):
        members[readings[joined]], tied[joined] = True, True
        rest = np.flatnonzero(candidates & ~tied)
        joined = rest[members[readings[rest]].sum(axis=1) >= needed[rest]]
    return tied


def draw_fences(result: Result) -> Figure | None:
    """A map of the lines, and a section under each, or under a dozen of many. None if the survey has no lines."""
    assert result.sensors is not None
    plan = result.sensors[:, :2]
    lines = survey_lines(plan, np.column_stack([result.labels[name] for name in "abmn"]).astype(int) - 1)
    if not lines:
        return None
    image = VolumeImage(result)
    lines = [lines[index] for index in np.unique(np.linspace(0, len(lines) - 1, _MOST).round().astype(int))]
    length = max(float(np.linalg.norm(np.diff(plan[line], axis=0), axis=1).sum()) for line in lines)
    relief = max(float(np.ptp(result.sensors[line, 2])) for line in lines)
    rows = -(-len(lines) // 2)
    heights = [3.5, 0.9 + rows * (0.6 + min(0.44 * style.WIDTH * (image.bottom + relief) / length, 3.0))]
    figure = style.figure(sum(heights))
    upper, lower = figure.subfigures(2, height_ratios=heights, squeeze=False)[:, 0]
    overview, sections = upper.subplots(), lower.subplots(rows, 2, squeeze=False).ravel()
    overview.plot(*plan.T, ".", color=style.MUTED, markersize=2)
    overview.set(xlabel="x (m)", ylabel="y (m)")
    dress(overview, "")
    for number, (axes, line) in enumerate(zip(sections, lines, strict=False)):
        name = chr(ord("A") + number)
        overview.plot(*plan[line].T, color=style.ACCENT, linewidth=1.0)
        overview.annotate(name, plan[line[0]], (-9, -3), textcoords="offset points", color=style.INK, fontsize=9)
        image.draw_section(axes, plan[line], f"{name}: from electrode {line[0] + 1} to {line[-1] + 1}")
        axes.set_xlim(0.0, length)
        axes.set(ylabel="Elevation (m)" * (number % 2 == 0), xlabel="Distance (m)" * (number >= len(lines) - 2))
    for axes in sections[len(lines) :]:
        axes.remove()
    image.shading.draw_bar(sections[: len(lines)], pad=0.02)
    return figure
