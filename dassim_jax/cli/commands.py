"""The command's arguments."""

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
    background: Annotated[Path, Argument(help="The forecast: NetCDF on a latitude-longitude grid.")],
    observations: Annotated[Path, Argument(help="CSV with columns for latitude, longitude and the values.")],
    output: Annotated[Path, Option("--output", "-o", metavar="OUT.nc", help="The analysis, increment and error.")],
    variable: Annotated[
        list[str] | None,
        Option(metavar="NAME[=COLUMN]", help="A field to analyze. Repeatable; optional where only one fits."),
    ] = None,
    kernel: Annotated[str | None, _statistic(f"The background error's correlation: {', '.join(KERNELS)}.", "K")] = None,
    length: Annotated[str | None, _statistic("The kernel's length with its unit, such as 150km.", "DISTANCE")] = None,
    background_std: Annotated[float | None, _statistic("The forecast's error, in its units.", "S")] = None,
    observation_std: Annotated[float | None, _statistic("The observations' error, in those units.", "S")] = None,
    statistics: Annotated[
        Path | None, _statistic("Reuse those of an earlier analysis or its JSON summary.", "FILE")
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
