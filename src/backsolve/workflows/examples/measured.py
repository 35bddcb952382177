"""Examples whose input is an instrument's file: a resistivity survey, and a tank."""

from pathlib import Path
from typing import Any

import numpy as np

from backsolve.arrays import Array, Spatial
from backsolve.files.atomic import replacing, write_text
from backsolve.files.survey_output import write_survey
from backsolve.physics.impedance.tank import Tank
from backsolve.physics.resistivity.survey.data import Survey
from backsolve.workflows.simulation import simulate
from backsolve.workflows.tanks import simulate_tank

_TANK = {"radius": 0.14, "electrodes": 16, "width": 0.025, "depth": 0.07}


def hillside(folder: Path) -> None:
    """Weathered ground over bedrock on a slope, with a clay lens and a boulder."""
    x = 2.0 * np.arange(48)
    z = np.round(210.0 + 4.0 * np.tanh((x - 45.0) / 22.0), 2)
    dipoles = [(a, 0, (n + 1) * a, (n + 2) * a) for a in (1, 2, 4) for n in range(1, 7)]
    readings = [np.add(first, dipole) for dipole in dipoles for first in range(48 - dipole[3])]
    survey = simulate(
        Survey(np.column_stack([x, z]), np.array(readings)),
        150.0,
        layers=[(11.0, 900.0)],
        blocks=[(20.0, 36.0, 2.5, 6.0, 20.0), (60.0, 68.0, 1.5, 5.0, 1500.0)],
        noise=0.03,
    )
    write_survey(survey, folder / "hillside.dat", overwrite=True)


def conductivity(x: Array) -> Any:
    """The truth of the tank example, in S/m: a resistive bar and a conductive disc in water."""
    bar = (np.abs(x[0] + 0.05) < 0.02) & (np.abs(x[1] - 0.01) < 0.05)
    disc = np.hypot(x[0] - 0.06, x[1] + 0.04) < 0.025
    return np.select([bar, disc], [3e-5, 3.0], 0.03)


def tank(folder: Path) -> None:
    """Write a tank's description, and its voltages with and without the targets."""
    from scipy.io import savemat

    write_text(folder / "tank.toml", "".join(f"{key} = {value}\n" for key, value in _TANK.items()) + "solids = true\n")
    vessel = Tank(**_TANK)  # type: ignore[arg-type]
    channels = np.eye(16) - np.roll(np.eye(16), 1, axis=0)  # each electrode against the next
    truths: dict[str, Spatial] = {"data": conductivity, "empty": 0.03}
    for seed, (name, truth) in enumerate(truths.items()):
        frame = simulate_tank(vessel, 1e-3 * channels, channels, truth, contact=0.05, noise=2e-4, seed=seed)
        with replacing(folder / f"{name}.mat") as draft:
            savemat(draft, {"Inj": frame.currents, "Mpat": frame.channels, "Uel": frame.voltages.T})
