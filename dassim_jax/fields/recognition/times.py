"""Times in a dataset's coordinates, as datetime64 in UTC."""

import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dassim_jax.errors import warn
from dassim_jax.fields.recognition.durations import MONTH_HOURS, hours_in
from dassim_jax.fields.recognition.spelling import plain

_STAMP = re.compile(r"(\d{4}-\d\d-\d\d)[_T ](\d\d:\d\d(?::\d\d)?)Z?")
_LEADS = ("step", "forecastperiod", "leadtime", "lead", "forecasthour", "predictiontimedelta", "leadmonth")
_MONTH_NUMBERS = ("forecastmonth", "leadtimemonth")
"""Leads that number the months of a seasonal forecast, as ECMWF's do. The first whole month is 1."""
_CALENDARS = {
    "": "standard",
    "gregorian": "standard",
    "utc": "standard",
    "tai": "standard",
    "iso8601": "proleptic_gregorian",
    "no_leap": "noleap",
    "365_days": "365_day",
    "360": "360_day",
    "360_days": "360_day",
}
_MID_MONTH = np.timedelta64(15, "D")
_STARTS = ("forecastreferencetime", "reftime", "inittime", "indexingtime")


def decoded(variable: xr.Variable) -> xr.Variable | None:
    """A variable of times, or None if it is none. Another calendar's dates become the nearest ordinary ones."""
    units = str(variable.attrs.get("units", ""))
    if not (re.search("since| as %Y%m", units) or variable.dtype.kind in "MOSU"):
        return None
    values = np.asarray(variable.values)
    if values.dtype.kind == "M":
        return xr.Variable(variable.dims, values.astype("datetime64[s]"))
    known, times = ~pd.isna(values), np.full(variable.shape, np.datetime64("NaT", "s"))
    try:
        distinct, inverse = np.unique(values[known], return_inverse=True)
        calendar = calendar_of(variable.attrs)
        times[known] = np.array(_dates(distinct, units, calendar), "datetime64[s]")[inverse]
    except (ValueError, TypeError, AttributeError, IndexError, OverflowError):
        return None
    return xr.Variable(variable.dims, times) if known.any() else None


def calendar_of(attributes: Mapping[Any, Any]) -> str:
    """The calendar under a name that cftime knows.

    CF's utc and tai have the ordinary dates. Their leap seconds, which add up to less than a minute, are left out.
    """
    name = re.sub(r"[\s-]+", "_", str(attributes.get("calendar", "")).strip().lower())
    return _CALENDARS.get(name, name)


def _dates(values: np.ndarray, units: str, calendar: str) -> Any:
    """From counts since a date, CDO's absolute times, WRF's text, or cftime's objects."""
    if months := re.match(r"\s*months? since (\d+)-(\d+)", units):
        start = np.datetime64(f"{int(months[1]):04}-{int(months[2]):02}")
        return start + values.astype(int).astype("m8[M]") + _MID_MONTH
    if " as %Y%m" in units:
        values = values.astype(float) if "%d" in units else 100 * values.astype(int) + 16
        days = [f"{x // 10000:04}-{x // 100 % 100:02}-{x % 100:02}" for x in values.astype(int)]
        return np.array(days, "M8[s]") + np.rint(values % 1 * 1440).astype("m8[m]")
    if isinstance(values[0], str | bytes):
        stamps = [_STAMP.fullmatch(text.strip()) for text in values.astype(str)]
        if not all(stamps):
            raise ValueError("The text is not times.")
        return [f"{x[1]}T{x[2]}" for x in stamps if x]
    import cftime

    if "since" in units:
        values = cftime.num2date(*_for_cftime(values, units), calendar)
    return [_ordinary(date) for date in np.ravel(values)]


def _for_cftime(counts: np.ndarray, units: str) -> tuple[np.ndarray, str]:
    """cftime lacks nanoseconds and weeks, and would drop the hour of a date such as 2024-01-01 06."""
    unit, _, origin = units.partition("since")
    origin = re.sub(r"^(\s*\d+-\d+-\d+[ T]\d\d?)(?![\d:.])", r"\1:00", origin)
    hours = hours_in(unit)
    if hours is not None and hours in (hours_in("ns"), hours_in("week")):
        return 3600 * hours * counts.astype(float), f"seconds since{origin}"
    return counts, f"{unit}since{origin}"


def _ordinary(date: Any) -> np.datetime64:
    month = np.datetime64(f"{date.year:04}-{date.month:02}")
    day = min(month + np.timedelta64(date.day - 1, "D"), month + np.timedelta64(1, "M") - np.timedelta64(1, "D"))
    return day + np.timedelta64(round(3600 * date.hour + 60 * date.minute + date.second + date.microsecond / 1e6), "s")


def valid_and_lead(dataset: xr.Dataset, dimensions: Collection[Hashable]) -> tuple[Any, Any]:
    """A forecast's valid times and lead times along some dimensions, or None. Times may be numbers with no date."""
    along = {k: x for k, x in dataset.variables.items() if set(x.dims) <= set(dimensions)}
    usable = {k: x for k, x in along.items() if x.dtype.kind in "fiuMmO" or decoded(x) is not None}

    def named(*names: str) -> Any:
        labels = {plain(label): x for k, x in usable.items() for label in (x.attrs.get("standard_name"), k)}
        return next((labels[name] for name in names if name in labels), None)

    def first(*found: Any) -> Any:
        return next((x for x in found if x is not None), None)

    month_number = named(*_MONTH_NUMBERS)
    stated_lead = first(month_number, named(*_LEADS))
    months = _months(stated_lead) if month_number is None else month_number - 1
    if months is None and stated_lead is not None and stated_lead is named("leadmonth"):
        months = stated_lead
    lead = _duration(stated_lead) if months is None else _as_seconds(months, MONTH_HOURS)
    start = named(*_STARTS)
    marked = (x for x in usable.values() if x.attrs.get("standard_name") == "time")
    usual = (x for x in map(named, ("time", "times", "xtime")) if x is not None and decoded(x) is not None)
    dated = {k: x for k, x in usable.items() if k in dataset.coords and decoded(x) is not None}
    axes = (x for k, x in usable.items() if k in dataset.dims and (x.attrs.get("axis") == "T" or k in dated))
    rest = [x for x in dated.values() if x is not start]
    valid = first(named("validtime"), *marked)
    other = first(*usual, named("time"), *axes, *rest * (len(rest) == 1))
    if valid is None and other is not start:
        # Beside a lead time, a time that does not say what it is counts as the forecast's start.
        valid, start = (None, other) if start is None and lead is not None else (other, start)
    starts_monthly = start is not None and _in_months(start.attrs)
    valid, start = (None if x is None else first(decoded(x), x) for x in (valid, start))
    if start is None or start.dtype.kind != "M":
        return first(valid, start), lead
    if valid is None and month_number is not None and months is not None:
        return _later_by_months(_first_whole_month(start), months) + _MID_MONTH, lead
    if valid is None and months is not None:
        # A start that is counted in months stands at the middle of one already, as does a lead of 0.5.
        return _later_by_months(start, months // 1 if starts_monthly else months), lead
    if valid is None:
        return (start if lead is None else start + lead), lead
    return valid, valid - start if lead is None and valid.dtype.kind == "M" else lead


def _duration(lead: xr.Variable | None) -> xr.Variable | None:
    """A lead as a length of time. With no unit it is in hours."""
    if lead is None or lead.dtype.kind not in "fiu":
        return lead
    unit = _unit_of(lead)
    if hours_in(unit) is None and unit not in ("", "1"):
        warn(f"The forecast's lead time is in {unit!r}, which is taken as hours. If that is wrong, give --time.")
    return _as_seconds(lead, hours_in(unit) or 1)


def _months(lead: xr.Variable | None) -> xr.Variable | None:
    """A lead as a number of months, if it is in months or in years. These have no fixed length."""
    if lead is None or lead.dtype.kind not in "fiu":
        return None
    unit = _unit_of(lead)
    hours = hours_in(unit)
    speaks_of_months = "month" in f"{lead.attrs.get('long_name')} {unit}".lower()
    if unit == "M" or (speaks_of_months and (hours is None or unit == "m")):  # NumPy's M is a month, and m a minute.
        hours = MONTH_HOURS
    if hours is None or hours < MONTH_HOURS:
        return None
    return lead * round(hours / MONTH_HOURS)


def _unit_of(lead: xr.Variable) -> str:
    return str(lead.attrs.get("units", "")).strip().partition(" ")[0]


def _as_seconds(counts: xr.Variable, hours: float) -> xr.Variable:
    return xr.Variable(counts.dims, np.rint(3600 * hours * counts.values.astype(float)).astype("m8[s]"))


def _first_whole_month(start: xr.Variable) -> xr.Variable:
    day_before = start.values.astype("M8[D]") - np.timedelta64(1, "D")
    return xr.Variable(start.dims, (day_before.astype("M8[M]") + np.timedelta64(1, "M")).astype("M8[s]"))


def _later_by_months(start: xr.Variable, months: xr.Variable) -> xr.Variable:
    """The same day and hour of a later month, or its last day. A fraction is that of the month that is reached."""
    sizes = {**start.sizes, **months.sizes}
    starts = start.set_dims(sizes).values.astype("M8[s]")
    whole, fraction = np.divmod(months.set_dims(sizes).values.astype(float), 1)
    month = starts.astype("M8[M]") + whole.astype("m8[M]")
    length = (month + np.timedelta64(1, "M")).astype("M8[D]") - month.astype("M8[D]")
    days = np.minimum(starts.astype("M8[D]") - starts.astype("M8[M]"), length - np.timedelta64(1, "D"))
    clock = starts - starts.astype("M8[D]")
    return xr.Variable(tuple(sizes), month + days + clock + fraction * length.astype("m8[s]"))


def bounds_name(dataset: xr.Dataset, name: Hashable) -> Hashable | None:
    """The variable with a coordinate's bounds, by its attribute or by the usual endings."""
    variable = dataset.variables[name]
    stated = variable.attrs.get("bounds", variable.encoding.get("bounds"))
    return next((x for x in (stated, f"{name}_bnds", f"{name}_bounds") if x in dataset.variables), None)


def bounds_of(dataset: xr.Dataset, name: Hashable) -> np.ndarray | None:
    """The start and the end for each of a coordinate's times, with shape (times, 2), if it has bounds."""
    variable = dataset.variables[name]
    if (found := bounds_name(dataset, name)) is None or dataset.variables[found].size != 2 * variable.size:
        return None
    bounds = dataset.variables[found]
    bounds = bounds.transpose(*(dim for dim in variable.dims if dim in bounds.dims), ...)
    attributes = variable.attrs | bounds.attrs
    if bounds.dtype.kind in "fiu":  # xarray may have decoded the coordinate alone.
        attributes = {
            key: variable.encoding[key] for key in {"units", "calendar"} & set(variable.encoding)
        } | attributes
    ends = decoded(xr.Variable(bounds.dims, bounds.values, attributes))
    if ends is None:
        return None
    resolution = "M8[M]" if _in_months(attributes) else "M8[s]"
    return np.sort(ends.values.reshape(-1, 2).astype(resolution)).astype("M8[s]")


def periods_of(dataset: xr.Dataset, valid: xr.Variable, offered: np.ndarray) -> np.ndarray | None:
    """The start and the end of what each `offered` time stands for: its bounds, or in a monthly series its month."""
    for name, variable in dataset.variables.items():
        if bounds_name(dataset, name) is None or not valid.equals(decoded(variable)):
            continue
        ends = bounds_of(dataset, name)
        if ends is not None and np.any(ends[:, 1] > ends[:, 0]):
            return ends[np.unique(valid.values, return_index=True)[1][: len(offered)]]
    is_monthly = len(offered) > 1 and np.timedelta64(28, "D") <= np.diff(offered).min() <= np.timedelta64(31, "D")
    is_seasonal = any(plain(name) in _MONTH_NUMBERS for name in dataset.variables)
    if is_monthly or is_seasonal:
        # ECMWF stamps a month of a seasonal forecast with its end.
        months = (offered - np.timedelta64(int(is_seasonal), "s")).astype("M8[M]")
        return (months[:, None] + np.arange(2).astype("m8[M]")).astype("M8[s]")
    return None


def warn_of_unread_times(dataset: xr.Dataset) -> None:
    """For a background whose valid time was not found, though a coordinate counts from a date."""
    for name, coordinate in dataset.coords.items():
        units = str(coordinate.attrs.get("units", ""))
        if " since " in units and not coordinate.isnull().all() and decoded(coordinate.variable) is None:
            warn(
                f"The background's {name} cannot be read as dates, in {units!r} and the calendar "
                f"{calendar_of(coordinate.attrs)!r}, so the rows' times are not compared with it. Give --time."
            )


def _in_months(attributes: Mapping[Any, Any]) -> bool:
    return str(attributes.get("units", "")).strip().startswith("month")


def describe(coordinate: xr.DataArray | xr.Variable) -> str:
    """A coordinate's values, as dates if they are."""
    times = decoded(xr.Variable(coordinate.dims, coordinate.values, coordinate.attrs))
    values = [str(x) for x in np.ravel(coordinate.values if times is None else times.values.astype("M8[m]"))]
    return ", ".join(values if len(values) <= 6 else [*values[:3], "...", values[-1]])
