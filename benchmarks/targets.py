"""The score of the Kuopio Tomography Challenge 2023, its levels, and simulated targets like its own."""

from dataclasses import replace

import numpy as np
from matplotlib.path import Path as Outline

import backsolve as bs
from backsolve.arrays import Array
from backsolve.physics.impedance.tank import TANKS

TANK = TANKS["ktc2023"]
PIXELS = 256


def score(truth: Array, classes: Array) -> float:
    """The mean SSIM of the two classes' masks, with a Gaussian window of 80 pixels."""
    gaps = np.subtract.outer(np.arange(PIXELS), np.arange(PIXELS))
    window = np.exp(-0.5 * (gaps / 80.0) ** 2) * (np.abs(gaps) <= 160)
    window /= window.sum(axis=1, keepdims=True)
    total = 0.0
    for kind in (1, 2):
        a, b = truth == kind, classes == kind
        first, second, both = (window @ mask @ window.T for mask in (a, b, a & b))
        means = (2 * first * second + 1e-4) / (first**2 + second**2 + 1e-4)
        spreads = (2 * (both - first * second) + 9e-4) / (first - first**2 + second - second**2 + 9e-4)
        total += (means * spreads).mean() / 2.0
    return total


def at_level(frame: bs.Frame, level: int) -> bs.Frame:
    """Without the voltages that involve the first 2 (level − 1) electrodes."""
    lost = slice(2 * (level - 1))
    gone = frame.currents[lost].any(axis=0)[:, None] | frame.channels[lost].any(axis=0)
    return replace(frame, voltages=np.where(gone, np.nan, frame.voltages))


def simulated(seed: int) -> tuple[bs.Frame, bs.Frame, Array]:
    """One to three polygons of plastic or metal: the data, the reference and the true classes.

    Between the two frames the water and the contacts drift. Each electrode's amplifier has an error in its gain.
    """
    rng, shapes, circles = np.random.default_rng(seed), [], []
    while len(shapes) <= seed % 3:
        size = rng.uniform(0.15, 0.42 - 0.04 * (seed % 3))
        centre = (0.9 - size) * np.sqrt(rng.uniform()) * np.exp(2j * np.pi * rng.uniform())
        if all(abs(centre - other) > size + reach + 0.05 for other, reach in circles):
            turns = np.linspace(0.0, 2.0 * np.pi, rng.choice([3, 4, 5, 24]), endpoint=False) + rng.uniform(0, 2)
            outline = (np.cos(turns) + 1j * rng.uniform(0.6, 1.0) * np.sin(turns)) * np.exp(2j * np.pi * rng.uniform())
            corners = TANK.radius * (centre + size * outline)
            shapes.append((Outline(np.column_stack([corners.real, corners.imag])), rng.integers(1, 3)))
            circles.append((centre, size))

    def kinds(x: Array) -> Array:
        return sum(kind * shape.contains_points(x.T) for shape, kind in shapes)

    eye, odd = np.eye(32), range(0, 32, 2)
    pairs = [(a, (a + 2) % 32) for a in odd] + [(a, b) for b in (0, 8, 16, 24) for a in odd if a != b]
    currents = 1.45 * np.column_stack([eye[a] - eye[b] for a, b in pairs])
    channels = eye[:, :-1] - eye[:, 1:]
    water, gains = 8e-4, 1.0 + 0.005 * rng.standard_normal(32)
    contact = 0.01 * TANK.width / water * rng.lognormal(0.0, 0.5, 32)

    def measure(conductivity: object, contacts: Array) -> bs.Frame:
        potentials = bs.simulate_tank(TANK, currents, eye, conductivity, contact=contacts).voltages
        voltages = (gains * (potentials - potentials.min(axis=1, keepdims=True))) @ channels
        return bs.Frame(currents, channels, voltages + 4e-4 * rng.standard_normal(voltages.shape))

    levels = water * rng.uniform(0.98, 1.08) * np.array([1.0, 1e-3, 1e2])
    data = measure(lambda x: levels[kinds(x)], contact * rng.lognormal(0.0, 0.5) * rng.lognormal(0.0, 0.2, 32))
    centres = TANK.radius * ((2.0 * np.arange(PIXELS) + 1.0) / PIXELS - 1.0)
    truth = kinds(np.reshape(np.meshgrid(centres, -centres), (2, -1))).reshape(PIXELS, PIXELS)
    return data, measure(water, contact), truth
