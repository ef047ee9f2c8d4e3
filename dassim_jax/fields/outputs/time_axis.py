"""The analysis file's time, and the period that each of its fields stands for."""

import json
from collections.abc import Hashable, Iterable

import numpy as np
import xarray as xr

from dassim_jax.fields.conventions import EPOCH_UNITS
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.recognition.durations import MONTH_HOURS, hours_in
from dassim_jax.fields.recognition.periods import INSTANT, Period, period_of, time_method
from dassim_jax.fields.recognition.times import bounds_name, bounds_of, decoded, valid_and_lead

_EPOCH = np.datetime64(0, "s")


def time_coordinate(time: np.datetime64) -> xr.Variable:
    """A scalar coordinate for one time in UTC."""
    return xr.Variable((), time.astype("M8[s]"), {"standard_name": "time"})


def with_times(dataset: xr.Dataset, background: xr.Dataset, fields: Iterable[Field]) -> xr.Dataset:
    """Mark the valid time, and record each field's period as time bounds and a cell method."""
    dataset = dataset.drop_vars(
        [f"{name}_period" for name in background.data_vars if f"{name}_period" in dataset.coords]
    )
    periods = {field.name: period_of(field.dataset, field.source) for field in fields}
    for name, period in periods.items():
        if period is not None and period.method != INSTANT:
            dataset = _with_period(dataset, background, name, period)
    for name, period in periods.items():
        if period is None or period.method != INSTANT or period.time_name is None:
            continue
        if bounds_name(dataset, period.time_name) is not None:
            _add_method(dataset.variables[name], period.time_name, INSTANT)
    return _with_marked_time(dataset)


def _with_period(dataset: xr.Dataset, background: xr.Dataset, name: str, period: Period) -> xr.Dataset:
    """The field's own time takes the bounds, unless it has another field's. The field then gets a time of its own."""
    dataset.variables[name].attrs["dassim_period"] = json.dumps(period.to_record())
    time_name = period.time_name
    if not np.isnat(period.start):
        ends = np.array([period.start, period.end])
        if time_name is not None and (given := bounds_name(background, time_name)) is not None:
            dataset = dataset.assign({given: background.variables[given].copy()})
            dataset.variables[time_name].attrs["bounds"] = given
        bounds = None if time_name is None else bounds_of(dataset, time_name)
        if time_name is None or (bounds is not None and not np.array_equal(bounds[0], ends)):
            time_name = f"{name}_time"
            dataset = dataset.assign_coords({time_name: time_coordinate(period.end)})
            bounds = None
        if bounds is None:
            dataset = _with_bounds(dataset, time_name, ends)
    if time_name is not None:
        _add_method(dataset.variables[name], time_name, period.method)
    return dataset


def _with_bounds(dataset: xr.Dataset, name: Hashable, ends: np.ndarray) -> xr.Dataset:
    """Give a coordinate of one time these bounds, in its own units."""
    time = dataset.variables[name]
    if time.dtype.kind != "M":
        stamp = decoded(time)
        hours = hours_in(str(time.attrs.get("units")).partition(" since ")[0])
        if stamp is None or hours is None or hours >= MONTH_HOURS:
            return dataset
        ends = time.values.flat[0] + (ends - stamp.values.flat[0]) / np.timedelta64(1, "s") / (3600 * hours)
    side = "bnds" if dataset.sizes.get("bnds", 2) == 2 else "time_bnds_side"
    dataset = dataset.assign({f"{name}_bnds": ((*time.dims, side), ends.reshape(*time.shape, 2))})
    dataset.variables[name].attrs["bounds"] = f"{name}_bnds"
    return dataset


def _add_method(variable: xr.Variable, time_name: Hashable, method: str) -> None:
    stated = variable.attrs.get("cell_methods", "")
    if time_method(stated) is None:
        variable.attrs["cell_methods"] = f"{stated} {time_name}: {method}".strip()


def _with_marked_time(dataset: xr.Dataset) -> xr.Dataset:
    """Give the valid time CF's standard name, and a unit that counts from a date."""
    valid, _ = valid_and_lead(dataset, [dim for dim, size in dataset.sizes.items() if size == 1])
    if valid is None or valid.dtype.kind != "M":
        return dataset
    for name in list(dataset.coords):
        variable = dataset.variables[name]
        times = decoded(variable) if variable.size == 1 and variable.dtype.kind not in "SU" else None
        if times is None or times.values.flat[0] != valid.values.flat[0]:
            continue
        # At a lead of 0, a forecast's start is its valid time too.
        if "standard_name" not in variable.attrs or (name == "time" and name in dataset.dims):
            variable.attrs["standard_name"] = "time"
        if " as %Y" in str(variable.attrs.get("units")) and bounds_name(dataset, name) is None:
            seconds = (times.values - _EPOCH) / np.timedelta64(1, "s")
            attributes = variable.attrs | {"units": EPOCH_UNITS, "calendar": "proleptic_gregorian"}
            dataset = dataset.assign_coords({name: (variable.dims, seconds, attributes)})
    return dataset
