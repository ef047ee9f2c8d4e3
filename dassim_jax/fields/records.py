"""The analysis file: how results and their settings are recorded, and how statistics are read back."""

import importlib.metadata
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dassim_jax._files import require_readable
from dassim_jax.errors import InputError
from dassim_jax.fields.field import Field
from dassim_jax.fields.observed import Outcome
from dassim_jax.fields.recognition.coordinates import horizontal_of
from dassim_jax.fields.recognition.units import canonical
from dassim_jax.fields.recognition.vertical import formula_terms
from dassim_jax.fields.solving import Solved

FORMAT_VERSION = 1

_KEPT_ENCODING = {"units", "calendar", "char_dim_name"}
_STALE_ATTRIBUTES = {"_FillValue", "missing_value", "actual_range", "valid_range", "valid_min", "valid_max"}


def _as_arrays(name: str, field: Field, solved: Solved, record: Mapping[str, Any]) -> dict[str, xr.DataArray]:
    """NAME, NAME_increment and NAME_std."""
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
        f"{name}_increment": array(solved.increment, long_name=f"{name}, analysis minus background", **shared),
        f"{name}_std": array(
            solved.std, long_name=f"{name}, standard deviation of the analysis error", **shared, **modifier
        ),
    }
    record = {
        **record,
        "statistics": json.dumps(record["statistics"]),
        "method": solved.method,
        "iterations": solved.iterations,
        "status": "converged",
        **({} if solved.norms is None else {"gradient_norm": solved.norms}),
    }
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
    return {name: array(field.values + solved.increment, **attributes), **ancillary}


def assemble(outcomes: Mapping[str, Outcome], background: xr.Dataset) -> xr.Dataset:
    """Join the results with the variables that describe their grid, and record what made them."""
    dataset = xr.Dataset()
    for name, outcome in outcomes.items():
        dataset = dataset.assign(_as_arrays(name, outcome.field, outcome.grid, outcome.record))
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


def stamp() -> dict[str, Any]:
    """The global attributes of every file that is written."""
    version = importlib.metadata.version("dassim-jax")
    return {"Conventions": "CF-1.8", "dassim_version": version, "dassim_format_version": FORMAT_VERSION}


def require_known_format(stored: xr.Dataset | Mapping[str, Any], source: object = "The statistics' record") -> None:
    """Of an analysis, calibrated statistics or a summary. Statistics that a user wrote need no version."""
    if isinstance(stored, xr.Dataset):
        stored, source = stored.attrs, stored.encoding.get("source", source)
    require_readable(stored.get("dassim_format_version", FORMAT_VERSION), FORMAT_VERSION, source)


def recorded(dataset: xr.Dataset, name: str) -> dict[str, Any]:
    """What `assemble` recorded for a variable, as plain JSON."""
    attributes = dataset[name].attrs
    found = {key[7:]: np.asarray(value).tolist() for key, value in attributes.items() if key.startswith("dassim_")}
    try:
        return {"units": str(attributes.get("units", "")), **found, "statistics": json.loads(found["statistics"])}
    except ValueError as error:
        raise InputError(f"The statistics of {name} are damaged ({error}). Fit them again.") from error


def stored_record(source: xr.Dataset | Mapping[str, Any], field: Field) -> tuple[Any, bool]:
    """A field's statistics from an earlier analysis, its summary, or a bare record; and whether it ran the checks."""
    name, units = str(field.source.name), field.units
    if isinstance(source, Mapping):
        require_known_format(source)
    if isinstance(source, xr.Dataset):
        names = [str(key) for key, array in source.data_vars.items() if "dassim_statistics" in array.attrs]
        source = {"variables": {key: recorded(source, key) for key in names}}
    if not isinstance(source, Mapping) or not isinstance(records := source.get("variables", {}), Mapping):
        raise InputError("Give as statistics an earlier analysis, or its JSON summary.")
    record = records.get(name) if "variables" in source else {"statistics": source}
    if not isinstance(record, Mapping) or "statistics" not in record:
        raise InputError(
            f"The statistics are for {', '.join(records) or 'no variable'}, and not for {name}. Give an earlier "
            f"analysis of {name}, or leave --statistics out to fit them."
        )
    if isinstance(record["statistics"], Mapping) and "truncation" in record["statistics"]:
        raise InputError("That analysis used calibrated statistics, and does not hold them. Give that file itself.")
    if units and record.get("units") and canonical(record["units"]) != canonical(units):
        raise InputError(
            f"The statistics of {name} are in {record['units']}, but the background is in {units}. Refit them."
        )
    return record["statistics"], record.get("quality_control") == "on"
