"""Closed-form resistivity responses, and the arrays to try them on."""

import numpy as np

from backsolve.physics.resistivity.survey.data import Survey


def array(name, count=32, spacing=2.0):
    electrodes = np.column_stack([spacing * np.arange(count), np.zeros(count)])
    shapes = {
        "wenner": [(0, 3 * a, a, 2 * a) for a in range(1, count)],
        "dipole-dipole": [(0, a, (n + 1) * a, (n + 2) * a) for a in (1, 2, 4) for n in range(1, 9)],
        "pole-dipole": [(0, None, n * a, (n + 1) * a) for a in (1, 3) for n in range(1, 11)],
        "pole-pole": [(0, None, n, None) for n in range(1, 16)],
    }[name]
    readings = [
        [-1 if offset is None else first + offset for offset in shape]
        for shape in shapes
        for first in range(count - max(offset or 0 for offset in shape))
    ]
    return Survey(electrodes, readings)


def boreholes(holes=(0.0, 6.0), depths=tuple(range(1, 13))):
    count = len(depths)
    electrodes = [(x, -float(depth)) for x in holes for depth in depths]
    across = [(i, count + i, j, count + j) for i in range(count) for j in range(i + 1, min(i + 4, count))]
    poles = [(i, -1, j, -1) for i in range(2 * count) for j in range(i)]
    return Survey(electrodes, across + poles)


def resistances(survey, potential):
    """From potential(source, receiver) for a unit current."""
    total = np.zeros(len(survey.readings))
    for source, receiver, sign in ((0, 2, 1), (0, 3, -1), (1, 2, -1), (1, 3, 1)):
        first, second = survey.readings[:, source], survey.readings[:, receiver]
        real = (first >= 0) & (second >= 0)
        total[real] += sign * potential(survey.electrodes[first[real]], survey.electrodes[second[real]])
    return total


def half_space(resistivity):
    def potential(source, receiver):
        direct, mirrored = (np.linalg.norm(source * flip - receiver, axis=1) for flip in ([1, 1], [1, -1]))
        return resistivity / (4 * np.pi) * (1 / direct + 1 / mirrored)

    return potential


def two_layers(top, bottom, thickness):
    """The series of images, for electrodes on the surface."""
    order = np.arange(1, 4000)[:, None]
    reflections = ((bottom - top) / (bottom + top)) ** order

    def potential(source, receiver):
        r = np.abs(source[:, 0] - receiver[:, 0])
        return top / (2 * np.pi) * (1 / r + 2 * (reflections / np.hypot(r, 2 * order * thickness)).sum(axis=0))

    return potential


def under_water(water, bed, depth):
    """The series of images, for electrodes in or on the floor of water that has this depth and its surface at z = 0."""
    order = np.arange(-400, 401)[:, None]
    reflections = ((bed - water) / (bed + water)) ** np.abs(order)

    def potential(source, receiver):
        r = np.linalg.norm((source - receiver)[:, :-1], axis=1)
        images = sum(1 / np.hypot(r, 2 * order * depth + sign * source[:, -1] - receiver[:, -1]) for sign in (1, -1))
        return water / (4 * np.pi) * (reflections * images).sum(axis=0)

    return potential


def area(columns=7, rows=4, spacing=2.0):
    """Dipole-dipole readings along each row of a grid, and from it to the next."""
    electrodes = [(spacing * i, spacing * j, 0.0) for j in range(rows) for i in range(columns)]
    readings = [
        (columns * j + i + 1, columns * j + i, columns * other + k, columns * other + k + 1)
        for j in range(rows)
        for other in range(j, min(j + 2, rows))
        for i in range(columns - 1)
        for k in range(i + 2, columns - 1)
    ]
    return Survey(electrodes, readings)
