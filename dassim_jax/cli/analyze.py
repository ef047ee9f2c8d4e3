"""dassim analyze."""

import contextlib
import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from dassim_jax import fields
from dassim_jax._files import write_together
from dassim_jax.cli import terminal
from dassim_jax.cli.devices import Device, Precision, running_on
from dassim_jax.errors import InputError
from dassim_jax.fields.outputs.files import check_outputs, write_analysis, write_feedback
from dassim_jax.fields.reading.gridded import read_std_map, read_terrain
from dassim_jax.fields.recognition.cells import is_number
from dassim_jax.fields.recognition.vocabulary import ROLES
from dassim_jax.fields.settings.approximations import APPROXIMATE
from dassim_jax.fields.settings.kernels import KERNELS
from dassim_jax.fields.settings.request import METHODS, by_variable
from dassim_jax.fields.settings.variable import LOSSES

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff")
_TABLE = "The observations (where guessing fails)"


def _statistic(help: str, metavar: str) -> Any:
    return Option(help=help, metavar=metavar, rich_help_panel="Error statistics (what is left out is fitted)")


def _background(help: str, metavar: str) -> Any:
    return Option(help=help, metavar=metavar, rich_help_panel="The background")


def _table(help: str, metavar: str) -> Any:
    return Option(help=help, metavar=metavar, rich_help_panel=_TABLE)


def analyze(
    inputs: Annotated[
        list[Path],
        Argument(
            metavar="BACKGROUND OBSERVATIONS...",
            help="The forecast as NetCDF, Zarr, GRIB or GeoTIFF, then one or more tables: text, Excel, Parquet, NetCDF "
            "or BUFR.",
        ),
    ],
    output: Annotated[Path, Option("--output", "-o", metavar="OUT.nc", help="The analysis, increment and error.")],
    variable: Annotated[
        list[str] | None,
        Option(metavar="NAME[=COLUMN]", help="A field to analyze. Repeatable; optional where only one fits."),
    ] = None,
    kernel: Annotated[str | None, _statistic(f"The background error's correlation: {', '.join(KERNELS)}.", "K")] = None,
    length: Annotated[
        list[str] | None, _statistic("The kernel's length with its unit, such as 150km.", "[NAME=]DISTANCE")
    ] = None,
    vertical_length: Annotated[
        list[str] | None, _statistic("Its length in ln p, such as 0.3. With 0, each level stands alone.", "[NAME=]L")
    ] = None,
    background_std: Annotated[
        list[str] | None,
        _statistic("The forecast's error in its units, or a file with a map of it. Repeatable.", "[NAME=]S"),
    ] = None,
    observation_std: Annotated[
        list[str] | None, _statistic("The observations' error, in the same way: z=10,u=3,v=3.", "[NAME=]S")
    ] = None,
    statistics: Annotated[
        Path | None,
        _statistic("What dassim calibrate wrote, a saved covariance, or an earlier analysis or its JSON.", "FILE"),
    ] = None,
    scale: Annotated[
        str | None, _statistic("A factor on a calibrated or saved B, or fit. The default is 1.", "F")
    ] = None,
    geostrophic: Annotated[
        float | None,
        Option(metavar="COUPLING", help="Analyze height and wind together, coupled by 0 to 1, such as 0.9."),
    ] = None,
    terrain: Annotated[Path | None, Option(metavar="FILE", help="NetCDF with the ground's height.")] = None,
    height: Annotated[str | None, Option(metavar="COLUMN", help="The rows' heights in metres, or none.")] = None,
    quality_control: Annotated[
        bool | None, Option(help="Set duplicates and gross errors aside. The default is to, if anything is fitted.")
    ] = None,
    thin: Annotated[str | None, Option(metavar="DISTANCE", help="Keep no two observations closer than this.")] = None,
    loss: Annotated[str, Option(metavar="L", help=f"What a misfit costs: {', '.join(LOSSES)}.")] = "gaussian",
    method: Annotated[str, Option(metavar="M", help=f"One of {', '.join(METHODS | APPROXIMATE)}.")] = "auto",
    radius: Annotated[
        list[str] | None,
        Option(metavar="DISTANCE", help="That of local-oi, or of each of cressman's passes, as in 400km,200km."),
    ] = None,
    neighbors: Annotated[
        int | None, Option(metavar="N", help="The most that local-oi uses. The default is 20.")
    ] = None,
    passes: Annotated[int | None, Option(metavar="N", help="Those of barnes. The default is 2.")] = None,
    feedback: Annotated[Path | None, Option(metavar="TABLE.csv", help="Write what became of each row.")] = None,
    plot: Annotated[Path | None, Option(metavar="PICTURE.png", help="Draw maps, innovations and convergence.")] = None,
    cross_validate: Annotated[int | None, Option(metavar="FOLDS", help="Score at withheld stations.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print the summary as one JSON object.")] = False,
    region: Annotated[str | None, _background("With no BACKGROUND: the map's edges, in degrees.", "S,N,W,E")] = None,
    resolution: Annotated[str | None, _background("That map's step: degrees, or such as 25km.", "STEP")] = None,
    time: Annotated[str | None, _background("The time to analyze, such as 2018-11-20T12:00 in UTC.", "TIME")] = None,
    window: Annotated[str | None, _background("How far from it a row may be, such as 90min.", "DURATION")] = None,
    select: Annotated[
        list[str] | None, _background("One member, level or time, by its value or as #INDEX.", "DIMENSION=VALUE")
    ] = None,
    coordinates: Annotated[str | None, _background("The variables that hold its positions.", "LAT,LON")] = None,
    grid_file: Annotated[Path | None, _background("A file with its positions, if it has none.", "FILE")] = None,
    background_units: Annotated[list[str] | None, _background("A field's unit.", "NAME=UNIT")] = None,
    winds: Annotated[str | None, _background("What its winds follow on a projected grid.", "grid|earth")] = None,
    column: Annotated[list[str] | None, _table(f"The column for one of: {', '.join(ROLES)}.", "ROLE=NAME")] = None,
    units: Annotated[
        list[str] | None, _table("The unit of a field's observations, or of a column.", "NAME=UNIT")
    ] = None,
    missing: Annotated[list[float] | None, _table("A further code for a missing value.", "NUMBER")] = None,
    decimal: Annotated[str | None, _table("The decimal mark: a point or a comma.", "MARK")] = None,
    day_first: Annotated[
        bool | None, Option("--day-first/--month-first", help="How to read 03/04/2020.", rich_help_panel=_TABLE)
    ] = None,
    time_zone: Annotated[str | None, _table("That of times which state none. The default is UTC.", "ZONE")] = None,
    encoding: Annotated[str | None, _table("That of text, such as cp1251.", "NAME")] = None,
    sheet: Annotated[str | None, _table("A workbook's sheet.", "NAME")] = None,
    stations: Annotated[Path | None, _table("A list with each station's position.", "FILE")] = None,
    device: Device = None,
    precision: Precision = "float64",
) -> None:
    """Analyze a forecast with observations, or map the observations alone."""
    options = dict(locals())
    with running_on(options.pop("device")):
        for key in ("column", "select", "units", "background_units"):
            options[key] = _pairs("--" + key.replace("_", "-"), options[key])
        options["missing"] = missing or ()
        run(**options)


def _pairs(flag: str, texts: list[str] | None) -> dict[str, str]:
    if bad := [text for text in texts or [] if not all(text.partition("="))]:
        raise InputError(f"{flag} {bad[0]} names only one side. Give NAME=VALUE; see dassim analyze --help.")
    return {key.strip(): value.strip() for key, _, value in (text.partition("=") for text in texts or [])}


def _names_a_file(text: object) -> bool:
    """Whether a flag's value is meant as a path, and not as a number, however that may be misspelled."""
    if not isinstance(text, str) or is_number(text):
        return False
    extension = Path(text).suffix.removeprefix(".")
    is_extension_a_word = extension[:1].isalpha()  # That of "1.5K" is not.
    return is_extension_a_word or os.path.exists(text)


def run(
    inputs: Sequence[Path],
    output: Path,
    feedback: Path | None,
    plot: Path | None,
    *,
    as_json: bool,
    statistics: Path | None = None,
    terrain: Path | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    grid_file: Path | None = None,
    stations: Path | None = None,
    **options: Any,
) -> fields.Result:
    """Read, analyze, write and report. The options are those of `fields.analyze`."""
    stds = by_variable(options.get("background_std"))
    std_maps = {name: Path(text) for name, text in stds.items() if _names_a_file(text)}
    read = [*inputs, terrain, statistics, grid_file, stations, *std_maps.values()]
    check_outputs(filter(None, (output, feedback, plot)), filter(None, read))
    if plot and plot.suffix.lower() not in _PICTURES:
        raise InputError(f"{plot} does not end like a picture. Use {', '.join(_PICTURES)}.")
    if output.suffix.lower() in (".zarr", ".grib", ".grib2", ".grb", ".csv", *_PICTURES):
        raise InputError(f"The analysis is written as NetCDF. Give -o a name such as {output.with_suffix('.nc').name}.")
    background, *tables = [None, *inputs] if options.get("region") or options.get("resolution") else inputs
    if not tables:
        raise InputError("Give a background and then the observations, or --region and --resolution to do without one.")
    terminal.progress("Reading")
    with contextlib.ExitStack() as files:
        dataset = background and files.enter_context(fields.read_background(background, lazy=True, grid_file=grid_file))
        observations = [
            fields.read_observations(path, encoding=encoding, sheet=sheet, stations=stations)
            for path in filter(None, tables)
        ]
        options["statistics"] = None if statistics is None else fields.read_statistics(statistics)
        options["terrain"] = terrain and read_terrain(terrain)
        options["background_std"] = stds | {name: read_std_map(path) for name, path in std_maps.items()}
        result = fields.analyze(dataset, observations, progress=terminal.progress, **options)

    terminal.progress("Writing")
    writers: dict[Path, Callable[[Path], object]] = {output: lambda path: write_analysis(result.dataset, path)}
    if feedback:
        writers[feedback] = lambda path: write_feedback(result.feedback, path)
    if plot:
        writers[plot] = lambda path: fields.plot(result).savefig(path)
    write_together(writers)

    summary = fields.summarize(result)
    terminal.end_progress()
    if as_json:
        print(json.dumps(summary))
    else:
        terminal.print_summary(summary, writers)
    return result
