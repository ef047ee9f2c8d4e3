"""One table's values of one field: in the field's unit, as a component if need be, and with their flags and errors."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dassim_jax.errors import InputError, warn
from dassim_jax.fields.inputs.converting import Target, converted
from dassim_jax.fields.recognition import cells, ghcn, isd, wind_columns
from dassim_jax.fields.recognition.columns import Columns, Series
from dassim_jax.fields.recognition.flags import flagged
from dassim_jax.fields.recognition.units import canonical
from dassim_jax.fields.recognition.vocabulary import heading
from dassim_jax.fields.recognition.wind_columns import Component

_PRECIPITATION = re.compile(r"(?i)rain|prec|prcp|pcp|snow|niederschlag|neerslag|\b(tp|pr|rr|p01[im]|ppt)\b")


class Measured(NamedTuple):
    """One field's values in its own units."""

    values: np.ndarray
    blank: np.ndarray
    own: np.ndarray
    """False for the rows of a long table that hold another variable."""
    suspect: np.ndarray
    """Which cells may be a code for a missing value."""
    errors: np.ndarray
    """From an error column. NaN where there is none, and −1 where it cannot be read."""
    variable: np.ndarray
    """Which rows have a wind with a speed and no steady direction, and so no components."""
    flags: np.ndarray
    """Why the provider rejects each value, or ""."""
    faults: np.ndarray
    """Why a cell that is not blank gave no value, or ""."""
    has_unit: np.ndarray
    """Which rows state their unit."""


def unmeasured(table: Columns) -> Measured:
    """For a table with no column of the field."""
    count = len(table.table)
    no_number = np.full(count, np.nan)
    no_text = np.full(count, "", object)
    nowhere = np.zeros(count, bool)
    own = np.full(count, not table.is_long)
    return Measured(no_number, ~nowhere, own, nowhere, no_number, nowhere, no_text, no_text, nowhere)


def measure(table: Columns, label: Hashable, series: Series, target: Target, levels: Sequence[Hashable]) -> Measured:
    """The values of one quantity, with no errors yet.

    Args:
        table: The table.
        label: The quantity.
        series: Its cells as numbers, with the units that hold for them.
        target: The field that it observes.
        levels: The columns that place the rows in the vertical.
    """
    column = table[table.value if table.is_long else label]
    _require_decimal_comma(table, column)
    series = _with_zeros(series, column, label, target)
    if ghcn.is_daily(table.table, label) and not any(map(canonical, set(series.units[series.own]))):
        warn(
            f"{label!r} states no unit, and is taken to be in the background's. GHCN-Daily's own files are in tenths: "
            f"for those give --units '{target.name}=0.1 degC' or '{target.name}=0.1 mm'."
        )
    values = converted(series, label, target)
    return unmeasured(table)._replace(
        values=values,
        blank=series.blank,
        own=series.own,
        suspect=cells.looks_like_code(series.values)[1],
        flags=flagged(table, label, levels, series.own & np.isfinite(values)),
        faults=_faults(series, column, values, target),
        has_unit=series.units != "",
    )


def as_component(
    table: Columns, speed: Measured, labels: Sequence[Hashable], component: Component, levels: Sequence[Hashable]
) -> Measured:
    """The eastward or northward part of a speed. The `labels` are those of the speed and of the direction."""
    for role, label in zip(("speed", "direction"), labels, strict=True):
        if wind_columns.is_known_by_unit_alone(table, label, role):
            warn(f"{label!r} is taken as the {role}, by its unit alone. Give --column {role}=NAME to settle that.")
    degrees, is_variable = wind_columns.directions(table, labels[1], is_current=component.is_current)
    flags = flagged(table, labels[1], levels, np.isfinite(degrees))
    faults = _direction_faults(table, labels[1], np.isnan(degrees) & ~is_variable)
    if table.is_long:
        rows = _rows_of_same_report(table, table.series(labels[1]).own, levels)
        degrees = np.where(rows < 0, np.nan, degrees[rows])
        is_variable = (rows >= 0) & is_variable[rows]
        flags = np.where(rows < 0, "", flags[rows])
        faults = np.where(rows < 0, "", faults[rows])
    angle = np.radians(degrees)
    share = np.sin(angle) if component.is_eastward else np.cos(angle)
    share = np.where(speed.values < 0, np.nan, share)  # No speed is negative.
    is_calm = speed.values == 0
    is_variable = is_variable & (speed.values > 0) & ~speed.suspect
    lacks_direction = np.isnan(degrees) & np.isfinite(speed.values) & ~is_calm & ~is_variable
    return speed._replace(
        values=np.where(is_calm, 0, -speed.values * share),
        blank=speed.blank | (lacks_direction & (faults == "")),
        faults=np.where(lacks_direction, faults, speed.faults),
        variable=is_variable,
        flags=np.where(is_calm | (speed.flags != ""), speed.flags, flags),
    )


def errors_in(table: Columns, column: Hashable, series: Series, target: Target) -> np.ndarray:
    """Each row's std in the field's unit, as `Measured.errors` holds it. With no unit, it is in that of the values."""
    sizes, blank = table.numbers(column)
    if unit := table.unit(column):
        series = series._replace(units=np.full(len(sizes), unit, object))
    series = series._replace(blank=blank)
    # A std has no offset, as from °C to K.
    offset = converted(series._replace(values=0 * sizes), column, target, is_quiet=True)
    sizes = converted(series._replace(values=sizes), column, target, is_quiet=True) - offset
    return np.where(blank, np.nan, np.where((sizes > 0) & (sizes < np.inf), sizes, -1))


def _require_decimal_comma(table: Columns, column: pd.Series) -> None:
    """Stop where what follows a comma may be a flag, unless the user says that it is not."""
    if table.hints.decimal == "," or column.dtype.kind in "fiub":
        return
    among_points = cells.decimal_mark([table[table.lat].iloc[:100].astype(str)]) == "."
    # A heading with a unit promises numbers in that unit, such as half degrees.
    among_points &= not heading(str(column.name)).unit
    if example := cells.flag_behind_comma(column, among_points=among_points, flags=isd.codes_of(column.name)):
        raise InputError(
            f"In {table.name} the cells of {column.name!r}, such as {example!r}, look like values with their flags. "
            "Give the values and the flags a column each, and for ISD's tenths a unit such as '0.1 degC' with --units. "
            "If that comma is the decimal mark, give --decimal ,"
        )


def _with_zeros(series: Series, column: pd.Series, label: Hashable, target: Target) -> Series:
    """A trace of rain and a calm count as 0."""
    values = series.values.copy()
    is_rain = _PRECIPITATION.search(f"{target.description}; {label}") is not None
    words = "calm|t|tr|trace" if is_rain or canonical(target.unit) in ("mm", "inch", "kg m**-2") else "calm"
    rows = np.flatnonzero(np.isnan(values) & ~series.blank)
    values[rows[cells.as_text(column.iloc[rows]).str.fullmatch(words, case=False).to_numpy(bool)]] = 0
    rows = np.flatnonzero(values == -1)
    values[[row for row in rows if canonical(series.units[row]) == "0.1 mm"]] = 0  # KNMI's code for under 0.05 mm.
    return series._replace(values=values)


def _faults(series: Series, column: pd.Series, values: np.ndarray, target: Target) -> np.ndarray:
    faults = np.full(len(values), "", object)
    rows = np.flatnonzero(series.own & ~series.blank & np.isnan(values))
    for row, text in zip(rows, cells.as_text(column.iloc[rows]), strict=True):
        if np.isfinite(series.values[row]):
            faults[row] = f"its unit, {series.units[row][:40]}, cannot be converted to {target.unit}"
        elif text.startswith(("<", ">", "≤", "≥")):
            faults[row] = f"its cell, {text[:40]}, is a limit and not a value"
        elif re.fullmatch(r"[-+]?[\d.,]*\d ?[A-Za-z*#?!]{1,3}", text):
            faults[row] = f"its cell, {text[:40]}, has a flag beside the number"
    return faults


def _direction_faults(table: Columns, label: Hashable, has_no_angle: np.ndarray) -> np.ndarray:
    """Why each direction that is neither blank nor a code gave no angle, or ""."""
    faults = np.full(len(has_no_angle), "", object)
    series = table.series(label, takes_shared_units=False)
    rows = np.flatnonzero(has_no_angle & series.own & ~series.blank & ~cells.looks_like_code(series.values)[1])
    texts = cells.as_text(table[table.value if table.is_long else label].iloc[rows])
    faults[rows] = [f"its direction, {text[:40]}, is neither 0 to 360 degrees nor a point such as NE" for text in texts]
    return faults


def _rows_of_same_report(table: Columns, among: np.ndarray, levels: Sequence[Hashable]) -> np.ndarray:
    """For each row of a long table, the one `among` some with the same place and time, or −1."""
    shared = [table.lat, table.lon, table.role("time"), table.role("date"), *levels]
    keys = [table[column].astype(str) for column in shared if column is not None]
    report = pd.MultiIndex.from_arrays(keys).factorize()[0]
    by_report = np.full(len(report), -1)
    by_report[report[among]] = np.flatnonzero(among)
    return by_report[report]
