"""What the command prints. Results go to standard output, and everything else to standard error."""

import contextlib
import contextvars
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import typer
import xarray as xr
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dassim_jax.cli.progress import Stages
from dassim_jax.errors import AnalysisError, InputError
from dassim_jax.fields.formats import recorded_computing
from dassim_jax.fields.models.calibrated.archive import variables_of
from dassim_jax.fields.models.wording import with_units
from dassim_jax.fields.planning import MODELS


def _console(*, stderr: bool = False) -> Console:
    """Text from a user's files is printed as it is, never read as markup."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)


def _inert(text: object) -> str:
    """With its control characters spelled out, since a terminal would obey them."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], str(text))


def say(text: str) -> None:
    _console().print(_inert(text))


_stages: contextvars.ContextVar[Stages | None] = contextvars.ContextVar("stages", default=None)


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    """Around the work of a command, which names its stages with `progress`."""
    stages = Stages(_console(stderr=True))
    token = _stages.set(stages)
    try:
        with stages.showing():
            yield
    finally:
        _stages.reset(token)


def progress(text: str) -> None:
    """Begin a stage."""
    stages = _stages.get() or Stages(_console(stderr=True))
    stages.begin(_inert(text))


def end_progress() -> None:
    """End the last stage, before the results are printed."""
    if (stages := _stages.get()) is not None:
        stages.end()


def _complain(label: str, style: str, message: object) -> None:
    stages = _stages.get()
    with contextlib.nullcontext() if stages is None else stages.paused():
        _console(stderr=True).print(Text.assemble((f"{label}: ", style), _inert(message)))


@contextlib.contextmanager
def reporting_problems() -> Iterator[None]:
    """Print warnings and expected errors as plain messages. Bad input exits with 2, a failed analysis with 1."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: _complain("Warning", "bold yellow", message)
        try:
            yield
        except MemoryError:
            _complain("Error", "bold red", "The memory ran out. Cut the background to a region, or thin the rows.")
            raise typer.Exit(1) from None
        except (InputError, AnalysisError) as error:
            _complain("Error", "bold red", error)
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None


def print_summary(summary: dict[str, Any], written: Iterable[Path]) -> None:
    for name, figures in summary["variables"].items():
        units, table = _inert(figures["units"]), Table.grid(padding=(0, 2))
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in figures["not_used"].items())
        table.add_row(
            "Observations",
            f"{figures['used']:,} of {figures['rows']:,} used" + (f"; {reasons}" if reasons else ""),
        )
        if "period" in figures:
            table.add_row("Period", _inert(figures["period"]["description"]))
        for label, key in {"Background fit": "background", "Analysis fit": "analysis"}.items():
            table.add_row(label, _fit(figures[key], units))
        if withheld := figures.get("cross_validation"):
            text = _fit(withheld, units)
            if "within_95_percent" in withheld:
                text += f"; {withheld['within_95_percent']:.1%} in their 95% interval"
            if withheld["rms_of_used"] != withheld["rms"]:
                text += f"\nRMS {with_units(withheld['rms_of_used'], units)} without the rejected rows"
            table.add_row(f"Cross-validation, {withheld['folds']} folds", text)
        errors = MODELS[figures["model"]].describe(figures, units)
        if figures.get("background_std") == "map":
            errors.background.append("with a map as its std, of which that is the RMS")
        table.add_row("Background error", _inert("\n".join(errors.background)))
        table.add_row("Observation error", "\n".join(errors.observations))
        iterations = f"{figures['iterations']} iteration{'' if figures['iterations'] == 1 else 's'}"
        table.add_row("Solver", f"{figures['method']}, {iterations}, {figures['status']}")
        table.add_row("Verdict", figures["verdict"])
        _console().print(_inert(name), style="bold")
        _console().print(table, soft_wrap=False)
    if "unobserved" in summary:
        say(f"Analyzed from those too: {', '.join(summary['unobserved'])}")
    _print_computing(summary)
    say(f"Wrote {', '.join(map(str, written))}")


def print_statistics(statistics: xr.Dataset, written: Path) -> None:
    about, table = statistics.attrs, Table.grid(padding=(0, 2))
    table.add_row("Independent samples", f"{about['dassim_samples']:,}, from {about['dassim_source']}")
    table.add_row("Truncation", f"T{statistics.sizes['wavenumber'] - 1}")
    names = {key: variable["name"] for key, variable in variables_of(statistics).items()}
    for key in [str(name).removesuffix("_std") for name in statistics.data_vars if str(name).endswith("_std")]:
        std = statistics[f"{key}_std"]
        units = "" if std.attrs["units"] == "1" else _inert(std.attrs["units"])
        extent = f"{float(std.min()):.3g} to {with_units(float(std.max()), units, '.3g')}"
        label = f"Error of {_inert(names.get(key, key))}"
        table.add_row(label, extent + ", beside its balanced part" * (f"{key}_balance" in statistics))
    _console().print(table, soft_wrap=False)
    _print_computing(recorded_computing(statistics))
    say(f"Wrote {written}")


def _print_computing(record: dict[str, Any]) -> None:
    say(f"Computed on {record['device']}, in {record['precision']}")


def _fit(fit: dict[str, float], units: str) -> str:
    return f"RMS {with_units(fit['rms'], units)}, mean {with_units(fit['mean'], units, '+.2g')}"
