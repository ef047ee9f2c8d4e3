"""Point data in NetCDF or Zarr, whose variables may lie in groups."""

import contextlib
from collections import Counter
from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import Any

import pandas as pd
import xarray as xr

from dassim_jax.errors import InputError, warn
from dassim_jax.fields.reading import ioda
from dassim_jax.fields.reading.files import InputFile
from dassim_jax.fields.reading.gridded import open_gridded
from dassim_jax.fields.reading.joining import stacked
from dassim_jax.fields.reading.points import as_points
from dassim_jax.fields.recognition.coordinates import candidates

_ROOT = "/"


def read_points(file: InputFile) -> pd.DataFrame:
    """The reports of all groups as one table.

    If one group has the positions, the others add columns to its rows. If several have, as with a group for each
    station, each adds its own rows, and the column `group` names it.
    """
    with contextlib.ExitStack() as stack:
        root = stack.enter_context(open_gridded(file))
        datasets = {path: stack.enter_context(dataset) for path, dataset in _open_groups(file).items()}
        datasets[_ROOT] = root
        if ioda.is_ioda(datasets):
            return as_points(ioda.flattened(datasets), file)
        if len(datasets) == 1:
            return as_points(root, file)
        placed = [path for path, dataset in datasets.items() if candidates(dataset, "latitude")]
        if len(placed) > 1:
            return _rows_by_group(datasets, placed, file)
        return as_points(_merged(datasets, next(iter(placed), _ROOT)), file)


def _open_groups(file: InputFile) -> dict[str, xr.Dataset]:
    """Each group by its path, with its values unread and its times as stored."""
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    if file.kind == "Zarr":
        return xr.open_groups(file.path, engine="zarr", consolidated=False, **options)
    return xr.open_groups(file.path, engine="netcdf4", **options)


def _rows_by_group(datasets: Mapping[str, xr.Dataset], placed: list[str], file: InputFile) -> pd.DataFrame:
    """A table for each group in `placed`, with what the groups above and below it add."""
    tables = {}
    failures = []
    for path in placed:
        family = {other: x for other, x in datasets.items() if _belongs(other, path, placed)}
        try:
            tables[path] = as_points(_merged(family, path), f"The group {path} of {file}")
        except InputError as error:
            failures.append((path, error))
    if not tables:
        raise failures[0][1]
    for path, _ in failures:
        warn(f"The group {path} of {file} is not a list of points, and was not read.")
    return stacked(tables, "group", file)


def _belongs(path: str, owner: str, placed: list[str]) -> bool:
    """Whether a group adds to the rows of `owner`: it lies above it, or `owner` has the nearest positions above it."""
    if path in placed:
        return path == owner
    if PurePosixPath(owner).is_relative_to(path):
        return True
    above = [other for other in placed if PurePosixPath(path).is_relative_to(other)]
    return bool(above) and max(above, key=len) == owner


def _merged(datasets: Mapping[str, xr.Dataset], main: str) -> xr.Dataset:
    """The variables of several groups in one dataset.

    A name that several groups use stays the `main` group's, and becomes GROUP_NAME in the others. So does that of a
    dimension with another length.
    """
    uses = Counter(name for dataset in datasets.values() for name in dataset.variables)
    variables = dict(datasets[main].variables)
    sizes = dict(datasets[main].sizes)
    for path, dataset in datasets.items():
        if path == main:
            continue
        prefix = path.strip("/").replace("/", "_") or "root"
        clashing = [dim for dim, size in dataset.sizes.items() if sizes.setdefault(dim, size) != size]
        names = {name: f"{prefix}_{name}" for name in dataset.variables if uses[name] > 1}
        for name, variable in dataset.variables.items():
            is_repeated_axis = name in dataset.dims and name in variables and name not in clashing
            if is_repeated_axis:
                continue
            renamed = variable.to_base_variable()
            renamed.dims = tuple(f"{prefix}_{dim}" if dim in clashing else dim for dim in variable.dims)
            if "ancillary_variables" in renamed.attrs:
                flags = str(renamed.attrs["ancillary_variables"]).split()
                renamed.attrs["ancillary_variables"] = " ".join(names.get(flag, flag) for flag in flags)
            own_name = name if name in dataset.dims and name not in clashing else names.get(name, name)
            variables[own_name] = renamed
    return xr.Dataset(variables)
