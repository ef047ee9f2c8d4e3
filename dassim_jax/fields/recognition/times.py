"""Times in a table's cells and in a dataset's coordinates, as datetime64 in UTC."""

import contextlib
import datetime
import re
import warnings
import zoneinfo
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields.recognition.spelling import plain

_HOURS_EAST = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2}
_HOURS_EAST |= {"MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12}
_HOURS_EAST |= {"EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8, "HST": -10}

_ZONE = re.compile(
    rf"(?<=[\d\sM])\s*\(?({'|'.join(_HOURS_EAST)})?\s*(?:([-+])(\d\d?):?(\d\d)?)?\)?$",
)
_NUMERIC_DATE = re.compile(r"(\d\d?)([/.-])(\d\d?)\2(\d{4}|\d\d)(?!\d),?(.*)")
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}

_LEADS = ("step", "forecastperiod", "leadtime", "lead", "forecasthour", "predictiontimedelta")
_STARTS = ("forecastreferencetime", "reftime", "inittime")


class Times(NamedTuple):
    readings: list[np.ndarray]
    """One, or two where nothing tells the day from the month."""
    are_days: bool
    """Whether they have no time of day. They then stand at noon."""


def parse_times(text: pd.Series, day_first: bool | None, zone: str | None) -> Times:
    """NaT where a cell is no time. One with no zone of its own is in `zone`, or in UTC."""
    codes, distinct = pd.factorize(text)
    dates = [match for cell in distinct if (match := _NUMERIC_DATE.fullmatch(cell))]
    orders = [True, False] if day_first is None and dates else [bool(day_first)]
    if len(orders) == 2:
        days, months = (sum(int(x[i]) > 12 for x in dates) for i in (1, 3))
        orders = [days >= months] if days or months or dates[0][2] == "." else orders
    readings = [_parse(list(distinct), order, zone_of(zone))[codes] for order in orders]
    are_days = not any(re.search(r":|\d[T ]\d\d?(Z|\b)(?![-/. ]\w*\d{4})|^\d{9,}|^\d{5}\.", cell) for cell in distinct)
    readings = readings[:1] if np.array_equal(readings[0], readings[-1], equal_nan=True) else readings
    return Times([x + np.timedelta64(12 * are_days, "h") for x in readings], are_days)


def joined_date(date: pd.Series, clock: pd.Series | None = None) -> pd.Series:
    """A date with a time of day such as 12, 1200 or 12:00. A clock that has its own date stands alone."""
    if clock is None:
        return date
    hours = clock.str.removesuffix(".0").str.replace(r"^(\d\d?)(\d\d)$", r"\1:\2", regex=True)
    hours = hours.str.replace(r"^(\d\d?)$", r"\1:00", regex=True)
    date = date.str.replace(r"[ T]00:00:00$", "", regex=True)
    date = date.str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
    return (date + " " + hours).str.strip().where(hours.str.len() < 16, hours)


def joined_parts(*parts: pd.Series) -> pd.Series:
    """From the year, the month, the day, and perhaps the hour and the minute."""
    year, month, day, *clock = (part.str.removesuffix(".0").str.zfill(2) for part in parts)
    date = year + "-" + month + "-" + day
    return date + " " + clock[0] + ":" + (clock[1] if len(clock) > 1 else "00") if clock else date


def zone_of(name: str | None) -> datetime.tzinfo:
    match = _ZONE.fullmatch(f" {(name or 'UTC').upper()}", 1)
    if match and (match[1] or match[2]):
        return datetime.timezone(datetime.timedelta(minutes=_minutes_east(match)))
    try:
        return zoneinfo.ZoneInfo(str(name))
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"The time zone {name!r} is not known. Give --time-zone one such as +01:00 or Europe/Oslo."
        ) from None


def _minutes_east(match: re.Match) -> int:
    offset = 60 * int(match[3] or 0) + int(match[4] or 0)
    return 60 * _HOURS_EAST.get(match[1], 0) + (-offset if match[2] == "-" else offset)


def _parse(cells: list[str], day_first: bool, zone: datetime.tzinfo) -> np.ndarray:
    texts, offsets = zip(*(_normalized(cell, day_first) for cell in cells), strict=True) if cells else ((), ())
    text = pd.Series(texts, dtype=object)
    # Midnight may be written as the end of the day before.
    late, text = text.str.contains(r"[T ]24:00"), text.str.replace(r"(?<=[T ])24:00", "00:00", regex=True)
    times = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    with warnings.catch_warnings(action="ignore"):
        left = times.isna() & text.str.contains(r"\d{4}|[A-Za-z]{3}.*\d") & (text.str.len() < 50)
        times = times.where(~left, pd.to_datetime(text.where(left), format="mixed", errors="coerce", utc=True))
    local = pd.DatetimeIndex(times).tz_localize(None) + pd.to_timedelta(np.asarray(late, int), "D")
    zoned = local.tz_localize(zone, ambiguous=np.ones(len(local), bool), nonexistent="shift_forward").tz_convert(None)
    own = local - pd.to_timedelta(np.array(offsets, float), "min")
    return np.asarray(own.where(own.notna(), zoned), "datetime64[s]")


def _normalized(cell: str, day_first: bool) -> tuple[str, float]:
    """Nearer to ISO 8601 and without its zone, and that zone's minutes east of UTC, or NaN."""
    if re.fullmatch(r"\d+(\.\d*)?", cell):
        digits, number = cell.split(".")[0], float(cell)
        with contextlib.suppress(ValueError, KeyError):
            if 1800 <= int(digits[:4]) <= 2200:
                return datetime.datetime.strptime(digits, _COMPACT[len(digits)]).isoformat(), np.nan
        if len(digits) == 5:  # A spreadsheet's count of days.
            return str(np.datetime64("1899-12-30") + np.timedelta64(round(number * 86400), "s")), np.nan
        is_epoch = len(digits) in (9, 10, 12, 13)
        return (
            (str(np.datetime64(round(number / (1000 if len(digits) > 10 else 1)), "s")), 0)
            if is_epoch
            else ("", np.nan)
        )
    offset = np.nan
    match = _ZONE.search(cell) if len(cell) < 50 else None
    if match and (match[1] or (match[2] and re.search(r":|\dT\d", cell[: match.start()]))):
        cell, offset = cell[: match.start()].strip(), _minutes_east(match)
    if match := _NUMERIC_DATE.fullmatch(cell):
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        year = int(match[4]) + (0 if len(match[4]) == 4 else 2000 if int(match[4]) < 69 else 1900)
        cell = f"{year}-{int(month):02}-{int(day):02}{match[5]}"
    return re.sub(r"(?<=\d\d[-/]\d\d)[_ ](\d\d):?(\d\d)?$", lambda x: f" {x[1]}:{x[2] or '00'}", cell), offset


def decoded(variable: xr.Variable) -> xr.Variable | None:
    """A variable of times, or None if it is none. Another calendar's dates become the nearest ordinary ones."""
    units, values = (
        str(variable.attrs.get("units", "")),
        np.asarray(
            variable.values if "since" in str(variable.attrs.get("units")) or variable.dtype.kind in "MO" else ()
        ),
    )
    if values.dtype.kind == "M":
        return xr.Variable(variable.dims, values.astype("datetime64[s]"))
    import cftime

    try:
        if months := re.match(r"\s*months? since (\d+)-(\d+)", units):
            start = np.datetime64(f"{int(months[1]):04}-{int(months[2]):02}")
            return xr.Variable(
                variable.dims, (start + values.astype(int) + np.timedelta64(15, "D")).astype("datetime64[s]")
            )
        known = ~pd.isna(values)
        distinct, inverse = np.unique(values[known], return_inverse=True)
        if "since" in units:
            distinct = cftime.num2date(distinct, units, str(variable.attrs.get("calendar", "standard")).lower())
        times = np.full(variable.shape, np.datetime64("NaT", "s"))
        times[known] = np.array([_ordinary(x) for x in np.ravel(distinct)], "datetime64[s]")[inverse]
    except (ValueError, TypeError, AttributeError, IndexError, OverflowError):
        return None
    return xr.Variable(variable.dims, times) if known.any() else None


def _ordinary(date: Any) -> np.datetime64:
    month = np.datetime64(f"{date.year:04}-{date.month:02}")
    day = min(month + np.timedelta64(date.day - 1, "D"), month + 1 - np.timedelta64(1, "D"))
    return day + np.timedelta64(round(3600 * date.hour + 60 * date.minute + date.second + date.microsecond / 1e6), "s")


def valid_and_lead(dataset: xr.Dataset, dimensions: Collection[Hashable]) -> tuple[Any, Any]:
    """A forecast's valid times and lead times along some dimensions, or None. Times may be numbers with no date."""
    usable = {k: x for k, x in dataset.variables.items() if set(x.dims) <= set(dimensions) and x.dtype.kind in "fiuMmO"}

    def named(*names: str) -> Any:
        labels = {plain(label): x for k, x in usable.items() for label in (x.attrs.get("standard_name"), k)}
        return next((labels[name] for name in names if name in labels), None)

    def first(*found: Any) -> Any:
        return next((x for x in found if x is not None), None)

    lead, start = _duration(named(*_LEADS)), named(*_STARTS)
    marked = (x for x in usable.values() if x.attrs.get("standard_name") == "time")
    dated = (
        x for k, x in usable.items() if k in dataset.dims and (x.attrs.get("axis") == "T" or decoded(x) is not None)
    )
    valid, other = first(named("validtime"), *marked), first(named("time"), *dated)
    if valid is None and other is not start:
        # Beside a lead time, a time that does not say what it is counts as the forecast's start.
        valid, start = (None, other) if start is None and lead is not None else (other, start)
    valid, start = (None if x is None else first(decoded(x), x) for x in (valid, start))
    if start is None or start.dtype.kind != "M":
        return first(valid, start), lead
    if valid is None:
        return (start if lead is None else start + lead), lead
    return valid, valid - start if lead is None and valid.dtype.kind == "M" else lead


def _duration(lead: xr.Variable | None) -> xr.Variable | None:
    if lead is None or lead.dtype.kind not in "fiu":
        return lead
    seconds = {"s": 1, "m": 60, "d": 86400, "n": 1e-9}.get(str(lead.attrs.get("units", "hours"))[:1].lower(), 3600)
    return xr.Variable(lead.dims, (lead.values * seconds).astype("timedelta64[s]"))


def is_zone(name: str) -> bool:
    try:
        return bool(name and zone_of(name))
    except InputError:
        return False


def describe(coordinate: xr.DataArray | xr.Variable) -> str:
    """A coordinate's values, as dates if they are."""
    times = decoded(xr.Variable(coordinate.dims, coordinate.values, coordinate.attrs))
    values = [str(x) for x in np.ravel(coordinate.values if times is None else times.values.astype("M8[m]"))]
    return ", ".join(values if len(values) <= 6 else [*values[:3], "...", values[-1]])
