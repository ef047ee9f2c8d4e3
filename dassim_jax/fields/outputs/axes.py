"""What was recognized of a background's coordinates, written into the analysis file as CF marks it."""

import contextlib
import numbers
import warnings
from collections.abc import Hashable

import numpy as np
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.recognition.coordinates import horizontal_of, position_attributes
from dassim_jax.fields.recognition.parametric import Form, formula_terms
from dassim_jax.fields.recognition.placement import Horizontal
from dassim_jax.fields.recognition.projections import is_geostationary, plane_of
from dassim_jax.fields.recognition.units import canonical
from dassim_jax.fields.recognition.vertical import surface_pressure

_POSITIONS = ("latitude", "longitude")


def with_positions(dataset: xr.Dataset, field: Field) -> xr.Dataset:
    """Mark the field's latitudes and longitudes. Under a rotated pole, add the true ones, which most readers need."""
    horizontal = horizontal_of(field.dataset, field.name)
    if horizontal is None:
        return dataset
    if horizontal.mapping is None:
        return _with_marked_positions(dataset, horizontal)
    mapping = dataset.variables[horizontal.mapping]
    is_rotated = mapping.attrs.get("grid_mapping_name") == "rotated_latitude_longitude"
    if is_rotated and not set(_POSITIONS) & {*dataset.variables, *dataset.dims}:
        dataset = _with_true_positions(dataset, field)
    _mark_projection(dataset, horizontal)
    return dataset


def _with_marked_positions(dataset: xr.Dataset, horizontal: Horizontal) -> xr.Dataset:
    """Give the latitude and the longitude CF's names and units, and make them coordinates."""
    for name, axis in zip(horizontal[:2], _POSITIONS, strict=True):
        dataset = dataset.set_coords([name])
        variable = dataset.variables[name]
        stated = str(variable.attrs.get("units", ""))
        variable.attrs["standard_name"] = axis
        is_radians = stated.lower().startswith("rad")
        if not is_radians and (canonical(stated) in ("", "degree")):
            variable.attrs |= position_attributes(axis)
        if variable.dims == (axis,) and axis not in dataset.variables:
            dataset = dataset.assign_coords({axis: variable.copy()})
    return dataset


def _with_true_positions(dataset: xr.Dataset, field: Field) -> xr.Dataset:
    points = np.asarray(field.grid.points())
    for number, axis in enumerate(_POSITIONS):
        variable = xr.Variable(field.axes[-2:], points[..., number], position_attributes(axis))
        dataset = dataset.assign_coords({axis: variable.transpose(*field.source.dims, missing_dims="ignore")})
    return dataset


def _mark_projection(dataset: xr.Dataset, horizontal: Horizontal) -> None:
    """State what CF requires of a projection and its axes, where the background left it to be understood."""
    y, x, mapping = (dataset.variables[name] for name in horizontal)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # They were given when it was read.
        crs = plane_of(mapping, x, y, horizontal.mapping).crs
    if crs.is_geographic or is_geostationary(crs):
        return
    metres = crs.axis_info[0].unit_conversion_factor
    for letter, axis in (("x", x), ("y", y)):
        axis.attrs.setdefault("axis", letter.upper())
        axis.attrs.setdefault("standard_name", f"projection_{letter}_coordinate")
        axis.attrs.setdefault("units", "m" if metres == 1 else f"{metres!r} m")
    parallel = mapping.attrs.get("standard_parallel")
    if mapping.attrs.get("grid_mapping_name") == "polar_stereographic" and isinstance(parallel, numbers.Real):
        mapping.attrs.setdefault("latitude_of_projection_origin", np.copysign(90.0, float(parallel)))


def with_levels(dataset: xr.Dataset, field: Field) -> xr.Dataset:
    """Mark the field's vertical coordinate, and give hybrid levels the formula that was used."""
    for name in {"depth", "height", "altitude"} & set(dataset.indexes):
        attributes = dataset.variables[name].attrs
        if canonical(attributes.get("units")) in ("m", "cm", "km") and np.all(dataset[name].values >= 0):
            attributes.setdefault("standard_name", name)
            attributes.setdefault("positive", "down" if name == "depth" else "up")
    levels = field.levels
    if levels is None or len(field.axes) == len(field.grid.shape):
        return dataset
    dimension = field.axes[0]
    if levels.is_hybrid:
        with contextlib.suppress(InputError):  # A B on the levels alone needs no surface pressure.
            return _with_hybrid_formula(dataset, field, dimension)
    elif dimension in dataset.coords and canonical(dataset[dimension].attrs.get("units")) in ("Pa", "hPa"):
        dataset.variables[dimension].attrs.setdefault("standard_name", "air_pressure")
    return dataset


def _with_hybrid_formula(dataset: xr.Dataset, field: Field, dimension: Hashable) -> xr.Dataset:
    """As p = ap + b · ps. GRIB and CDO keep the coefficients in tables of their own, which CF does not know."""
    assert field.levels is not None
    if any(_is_complete(x, dataset) for x in dataset.variables.values() if x.dims == (dimension,)):
        return dataset
    pressure = surface_pressure(field.dataset, field.source, dimension)
    pressure = pressure.squeeze([dim for dim in pressure.dims if dim not in field.source.dims])
    marks = {key: x for key, x in dataset[field.name].attrs.items() if key == "grid_mapping"}
    marks |= {"standard_name": "surface_air_pressure", "units": "Pa"}
    terms = {
        "ap": xr.Variable([dimension], list(field.levels.a), {"long_name": "hybrid coefficient ap", "units": "Pa"}),
        "b": xr.Variable([dimension], list(field.levels.b), {"long_name": "hybrid coefficient b", "units": "1"}),
        "ps": xr.Variable(pressure.dims, pressure.values, marks),
    }
    dataset = dataset.assign({f"{dimension}_{term}": variable for term, variable in terms.items()})
    if dimension not in dataset.coords:
        dataset = dataset.assign_coords({dimension: np.arange(1, dataset.sizes[dimension] + 1)})
    attributes = dataset.variables[dimension].attrs
    attributes["standard_name"] = Form.HYBRID_PRESSURE.value
    attributes["formula_terms"] = " ".join(f"{term}: {dimension}_{term}" for term in terms)
    attributes.setdefault(
        "positive", "down" if _rise_together(dataset[dimension].values, field.levels.nominal) else "up"
    )
    return dataset


def _is_complete(coordinate: xr.Variable, dataset: xr.Dataset) -> bool:
    """Whether it states its formula as CF asks, with every term in the dataset and along its own dimension."""
    terms = formula_terms(coordinate)
    is_named = coordinate.attrs.get("standard_name") in (Form.HYBRID_PRESSURE.value, Form.SIGMA.value)
    if not is_named or "ps" not in terms or not set(terms.values()) <= set(dataset.variables):
        return False
    if "p0" in terms and "bounds" not in coordinate.attrs:
        return False  # It is valid, but the IOOS checker refuses it, and the form with ap says the same.
    return dataset.variables[terms.get("b", terms.get("sigma"))].dims == coordinate.dims


def _rise_together(first: np.ndarray, second: np.ndarray) -> bool:
    return bool((first[-1] > first[0]) == (second[-1] > second[0]))
