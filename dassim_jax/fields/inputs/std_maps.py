"""A map of the background's error, brought onto a field's grid."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.recognition.coordinates import candidates, horizontal_of
from dassim_jax.fields.recognition.spelling import listed
from dassim_jax.fields.recognition.units import conversion
from dassim_jax.fields.settings.request import StdMap

_POSITION_RTOL = 1e-5
"""Files round their coordinates to single precision."""


def std_on_grid(given: StdMap, field: Field) -> np.ndarray:
    """The map with the shape of the field's values. A masked cell gets the mean of the others.

    Args:
        given: An array in the background's own order of axes, or a DataArray with its dimensions. Either may lack
            the axis of levels. Of a Dataset, it is NAME_std, or else NAME, or else its only field.
        field: The field whose error it describes.
    """
    if isinstance(given, xr.Dataset):
        given = _map_among(given, field)
    array = _aligned(given, field) if isinstance(given, xr.DataArray) else _labeled(np.asarray(given, float), field)
    if (convert := conversion(array.attrs.get("units") or field.units, field.units)) is None:
        raise InputError(
            f"The map of the background's error is in {array.attrs['units']!r}, and {field.name} in {field.units!r}. "
            "Give it in the field's units."
        )
    values = field.values_of(array.drop_attrs().broadcast_like(field.source.drop_vars(field.source.coords)))
    values = convert(values) - convert(np.zeros_like(values))  # A std has no offset, as from °C to K.
    valid = np.isfinite(field.values)
    if unusable := int(np.sum(~(values[valid] >= 0))):
        raise InputError(
            f"The map of the background's error is missing or negative in {unusable:,} cells where {field.name} has a "
            "value. Fill those with a standard deviation."
        )
    if not values[valid].any():
        raise InputError(f"The map of the background's error is 0 throughout. Give {field.name} some error.")
    return np.where(valid, values, values[valid].mean())


def _map_among(dataset: xr.Dataset, field: Field) -> xr.DataArray:
    """With the variables that place the background's cells as its coordinates, where it has those too."""
    dataset = _with_axes_named_as(dataset, field)
    dataset = dataset.set_coords([name for name in _place_names(field) if name in dataset.data_vars])
    horizontal = set(field.axes[-len(field.grid.shape) :])
    maps = [name for name, array in dataset.data_vars.items() if horizontal <= set(array.dims)]
    for name in (f"{field.name}_std", field.name):
        if name in dataset.data_vars:
            return dataset[name]
    if len(maps) != 1:
        raise InputError(
            f"The map of the background's error has {listed(dataset.data_vars) or 'no variable'}. Name the one for "
            f"{field.name} {field.name}_std, and give it the background's dimensions."
        )
    return dataset[maps[0]]


def _with_axes_named_as(dataset: xr.Dataset, field: Field) -> xr.Dataset:
    """A map on a regular grid may call its axes otherwise than the background does, as one from a GeoTIFF must."""
    for axis, wanted in zip(("latitude", "longitude"), _place_names(field), strict=False):
        own = [name for name in candidates(dataset, axis) if name in dataset.dims]
        is_free = wanted not in dataset.variables and wanted not in dataset.dims
        if len(own) == 1 and is_free and wanted in field.axes and wanted in candidates(field.dataset, axis):
            dataset = dataset.rename({own[0]: wanted})
    return dataset


def _place_names(field: Field) -> list[Hashable]:
    """The background's latitude and longitude, or its y and x."""
    found = horizontal_of(field.dataset, field.name)
    return [] if found is None else [found.first, found.second]


def _labeled(values: np.ndarray, field: Field) -> xr.DataArray:
    """A plain array with the names of the background's dimensions that its shape fits."""
    sizes = field.source.sizes
    spatial = [dim for dim in sizes if dim in field.axes]
    horizontal = [dim for dim in spatial if dim in field.axes[-len(field.grid.shape) :]]
    for dims in (list(sizes), spatial, horizontal):
        if values.shape == tuple(sizes[dim] for dim in dims):
            return xr.DataArray(values, dims=dims)
    raise InputError(
        f"The map of the background's error has shape {values.shape}, but {field.name} has "
        f"{tuple(sizes[dim] for dim in spatial)} along {listed(spatial)}. Give it that shape, or a DataArray."
    )


def _aligned(array: xr.DataArray, field: Field) -> xr.DataArray:
    """With each axis in the background's order, and with no coordinates left."""
    source = field.source
    array = array.squeeze([dim for dim, size in array.sizes.items() if size == 1])
    for dim, size in array.sizes.items():
        if dim not in field.axes or size != source.sizes[dim]:
            raise InputError(
                f"The map of the background's error has the dimensions {dict(array.sizes)}, and {field.name} has "
                f"{dict(source.sizes)}. Bring it onto the background's grid, as with interp_like."
            )
        if dim in array.coords and dim in source.coords:
            array = array.isel({dim: _matching_order(array[dim].values, source[dim].values, dim)})
    for name in _place_names(field):
        if name in array.coords and name not in array.dims:
            _require_same_places(array[name].variable, field.dataset[name].variable, name)
    return array.drop_vars(array.coords)


def _require_same_places(own: xr.Variable, wanted: xr.Variable, name: Hashable) -> None:
    """Of a latitude or longitude that is given for each cell."""
    gap = float(np.abs(((own - wanted).values + 180) % 360 - 180).max())
    if not gap <= 360 * _POSITION_RTOL:
        raise InputError(
            f"The map of the background's error has its cells at other places: its {name} differs from the "
            f"background's by up to {gap:.3g}. Bring it onto the background's grid, in the same order."
        )


def _matching_order(own: np.ndarray, wanted: np.ndarray, dim: Hashable) -> np.ndarray:
    """The indices that put a map's coordinate values in the order of the background's."""
    ranks = np.argsort(np.argsort(wanted))
    order = np.argsort(own)[ranks]
    if not np.allclose(own[order], wanted, rtol=0, atol=_POSITION_RTOL * np.abs(wanted).max()):
        raise InputError(
            f"The map of the background's error has {dim} from {own.min():g} to {own.max():g}, at other values than "
            f"the background's, from {wanted.min():g} to {wanted.max():g}. Bring it there with interp_like."
        )
    return order
