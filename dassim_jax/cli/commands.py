"""The command's arguments."""

import contextlib
import json
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer
from typer import Argument, Option

from dassim_jax import fields
from dassim_jax.cli import terminal
from dassim_jax.errors import InputError
from dassim_jax.fields import synthetic
from dassim_jax.fields.outputs import check_outputs, write_together
from dassim_jax.fields.settings import LOSSES, METHODS
from dassim_jax.fields.statistics import KERNELS

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff")

app = typer.Typer(
    help="Merge a forecast with observations into the best estimate of the state, and its error.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _statistic(help: str, metavar: str) -> Any:
    return Option(help=help, metavar=metavar, rich_help_panel="Error statistics (what is left out is fitted)")


@app.command()
def analyze(
    background: Annotated[Path, Argument(help="The forecast: NetCDF or GRIB, on a surface or on levels.")],
    observations: Annotated[
        Path, Argument(help="CSV with columns for latitude, longitude, any pressure, and the values.")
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
        list[str] | None, _statistic("The forecast's error, in its units. Repeat it for each variable.", "[NAME=]S")
    ] = None,
    observation_std: Annotated[
        list[str] | None, _statistic("The observations' error, in the same way: z=10,u=3,v=3.", "[NAME=]S")
    ] = None,
    statistics: Annotated[
        Path | None,
        _statistic("Use what dassim calibrate wrote, or those of an earlier analysis or its JSON summary.", "FILE"),
    ] = None,
    scale: Annotated[str | None, _statistic("A factor on calibrated variances, or fit. The default is 1.", "F")] = None,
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
    method: Annotated[str, Option(metavar="M", help=f"The solver: {', '.join(METHODS)}.")] = "auto",
    feedback: Annotated[Path | None, Option(metavar="TABLE.csv", help="Write what became of each row.")] = None,
    plot: Annotated[Path | None, Option(metavar="PICTURE.png", help="Draw maps of the result.")] = None,
    cross_validate: Annotated[int | None, Option(metavar="FOLDS", help="Score at withheld stations.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print the summary as one JSON object.")] = False,
) -> None:
    """Analyze a forecast with station observations."""
    with terminal.reporting_problems():
        _run(
            background,
            observations,
            output,
            feedback,
            plot,
            as_json=as_json,
            variable=variable,
            kernel=kernel,
            length=length,
            vertical_length=vertical_length,
            geostrophic=geostrophic,
            scale=scale,
            background_std=background_std,
            observation_std=observation_std,
            statistics=statistics,
            terrain=terrain,
            height=height,
            quality_control=quality_control,
            thin=thin,
            loss=loss,
            method=method,
            cross_validate=cross_validate,
        )


@app.command()
def calibrate(
    samples: Annotated[
        list[Path], Argument(help="NetCDF or GRIB: an ensemble or pairs of forecasts, on a global grid.")
    ],
    output: Annotated[Path, Option("--output", "-o", metavar="STATISTICS.nc", help="For dassim analyze --statistics.")],
    variable: Annotated[
        list[str] | None, Option(metavar="NAME", help="A field to describe. Repeatable; the default is all that vary.")
    ] = None,
    pairs: Annotated[
        bool | None, Option("--pairs/--ensemble", help="What the samples are. The default goes by their times.")
    ] = None,
    scale: Annotated[float, Option(metavar="F", help="A factor on the variances.")] = 1.0,
    truncation: Annotated[
        int | None, Option(metavar="T", help="The largest total wavenumber. The default is the grid's, up to 255.")
    ] = None,
    std: Annotated[str, Option(metavar="HOW", help="How each level's std varies: constant, zonal or map.")] = "zonal",
    coupled: Annotated[
        bool | None, Option(help="Correlate all unbalanced variables, or none. The default is all if there is no wind.")
    ] = None,
    band: Annotated[float, Option(metavar="DEGREES", help="The width of the balance's latitude bands.")] = 10.0,
) -> None:
    """Estimate the forecast's error statistics from an ensemble, or from pairs of forecasts."""
    with terminal.reporting_problems(), contextlib.ExitStack() as files:
        check_outputs([output], samples)
        datasets = [files.enter_context(fields.open_samples(path)) for path in samples]
        options: dict[str, Any] = {"truncation": truncation, "std": std, "coupled": coupled, "band": band}
        found = fields.calibrate(
            datasets, variable=variable, pairs=pairs, scale=scale, progress=terminal.progress, **options
        )
        write_together({output: lambda path: found.to_netcdf(path, engine="netcdf4")})
        terminal.print_statistics(found, output)


@app.command()
def demo(
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="Where the files go.")] = Path("dassim-demo"),
) -> None:
    """Analyze a synthetic forecast, and compare the result with the known truth."""
    with terminal.reporting_problems():
        try:
            output.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"The folder {output} cannot be made: {error.strerror}. Choose another.") from error
        terminal.say("This forecast and these stations are synthetic: made up around a known truth.")
        with jax.enable_x64(True):
            twin = synthetic.make_twin()
        truth, forecast, stations = (
            output / f"synthetic-{name}" for name in ("truth.nc", "forecast.nc", "stations.csv")
        )
        check_outputs([truth, forecast, stations], [])
        write_together(
            {
                truth: twin.truth.to_netcdf,
                forecast: twin.forecast.to_netcdf,
                stations: lambda path: twin.stations.to_csv(path, index=False),
            }
        )
        outputs = output / "analysis.nc", output / "feedback.csv", output / "analysis.png"
        result = _run(forecast, stations, *outputs, as_json=False, **synthetic.STATISTICS)
        before, after = (
            np.sqrt(np.mean((dataset["temperature"] - twin.truth["temperature"]).values ** 2))
            for dataset in (twin.forecast, result.dataset)
        )
        terminal.say(f"RMS error against the truth: {before:.2f} K before, {after:.2f} K after.")
        flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in synthetic.STATISTICS.items())
        command = shlex.join(["dassim", "analyze", str(forecast), str(stations), "-o", str(outputs[0])])
        terminal.say(f"To run it yourself:\n  {command} {flags}")


def _run(
    background: Path,
    observations: Path,
    output: Path,
    feedback: Path | None,
    plot: Path | None,
    *,
    as_json: bool,
    statistics: Path | None = None,
    terrain: Path | None = None,
    **options: Any,
) -> fields.Result:
    check_outputs(
        [path for path in (output, feedback, plot) if path],
        [path for path in (background, observations, terrain, statistics) if path],
    )
    if plot and plot.suffix.lower() not in _PICTURES:
        raise InputError(f"{plot} does not end like a picture. Use {', '.join(_PICTURES)}.")
    terminal.progress("Reading")
    dataset, table = fields.read_background(background), fields.read_observations(observations)
    options["statistics"] = statistics and fields.read_statistics(statistics)
    options["terrain"] = terrain and fields.read_terrain(terrain)
    result = fields.analyze(dataset, table, progress=terminal.progress, **options)

    terminal.progress("Writing")
    writers: dict[Path, Callable[[Path], object]] = {
        output: lambda path: result.dataset.to_netcdf(path, engine="netcdf4")
    }
    if feedback:
        writers[feedback] = lambda path: result.feedback.to_csv(path, index=False, float_format="%.10g")
    if plot:
        writers[plot] = lambda path: fields.plot(result).savefig(path)
    write_together(writers)

    summary = fields.summarize(result)
    if as_json:
        print(json.dumps(summary))
    else:
        terminal.print_summary(summary, writers)
    return result
