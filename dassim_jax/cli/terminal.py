"""What the command prints. Results go to standard output, and everything else to standard error."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dassim_jax.errors import AnalysisError, InputError


def _console(*, stderr: bool = False) -> Console:
    """Text from a user's files is printed as it is, never read as markup."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)


def say(text: str) -> None:
    _console().print(text)


def progress(text: str) -> None:
    _console(stderr=True).print(f"{text} ...", style="dim")


def _complain(label: str, style: str, message: object) -> None:
    _console(stderr=True).print(Text.assemble((f"{label}: ", style), str(message)))


@contextlib.contextmanager
def reporting_problems() -> Iterator[None]:
    """Print warnings and expected errors as plain messages. Bad input exits with 2, a failed analysis with 1."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: _complain("Warning", "bold yellow", message)
        try:
            yield
        except (InputError, AnalysisError) as error:
            _complain("Error", "bold red", error)
            raise typer.Exit(2 if isinstance(error, InputError) else 1) from None


def print_summary(summary: dict[str, Any], written: Iterable[Path]) -> None:
    for name, figures in summary["variables"].items():
        units, table = figures["units"], Table.grid(padding=(0, 2))
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in figures["not_used"].items())
        table.add_row(
            "Observations",
            f"{figures['used']:,} of {figures['rows']:,} used" + (f"; {reasons}" if reasons else ""),
        )
        fits = {"Background fit": figures["background"], "Analysis fit": figures["analysis"]}
        if withheld := figures.get("cross_validation"):
            fits[f"Cross-validation, {withheld['folds']} folds"] = withheld
        for label, fit in fits.items():
            table.add_row(label, f"RMS {with_units(fit['rms'], units)}, mean {with_units(fit['mean'], units, '+.2g')}")
        iterations = f"{figures['iterations']} iteration{'' if figures['iterations'] == 1 else 's'}"
        table.add_row("Solver", f"{figures['method']}, {iterations}, {figures['status']}")
        _console().print(name, style="bold")
        _console().print(table, soft_wrap=False)
    say(f"Wrote {', '.join(map(str, written))}")


def with_units(value: float, units: str, style: str = "#.4g") -> str:
    return f"{value:{style}} {units}".strip()
