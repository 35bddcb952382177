"""backsolve simulate"""

from pathlib import Path

import click

from backsolve.cli import options
from backsolve.cli.terminal import say
from backsolve.errors import InputError


@click.command()
@click.argument("file", type=options.PATH, required=False)
@click.option("--output", "-o", type=options.PATH, required=True, metavar="OUT", help="The survey to write.")
@click.option(
    "--array", metavar="NAME", help="wenner (default), schlumberger, dipole-dipole, pole-dipole or pole-pole."
)
@click.option("--count", type=int, help="The number of electrodes. [default: 48]")
@click.option("--spacing", type=float, help="Metres between them. [default: 2]")
@click.option("--resistivity", default=100.0, show_default=True, help="Of the ground, in ohm metres.")
@click.option("--chargeability", type=float, metavar="M", help="Of the ground, in mV/V. [default: no IP values]")
@click.option("--layer", multiple=True, metavar="DEPTH,RHO[,M]", help="Another resistivity from this depth down.")
@click.option(
    "--block", multiple=True, metavar="LEFT,RIGHT,TOP,BOTTOM,RHO[,M]", help="A body; top and bottom are depths."
)
@click.option("--water", metavar="LEVEL,RHO", help="Water of this resistivity covers the ground up to this height.")
@click.option("--noise", metavar="FRACTION", help="Random error to add, such as 3%.")
@click.option("--seed", default=0, help="Of the noise.")
@options.buried
@options.overwrite
def simulate(
    file: Path | None,
    output: Path,
    array: str | None,
    count: int | None,
    spacing: float | None,
    resistivity: float,
    chargeability: float | None,
    layer: tuple[str, ...],
    block: tuple[str, ...],
    water: str | None,
    noise: str | None,
    seed: int,
    buried: str | None,
    overwrite: bool,
) -> None:
    """Compute the readings over a known ground.

    The electrodes and readings are those of the survey in FILE, or else a level line that --array, --count and
    --spacing describe. --layer and --block may be repeated. Under a 3D survey, a block may have FRONT,BACK
    after its RIGHT. With any chargeability M, in mV/V, the readings get IP values too.
    """
    from backsolve.files.atomic import refuse_existing
    from backsolve.files.survey_output import write_survey
    from backsolve.files.surveys import read_survey
    from backsolve.physics.resistivity.survey.arrays import plan
    from backsolve.workflows import simulation

    if file is None:
        survey = plan(array or "wenner", 48 if count is None else count, 2.0 if spacing is None else spacing)
    elif (array, count, spacing) != (None, None, None):
        raise InputError("--array, --count and --spacing lay out a new line, so they cannot go with FILE")
    else:
        survey = read_survey(file)
    refuse_existing(output, overwrite)
    simulated = simulation.simulate(
        options.with_buried(survey, buried),
        resistivity,
        layers=[options.numbers("--layer", text, 2, 3) for text in layer],
        blocks=[options.numbers("--block", text, *((7, 8) if text.count(",") > 5 else (5, 6))) for text in block],
        noise=options.fraction("--noise", noise, zero=True) or 0.0,
        seed=seed,
        chargeability=chargeability,
        water=None if water is None else options.numbers("--water", water, 2),
    )
    write_survey(simulated, output, overwrite=overwrite)
    for note in simulated.notes:
        say(note)
    say(f"Wrote {len(simulated.readings)} readings to {output}")
