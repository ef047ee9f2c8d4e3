"""The rows' periods, checked against the period that a field is a total, a mean or an extreme of."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from dassim_jax.errors import InputError, warn
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.inputs.reports import Reports
from dassim_jax.fields.inputs.selection import Timing, are_as_long
from dassim_jax.fields.recognition.columns import Columns
from dassim_jax.fields.recognition.periods import HOUR, INSTANT, Period, describe_hours, period_of
from dassim_jax.fields.recognition.row_periods import hours_in_name, spans_of, stated_hours
from dassim_jax.fields.recognition.times import decoded
from dassim_jax.fields.recognition.vocabulary import quantity_of

_OVERRIDE = "--column period=none to use the rows as they are"
_SHIFT = 1 / 6
"""The share of its length by which a period may be shifted: hourly reports are made up to 10 minutes early."""
_SEVERAL_DAYS = 5 * 24
"""In hours. Longer periods are labeled with any of their days, so a row's time does not tell their end."""
_STATES = ("t", "td", "u", "v", "z", "q", "rh", "ps", "msl", "sst", "speed")
"""The quantities that are of an instant unless a file says otherwise."""
_STATISTIC = re.compile("(?i)mean|avg|average|max|min(?!ute)|sum|total|daily|monthly")


class _Verdict(NamedTuple):
    """The parts of a `Timing` that periods change, for one table's rows."""

    outside: np.ndarray
    other_period: np.ndarray
    gaps: np.ndarray
    remedy: str = ""


def timing_for(field: Field, reports: Reports, timing: Timing) -> Timing:
    """The timing of the rows for one field. Rows that state another period than the field's are marked."""
    period = period_of(field.dataset, field.source)
    if period is not None and field.name in reports.sources:
        _require_own_time(field, period, timing)
    if period is not None and period.method == INSTANT and timing.reach is not None:
        # The file's time bounds are those of its other fields.
        timing = timing._replace(outside=timing.outside | (timing.gaps > 3600 * (timing.reach / HOUR)))
    if field.name not in reports.sources or reports.hints.columns.get("period") == "none":
        return timing
    if period is None and quantity_of(field.name, field.source.attrs.get("standard_name")) in _STATES:
        return timing  # A column of periods beside a temperature is that of the rain.
    outside = timing.outside.copy()
    gaps = timing.gaps.copy()
    other_period = np.zeros(len(outside), bool)
    remedy = ""
    lengths = []
    for number, (table, source) in enumerate(zip(reports.tables, reports.sources[field.name], strict=True)):
        if not source:
            continue
        rows = reports.file == number
        if period is not None and period.method == INSTANT:
            _warn_if_statistic(field.name, table, source[0])
        elif period is None or np.isnan(period.hours):
            lengths.append(_lengths_in_use(table, source[0], timing, rows))
        else:
            verdict = _compared(field.name, period, table, source[0], timing, rows)
            outside[rows] = verdict.outside
            other_period[rows] = verdict.other_period
            gaps[rows] = verdict.gaps
            remedy = remedy or verdict.remedy
    if lengths:
        _warn_if_unchecked(field.name, period, np.concatenate(lengths))
    return timing._replace(outside=outside, other_period=other_period, gaps=gaps, remedy=remedy + timing.remedy)


def _require_own_time(field: Field, period: Period, timing: Timing) -> None:
    """The rows are chosen for a file's main time, and a GRIB file may have a field that is valid at another."""
    variables = field.dataset.variables
    if period.time_name is None or not str(period.time_name).startswith("valid_time_") or "valid_time" not in variables:
        return
    own = decoded(variables[period.time_name])
    main = decoded(variables["valid_time"])
    if own is None or main is None or timing.time is None or not np.isin(timing.time, main.values):
        return
    if (time := own.values.flat[0]) != timing.time and not np.isnat(timing.times).all():
        raise InputError(
            f"{field.name} is valid at {time}, and the file's other fields at {timing.time}. Give --time {time}, or "
            "put it in a file of its own."
        )


def _compared(name: str, period: Period, table: Columns, label: Hashable, timing: Timing, rows: np.ndarray) -> _Verdict:
    """First the lengths of the periods, and then their ends."""
    times = timing.times[rows]
    spans = spans_of(table, times)
    hours = stated_hours(table, label, spans, is_total=period.method == "sum")
    own = table.series(label).own
    is_stated = np.isfinite(hours) & own
    _warn_if_daily(name, period, label, own & ~is_stated & timing.are_days[rows])
    is_as_long = is_stated & are_as_long(hours, period.hours)
    is_as_long |= is_stated & spans.are_days & (hours == spans.hours) & are_as_long(hours + 24, period.hours)
    outside = timing.outside[rows]
    gaps = timing.gaps[rows]
    is_shifted = np.zeros(len(hours), bool)

    end = _end_at(period, timing.time)
    has_end = ~np.isnat(spans.ends) & ~spans.are_days
    has_clock = ~np.isnat(times) & ~timing.are_days[rows] & (period.hours <= _SEVERAL_DAYS)
    if not np.isnat(end):
        shifted = period._replace(end=end)
        tolerance = _tolerance(period, timing)
        is_timed = is_as_long & (has_end | has_clock)
        stamp = _stamp(name, shifted, times[is_timed & ~has_end], tolerance, timing.reach is not None)
        shifts = np.abs(np.where(has_end, spans.ends - end, times - stamp))
        is_shifted = is_timed & (shifts > tolerance)
        outside = outside & ~(is_timed & ~is_shifted)
        gaps = np.where(is_timed, shifts / np.timedelta64(1, "s"), gaps)
        outside = _on_its_day(shifted, times, is_as_long & timing.are_days[rows], outside, timing)

    is_other = is_stated & ~is_as_long
    remedy = ""
    if is_shifted.any():
        remedy = (
            f"{name} is {period.describe()}, and the periods of {label!r} end at other times. Choose another --time, "
            f"allow a shift with a --window such as 6h, or give {_OVERRIDE}. "
        )
    elif is_other.any():
        remedy = (
            f"{name} is {period.describe()}, but the rows of {label!r} cover {_listed_hours(hours[is_other])}. Give "
            f"a column or a background with the same period, or {_OVERRIDE}. "
        )
    return _Verdict(outside, is_other | is_shifted, gaps, remedy)


def _end_at(period: Period, time: np.datetime64 | None) -> np.datetime64:
    """The period's end. A background that is used for a time beyond its period is moved there."""
    if time is None or np.isnat(period.end) or period.start <= time <= period.end:
        return period.end
    return time


def _tolerance(period: Period, timing: Timing) -> np.timedelta64:
    """How far a row's period may end from the field's."""
    if timing.window is not None:
        return timing.window
    return min(np.timedelta64(round(3600 * _SHIFT * period.hours), "s"), 3 * HOUR)


def _stamp(name: str, period: Period, times: np.ndarray, tolerance: np.timedelta64, has_bounds: bool) -> np.datetime64:
    """The time that a table gives to a row of this period: its end, as the WMO does, unless no row has that."""
    middle = period.start + (period.end - period.start) / 2
    for stamp in (period.end, middle, period.start) if has_bounds else ():
        if not np.any(np.abs(times - stamp) <= tolerance):
            continue
        if stamp != period.end:
            place = "middle" if stamp == middle else "start"
            warn(
                f"{name} is {period.describe()}. No row has the time of its end, so the rows' times are taken as the "
                f"{place} of their periods. If they are the end, choose the period before with --time."
            )
        return stamp
    return period.end


def _on_its_day(
    period: Period, times: np.ndarray, dated: np.ndarray, outside: np.ndarray, timing: Timing
) -> np.ndarray:
    """A period from midnight to midnight is that of its own date, though GRIB stamps it with the next."""
    day = period.start.astype("M8[D]")
    is_that_day = dated & (times.astype("M8[D]") == day)
    if period.hours != 24 or period.start != day or timing.window is not None or not is_that_day.any():
        return outside
    return np.where(dated, ~is_that_day, outside)


def _lengths_in_use(table: Columns, label: Hashable, timing: Timing, rows: np.ndarray) -> np.ndarray:
    """The lengths that are stated by those rows which are on time and have a value."""
    series = table.series(label)
    hours = stated_hours(table, label, spans_of(table, timing.times[rows]), is_total=False)
    return hours[(hours > 0) & series.own & ~series.blank & ~timing.outside[rows]]


def _warn_if_unchecked(name: str, period: Period | None, hours: np.ndarray) -> None:
    """Where the field's period is not known, the rows' can be compared only with each other."""
    if not len(hours):
        return
    if period is not None:
        warn(
            f"{name} is {period.describe()}, so the rows' {_listed_hours(hours)} cannot be checked against it. If "
            f"they agree, give {_OVERRIDE}."
        )
    elif not are_as_long(hours, hours[0]).all():
        warn(
            f"The rows of {name} cover different periods, {_listed_hours(hours)}, and the background states none. Keep "
            f"those of one period, or give {_OVERRIDE}."
        )


def _warn_if_daily(name: str, period: Period, label: Hashable, are_dated: np.ndarray) -> None:
    """Rows that state no period, and a date with no hour, are most likely of that day."""
    if are_dated.any() and period.hours <= _SEVERAL_DAYS and period.hours != 24:
        warn(
            f"{name} is {period.describe()}, but the rows of {label!r} have dates alone, as daily values do. If they "
            f"cover the same period, give {_OVERRIDE}."
        )


def _warn_if_statistic(name: str, table: Columns, label: Hashable) -> None:
    """Readings such as a wind are means over minutes. One over many hours is not of an instant."""
    hours = hours_in_name(table, label)
    if hours >= 6 and _STATISTIC.search(str(label)):
        warn(
            f"{name} is of one instant, but {label!r} covers {describe_hours(hours)}. Give a column or a background "
            f"with the same period, or {_OVERRIDE}."
        )


def _listed_hours(hours: np.ndarray) -> str:
    distinct = np.unique(hours)
    words = " and ".join(map(describe_hours, distinct[:4]))
    return f"{words} and more" if len(distinct) > 4 else words
