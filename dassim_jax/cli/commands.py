"""The command, with dassim calibrate and dassim demo."""

import contextlib
import importlib.metadata
import shlex
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer
from typer import Argument, Option

from dassim_jax import fields
from dassim_jax._files import write_together
from dassim_jax.cli import terminal
from dassim_jax.cli.analyze import analyze, run
from dassim_jax.cli.devices import Device, Precision, running_on
from dassim_jax.errors import InputError
from dassim_jax.fields.inputs import synthetic
from dassim_jax.fields.outputs.files import check_outputs
from dassim_jax.fields.settings.request import in_precision

app = typer.Typer(
    help="Merge a forecast with observations into the best estimate of the state, and its error.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"dassim-jax {importlib.metadata.version('dassim-jax')}, with JAX {jax.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")] = False,
) -> None:
    pass


app.command()(analyze)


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
    std_pattern: Annotated[
        str, Option(metavar="HOW", help="How each level's std varies: constant, zonal or map.")
    ] = "zonal",
    coupled: Annotated[
        bool | None, Option(help="Correlate all unbalanced variables, or none. The default is all if there is no wind.")
    ] = None,
    band: Annotated[float, Option(metavar="DEGREES", help="The width of the balance's latitude bands.")] = 10.0,
    device: Device = None,
    precision: Precision = "float64",
) -> None:
    """Estimate the forecast's error statistics from an ensemble, or from pairs of forecasts."""
    with running_on(device), contextlib.ExitStack() as files:
        check_outputs([output], samples)
        datasets = [files.enter_context(fields.read_background(path, lazy=True)) for path in samples]
        options: dict[str, Any] = {
            "truncation": truncation,
            "std_pattern": std_pattern,
            "coupled": coupled,
            "band": band,
        }
        found = fields.calibrate(
            datasets,
            variable=variable,
            pairs=pairs,
            scale=scale,
            precision=precision,
            progress=terminal.progress,
            **options,
        )
        write_together({output: lambda path: found.to_netcdf(path, engine="netcdf4")})
        terminal.end_progress()
        terminal.print_statistics(found, output)


@app.command()
def demo(
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="Where the files go.")] = Path("dassim-demo"),
    device: Device = None,
    precision: Precision = "float64",
) -> None:
    """Analyze a synthetic forecast, and compare the result with the known truth."""
    with running_on(device), in_precision(precision):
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
        result = run([forecast, stations], *outputs, as_json=False, precision=precision, **synthetic.STATISTICS)
        before, after = (
            np.sqrt(np.mean((dataset["temperature"] - twin.truth["temperature"]).values ** 2))
            for dataset in (twin.forecast, result.dataset)
        )
        terminal.say(f"RMS error against the truth: {before:.2f} K before, {after:.2f} K after.")
        flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in synthetic.STATISTICS.items())
        command = shlex.join(["dassim", "analyze", str(forecast), str(stations), "-o", str(outputs[0])])
        terminal.say(f"To run it yourself:\n  {command} {flags}")
