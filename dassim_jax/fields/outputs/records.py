"""The analysis file: the fields, the variables that describe their grid, and the record of what made them."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dassim_jax.fields.formats import stamp
from dassim_jax.fields.outputs.result import Outcome
from dassim_jax.fields.recognition.coordinates import horizontal_of
from dassim_jax.fields.recognition.vertical import formula_terms

_KEPT_ENCODING = {"units", "calendar", "char_dim_name"}
_STALE_ATTRIBUTES = {"_FillValue", "missing_value", "actual_range", "valid_range", "valid_min", "valid_max"}


def _as_arrays(name: str, outcome: Outcome) -> dict[str, xr.DataArray]:
    """NAME, NAME_increment and NAME_std."""
    field = outcome.field
    source = field.source.attrs
    source = source | {key: x for key, x in field.source.encoding.items() if key == "grid_mapping"}
    shared = {key: source[key] for key in ("units", "grid_mapping") if key in source}
    modifier = (
        {"standard_name": f"{source['standard_name']} standard_error"}
        if source.get("standard_name", "unknown") != "unknown"
        else {}
    )

    def array(values: np.ndarray, **attributes: Any) -> xr.DataArray:
        return field.like_source(np.where(np.isfinite(field.values), values, np.nan)).assign_attrs(**attributes)

    ancillary = {
        f"{name}_increment": array(outcome.increment, long_name=f"{name}, analysis minus background", **shared),
        f"{name}_std": array(
            outcome.std, long_name=f"{name}, standard deviation of the analysis error", **shared, **modifier
        ),
    }
    record = outcome.record | {"statistics": json.dumps(outcome.record["statistics"])}
    attributes = {
        "long_name": f"{name}, analysis",
        **{
            key: value
            for key, value in source.items()
            if key not in _STALE_ATTRIBUTES and not key.startswith("dassim_")
        },
        "ancillary_variables": " ".join(ancillary),
        **{f"dassim_{key}": value for key, value in record.items()},
    }
    return {name: array(field.values + outcome.increment, **attributes), **ancillary}


def assemble(outcomes: Mapping[str, Outcome], background: xr.Dataset) -> xr.Dataset:
    """Join the results with the variables that describe their grid, and record what made them."""
    dataset = xr.Dataset()
    for name, outcome in outcomes.items():
        dataset = dataset.assign(_as_arrays(name, outcome))
    named = {x for name in outcomes for x in horizontal_of(background, name) or ()}
    for variable in [*dataset.variables.values(), *(background.variables[x] for x in named if x)]:
        text = " ".join(str(variable.attrs.get(key, "")) for key in ("bounds", "grid_mapping", "climatology"))
        named |= {*text.replace(":", " ").split(), *formula_terms(variable.attrs).values()}
    axes = {dim for outcome in outcomes.values() for dim in outcome.field.axes if len(outcome.field.grid.shape) > 1}
    for name, variable in background.data_vars.items():
        if name not in dataset and (name in named or (variable.ndim == 1 and set(variable.dims) <= axes)):
            dataset[name] = variable
    dataset = dataset.copy().load()
    for name, variable in dataset.variables.items():
        variable.attrs = _storable(variable.attrs)
        variable.encoding = {key: x for key, x in variable.encoding.items() if key in _KEPT_ENCODING}
        if name in dataset.dims:
            variable.encoding["_FillValue"] = None  # CF allows no missing value on an axis.
    return dataset.assign_attrs({**_storable(background.attrs), **stamp()})


def _storable(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Zarr allows any JSON, and NetCDF only text and numbers."""

    def fits(value: Any) -> bool:
        if isinstance(value, list | tuple):
            return all(isinstance(x, int | float) and not isinstance(x, bool) for x in value)
        return not isinstance(value, bool | dict | None)

    return {key: value if fits(value) else json.dumps(value) for key, value in attributes.items()}
