"""The gridded files of one archive as one dataset."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from dassim_jax._memory import require_host_memory
from dassim_jax.errors import InputError
from dassim_jax.fields.recognition.spelling import listed


def merged(parts: dict[str, xr.Dataset]) -> xr.Dataset:
    """Join files that hold the same variables at other times or levels, and merge those that hold other variables.

    Args:
        parts: Each file's dataset, under the name that messages give it.

    Raises:
        InputError: Two files disagree about a variable, so that either could be meant.
    """
    series: dict[frozenset[Hashable], list[xr.Dataset]] = {}
    for part in parts.values():
        series.setdefault(frozenset(part.data_vars), []).append(part)
    try:
        whole, *others = (_joined(alike) for alike in series.values())
        for other in others:
            if differing := _differing(whole, other):
                raise ValueError(f"they differ in {listed(differing)}")
            whole = xr.merge([whole, other], compat="override", join="exact", combine_attrs="drop_conflicts")
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"{listed(parts)} do not make one dataset: {error}. Unpack the archive, and give the file that is meant."
        ) from error
    return whole


def _joined(parts: list[xr.Dataset]) -> xr.Dataset:
    """Files with the same variables, end to end along the one coordinate in which they differ."""
    first, *others = parts
    differing = {name for other in others for name in _differing(first, other)}
    if not differing:
        return first
    axes = [name for name in differing if name in first.dims]
    axes = axes or [name for name in differing if name in first.coords and first[name].ndim == 0]
    if len(axes) != 1:
        raise ValueError(f"they differ in {listed(sorted(map(str, axes or differing)))}")
    (axis,) = axes
    for name in differing:
        if len({_scale_of(part.variables[name]) for part in parts if name in part.variables}) > 1:
            raise ValueError(f"they give {name} in different units")
    size = sum(part.nbytes for part in parts)
    require_host_memory(2 * size, "Joining the archive's files", "Unpack it, and give the file that is meant.")
    whole = xr.concat(parts, axis, data_vars="different", coords="different", compat="equals", join="exact")
    if len(np.unique(whole[axis])) < whole.sizes[axis]:
        raise ValueError(f"they overlap in {axis}")
    for name in differing:  # Each file was packed into integers with a scale of its own.
        whole.variables[name].encoding = {}
    return whole.sortby(axis)


def _differing(one: xr.Dataset, other: xr.Dataset) -> list[Hashable]:
    """The variables that both have, with other values or in other units."""
    shared = [name for name in one.variables if name in other.variables]
    return [name for name in shared if not _is_same(one.variables[name], other.variables[name])]


def _is_same(one: xr.Variable, other: xr.Variable) -> bool:
    return _scale_of(one) == _scale_of(other) and one.equals(other)


def _scale_of(variable: xr.Variable) -> tuple[str, str]:
    """What gives a variable's numbers their meaning."""
    return str(variable.attrs.get("units")), str(variable.attrs.get("calendar"))
