"""Which rows can be used, and why the others cannot."""

import dataclasses
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from dassim_jax.errors import InputError
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.inputs.measuring import Measured
from dassim_jax.fields.inputs.mistakes import require_same_unit, require_unswapped
from dassim_jax.fields.inputs.periods import timing_for
from dassim_jax.fields.inputs.reports import Reports
from dassim_jax.fields.inputs.row_levels import ALOFT, off_level, require_one_level
from dassim_jax.fields.inputs.selection import Timing
from dassim_jax.grids import LatLon
from dassim_jax.quality.background import robust_std

USED, FOREIGN = "used", "other variable"
REASONS = {
    "commented out": "its line starts with a comment mark, outside quotes",
    "unreadable row": "it does not have one cell for each column",
    FOREIGN: "it holds a variable that is not analyzed",
    "no position": "its latitude or longitude is empty, or the station list does not place its station",
    "unreadable position": "its latitude or longitude is not a number",
    "impossible position": "its latitude or longitude is out of range",
    "outside the grid": "the background does not reach its position",
    "outside the time window": "its time is too far from that of the analysis",
    "outside the levels": "its depth or level is not among the background's",
    "background masked": "the background has no value around its position",
    "no value": "its value is empty, or a code for a missing one",
    "flagged": "its provider's quality flag marks it as suspect or wrong",
    "variable wind": "its wind has a speed but no steady direction, and so no components",
    "unreadable value": "its value is not a finite number in a known unit",
    "unreadable error": "its error is not a positive number",
    "unreadable time": "its time is not one, or is empty among rows of other times",
    "other period": "it is a total, a mean or an extreme over another period than the background's",
    "superseded": "a row at the same place is nearer in time",
    "duplicate": "an earlier row has the same position and value",
    "thinned": "an earlier row lies within the thinning distance",
}
_PROBES = 2000
"""The number of rows that tell whether the coordinates are swapped."""


@dataclasses.dataclass(frozen=True)
class Rows:
    """The rows as numbers, each with its status."""

    points: np.ndarray
    level: np.ndarray
    """Each row's value of the field's vertical coordinate."""
    times: np.ndarray
    stations: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    """Each row's own std, or NaN."""
    background: np.ndarray
    status: np.ndarray
    located: np.ndarray
    """Where the background has a value, whether or not the row does."""
    details: np.ndarray
    """The reason for a row's status where more can be said than in `REASONS`, and else ""."""

    @property
    def used(self) -> np.ndarray:
        return self.status == USED


def screen(reports: Reports, timing: Timing, field: Field) -> Rows:
    """Give each row the first reason that keeps it out, if there is one."""
    timing = timing_for(field, reports, timing)
    points = reports.points
    measured = reports.measured(field.source)
    vertical = field.vertical
    level = vertical.of_rows(reports)
    if level is None:
        raise InputError(
            f"{field.name} has {field.shape[0]} levels, but the observations have no column {vertical.name!r}. Name it "
            f"with --column {vertical.name}=NAME, or choose one level with --select {field.axes[0]}=VALUE."
        )
    background, reached = field.at(points, level)
    other_level = off_level(reports, field, timing.times)
    widest = np.abs(field.grid.lon).max() if isinstance(field.grid, LatLon) else 360
    unplaced = {
        "commented out": reports.commented,
        "unreadable row": reports.broken,
        FOREIGN: ~measured.own,
        "no position": reports.unplaced,
        "unreadable position": ~np.isfinite(points).all(axis=1),
        "impossible position": (np.abs(points[:, 0]) > 90) | (np.abs(points[:, 1]) > max(360, widest)),
        "outside the grid": ~field.grid.contains(points),
        "outside the time window": timing.outside,
        f"no {vertical.name}": ~vertical.is_valid(level),
        "outside the levels": ~reached | (other_level != ""),
        "background masked": np.isnan(background),
    }
    blank = measured.blank | _codes(measured, background, field)
    values = np.where(blank | ~measured.own, np.nan, measured.values)
    untimed = np.isnat(timing.times) & np.isin(reports.file, reports.file[timing.outside])
    reasons = unplaced | {
        "no value": blank,
        "flagged": measured.flags != "",
        "variable wind": measured.variable,
        "unreadable value": ~np.isfinite(values),
        "unreadable error": measured.errors < 0,
        "unreadable time": timing.unreadable | untimed,
        "other period": timing.other_period,
    }
    status = np.select(list(reasons.values()), list(reasons), USED)
    located = ~np.isin(status, list(unplaced))
    status[_superseded(status == USED, points, level, timing)] = "superseded"
    details = {"outside the levels": other_level, "flagged": measured.flags, "unreadable value": measured.faults}
    rows = Rows(
        points,
        level,
        timing.times,
        reports.stations,
        values,
        measured.errors,
        np.where(located, background, np.nan),
        status,
        located,
        np.select([status == name for name in details], list(details.values()), ""),
    )
    if field.name in reports.sources:
        require_one_level(reports, field, rows.times, rows.values, rows.used)
        _require_sense(reports, rows, ~timing.outside, measured.has_unit, field)
        _require_some(rows, timing, field)
    return rows


def describe(statuses: Iterable[str]) -> str:
    """Counts by status, the most common first."""
    return ", ".join(f"{count:,} {status}" for status, count in Counter(statuses).most_common())


def _codes(measured: Measured, background: np.ndarray, field: Field) -> np.ndarray:
    """A value such as 999.9 is a code if it is far from the background, by the other rows' measure."""
    departures = measured.values - background
    others = departures[np.isfinite(departures) & ~measured.suspect & measured.own]
    if len(others) >= 5:
        return measured.suspect & (np.abs(departures - np.median(others)) > 10 * robust_std(others))
    return measured.suspect & (np.abs(departures) > np.fmax(np.abs(background) / 4, 3 * np.nanstd(field.values)))


def _superseded(used: np.ndarray, points: np.ndarray, level: np.ndarray, timing: Timing) -> np.ndarray:
    """Of a station's reports in the window, only the nearest in time counts."""
    gaps = pd.Series(np.where(used, timing.gaps, np.nan))
    return np.asarray(gaps > gaps.groupby([points[:, 0], points[:, 1], level]).transform("min"))


def _require_some(rows: Rows, timing: Timing, field: Field) -> None:
    """Stop if no row is left, with the counts by status and what may help."""
    if rows.used.any():
        return
    counts = describe(rows.status) or "the table is empty"
    example = next((f"One is left out since {detail}. " for detail in rows.details if detail), "")
    remedies = timing.remedy + field.vertical.remedy
    if np.any(rows.status == "flagged"):
        remedies += "To use flagged rows, give --column quality=none. "
    if any(detail.startswith("its unit") for detail in rows.details):
        remedies += f"Give the unit with --units {field.name}=UNIT, or --column units=none if that column holds none. "
    if np.any(rows.details == ALOFT):
        remedies += "If their column is no level, give --column pressure=none or --column height=none. "
    levels = f", {field.vertical.describe_range()}" if field.has_levels else ""
    raise InputError(
        f"No row of {field.name} can be used: {counts}. {example}{remedies}The grid covers {field.grid._extent()}"
        f"{levels}. Check the values and the positions."
    )


def _require_sense(reports: Reports, rows: Rows, timely: np.ndarray, has_unit: np.ndarray, field: Field) -> None:
    """Each table by itself. What the user has stated is not doubted."""
    name, hints = str(field.source.name), reports.hints
    for number, (table, source) in enumerate(zip(reports.tables, reports.sources[name], strict=True)):
        own = (reports.file == number) & np.isfinite(rows.values) & timely
        some = np.flatnonzero(own & np.isfinite(rows.points).all(axis=1))
        some = some[:: len(some) // _PROBES + 1]
        if len(some) and "latitude" not in hints.columns:
            swapped = field.at(rows.points[some, ::-1], rows.level[some])[0]
            require_unswapped(rows.values[some], rows.background[some], swapped, table.name)
        if not ({name, *map(str, source)} & set(hints.units) and field.units):
            used = own & rows.used
            require_same_unit(rows.values[used], rows.background[used], field, table.name, bool(has_unit[used].all()))
