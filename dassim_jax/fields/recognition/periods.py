"""The period that a field is a total, a mean or an extreme of, from GRIB's step range or CF's time bounds."""

import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.times import bounds_of, decoded, valid_and_lead

HOUR = np.timedelta64(3600, "s")
NO_TIME = np.datetime64("NaT", "s")
INSTANT = "point"
"""CF's cell method for a value at one moment."""

_GRIB_METHODS = {
    "instant": INSTANT,
    "accum": "sum",
    "avg": "mean",
    "max": "maximum",
    "min": "minimum",
    "rms": "root_mean_square",
    "sd": "standard_deviation",
}
"""CF's cell method for each of ecCodes' step types. Those of monthly means, such as avgua, start like avg."""
_GRIB_HOURS = {0: 1 / 60, 1: 1, 2: 24, 10: 3, 11: 6, 12: 12, 13: 1 / 3600}
"""The hours in each unit of a step, by GRIB 2's code table 4.4."""
_NOUNS = {"sum": "total"}
_AMOUNT = re.compile(r"(precipitation|rainfall|snowfall|evaporation|runoff)_amount|^integral_.*_time$|accumulat")


class Period(NamedTuple):
    """How a field's values stand for a stretch of time."""

    method: str
    """One of CF's cell methods, such as "sum"."""
    hours: float = np.nan
    """Its length, or NaN if the file does not tell."""
    end: np.datetime64 = NO_TIME
    time_name: Hashable | None = None
    """The field's coordinate of time, if it has one."""
    lead_hours: float = np.nan
    """From the forecast's start to the period's end."""

    @property
    def start(self) -> np.datetime64:
        if np.isnan(self.hours):
            return NO_TIME
        return self.end - np.timedelta64(round(3600 * self.hours), "s")

    def describe(self) -> str:
        """Such as "a total over 6 h, from 2024-01-01T00:00 to 2024-01-01T06:00 UTC"."""
        noun = _NOUNS.get(self.method, self.method.replace("_", " "))
        if np.isnan(self.hours):
            return f"a {noun} over a period that the file does not state"
        words = f"a {noun} over {describe_hours(self.hours)}"
        if not np.isnat(self.end):
            words += f", from {self.start.astype('M8[m]')} to {self.end.astype('M8[m]')} UTC"
        if self.lead_hours >= self.hours:
            words += f" ({self.lead_hours - self.hours:g} to {self.lead_hours:g} h of the forecast)"
        return words

    def to_record(self) -> dict[str, Any]:
        """As plain JSON, with None for what is not known."""
        record = {"method": self.method, "hours": None, "start": None, "end": None, "description": self.describe()}
        if not np.isnan(self.hours):
            record["hours"] = self.hours
        if not np.isnat(self.start):
            record |= {"start": str(self.start), "end": str(self.end)}
        return record


def describe_hours(hours: float) -> str:
    """A length of time, in the unit that a forecaster would choose."""
    if 0 < hours < 1:
        return f"{60 * hours:.3g} min"
    if hours > 240:
        return f"{hours / 24:.4g} days"
    return f"{hours:.4g} h"


def period_of(dataset: xr.Dataset, source: xr.DataArray) -> Period | None:
    """That of a field at one time, or None if nothing says whether it is of an instant or of a period."""
    time_name = _time_name(source)
    bounds = None if time_name is None else bounds_of(dataset, time_name)
    method = _method(source, has_bounds=bounds is not None)
    if method is None:
        return None
    if method == INSTANT:
        return Period(method, time_name=time_name)
    own = dataset[[source.name]].drop_vars(_foreign_coordinates(source))
    valid, lead = valid_and_lead(own, [dim for dim, size in source.sizes.items() if size == 1])
    if time_name is not None and plain(time_name).startswith("validtime"):
        valid = decoded(dataset.variables[time_name])
    stamp = NO_TIME
    if valid is not None and valid.dtype.kind == "M":
        stamp = valid.values.flat[0].astype("M8[s]")
    if bounds is not None and bounds[0, 1] > bounds[0, 0]:
        start, end = bounds[0]
        hours = float((end - start) / HOUR)
    else:
        end = stamp  # GRIB stamps a period with its end.
        hours = _grib_hours(source)
    lead_hours = np.nan
    if lead is not None and lead.dtype.kind == "m" and end == stamp:
        lead_hours = float(lead.values.flat[0] / HOUR)
    return Period(method, hours, end, time_name, lead_hours)


def _foreign_coordinates(source: xr.DataArray) -> list[Hashable]:
    """xarray gives each variable all the scalar coordinates of its file, even those that the variable does not name."""
    named = str(source.encoding.get("coordinates") or "").split()
    return [name for name, x in source.coords.items() if named and not x.ndim and name not in named]


def _time_name(source: xr.DataArray) -> Hashable | None:
    """The coordinate with the field's one valid time."""
    foreign = _foreign_coordinates(source)
    in_methods = re.findall(r"(\w+):", str(source.attrs.get("cell_methods", "")))
    merits = {}
    for name, coordinate in source.coords.items():
        standard_name = coordinate.attrs.get("standard_name")
        if (
            coordinate.size == 1
            and standard_name != "forecast_reference_time"
            and decoded(coordinate.variable) is not None
        ):
            merits[name] = (
                name in in_methods,
                name not in foreign,
                standard_name == "time",
                "bounds" in coordinate.attrs,
            )
    return max(merits, key=lambda name: merits[name], default=None)


def _method(source: xr.DataArray, *, has_bounds: bool) -> str | None:
    """By CF's cell methods, or GRIB's type of step. With neither, an amount with time bounds is a sum."""
    if (stated := time_method(source.attrs.get("cell_methods"))) is not None:
        return stated
    step_type = str(source.attrs.get("GRIB_stepType", ""))
    for start, method in _GRIB_METHODS.items():
        if step_type.startswith(start):
            return method
    if not has_bounds:
        return None
    is_amount = any(
        _AMOUNT.search(str(text).lower())
        for text in (source.name, source.attrs.get("standard_name"), source.attrs.get("long_name"))
    )
    if is_amount or source.attrs.get("units") in ("mm", "kg m-2", "kg m**-2", "kg/m2", "kg/m^2"):
        return "sum"
    return None


def time_method(cell_methods: object) -> str | None:
    """The last of CF's cell methods that acts over time, as "mean" in "time: maximum within days time: mean"."""
    text = re.sub(r"\([^)]*\)", "", str(cell_methods or ""))
    found = None
    for names, method in re.findall(r"((?:\w+\s*:\s*)+)(\w+)", text):
        if re.search(r"(?i)time|\b(t|step|day|month|forecast_period)\s*:", names):
            found = method.lower()
    return {"accumulation": "sum", "average": "mean", "max": "maximum", "min": "minimum"}.get(found or "", found)


def _grib_hours(source: xr.DataArray) -> float:
    """The length of a GRIB message's step range, from this package's reader or from cfgrib's attributes."""
    if (length := source.coords.get(f"{source.name}_period")) is not None and length.size == 1:
        return float(length.item())
    attributes = source.attrs
    steps = str(
        attributes.get("GRIB_stepRange", f"{attributes.get('GRIB_startStep')}-{attributes.get('GRIB_endStep')}")
    )
    ends = re.fullmatch(r"(\d+)-(\d+)", steps)
    if ends is None:
        return np.nan
    unit = _GRIB_HOURS.get(attributes.get("GRIB_stepUnits", 1), np.nan)
    # The attributes are those of a file's first message, so they hold only at that message's step.
    step = source.coords.get("step")
    if step is not None and step.size == 1:
        own_end = step.values.flat[0] / HOUR if step.dtype.kind == "m" else step.item()
        if not np.isclose(own_end, unit * int(ends[2])):
            return np.nan
    return float(unit * (int(ends[2]) - int(ends[1])))
