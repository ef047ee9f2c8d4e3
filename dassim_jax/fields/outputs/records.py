"""The analysis file: the fields, the variables that describe their grid, and the record of what made them."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dassim_jax.fields.conventions import conforming, referenced
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.outputs.axes import with_levels, with_positions
from dassim_jax.fields.outputs.result import Outcome
from dassim_jax.fields.outputs.time_axis import time_coordinate, with_times
from dassim_jax.fields.recognition.coordinates import horizontal_of


def _as_arrays(name: str, outcome: Outcome) -> dict[str, xr.DataArray]:
    """NAME, NAME_increment and NAME_std."""
    field = outcome.field
    moved = {key: x for key, x in field.source.encoding.items() if key in ("grid_mapping", "cell_measures")}
    source = moved | field.source.attrs
    shared = {key: source[key] for key in ("units", "grid_mapping") if key in source}
    modifier = {}
    if source.get("standard_name", "unknown") != "unknown" and str(source["standard_name"]).isidentifier():
        modifier["standard_name"] = f"{source['standard_name']} standard_error"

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
        **{key: value for key, value in source.items() if not key.startswith(("dassim_", "flag_"))},
        "ancillary_variables": " ".join(ancillary),
        **{f"dassim_{key}": value for key, value in record.items()},
    }
    return {name: array(field.values + outcome.increment, **attributes), **ancillary}


def assemble(outcomes: Mapping[str, Outcome], background: xr.Dataset, time: np.datetime64 | None = None) -> xr.Dataset:
    """Join the results with the variables that describe their grid, and record what made them.

    A `time` is for a map of the rows alone, whose background has none.
    """
    fields = [outcome.field for outcome in outcomes.values()]
    dataset = xr.Dataset()
    for name, outcome in outcomes.items():
        dataset = dataset.assign(_as_arrays(name, outcome))
    dataset = _with_descriptions(dataset, background, fields).copy()
    if time is not None and "time" not in dataset.variables:
        dataset = dataset.assign_coords(time=time_coordinate(time))
    for field in fields:
        dataset = with_levels(with_positions(dataset, field), field)
    dataset = with_times(dataset, background, fields)
    return conforming(dataset.assign_attrs(background.attrs), f"Analysis of {', '.join(outcomes)}")


def _with_descriptions(dataset: xr.Dataset, background: xr.Dataset, fields: list[Field]) -> xr.Dataset:
    """Add the background's positions, what lies along one of the fields' axes, and all that any of those refer to."""
    axes = {dim for field in fields for dim in field.axes if len(field.grid.shape) > 1}
    wanted = [name for name, array in background.data_vars.items() if array.ndim == 1 and set(array.dims) <= axes]
    wanted += [name for field in fields for name in horizontal_of(background, field.name) or ()]
    wanted += [name for variable in dataset.variables.values() for name in referenced(variable)]
    while wanted:
        name = wanted.pop(0)
        if name in background.variables and name not in dataset.variables:
            dataset[name] = background[name]
            wanted += referenced(background.variables[name])
    return dataset
