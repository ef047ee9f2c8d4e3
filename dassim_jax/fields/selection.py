"""One time and one member of the background, and the rows that are valid then."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields.recognition.coordinates import horizontal_of
from dassim_jax.fields.recognition.spelling import listed, plain
from dassim_jax.fields.recognition.times import decoded, describe, parse_times, valid_and_lead
from dassim_jax.fields.recognition.units import in_units
from dassim_jax.fields.reports import Reports

_WINDOW = np.timedelta64(3 * 3600, "s")
_MONTH = np.timedelta64(28, "D")
_MOST = 0.8
"""The share of the rows that has to agree on a time, for it to be chosen unasked."""


class Timing(NamedTuple):
    time: np.datetime64 | None
    """That of the analysis, if anything tells it."""
    times: np.ndarray
    """Each row's, or NaT."""
    outside: np.ndarray
    unreadable: np.ndarray
    remedy: str
    """For the case that no row is left."""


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
    places = [horizontal_of(dataset, name) for name in dataset.data_vars]
    across = {dim for place in filter(None, places) for name in place[:2] for dim in dataset.variables[name].dims}
    valid = valid_and_lead(dataset, set(dataset.dims) - across)[0]
    valid = valid if valid is not None and valid.dtype.kind == "M" and not np.isnat(valid.values).all() else None
    offered = None if valid is None else np.unique(valid.values[~np.isnat(valid.values)])
    center: Any = None if time is None else _as_time(time)
    times, slack, unreadable = reports.times(offered if center is None else np.array([center]))
    reach = _reach(dataset, offered) if window is None else _as_duration(window)
    known = ~np.isnat(times)
    if center is None and offered is not None and len(offered) == 1:
        center = offered[0]
    elif center is None and known.any():
        center = np.sort(times[known])[known.sum() // 2]
        if offered is not None and np.abs(offered - center).min() <= reach:
            center = offered[np.argmin(np.abs(offered - center))]
        is_near = np.abs(times - center)[known] <= (reach + slack)[known]
        if is_near.mean() < _MOST and (window is None or offered is not None):
            raise InputError(
                f"The observations run from {times[known].min()} to {times[known].max()}"
                + ("" if valid is None else f", and the background has the times {describe(valid)}")
                + ". Choose one with --time, or take more rows with --window, such as 12h."
            )
    if valid is not None and offered is not None and center is not None and len(offered) > 1:
        nearest = offered[np.argmin(np.abs(offered - center))]
        if np.abs(nearest - center) > reach or (
            slack.any() and time is None and np.sum(np.abs(offered - center) < slack.max()) > 1
        ):
            raise InputError(f"No single time of the background is at {center}. Give --time one of {describe(valid)}.")
        found, center = np.argwhere(valid.values == nearest), nearest
        dataset = dataset.isel({dim: np.unique(index) for dim, index in zip(valid.dims, found.T, strict=True)})
    outside = known & (np.abs(times - center) > reach + slack) if center is not None else known
    remedy = (
        f"The analysis is for {center}, give or take {reach / np.timedelta64(1, 'h'):g} h: see --time and --window. "
    )
    return dataset, Timing(center, times, outside, unreadable, remedy * bool(outside.any()))


def _reach(dataset: xr.Dataset, offered: np.ndarray | None) -> np.timedelta64:
    """Half the period that a mean covers. Else half the step between the times, but 3 h at most between snapshots."""
    for variable in dataset.variables.values():
        bounds: Hashable = variable.attrs.get("bounds")
        if variable.attrs.get("standard_name") == "time" and bounds in dataset.variables:
            ends = decoded(xr.Variable(dataset[bounds].dims, dataset[bounds].values, variable.attrs))
            if ends is not None and (half := np.max(np.ptp(ends.values, axis=-1)) / 2) > np.timedelta64(0):
                return half
    if offered is None or len(offered) < 2:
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
