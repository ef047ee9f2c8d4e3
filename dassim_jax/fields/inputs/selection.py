"""One time and one member of the background, and the rows that are valid then."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields.inputs.reports import Reports
from dassim_jax.fields.recognition.coordinates import horizontal_of
from dassim_jax.fields.recognition.dates import parse_times
from dassim_jax.fields.recognition.periods import HOUR
from dassim_jax.fields.recognition.row_periods import spans_of
from dassim_jax.fields.recognition.spelling import listed, plain
from dassim_jax.fields.recognition.times import decoded, describe, periods_of, valid_and_lead, warn_of_unread_times
from dassim_jax.fields.recognition.units import in_units

_WINDOW = np.timedelta64(3 * 3600, "s")
_SECOND, _DAY = np.timedelta64(1, "s"), np.timedelta64(86400, "s")
_MONTH = np.timedelta64(28, "D")
_MOST = 0.8
"""The share of the rows that has to agree on a time, for it to be chosen unasked."""


class Timing(NamedTuple):
    time: np.datetime64 | None
    """That of the analysis, if anything tells it."""
    times: np.ndarray
    """Each row's, or NaT."""
    gaps: np.ndarray
    """The seconds between the two, or NaN. A date is whole days away."""
    outside: np.ndarray
    unreadable: np.ndarray
    remedy: str
    """For the case that no row is left."""
    are_days: np.ndarray
    """Which rows have a date alone."""
    window: np.timedelta64 | None
    """How far from the analysis a row may be, if the user has said."""
    reach: np.timedelta64 | None = None
    """The same for a field of one instant, if the rows were chosen by the background's time bounds."""
    other_period: np.ndarray | bool = False
    """Which rows state a period that is not the field's."""


def selected(dataset: xr.Dataset, choices: Mapping[str, object]) -> xr.Dataset:
    """Each choice is a value of a coordinate, or "#" and an index. Its dimension stays, with a length of one."""
    for name, choice in choices.items():
        found = [
            key for key in (*dataset.dims, *dataset.coords) if plain(key) == plain(name) and dataset[key].ndim <= 1
        ]
        if not found:
            raise InputError(f"--select names {name!r}, but the background's dimensions are {listed(dataset.dims)}.")
        coordinate = dataset[found[0]]
        index = _index(coordinate, str(choice).strip())
        dataset = dataset.isel({dim: [index] for dim in coordinate.dims})
    return dataset


def _index(coordinate: xr.DataArray, choice: str) -> int:
    values, times = np.atleast_1d(coordinate.values), decoded(coordinate.variable)
    if re.fullmatch(r"#-?\d+", choice) and -len(values) <= int(choice[1:]) < len(values):
        return int(choice[1:])
    same = values.astype(str) == choice
    if values.dtype.kind in "fiu" and (number := re.fullmatch(r"([-+.\deE]*\d)\s*([A-Za-z]*)", choice)):
        wanted = in_units(pd.to_numeric(number[1], errors="coerce"), number[2], coordinate.attrs.get("units", ""))
        same = np.abs(values - (np.nan if wanted is None else wanted)) <= 1e-6 * (
            np.abs(values) if values.dtype == "f4" else 1e-3
        )
    if times is not None and not same.any() and "-" in choice[1:]:
        same = np.char.startswith(np.atleast_1d(times.values).astype(str), choice.replace(" ", "T").removesuffix("Z"))
    if same.sum() != 1:
        raise InputError(
            f"--select {coordinate.name}={choice} does not name one of {describe(coordinate)}. Give one of those, or "
            f"an index such as {coordinate.name}=#0."
        )
    return int(np.argmax(same))


def at_time(dataset: xr.Dataset, reports: Reports, time: object, window: object) -> tuple[xr.Dataset, Timing]:
    """The time is the one asked for, or the background's only one, or the one that the rows agree on."""
    valid = _valid_times(dataset)
    offered = np.array([], "M8[s]") if valid is None else np.unique(valid.values[~np.isnat(valid.values)])
    periods = None if valid is None else periods_of(dataset, valid, offered)
    center: Any = None if time is None else _as_time(time)
    likely = offered if periods is None else np.arange(np.nanmin(periods), np.nanmax(periods), _DAY)
    times, are_days, unreadable = reports.times(
        np.array([center]) if center is not None else likely if len(likely) else None
    )
    if valid is None and center is None and not np.isnat(times).all():
        warn_of_unread_times(dataset)
    given_reach = None if window is None else _as_duration(window)
    reach = _reach(offered) if given_reach is None else given_reach
    known, is_day, period = ~np.isnat(times), False, None
    stamps = times if periods is None else _at_middles(reports, times, periods)
    is_guess = center is None and known.any() and len(offered) != 1
    if is_guess:
        middle = np.argsort(stamps)[known.sum() // 2]
        center, is_day = stamps[middle], bool(are_days[middle])
    elif center is None and len(offered) == 1:
        center = offered[0]
    if center is None:
        return dataset, Timing(None, times, np.full(len(times), np.nan), known, unreadable, "", are_days, given_reach)
    fits = _fitting(center, is_day, offered, periods, reach)
    if fits:
        center = offered[fits[0]] if len(offered) > 1 else center
        period = None if periods is None else periods[fits[0]]
    elif periods is not None:
        period = periods[0] + (center - _middle(periods[0]))
    period = period if window is None else None
    outside = known & ~_within(stamps, are_days, center, period, reach)
    if is_guess and 1 - outside[known].mean() < _MOST and (window is None or valid is not None):
        raise InputError(
            f"The observations run from {times[known].min()} to {times[known].max()}"
            + ("" if valid is None else f", and the background has the times {describe(valid)}")
            + ". Choose one with --time, or take more rows with --window, such as 12h."
        )
    if valid is not None and len(offered) > 1:
        if not fits or (is_day and len(fits) > 1):
            raise InputError(f"No single time of the background is at {center}. Give --time one of {describe(valid)}.")
        found = np.argwhere(valid.values == center)
        dataset = dataset.isel({dim: np.unique(index) for dim, index in zip(valid.dims, found.T, strict=True)})
    hours = reach / np.timedelta64(1, "h")
    span = f"{center}, give or take {hours:g} h" if period is None else f"{period[0]} to {period[1]}"
    remedy = f"The analysis is for {span}: see --time and --window. " * bool(outside.any())
    timing = Timing(center, times, _gaps(times, are_days, center), outside, unreadable, remedy, are_days, given_reach)
    return dataset, timing if period is None else timing._replace(reach=reach)


def are_as_long(hours: np.ndarray, other: float) -> np.ndarray:
    """Whether periods have one length. All months do, and so does a day on which the clocks change."""
    are_months = (hours >= 28 * 24) & (hours <= 31 * 24) & (28 * 24 <= other <= 31 * 24)
    return are_months | (np.abs(hours - other) <= other / 24)


def _at_middles(reports: Reports, times: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The rows' times, with each row that states a start and an end like the background's at the middle of those."""
    spans = [spans_of(table, times[reports.file == number]) for number, table in enumerate(reports.tables)]
    hours, ends, are_days = map(np.concatenate, zip(*spans, strict=True))
    is_like = are_as_long(hours, float(np.nanmedian((periods[:, 1] - periods[:, 0]) / HOUR))) & ~are_days
    middles = ends - np.rint(1800 * hours).astype("m8[s]")
    return np.where(is_like & ~np.isnat(times), middles, times)


def _valid_times(dataset: xr.Dataset) -> xr.Variable | None:
    places = filter(None, (horizontal_of(dataset, name) for name in dataset.data_vars))
    # Some models store a copy of their coordinates for each time, along a first dimension.
    across = {dim for place in places for name in place[:2] for dim in dataset.variables[name].dims[-2:]}
    valid = valid_and_lead(dataset, set(dataset.dims) - across)[0]
    return valid if valid is not None and valid.dtype.kind == "M" and not np.isnat(valid.values).all() else None


def _fitting(
    time: np.datetime64, is_day: bool, offered: np.ndarray, periods: np.ndarray | None, reach: np.timedelta64
) -> list[int]:
    """Of the background's times that a time or a day falls in, the nearest."""
    holds = _within(time, is_day, offered, None if periods is None else periods.T, reach)
    gaps = np.where(holds, _gaps(time, is_day, offered), np.inf)
    return np.flatnonzero(holds & (gaps == gaps.min(initial=np.inf))).tolist()


def _within(times: Any, are_days: Any, center: Any, period: np.ndarray | None, reach: np.timedelta64) -> np.ndarray:
    """A period holds its start and not its end, unless it is stamped with its end."""
    if period is None:
        return _gaps(times, are_days, center) <= reach / _SECOND
    start, end = period
    inside = np.where(center == end, (start < times) & (times <= end), (start <= times) & (times < end))
    return inside | (_gaps(times, are_days, _middle(period)) == 0)


def _gaps(times: Any, are_days: Any, center: Any) -> np.ndarray:
    """In seconds. A day stands at its noon, and holds its first midnight but not its last."""
    seconds = (center - times) / _SECOND
    return np.abs(np.where(are_days, np.floor(seconds / 86400 + 0.5) * 86400, seconds))


def _middle(period: np.ndarray) -> Any:
    return period[0] + (period[1] - period[0]) / 2


def _reach(offered: np.ndarray) -> np.timedelta64:
    """Half the step between the times, but 3 h at most between snapshots."""
    if len(offered) < 2:
        return _WINDOW
    step = np.diff(offered).min()
    return step / 2 + np.timedelta64(2, "D") if step >= _MONTH else min(step / 2, _WINDOW)


def _as_time(time: object) -> np.datetime64:
    found = parse_times(pd.Series([str(time)]), None, None)
    if len(found.readings) > 1 or np.isnat(found.readings[0][0]):
        raise InputError(f"--time is {time!r}. Give one such as 2018-11-20T12:00, which is in UTC.")
    return found.readings[0][0] - np.timedelta64(12 * found.are_days, "h")


def _as_duration(window: object) -> np.timedelta64:
    try:
        text = re.sub(r"(?i)(?<=[\d ])d$", "D", str(window).lower())
        if re.search("[a-zA-Z:]", text) and (duration := pd.Timedelta(text)) >= pd.Timedelta(0):
            return np.timedelta64(round(duration.total_seconds()), "s")
    except ValueError:
        pass
    raise InputError(f"--window is {window!r}. Give a duration with its unit, such as 30min, 3h or 2d.")
