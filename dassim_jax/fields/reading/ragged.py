"""CF's ragged arrays, with what describes a station or a profile repeated for each of its samples.

The forms are those of the CF conventions, sections 9.3.3, 9.3.4 and 9.6, and appendix H.
"""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields import limits

Variables = dict[Hashable, xr.Variable]

_ABSENT = -1
"""The index of an element that is not there."""

_LARGEST_VALUE = 1e30
"""NetCDF fills what was never written with 9.97e36."""


def unragged(dataset: xr.Dataset, name: object) -> xr.Dataset:
    """The dataset with its stations and profiles spread along the dimension of the samples.

    Storage that is reserved and unused is left out. A sample that has values and belongs to no station is kept,
    with no position.
    """
    variables: Variables = dict(dataset.variables)
    if not _links(variables, "sample_dimension") and not _links(variables, "instance_dimension"):
        return dataset
    # Counts come first, so that in the forms with two levels each sample learns its profile's station.
    while counts := _links(variables, "sample_dimension"):
        instances = variables[counts[0]].dims
        variables = _spread_by_counts(variables, [key for key in counts if variables[key].dims == instances], name)
    while indices := _links(variables, "instance_dimension"):
        variables = _spread_by_index(variables, indices[0], name)
    return xr.Dataset(variables, attrs=dataset.attrs)


def _links(variables: Variables, attribute: str) -> list[Hashable]:
    """The variables of counts or of indices, which name the dimension that they refer to in this attribute."""
    return [key for key, x in variables.items() if attribute in x.attrs and x.ndim == 1 and x.dtype.kind in "fiu"]


def _spread_by_index(variables: Variables, key: Hashable, name: object) -> Variables:
    """An indexed ragged array: the variable `key` gives each sample's station."""
    link = variables[key]
    samples = link.dims[0]
    instances = link.attrs["instance_dimension"]
    others = {other: x for other, x in variables.items() if other != key}
    size = _size(others, instances)
    if size is None:
        return others
    limits.require_rows(link.size, name)
    owners = _whole_numbers(link)
    if np.any(owners >= size):
        raise InputError(
            f"In {name} {key!r} points to entry {owners.max()} of {instances!r}, which has {size}. CF counts "
            "from 0. Correct the file."
        )
    kept = np.flatnonzero((owners != _ABSENT) | _have_values(others, samples))
    return _gathered(others, {samples: kept, instances: owners[kept]}, samples)


def _spread_by_counts(variables: Variables, keys: list[Hashable], name: object) -> Variables:
    """Contiguous ragged arrays: each variable in `keys` gives the stations' numbers of samples along one dimension.

    The World Ocean Database has such a dimension for each quantity. Where a station has equally many samples along
    those that it uses, they are the same levels, and share their rows.
    """
    instances = variables[keys[0]].dims[0]
    others = {other: x for other, x in variables.items() if other not in keys}
    counts = {}
    for key in keys:
        dimension = variables[key].attrs["sample_dimension"]
        if (size := _size(others, dimension)) is None:
            continue
        counts[dimension] = np.maximum(_whole_numbers(variables[key]), 0)
        if counts[dimension].sum() > size:
            raise InputError(
                f"In {name} {key!r} counts {counts[dimension].sum():,} samples, but {dimension!r} has {size:,}. If "
                "the file was cut to a part, cut its counts too."
            )
    if not counts:
        return others

    by_dimension = np.array(list(counts.values()))
    longest = by_dimension.max(axis=0)
    share_rows = np.all((by_dimension == longest) | (by_dimension == 0), axis=0)
    row_counts = np.where(share_rows, longest, by_dimension.sum(axis=0))
    first_rows = np.where(share_rows, 0, np.cumsum(by_dimension, axis=0) - by_dimension)
    limits.require_rows(int(row_counts.sum()), name)
    owners = np.repeat(np.arange(len(row_counts)), row_counts)
    row_in_station = np.arange(len(owners)) - _starts(row_counts)[owners]

    indices: dict[Hashable, np.ndarray] = {instances: owners}
    for (dimension, count), first_row in zip(counts.items(), first_rows, strict=True):
        sample = row_in_station - first_row[owners]
        is_there = (sample >= 0) & (sample < count[owners])
        indices[dimension] = np.where(is_there, _starts(count)[owners] + sample, _ABSENT)
    for dimension, count in counts.items():
        has_value = _have_values(others, dimension)
        uncounted = count.sum() + np.flatnonzero(has_value[count.sum() :])
        for other, index in indices.items():
            indices[other] = np.append(index, uncounted if other == dimension else np.full(len(uncounted), _ABSENT))
    return _gathered(others, indices, next(iter(counts)))


def _gathered(variables: Variables, indices: dict[Hashable, np.ndarray], rows: Hashable) -> Variables:
    """The variables with each dimension in `indices` replaced by `rows`. An absent element becomes NaN."""
    gathered = {}
    for key, variable in variables.items():
        own = [dimension for dimension in variable.dims if dimension in indices]
        if not own:
            gathered[key] = variable
        elif len(own) == 1 and variable.size:
            index = xr.Variable([rows], indices[own[0]])
            taken = variable.to_base_variable().compute().isel({own[0]: index.clip(min=0)})
            if np.any(index == _ABSENT):
                taken = taken.where(index != _ABSENT)
            gathered[key] = xr.Variable(taken.dims, taken.data, variable.attrs, variable.encoding)
    return gathered


def _starts(counts: np.ndarray) -> np.ndarray:
    """Where each of several runs starts, if they follow each other."""
    return np.cumsum(counts) - counts


def _size(variables: Variables, dimension: Hashable) -> int | None:
    """The length of a dimension, or None if no variable has it."""
    return next((x.sizes[dimension] for x in variables.values() if dimension in x.dims), None)


def _whole_numbers(link: xr.Variable) -> np.ndarray:
    """Counts or indices. Those that are masked, or hold NetCDF's default fill value, are absent."""
    values = link.values.astype(float)
    is_known = (values >= 0) & (values < np.iinfo(np.int32).max)
    return np.where(is_known, values, _ABSENT).astype(int)


def _have_values(variables: Variables, dimension: Hashable) -> np.ndarray:
    """Which elements along a dimension hold a measurement or a time in any variable."""
    found = np.zeros(_size(variables, dimension) or 0, bool)
    for variable in variables.values():
        if variable.dims == (dimension,) and variable.dtype.kind == "f" and "instance_dimension" not in variable.attrs:
            found |= np.abs(variable.values) < _LARGEST_VALUE
    return found
