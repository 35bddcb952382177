"""The problems of Haber 2003, section 4. All data are synthetic."""

import numpy as np

import backsolve as bs

NOISE = 0.01


def peaks(x):
    """The conductivity of 4.1."""
    x, y, z = x
    m = (
        3 * (1 - x) ** 2 * np.exp(-(x**2) - (y + 1) ** 2 - 3 * (z + 1) ** 2)
        - 10 * (x / 5 - x**3 - y**5 - z**5) * np.exp(-(x**2) - y**2 - 3 * z**2)
        - np.exp(-((x + 1) ** 2) - y**2 - 3 * z**2) / 3
        - 2
    )
    return np.exp(m / 4)


def cube(cells):
    return bs.grid([np.linspace(-3, 3, cells + 1)] * 3)


def on_top(along):
    return np.array([(x, y, 3.0) for y in along for x in along])


def paired(points, other):
    return np.stack(np.broadcast_arrays(points, other), axis=1)


def closeness(sources):
    """The regularizer's weight, which holds back structure beside the sources."""

    def weight(x):
        nearest = np.full(x.shape[1], np.inf)
        for source in sources[:, 0]:
            np.minimum(nearest, np.square(x - source[:, None]).sum(axis=0), out=nearest)
        return 1.0 + 1.0 / (0.3 + nearest)

    return weight


def small_survey():
    """4 × 4 sources and 8 × 8 receivers on the surface, all on vertices of the 17³ grid."""
    lines = np.linspace(-3, 3, 18)
    return paired(on_top(lines[[2, 6, 11, 15]]), [lines[8], lines[8], -3.0]), paired(
        on_top(lines[[1, 3, 5, 7, 10, 12, 14, 16]]), [lines[8], lines[9], 3.0]
    )


def small(regularizer="quadratic"):
    """4.1. The data come from the inversion's own grid. The misfit is half their squared relative norm."""
    sources, receivers = small_survey()
    box = bs.InsulatedBox(cube(17), sources)
    clean = box.predict(peaks, receivers)
    size = np.sqrt(np.mean(clean**2))
    data = clean + NOISE * np.abs(clean) * np.random.default_rng(0).standard_normal(clean.shape)

    near_sources = closeness(sources)
    penalty = (
        bs.H1(weights=near_sources) if regularizer == "quadratic" else bs.Huber(threshold=0.1, weights=near_sources)
    )
    return bs.Problem(box, bs.Observations(receivers, data, size * np.sqrt(data.size)), penalty)


def large_survey():
    """16 sources in each of four boreholes, and 32 × 32 receivers on the surface. Each has a fixed partner."""
    holes = [(x, y, z) for x in (-1.5, 1.5) for y in (-1.5, 1.5) for z in np.linspace(-2.25, 2.25, 16)]
    return paired(np.array(holes), [0.0, 0.0, -3.0]), paired(on_top(np.linspace(-2.8, 2.8, 32)), [-3.0, -3.0, 3.0])


def large_data(cells):
    """With errors of 1 %, which level off where the potential passes through zero."""
    sources, receivers = large_survey()
    clean = bs.InsulatedBox(cube(cells), sources).predict(peaks, receivers)
    sd = NOISE * np.hypot(clean, 0.1 * np.sqrt(np.mean(clean**2)))
    return bs.Observations(receivers, clean + sd * np.random.default_rng(0).standard_normal(clean.shape), sd)


def large(cells=65, tolerance=1e-7):
    """4.2, with data from a grid half as fine again."""
    sources = large_survey()[0]
    return bs.Problem(
        bs.InsulatedBox(cube(cells), sources, tolerance=tolerance),
        large_data(cells * 3 // 2),
        bs.H1(weights=closeness(sources)),
    )
