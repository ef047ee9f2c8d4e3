"""A map of the background's error, brought onto a field's grid."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.recognition.coordinates import field_names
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
        given = _map_among(given, field.name)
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


def _map_among(dataset: xr.Dataset, name: str) -> xr.DataArray:
    fields = field_names(dataset)
    for candidate in (f"{name}_std", name):
        if candidate in fields:
            return dataset[candidate]
    if len(fields) > 1:
        raise InputError(f"The map of the background's error has {listed(fields)}. Name one {name}_std, or keep one.")
    return dataset[fields[0]]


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
    return array.drop_vars(array.coords)


def _matching_order(own: np.ndarray, wanted: np.ndarray, dim: Hashable) -> np.ndarray:
    order = np.argsort(own)[np.argsort(np.argsort(wanted))]
    if not np.allclose(own[order], wanted, rtol=0, atol=_POSITION_RTOL * np.abs(wanted).max()):
        raise InputError(
            f"The map of the background's error has {dim} from {own.min():g} to {own.max():g}, at other values than "
            f"the background's, from {wanted.min():g} to {wanted.max():g}. Bring it there with interp_like."
        )
    return order
