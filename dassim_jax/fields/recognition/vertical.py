"""The levels of a dataset, in Pa."""

import re
import warnings
from collections.abc import Hashable

import numpy as np
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.units import canonical, in_units
from dassim_jax.fields.recognition.vocabulary import heading, rank
from dassim_jax.grids import Levels

_PASCALS = {"Pa": 1.0, "hPa": 100.0, "kPa": 1000.0}
_HIGHEST_HPA = 1100


def levels_along(dataset: xr.Dataset, source: xr.DataArray, dimension: Hashable | None) -> Levels | None:
    """The levels that a dimension holds, if it does. With None, those of a scalar pressure coordinate."""
    along = () if dimension is None else (dimension,)
    if dimension is not None and (hybrid := _hybrid(dataset, source, dimension)):
        return hybrid
    for name, variable in dataset.variables.items():
        if variable.dims != along or variable.dtype.kind not in "fiu" or name not in {*dataset.coords, dimension}:
            continue
        values, units = (
            np.atleast_1d(variable.values).astype(float),
            canonical(variable.attrs.get("units") or heading(str(name)).unit),
        )
        is_named = rank("pressure", plain(name)) is not None or variable.attrs.get("standard_name") == "air_pressure"
        is_count = values.max() <= 200 and np.all(np.abs(np.diff(values)) == 1)
        if units in _PASCALS or (is_named and not units and not is_count and values.max() > 1):
            with warnings.catch_warnings(action="ignore"):  # That they may be in hPa.
                return Levels(values * _PASCALS.get(units, guessed_pascals(values)))
    return None


def depth_range(source: xr.DataArray) -> tuple[float, float] | None:
    """In metres, the depths that count as a field's only one: within a tenth and 5 m, or in soil 2 cm."""
    for name, coordinate in source.coords.items():
        attributes = coordinate.attrs
        is_depth = "depth" in plain(name) + plain(attributes.get("standard_name")) or (
            attributes.get("positive") == "down" and canonical(attributes.get("units")) in ("m", "cm")
        )
        if is_depth and coordinate.size == 1 and coordinate.dtype.kind in "fiu":
            if (depth := in_units(abs(coordinate.item()), attributes.get("units"), "m")) is None:
                continue
            words = f"{name} {source.name} {source.attrs.get('standard_name')} {source.attrs.get('long_name')}"
            reach = depth / 10 + (0.02 if re.search("(?i)soil|land", words) else 5)
            return depth - reach, depth + reach
    return None


def _hybrid(dataset: xr.Dataset, source: xr.DataArray, dimension: Hashable) -> Levels | None:
    """From a GRIB message's table, CF's formula terms, or the names that climate models use."""
    if "GRIB_pv" in source.attrs and source.attrs.get("GRIB_typeOfLevel") == dimension == "hybrid":
        whole = Levels.hybrid(*np.reshape(source.attrs["GRIB_pv"], (2, -1)), interfaces=True)
        chosen = np.asarray(dataset[dimension], int) - 1
        return Levels.hybrid(np.array(whole.a)[chosen], np.array(whole.b)[chosen])
    terms = {"a": "hyam", "b": "hybm", "p0": "P0"} | formula_terms(dataset[dimension].attrs)
    found = {key: dataset[name] for key, name in terms.items() if name in dataset.variables}
    a, b = found.get("ap", found.get("a")), found.get("b")
    if a is None or b is None or b.dims != (dimension,):
        return None
    is_share = "ap" not in found and canonical(a.attrs.get("units")) not in _PASCALS and float(a.max()) <= 1
    unit = (float(_in_pascals(found["p0"])) if "p0" in found else 1e5) if is_share else _unit_of(a, 1.0)
    return Levels.hybrid(unit * a.values, b.values)


def formula_terms(attributes: dict) -> dict[str, str]:
    return dict(re.findall(r"(\w+):\s*(\w+)", str(attributes.get("formula_terms", ""))))


def surface_pressure(dataset: xr.Dataset) -> xr.DataArray:
    """In Pa, for hybrid levels."""
    for name, array in dataset.data_vars.items():
        if array.attrs.get("standard_name") == "surface_air_pressure" or plain(name) in ("ps", "sp", "psfc"):
            return _in_pascals(array)
    if "lnsp" in dataset:
        return dataset["lnsp"].copy(data=np.exp(dataset["lnsp"].values.astype(float)))
    raise InputError("The background is on hybrid levels, but has no surface pressure. Add it as ps, sp or lnsp.")


def _in_pascals(array: xr.DataArray) -> xr.DataArray:
    return array * _unit_of(array, guessed_pascals(array.values))


def _unit_of(array: xr.DataArray, default: float) -> float:
    return _PASCALS.get(canonical(array.attrs.get("units")), default)


def guessed_pascals(values: np.ndarray) -> float:
    return 1.0 if np.sum(values > _HIGHEST_HPA) > np.sum((values > 0) & (values <= _HIGHEST_HPA)) else 100.0
