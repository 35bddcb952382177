"""Makes hillside.dat: weathered ground over bedrock on a slope, with a clay lens and a boulder."""

from pathlib import Path

import numpy as np

import backsolve as bs

x = 2.0 * np.arange(48)
z = np.round(210.0 + 4.0 * np.tanh((x - 45.0) / 22.0), 2)
dipoles = [(a, 0, (n + 1) * a, (n + 2) * a) for a in (1, 2, 4) for n in range(1, 7)]
readings = [np.add(first, dipole) for dipole in dipoles for first in range(48 - dipole[3])]

survey = bs.simulate(
    bs.Survey(np.column_stack([x, z]), np.array(readings)),
    150.0,
    layers=[(11.0, 900.0)],
    blocks=[(20.0, 36.0, 2.5, 6.0, 20.0), (60.0, 68.0, 1.5, 5.0, 1500.0)],
    noise=0.03,
)
bs.write_survey(survey, Path(__file__).with_suffix(".dat"), overwrite=True)
