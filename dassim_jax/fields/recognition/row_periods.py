"""The periods that a table's rows state: in a heading or a unit, in a column, or by their starts and ends."""

import re
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from dassim_jax.errors import warn
from dassim_jax.fields.recognition import ghcn
from dassim_jax.fields.recognition.cells import as_text
from dassim_jax.fields.recognition.columns import Columns
from dassim_jax.fields.recognition.dates import parse_times
from dassim_jax.fields.recognition.durations import hours_in, hours_in_cell, hours_in_heading, hours_in_unit
from dassim_jax.fields.recognition.periods import HOUR, INSTANT, NO_TIME, time_method
from dassim_jax.fields.recognition.time_columns import LONGEST_PERIOD, zones_by_row
from dassim_jax.fields.recognition.vocabulary import heading
from dassim_jax.fields.recognition.zones import names_zone


class Spans(NamedTuple):
    """The rows' own starts and ends."""

    hours: np.ndarray
    """From each start to its end, or NaN."""
    ends: np.ndarray
    """In UTC, or NaT."""
    are_days: np.ndarray
    """Whether they are dates alone. These stand at noon, and the last day may or may not be included."""


def spans_of(table: Columns, times: np.ndarray) -> Spans:
    """From the columns of starts and ends, for the rows whose own `times` do not contradict them."""
    count = len(table.table)
    spans = Spans(np.full(count, np.nan), np.full(count, NO_TIME), np.zeros(count, bool))
    if table.hints.columns.get("period") == "none" or not count:
        return spans
    first = _times_in(table, "period_start", times)
    last = _times_in(table, "period_end", times)
    if first is None or last is None:
        return spans
    starts, _ = first
    ends, are_days = last
    hours = (ends - starts) / HOUR
    slack = 24 * HOUR
    is_apart = (times < starts - slack) | (times > ends + slack)
    is_period = ((hours > 0) | (are_days & (hours == 0))) & (hours <= LONGEST_PERIOD) & ~is_apart
    return Spans(np.where(is_period, hours, np.nan), np.where(is_period, ends, NO_TIME), is_period & are_days)


def _times_in(table: Columns, role: str, near: np.ndarray) -> tuple[np.ndarray, bool] | None:
    """A column's times, and whether they are days. Where the day may be the month, those `near` the rows' hold."""
    column = table.role(role)
    if column is None:
        return None
    zones = table.unit(column) if names_zone(table.unit(column)) else ""
    if not zones:
        zones = zones_by_row(table, "")
    found = parse_times(as_text(table[column]), table.hints.day_first, table.hints.time_zone, zones)
    nearest = min(found.readings, key=lambda reading: np.nansum(np.abs((reading - near) / HOUR)))
    return nearest, found.are_days


def hours_in_name(table: Columns, label: Hashable) -> float:
    """The period that a quantity's name states, or else its long name in NetCDF, or NaN."""
    if ghcn.is_daily(table.table, label):
        return 24.0
    hours = hours_in_heading(str(label))
    if np.isnan(hours):
        return hours_in_heading(str(table.attributes(label).get("long_name", "")))
    return hours


def stated_hours(table: Columns, label: Hashable, spans: Spans, *, is_total: bool) -> np.ndarray:
    """The length of each row's period for one quantity, or NaN. What is said of that quantity alone comes first."""
    if time_method(table.attributes(label).get("cell_methods")) == INSTANT:
        return np.zeros(len(table.table))
    units = pd.Series(table.series(label).units)
    statements = [
        np.full(len(table.table), hours_in_heading(str(label))),
        _each(units, lambda unit: hours_in_unit(unit, is_total=False)),
        _from_column(table, label),
        spans.hours,
        _each(units, lambda unit: hours_in_unit(unit, is_total=is_total)),
        np.full(len(table.table), hours_in_name(table, label)),
    ]
    if table.hints.columns.get("period"):
        statements.insert(0, statements.pop(2))  # The user has named the column.
    hours = statements[0]
    for other in statements[1:]:
        hours = np.where(np.isnan(hours), other, hours)
    return hours


def _from_column(table: Columns, label: Hashable) -> np.ndarray:
    """From a column such as rain_period, or else from the one that serves all quantities. Bare numbers are hours."""
    names = [heading(str(label)).name + ending for ending in ("period", "duration")]
    own = [column for column in table.table.columns if heading(str(column)).name in names]
    column = own[0] if own and "period" not in table.hints.columns else table.role("period", but=[label])
    if column is None:
        return np.full(len(table.table), np.nan)
    if table[column].dtype.kind == "m":
        return np.abs(table[column].to_numpy() / HOUR)
    last_word = re.split(r"[\W_]+", str(column).strip(" )]"))[-1]
    unit = hours_in(table.unit(column)) or hours_in(last_word) or 1.0
    values, blank = table.numbers(column)
    cells = as_text(table[column])
    hours = np.where(np.isfinite(values), unit * np.abs(values), _each(cells, lambda cell: hours_in_cell(cell, unit)))
    hours = np.where(blank, np.nan, hours)
    if (unread := np.isnan(hours) & ~blank).any():
        example = cells.iloc[np.argmax(unread)][:40]
        warn(
            f"In {table.name} some cells of {column!r}, such as {example!r}, are no length of time, "
            "so those rows' periods are not checked. Write them as 24h, or give --column period=none."
        )
    return hours


def _each(texts: pd.Series, read: Callable[[str], float]) -> np.ndarray:
    """Read each distinct text once."""
    codes, distinct = pd.factorize(texts, use_na_sentinel=False)
    return np.array([read(str(text)) for text in distinct], float)[codes]
