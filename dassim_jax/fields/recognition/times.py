"""Times in a dataset's coordinates, as datetime64 in UTC."""

import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dassim_jax.fields.recognition.spelling import plain

_STAMP = re.compile(r"(\d{4}-\d\d-\d\d)[_T ](\d\d:\d\d(?::\d\d)?)Z?")
_LEADS = ("step", "forecastperiod", "leadtime", "lead", "forecasthour", "predictiontimedelta")
_STARTS = ("forecastreferencetime", "reftime", "inittime")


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
        calendar = str(variable.attrs.get("calendar", "standard")).lower()
        times[known] = np.array(_dates(distinct, units, calendar), "datetime64[s]")[inverse]
    except (ValueError, TypeError, AttributeError, IndexError, OverflowError):
        return None
    return xr.Variable(variable.dims, times) if known.any() else None


def _dates(values: np.ndarray, units: str, calendar: str) -> Any:
    """From counts since a date, CDO's absolute times, WRF's text, or cftime's objects."""
    if months := re.match(r"\s*months? since (\d+)-(\d+)", units):
        start = np.datetime64(f"{int(months[1]):04}-{int(months[2]):02}")
        return start + values.astype(int).astype("m8[M]") + np.timedelta64(15, "D")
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

    return [_ordinary(x) for x in np.ravel(cftime.num2date(values, units, calendar) if "since" in units else values)]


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

    lead, start = _duration(named(*_LEADS)), named(*_STARTS)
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


def periods_of(dataset: xr.Dataset, valid: xr.Variable, offered: np.ndarray) -> np.ndarray | None:
    """The start and the end of what each `offered` time stands for: its bounds, or in a monthly series its month."""
    for name, variable in dataset.variables.items():
        stated = variable.attrs.get("bounds", variable.encoding.get("bounds"))
        bounds = next((dataset[x] for x in (stated, f"{name}_bnds", f"{name}_bounds") if x in dataset.variables), None)
        if bounds is None or bounds.size != 2 * valid.size or not valid.equals(decoded(variable)):
            continue
        bounds = bounds.variable.transpose(*(dim for dim in valid.dims if dim in bounds.dims), ...)
        attributes = variable.attrs | bounds.attrs
        if (ends := decoded(xr.Variable(bounds.dims, bounds.values, attributes))) is not None:
            ends = np.sort(ends.values.reshape(-1, 2).astype("M8[M]" if _in_months(attributes) else "M8[s]"))
            if np.any(ends[:, 1] > ends[:, 0]):
                return ends[np.unique(valid.values, return_index=True)[1][: len(offered)]].astype("M8[s]")
    if len(offered) > 1 and np.timedelta64(28, "D") <= np.diff(offered).min() <= np.timedelta64(31, "D"):
        return (offered.astype("M8[M]")[:, None] + np.arange(2).astype("m8[M]")).astype("M8[s]")
    return None


def _in_months(attributes: Mapping[Any, Any]) -> bool:
    return str(attributes.get("units", "")).strip().startswith("month")


def describe(coordinate: xr.DataArray | xr.Variable) -> str:
    """A coordinate's values, as dates if they are."""
    times = decoded(xr.Variable(coordinate.dims, coordinate.values, coordinate.attrs))
    values = [str(x) for x in np.ravel(coordinate.values if times is None else times.values.astype("M8[m]"))]
    return ", ".join(values if len(values) <= 6 else [*values[:3], "...", values[-1]])
