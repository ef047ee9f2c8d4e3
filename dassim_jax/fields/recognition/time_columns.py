"""A table's times: from one column, from a date and a clock, or from a column for each part."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from dassim_jax.errors import warn
from dassim_jax.fields.recognition import ghcn
from dassim_jax.fields.recognition.cells import as_text, is_blank
from dassim_jax.fields.recognition.columns import Columns
from dassim_jax.fields.recognition.dates import Times, are_dates, joined_date, joined_parts, parse_times
from dassim_jax.fields.recognition.spelling import listed, plain
from dassim_jax.fields.recognition.vocabulary import ZONE_COLUMNS, time_parts, zone_in
from dassim_jax.fields.recognition.zones import UNIVERSAL, names_zone, zone_of

LONGEST_PERIOD = 366 * 24
"""In hours. Starts and ends that are farther apart are those of a station's record, and not of a reading."""


def times_of(table: Columns, *, is_alone: bool) -> tuple[Times, np.ndarray] | None:
    """And which rows have none. The user's zone overrides a heading's only if the table `is_alone`."""
    if table.hints.columns.get("time") == "none":
        return None
    if (found := _text(table)) is None:
        if dated := [name for name, column in table.table[:50].items() if are_dates(as_text(column))]:
            warn(
                f"In {table.name} the cells of {listed(dated)} look like dates, but no column is named as the time, "
                "so all rows count as on time. Give --column time=NAME, or --column time=none."
            )
        return None
    text, columns = found
    stated = next((zone for column in columns if (zone := _zone(table, column))), "")
    zones = "" if is_alone and table.hints.time_zone else stated
    if not zone_of(stated):
        zones = zones_by_row(table, zones)
    times, blank = parse_times(text, table.hints.day_first, table.hints.time_zone, zones), is_blank(text)
    if not np.isnat(times.readings[0]).all():
        return times, blank
    if not blank.all():
        example = text.iloc[np.argmin(blank)][:40]
        warn(
            f"The times in {table.name}, such as {example!r}, cannot be read, so all its rows count "
            "as on time. Write them as 2020-03-04 18:00, or give --column time=NAME, --column date=NAME or "
            "--column time=none."
        )
    return None


def zones_by_row(table: Columns, default: str) -> np.ndarray | str:
    """The cells of a column of time zones, with the default where they are empty or there is no such column."""
    own = [column for column in table.table.columns if plain(column) in ZONE_COLUMNS]
    if not own:
        return default
    names = as_text(table[own[0]]).str.removesuffix(".0").str.replace(r"^(?=\d)", "+", regex=True)
    return np.where(is_blank(names), default, names)


def _text(table: Columns) -> tuple[pd.Series, list[Hashable]] | None:
    """Each row's time as one text, and the columns that may name its zone."""
    time = table.role("time")
    date = table.role("date")
    if plain(time) == "obstime" and ghcn.is_long_form(table.table):
        time = None  # It is the observer's local hour, and the value is of the whole day.
    parts = time_parts(table.table.columns)
    if date is not None and "hour" not in parts and (hour := _bare_hour(table, date)) is not None:
        parts["hour"] = hour
    if time is None and date is None and "day" not in parts:
        time = _end_of_period(table)

    def whole(column: Hashable) -> pd.Series:
        return as_text(table[column]).str.removesuffix(".0")

    if date is not None:
        days = as_text(table[date]).str.replace(r"^(\d{8})\.0+$", r"\1", regex=True)
    elif "day" in parts:
        date, days = parts["day"], joined_parts(*(whole(parts[name]) for name in ("year", "month", "day")))
    else:
        return None if time is None else (as_text(table[time]), [time])
    has_clock = days.str.contains(r"[ T](?!00:00)\d\d?:\d\d|^\d{10}").any()
    if time is not None:
        clock = whole(time)
        is_better = _zone(table, date).lower() in UNIVERSAL and _zone(table, time).lower() not in ("", *UNIVERSAL)
        if (are_dates(clock) or clock.str.fullmatch(r"\d{9,}(\.\d+)?|\d{5}\.\d+").any()) and not (
            is_better and has_clock
        ):
            return clock, [time]
        return (days, [date]) if has_clock else (joined_date(days, clock), [time, date])
    if "hour" in parts and not has_clock:
        clock = whole(parts["hour"])
        clock = clock.str.zfill(2) + ":" + whole(parts["minute"]).str.zfill(2) if "minute" in parts else clock
        return joined_date(days, clock), [parts["hour"], date]
    # A format with a type for times stores a date as its midnight.
    is_typed = table[date].dtype.kind == "M" or table.table.attrs.get("typed")
    if is_typed and (days.str.endswith(" 00:00:00") | is_blank(days)).all():
        days = days.str.removesuffix(" 00:00:00")
    return days, [date]


def _bare_hour(table: Columns, date: Hashable) -> Hashable | None:
    """A column H of whole hours right after the date, as KNMI has it. Anywhere else H is a height."""
    order = list(table.table.columns)
    for column in order[order.index(date) + 1 :][:1]:
        if plain(column) == "h" and not table.unit(column):
            hours = as_text(table[column])
            if hours.str.fullmatch(r"[01]?\d|2[0-4]|").all():
                return column
    return None


def _end_of_period(table: Columns) -> Hashable | None:
    """The column with the end of each row's period, or else with its start, unless they tell when a station ran."""
    start, end = (_column_of_dates(table, role) for role in ("period_start", "period_end"))
    if start is None:
        return end
    longest = np.timedelta64(LONGEST_PERIOD, "h")
    starts = parse_times(as_text(table[start]), table.hints.day_first, None, "")
    if end is not None:
        ends = parse_times(as_text(table[end]), table.hints.day_first, None, "")
        lengths = ends.readings[0] - starts.readings[0]
        return end if np.sum(lengths <= longest) > np.sum(lengths > longest) else None
    days = starts.readings[0][~np.isnat(starts.readings[0])]
    are_openings = starts.are_days and len(days) > 0 and np.ptp(days) > longest
    return None if are_openings else start


def _column_of_dates(table: Columns, role: str) -> Hashable | None:
    column = table.role(role)
    return column if column is not None and are_dates(as_text(table[column])) else None


def _zone(table: Columns, column: Hashable) -> str:
    return unit if names_zone(unit := table.unit(column)) else zone_in(plain(column))[1]
