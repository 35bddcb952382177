"""Magnetic induction tomography between two wells, with 31 transmitters and 31 receivers (Haber 2003, 4.3).

The paper's field data are not public. These are synthetic: from a grid twice as fine, with errors of 5 %.
"""

import numpy as np

import backsolve as bs

FREQUENCY, ERROR = 50.0, 0.05
HEIGHTS = np.linspace(-45.0, 45.0, 31)
TRANSMITTERS, RECEIVERS = ([(x, 0.0, z) for z in HEIGHTS] for x in (-15.0, 15.0))


def ground(x):
    """10 Ω·m, with a dipping conductor above and a resistive body below."""
    conductor = np.exp(-(((x[2] - 15.0 - 0.5 * x[0]) / 7.0) ** 2) - (x[0] ** 2 + x[1] ** 2) / 40.0**2)
    resistor = np.exp(-(((x[2] + 20.0) / 12.0) ** 2) - (x[0] ** 2 + x[1] ** 2) / 25.0**2)
    return 10.0 * np.exp(2.0 * resistor - 2.3 * conductor)


def mesh(fineness=1):
    """Cells of 3 m about the wells, which then grow outward."""
    axes = []
    for cells in (6, 2, 16):
        half = 3.0 * np.cumsum(np.concatenate([np.ones(cells), 1.5 ** np.arange(1, 9)]))
        lines = np.concatenate([-half[::-1], [0.0], half])
        axes.append(np.interp(np.arange(2 * len(half) * fineness + 1) / fineness, np.arange(len(lines)), lines))
    return bs.grid(axes)


def observations():
    clean = bs.Induction(mesh(2), TRANSMITTERS, FREQUENCY).predict(ground, RECEIVERS)
    noisy = clean * np.exp(ERROR * np.random.default_rng(0).standard_normal(clean.shape))
    return bs.Observations(RECEIVERS, noisy, ERROR, relative=True)


def draw(result):
    from matplotlib.figure import Figure

    across, deep, high = result.mesh.shape
    x, _, z = result.mesh.points.T.reshape(3, high + 1, deep + 1, across + 1)[:, :, 0]
    figure = Figure(figsize=(6, 6), layout="compressed")
    models = {"True": ground(result.mesh.centres.T), "Recovered": result["resistivity"]}
    for axes, (title, values) in zip(panels := figure.subplots(1, 2, sharey=True), models.items(), strict=True):
        drawn = axes.pcolormesh(x, z, values.reshape(high, deep, across)[:, deep // 2], norm="log", clim=(1, 100))
        axes.plot(*np.array(TRANSMITTERS + RECEIVERS)[:, ::2].T, "k.", markersize=3)
        axes.set(title=title, xlabel="x (m)", xlim=(-22, 22), ylim=(-50, 50), aspect="equal")
    panels[0].set_ylabel("z (m)")
    figure.colorbar(drawn, ax=panels, label="Resistivity (Ω·m)")
    return figure


if __name__ == "__main__":
    result = bs.solve(bs.Problem(bs.Induction(mesh(), TRANSMITTERS, FREQUENCY), observations(), bs.H1()))
    print(result.message)
    draw(result).savefig("crosswell.png", dpi=150)
