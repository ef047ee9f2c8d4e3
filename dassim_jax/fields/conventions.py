"""Make a dataset conform to CF 1.8 when it is written, whatever habits its source had. No value changes."""

import importlib.metadata
import json
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dassim_jax.fields.formats import stamp
from dassim_jax.fields.recognition.parametric import PARAMETRIC_NAME, Form, formula_terms
from dassim_jax.fields.recognition.times import calendar_of
from dassim_jax.fields.recognition.udunits import with_cf_units

EPOCH_UNITS = "seconds since 1970-01-01 00:00:00"
REFERENCES = ("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms")
"""The attributes that name other variables which a variable needs."""

_KEPT_ENCODING = {"units", "calendar", "char_dim_name"}
_STALE_ATTRIBUTES = {"_FillValue", "missing_value", "actual_range", "valid_range", "valid_min", "valid_max"}
"""They describe values as the source stored them, which may have been packed."""
_OF_THE_COORDINATE = {"units", "standard_name", "long_name", "axis", "positive", "calendar"}
"""Bounds inherit these attributes, and should not repeat them."""
_STANDARD_NAME = re.compile(r"[a-z]\w*( +(standard_error|detection_minimum|number_of_observations|status_flag))?")


def referenced(variable: xr.Variable) -> list[str]:
    """The names of the variables that one needs: its bounds, grid mapping, cell measures and formula's terms."""
    return [name for key in REFERENCES for name in _names_in(key, (variable.encoding | variable.attrs).get(key))]


def conforming(dataset: xr.Dataset, title: str) -> xr.Dataset:
    """A copy in memory, with attributes and encodings with which `to_netcdf` writes a CF file."""
    dataset = dataset.copy().load()
    for variable in dataset.variables.values():
        moved = {key: variable.encoding[key] for key in REFERENCES if key in variable.encoding}
        kept = {key: value for key, value in (moved | variable.attrs).items() if key not in _STALE_ATTRIBUTES}
        variable.attrs = _storable(kept)
        variable.encoding = {key: value for key, value in variable.encoding.items() if key in _KEPT_ENCODING}
        _drop_dangling(variable, dataset)
        if "calendar" in variable.attrs:
            variable.attrs["calendar"] = calendar_of(variable.attrs)
        _set_type(variable)
    for variable in dataset.variables.values():
        _give_bounds_a_formula(variable, dataset)
    dataset = with_cf_units(dataset)
    bounds = {
        x.attrs[key]: x for x in dataset.variables.values() for key in ("bounds", "climatology") if key in x.attrs
    }
    for name, variable in dataset.variables.items():
        if name in bounds:
            if variable.dtype.kind in "MO":  # Dates, which have to be counted as their coordinate's are.
                variable.encoding = dict(bounds[name].encoding)
            variable.attrs = {key: value for key, value in variable.attrs.items() if key not in _OF_THE_COORDINATE}
        else:
            _mend_formula(variable)
            _mend_names(name, variable)
            _drop_second_axis(name, variable, dataset)
        is_whole = name in dataset.coords and not variable.isnull().any()
        if name in bounds or name in dataset.dims or is_whole:
            variable.encoding["_FillValue"] = None
    dataset.attrs = _global_attributes(dataset.attrs, title)
    return dataset


def _global_attributes(inherited: Mapping[str, Any], title: str) -> dict[str, Any]:
    """The history has no date, so that the same run writes the same file."""
    attributes = {key: value for key, value in inherited.items() if key not in ("external_variables", "coordinates")}
    line = f"dassim-jax {importlib.metadata.version('dassim-jax')}: {title}"
    attributes["title"] = attributes.get("title") or title
    attributes["history"] = f"{attributes.get('history', '')}\n{line}".strip()
    return _storable(attributes | stamp())


def _storable(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Zarr allows any JSON, and NetCDF only text and numbers."""

    def fits(value: Any) -> bool:
        if isinstance(value, list | tuple):
            return all(isinstance(x, int | float) and not isinstance(x, bool) for x in value)
        return not isinstance(value, bool | dict | None)

    return {key: value if fits(value) else json.dumps(value) for key, value in attributes.items()}


def _names_in(key: str, text: object) -> list[str]:
    """The variables in one attribute. A word before a colon is a keyword, except in a grid mapping."""
    if text is None:
        return []
    if key in ("cell_measures", "formula_terms"):
        return re.findall(r":\s*([^\s:,;]+)", str(text))
    return str(text).replace(":", " ").split()


def _drop_dangling(variable: xr.Variable, dataset: xr.Dataset) -> None:
    """Remove references to variables that are not there. xarray writes `coordinates` itself."""
    attributes = variable.attrs
    attributes.pop("coordinates", None)
    for key in REFERENCES:
        names = _names_in(key, attributes.get(key))
        if not names or not set(names) <= set(dataset.variables):
            attributes.pop(key, None)
    present = [name for name in str(attributes.pop("ancillary_variables", "")).split() if name in dataset.variables]
    if present:
        attributes["ancillary_variables"] = " ".join(present)


def _mend_formula(variable: xr.Variable) -> None:
    """A parametric coordinate needs both CF's standard name and its terms. With only one, it is a plain coordinate."""
    attributes = variable.attrs
    standard_name = str(attributes.get("standard_name", ""))
    is_named = PARAMETRIC_NAME.fullmatch(standard_name) is not None
    terms = formula_terms(variable)
    if is_named and terms and standard_name.startswith("atmosphere"):
        is_height = standard_name in (Form.HYBRID_HEIGHT.value, Form.SLEVE.value)
        attributes.setdefault("computed_standard_name", "altitude" if is_height else "air_pressure")
    if is_named and terms:
        return
    if is_named or standard_name == "hybrid_sigma_pressure":
        attributes.setdefault("long_name", attributes.pop("standard_name"))
    attributes.pop("formula_terms", None)
    attributes.pop("computed_standard_name", None)


def _give_bounds_a_formula(coordinate: xr.Variable, dataset: xr.Dataset) -> None:
    """A parametric coordinate's bounds need its formula, with the bounds of each term that varies by level."""
    terms = formula_terms(coordinate)
    bounds = dataset.variables.get(coordinate.attrs.get("bounds"))
    if not terms or bounds is None or formula_terms(bounds):
        return
    for term, name in terms.items():
        if dataset.variables[name].dims == coordinate.dims and term not in ("p0", "ptop", "ztop"):
            terms[term] = dataset.variables[name].attrs.get("bounds", "")
    if all(terms.values()):
        bounds.attrs["formula_terms"] = " ".join(f"{term}: {name}" for term, name in terms.items())
    else:
        del coordinate.attrs["bounds"]


def _set_type(variable: xr.Variable) -> None:
    """CF 1.8 has no 64-bit and no unsigned integers. A double holds any time to the microsecond."""
    kind = variable.dtype.kind
    is_cftime = kind == "O" and hasattr(next(iter(variable.values.flat), None), "calendar")
    if kind in "Mm" or is_cftime:
        variable.encoding["dtype"] = "float64"
        variable.encoding.setdefault("units", "seconds" if kind == "m" else EPOCH_UNITS)
    elif kind == "u" or variable.dtype == np.int64:
        fits = np.array_equal(variable.values.astype(np.int32), variable.values)
        variable.encoding["dtype"] = "int32" if fits and "since" not in variable.attrs.get("units", "") else "float64"


def _mend_names(name: Hashable, variable: xr.Variable) -> None:
    """Keep a standard name only if it has the form of one, and give each variable some name."""
    attributes = variable.attrs
    standard_name = str(attributes.get("standard_name", "unknown"))
    if standard_name in ("unknown", "none") or not _STANDARD_NAME.fullmatch(standard_name):
        attributes.pop("standard_name", None)
        if standard_name not in ("unknown", "none", ""):
            attributes.setdefault("long_name", standard_name)
    if not (attributes.get("long_name") or "standard_name" in attributes):
        attributes["long_name"] = str(name)


def _drop_second_axis(name: Hashable, variable: xr.Variable, dataset: xr.Dataset) -> None:
    """Only one coordinate may claim an axis, and a dimension's own comes first."""
    claimed = [dataset[dim].attrs.get("axis") for dim in variable.dims if dim != name]
    if variable.attrs.get("axis") in claimed:
        variable.attrs.pop("axis", None)
