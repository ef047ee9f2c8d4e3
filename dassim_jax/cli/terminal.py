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
        for label, key in {"Background fit": "background", "Analysis fit": "analysis"}.items():
            table.add_row(label, _fit(figures[key], units))
        if withheld := figures.get("cross_validation"):
            text = f"{_fit(withheld, units)}; {withheld['within_95_percent']:.1%} in their 95% interval"
            if withheld["rms_of_used"] != withheld["rms"]:
                text += f"\nRMS {with_units(withheld['rms_of_used'], units)} without the rejected rows"
            table.add_row(f"Cross-validation, {withheld['folds']} folds", text)
        table.add_row("Background error", "\n".join(_terms(figures["statistics"], units)))
        table.add_row("Observation error", with_units(figures["statistics"]["observation_std"], units, ".3g"))
        iterations = f"{figures['iterations']} iteration{'' if figures['iterations'] == 1 else 's'}"
        table.add_row("Solver", f"{figures['method']}, {iterations}, {figures['status']}")
        table.add_row("Verdict", figures["verdict"])
        _console().print(name, style="bold")
        _console().print(table, soft_wrap=False)
    say(f"Wrote {', '.join(map(str, written))}")


def _fit(fit: dict[str, float], units: str) -> str:
    return f"RMS {with_units(fit['rms'], units)}, mean {with_units(fit['mean'], units, '+.2g')}"


def _terms(statistics: dict[str, Any], units: str) -> Iterator[str]:
    for scale in statistics["scales"]:
        up = f" and {scale['height_length_m']:,.0f} m in height" if "height_length_m" in scale else ""
        length = float(f"{scale['length_m'] / 1e3:.3g}")
        yield f"{with_units(scale['std'], units, '.3g')}, {scale['kernel']} over {length:g} km{up}"
    trends = {
        "offset_std": (1, "as a constant offset"),
        "height_slope_std": (1e3, "for each km of height"),
        "terrain_slope_std": (1e3, "for each km above the grid's terrain"),
    }
    for key, (factor, meaning) in trends.items():
        if key in statistics:
            yield f"{with_units(factor * statistics[key], units, '.3g')} {meaning}"


def with_units(value: float, units: str, style: str = "#.4g") -> str:
    return f"{value:{style}} {units}".strip()
