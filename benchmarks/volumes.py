"""Real 3D surveys on default meshes: python -m benchmarks.volumes [hatfield | century | supersting]..."""

import sys
from dataclasses import replace

import numpy as np

import backsolve as bs
from backsolve.physics.resistivity.halfspace import geometric_factors
from benchmarks.common import field_data, print_table


def blame(survey, result):
    """Where the misfit of a stalled inversion lies: at the two worst electrodes, and in the smallest resistances."""
    readings = np.column_stack([result.labels[name] for name in "abmn"]).astype(int) - 1
    squares = result.residual**2
    worst = np.argsort([np.median(squares[(readings == e).any(axis=1)]) for e in range(len(survey.electrodes))])[-2:]
    fitted, measured = (np.isin(each, worst).any(axis=1) for each in (readings, survey.readings))
    negative = geometric_factors(survey) * survey.resistance < 0
    print(
        f"\nThe electrodes at {survey.electrodes[worst].tolist()} are in {fitted.mean():.1%} of the readings, and give"
        f" {squares[fitted].sum() / squares.sum():.0%} of the misfit. In the file, ρa is negative in"
        f" {negative[measured].mean():.0%} of their readings and in {negative[~measured].mean():.1%} of the others."
    )
    small = np.abs(result.observed) < 0.02
    for name, chosen in (("below", small & ~fitted), ("above", ~small & ~fitted)):
        print(f"The other {chosen.sum()} readings {name} 0.02 Ω: chi2 {squares[chosen].mean():.3g}.")


def main(names):
    folder = field_data() / "ert"
    hatfield = folder / "protocol" / "hatfield"
    surveys = {
        "hatfield": replace(
            bs.read_survey(hatfield / "comm03030602.dat", electrodes=hatfield / "elec.csv"), error=0.02
        ),
        "century": bs.read_survey(folder / "ubc" / "century" / "dc3d.dat"),
        "supersting": bs.read_survey(folder / "stg" / "sting_3D_noIP.stg"),
    }
    results = {}

    def rows():
        for name in names or surveys:
            results[name] = found = bs.invert(surveys[name])
            yield [
                name,
                len(found.observed),
                len(found.parameter),
                found.status,
                found.chi2,
                found.iterations,
                found.seconds,
            ]

    print_table("3D surveys", ["survey", "readings", "cells", "status", "chi2", "steps", "seconds"], rows())
    for name, result in results.items():
        if not result.success:
            blame(surveys[name], result)


if __name__ == "__main__":
    main(sys.argv[1:])
