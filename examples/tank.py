"""Simulate a tank with a resistive bar and a conductive disc, and write its files to the current folder. Then:

backsolve invert data.mat --reference empty.mat --tank tank.toml --pixels 256 -o tank
"""

from pathlib import Path

import numpy as np
from scipy.io import savemat

import backsolve as bs

Path("tank.toml").write_text("radius = 0.14\nelectrodes = 16\nwidth = 0.025\ndepth = 0.07\nsolids = true\n")
channels = np.eye(16) - np.roll(np.eye(16), 1, axis=0)  # each electrode against the next
currents = 1e-3 * channels  # 1 mA between the same pairs


def conductivity(x):
    bar = (np.abs(x[0] + 0.05) < 0.02) & (np.abs(x[1] - 0.01) < 0.05)
    disc = np.hypot(x[0] - 0.06, x[1] + 0.04) < 0.025
    return np.select([bar, disc], [3e-5, 3.0], 0.03)


for seed, (name, truth) in enumerate({"data": conductivity, "empty": 0.03}.items()):
    frame = bs.simulate_tank("tank.toml", currents, channels, truth, contact=0.05, noise=2e-4, seed=seed)
    savemat(f"{name}.mat", {"Inj": frame.currents, "Mpat": frame.channels, "Uel": frame.voltages.T})
