"""Resistivity examples with more than one plain image: IP, later dates, water, a borehole, and a closed body."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from backsolve.files.exports import write_table
from backsolve.files.survey_output import write_survey
from backsolve.physics.resistivity.survey.arrays import plan
from backsolve.physics.resistivity.survey.data import Survey
from backsolve.workflows.simulation import simulate


def sulphides(folder: Path) -> None:
    """Two conductors under a cover. Only the right one is chargeable."""
    survey = simulate(
        plan("dipole-dipole", 40, 10.0),
        60.0,
        layers=[(10.0, 400.0)],
        blocks=[(80.0, 140.0, 15.0, 40.0, 60.0), (240.0, 300.0, 15.0, 40.0, 60.0, 80.0)],
        chargeability=4.0,
        noise=0.03,
    )
    write_survey(survey, folder / "sulphides.dat", overwrite=True)


def plume(folder: Path) -> None:
    """Salt water sinks and spreads beside a boulder. The readings have 3 % of lasting error and 0.5 % of fresh."""
    line, boulder = plan("dipole-dipole", 32, 1.0), (21.0, 25.0, 0.5, 2.5, 600.0)
    lasting = np.exp(0.03 * np.random.default_rng(0).standard_normal(len(line.readings)))
    wet = [[], [(8.0, 11.0, 0.3, 1.3, 70.0)], [(8.0, 14.0, 0.8, 2.3, 60.0)], [(11.0, 18.0, 1.5, 3.5, 60.0)]]
    for number, blocks in enumerate(wet, 1):
        survey = simulate(line, 100.0, blocks=[boulder, *blocks], noise=0.005, seed=number)
        assert survey.resistance is not None
        survey = replace(line, resistance=survey.resistance * lasting, error=np.full(len(lasting), 0.03))
        write_survey(survey, folder / f"day{number}.dat", overwrite=True)


def lake(folder: Path) -> None:
    """A line from bank to bank, on a bed of gravel with a pocket of mud, under water of 25 Ω·m."""
    line = plan("dipole-dipole", 40, 2.0)
    x = line.electrodes[:, 0]
    z = np.round(0.8 - 4.8 * np.sin(np.pi * np.clip((x - 6.0) / 66.0, 0.0, 1.0)) ** 2, 2)
    bed = replace(line, electrodes=np.column_stack([x, z]))
    survey = simulate(bed, 150.0, blocks=[(42.0, 54.0, 0.5, 4.0, 15.0)], water=(0.0, 25.0), noise=0.02)
    write_survey(survey, folder / "lake.dat", overwrite=True)


def borehole(folder: Path) -> None:
    """Sand with a clay lens, over bedrock whose top is known. One borehole is logged."""
    survey = simulate(
        plan("schlumberger", 40, 2.0), 80.0, layers=[(7.0, 600.0)], blocks=[(18.0, 34.0, 2.0, 5.0, 20.0)], noise=0.03
    )
    write_survey(survey, folder / "line.dat", overwrite=True)
    write_table(folder / "bedrock.csv", {"depth": np.array([7.0])})
    depth = np.arange(0.25, 13.0, 0.5)
    logged = np.select([depth > 7.0, (depth > 2.0) & (depth < 5.0)], [600.0, 20.0], 80.0)
    logged *= np.exp(0.05 * np.random.default_rng(0).standard_normal(len(depth)))
    columns = {"x": np.full(len(depth), 26.3), "depth": depth, "resistivity": np.round(logged, 1)}
    write_table(folder / "log.csv", columns | {"error": np.full(len(depth), 0.1)})


def trunk(folder: Path) -> None:
    """24 nails round a trunk, with a hollow and a patch of wet decay."""
    from backsolve.physics.resistivity.bodies.model import BodyModel
    from backsolve.physics.resistivity.bodies.rim import mesh_body

    angles = 2.0 * np.pi * np.arange(24) / 24
    radii = 0.3 + 0.02 * np.cos(2.0 * angles) + 0.012 * np.sin(3.0 * angles)
    nails = np.round(radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]), 4)
    readings = [(a + 1, a, a + gap, a + gap + 1) for gap in range(2, 13) for a in range(24 if gap < 12 else 12)]
    survey = Survey(nails, np.array(readings) % 24)
    mesh = mesh_body(survey, np.inf, 0.008)[0]
    x, y = mesh.centres.T
    wood = np.select([np.hypot(x + 0.1, y - 0.05) < 0.1, np.hypot(x - 0.15, y + 0.1) < 0.07], [2e4, 50.0], 300.0)
    exact = BodyModel(survey, mesh, True, np.inf).respond(wood).predicted
    measured = exact * np.exp(0.02 * np.random.default_rng(0).standard_normal(len(exact)))
    survey = replace(survey, resistance=measured, error=np.full(len(exact), 0.02))
    write_survey(survey, folder / "trunk.dat", overwrite=True)
