"""Which states among some datasets are the members of an ensemble, or a pair of forecasts."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dassim_jax.errors import InputError, warn
from dassim_jax.fields.recognition.spelling import listed, plain
from dassim_jax.fields.recognition.times import valid_and_lead

_MEMBERS = ("number", "realization", "member", "members", "ens", "ensemble", "ensmember", "sample", "samples")
_VERTICAL = ("lev", "level", "levels", "height", "depth", "altitude", "z", "k", "sigma", "eta", "hybrid", "layer")


class Sample(NamedTuple):
    file: int
    position: dict[Hashable, int]
    valid: Any
    lead: Any
    member: tuple


def samples_in(file: int, dataset: xr.Dataset, dimensions: Sequence[Hashable]) -> Iterator[Sample]:
    """One for each index along the dimensions that are not the grid's or the levels'."""
    valid, lead = valid_and_lead(dataset, dimensions)
    timed = {dim for array in (valid, lead) if array is not None for dim in array.dims}
    members, others = _member_dimensions(dataset, [dim for dim in dimensions if dim not in timed])
    labels = tuple(x.item() for name, x in dataset.coords.items() if plain(name) in _MEMBERS and not x.ndim)
    for position in np.ndindex(*(dataset.sizes[dim] for dim in dimensions)):
        index = dict(zip(dimensions, position, strict=True))
        when = [None if x is None else x.isel(index, missing_dims="ignore").values.item() for x in (valid, lead)]
        case = (when[0], *(index[dim] for dim in others)) if others else when[0]
        yield Sample(file, index, case, when[1], (*labels, *(index[dim] for dim in members)))


def _member_dimensions(dataset: xr.Dataset, dimensions: list[Hashable]) -> tuple[list[Hashable], list[Hashable]]:
    """The one that is named so, or the only one. Each index along the others is a case of its own, like a time."""
    dimensions = [dim for dim in dimensions if dataset.sizes[dim] > 1]
    for dim in dimensions:
        attributes = dataset[dim].attrs
        if plain(dim) in _VERTICAL or "positive" in attributes or attributes.get("axis") == "Z":
            raise InputError(
                f"The samples' levels along {dim} are neither pressure nor hybrid ones. Give that coordinate its "
                "pressures and their units, or keep one level."
            )
    named = [dim for dim in dimensions if {plain(dim), dataset[dim].attrs.get("standard_name")} & set(_MEMBERS)]
    if not named and len(dimensions) > 1:
        raise InputError(
            f"The samples lie along {listed(dimensions)}. Rename the one that holds the members to member."
        )
    return named or dimensions, [dim for dim in dimensions if named and dim not in named]


def are_pairs(samples: list[Sample]) -> bool:
    """Whether forecasts of different lengths are valid at one time, and no ensemble is there."""
    if all(x.valid is None for x in samples):
        return len({x.lead for x in samples}) == 2
    return len(_grouped(samples, "valid")) < len(_grouped(samples, "valid", "lead")) == len(samples)


def as_pairs(samples: list[Sample]) -> list[list[Sample]]:
    """The longer forecast comes first. Where nothing tells the times, the states pair up in their order."""
    leads = {x.lead for x in samples}
    if len(leads) > 2:
        raise InputError(f"The forecasts have {len(leads)} lead times. Keep two, such as 48 h and 24 h.")
    if len(leads) == 1 and all(x.valid is None for x in samples):
        groups = [samples[i : i + 2] for i in range(0, len(samples), 2)]
    else:
        groups = _grouped(samples, "valid", *["member"] * (len(leads) - 1))
    if any(len(group) > 2 for group in groups):
        raise InputError("More than two forecasts are valid at one time. Give two for each, or leave --pairs out.")
    if not any(len(group) == 2 for group in groups):
        raise InputError("No two forecasts are valid at one time. Give such pairs, with their valid times.")
    return [sorted(group, key=lambda x: x.lead or 0, reverse=True) for group in _without_singles(groups)]


def as_ensembles(samples: list[Sample]) -> list[list[Sample]]:
    groups = _grouped(samples, "valid", "lead")
    if len(samples) < 2:
        raise InputError("The samples hold one state. Give the members of an ensemble, or pairs of forecasts.")
    if len(groups) == len(samples):
        warn(
            f"The {len(samples)} states are all valid at different times, so their spread is the climate's and not a "
            "forecast's error. They count as one ensemble: scale it down with --scale."
        )
        return [samples]
    return _without_singles(groups)


def _grouped(samples: list[Sample], *keys: str) -> list[list[Sample]]:
    groups = defaultdict(list)
    for sample in samples:
        groups[tuple(getattr(sample, key) for key in keys)].append(sample)
    return list(groups.values())


def _without_singles(groups: list[list[Sample]]) -> list[list[Sample]]:
    if singles := sum(len(group) == 1 for group in groups):
        warn(f"{singles} of the states have no other that is valid at their time, and are left out.")
    return [group for group in groups if len(group) > 1]
