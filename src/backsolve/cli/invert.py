"""backsolve invert"""

from pathlib import Path
from typing import Any

import click

from backsolve.cli import options
from backsolve.cli.resume import Resumable
from backsolve.cli.terminal import finish
from backsolve.errors import InputError
from backsolve.files import outputs

_OWN = "\0"  # stands for the value of a bare --ip, and is no file's name
_SURVEY_ONLY = ("vertical_weight", "depth", "cell", "colour_range", "ip", "ip_unit", "ip_error", "time_lapse", "after")


class _Invert(Resumable):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Leaves `ip` as None, True or a path. If the only file follows --ip, that is the survey."""
        rest, given = super().parse_args(ctx, args), ctx.params
        if ctx.resilient_parsing:
            return rest
        given["ip"] = True if given["ip"] == _OWN else None if given["ip"] is None else Path(given["ip"])
        if given["file"] is None:
            if not isinstance(given["ip"], Path):
                raise click.MissingParameter(ctx=ctx, param=self.params[0])
            given["file"], given["ip"] = given["ip"], True
        return rest

    def further_outputs(self, given: dict[str, Any]) -> list[str]:
        names = [outputs.stage_table(stage) for stage in ("ip", "logs") if given[stage]]
        dated = [outputs.CHANGE, outputs.SERIES, outputs.SERIES_FOLDER, outputs.stage_table("dates")]
        return names + dated * bool(given["time_lapse"] or given["after"])


@click.command(cls=_Invert)
@click.argument("file", type=options.PATH, required=False, metavar="FILE")
@options.more_files
@options.folder
@click.option(
    "--error",
    metavar="FRACTION",
    help="The error of each reading, such as 3%. [default: the file's, else 3%, raised and with outliers set aside"
    " if the data cannot be fitted to that; in a tank 2%]",
)
@options.weight
@click.option(
    "--regularizer",
    type=click.Choice(["h1", "tv", "huber", "l2", "learned"], case_sensitive=False),
    default="h1",
    help="h1 is smooth (default), tv blocky (default in a tank), huber between the two; l2 stays near uniform ground;"
    " learned is a Matern prior whose lengths and variance come from the data.",
)
@click.option(
    "--vertical-weight", default=1.0, help="Of vertical against horizontal change. 1 by default; less favours layers."
)
@click.option("--robust", is_flag=True, help="Use Huber's misfit, which outliers sway less.")
@click.option("--depth", type=float, metavar="METRES", help="How deep the image goes. [default: by the widest array]")
@click.option("--cell", type=float, metavar="METRES", help="The width of the imaged cells. [default: half the spacing]")
@click.option("--range", "colour_range", metavar="LOW,HIGH", help="The ends of the colour scale, in ohm metres.")
@options.survey
@click.option(
    "--ip",
    metavar="[FILE]",
    is_flag=False,
    flag_value=_OWN,
    help="Image the induced polarization too: the survey's own values, or those of this file.",
)
@options.ip_unit
@click.option(
    "--ip-error",
    type=float,
    metavar="SD",
    help="The error of each IP value, in its unit. [default: the file's, else estimated]",
)
@click.option("--time-lapse", is_flag=True, help="The files are dates, in order: image the change from the first.")
@click.option("--after", type=options.PATH, metavar="DIR", help="Add the files as later dates to the result in DIR.")
@click.option(
    "--change-error",
    metavar="FRACTION",
    help="The error of a reading's ratio between two dates, such as 1%. [default: estimated for each date]",
)
@click.option(
    "--water",
    metavar="LEVEL[,RHO]",
    help="Water covers the ground up to this height. Without its resistivity in ohm metres, that is found.",
)
@click.option(
    "--interfaces", type=options.PATH, metavar="TABLE", help="Where the resistivity may jump: x, y, z or depth, name."
)
@click.option(
    "--logs", type=options.PATH, metavar="TABLE", help="Borehole samples: x, y, z or depth, resistivity, error."
)
@click.option(
    "--regions",
    type=options.PATH,
    metavar="TABLE",
    help="Boxes, or regions of the mesh, each with a fixed resistivity or a lower or upper bound.",
)
@click.option("--closed", is_flag=True, help="The electrodes lie on the rim of a body, such as a trunk or a column.")
@click.option(
    "--height",
    type=float,
    metavar="METRES",
    help="Of a closed body. In a section it is the electrodes' length, or inf for points on a long body.",
)
@click.option("--mesh", type=options.PATH, metavar="FILE", help="Image on these triangles or tetrahedra.")
@click.option("--tank", type=options.PATH, metavar="NAME", help="FILE is from a tank: ktc2023, kit4, or a TOML file.")
@click.option("--reference", type=options.PATH, metavar="FILE", help="The tank with water alone.")
@click.option("--absolute", is_flag=True, help="Take only the contacts from the reference, and fit the voltages.")
@click.option("--pixels", type=int, metavar="N", help="Write the tank's image.npy and classes.npy, N by N.")
@options.uncertainty
@options.no_report
@options.overwrite
def invert(file: Path, more: tuple[Path, ...], output: Path, no_report: bool, overwrite: bool, **given: Any) -> None:
    """Image the resistivity under the survey in FILE, or the conductivity in a tank.

    Several files make one survey, in which electrodes in one place are one electrode. With --time-lapse or --after
    each file is a date.
    """
    from backsolve.workflows import folder

    if given["tank"] is not None or file.suffix.lower() == ".mat":
        from backsolve.cli.tank import image_tank

        options.refuse("a tank", *_SURVEY_ONLY, "change_error", *options.SETTING, *options.READING)
        if more:
            raise InputError("a tank takes one file; give that of the water alone with --reference")
        result = image_tank(click.get_current_context())
    else:
        from backsolve.cli.survey import image_survey

        options.refuse("a survey; it goes with --tank", "reference", "absolute", "pixels")
        if given["closed"] and given["topography"] is not None and given["mesh"] is None:
            raise InputError(
                "--closed does not go with --topography, for a closed body has no ground surface; "
                "give the true positions as --electrodes"
            )
        result = image_survey(click.get_current_context())
    names = [path.name for path in (file, *more)]
    if given["after"]:
        title = f"the dates up to {names[-1]}"
    elif given["time_lapse"]:
        title = f"{names[0]} to {names[-1]}"
    else:
        title = " + ".join(names + ([given["ip"].name] if isinstance(given["ip"], Path) else []))
    folder.save(result, output, report=not no_report, title=title, overwrite=overwrite)
    finish(result, output)
