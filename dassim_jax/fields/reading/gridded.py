"""Backgrounds, samples, terrain and statistics."""

import contextlib
import json
import os
from typing import Any

import jax
import xarray as xr

from dassim_jax import covariances
from dassim_jax._memory import require_host_memory
from dassim_jax.covariances import Covariance
from dassim_jax.covariances.storage import is_saved_covariance
from dassim_jax.errors import InputError, warn
from dassim_jax.fields.formats import require_known_format
from dassim_jax.fields.reading.archives import unpacked
from dassim_jax.fields.reading.completeness import require_whole
from dassim_jax.fields.reading.files import InputFile, explaining_damage
from dassim_jax.fields.reading.geotiff import open_geotiff
from dassim_jax.fields.reading.grib.datasets import open_grib
from dassim_jax.fields.reading.grid_files import with_positions
from dassim_jax.fields.reading.merging import merged

_GRIDDED = ("NetCDF", "Zarr", "GRIB", "GeoTIFF")
_DECODING: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}


def read_background(
    path: str | os.PathLike, *, lazy: bool = False, grid_file: str | os.PathLike | None = None
) -> xr.Dataset:
    """Read NetCDF, Zarr, GRIB or GeoTIFF. Times stay as stored, so any calendar passes through.

    Args:
        path: The file. It may be compressed with gzip, bzip2 or xz, or be a zip or tar archive. The gridded files of
            an archive become one dataset.
        lazy: Whether values are read only when they are asked for. If so, close the dataset afterward.
        grid_file: A file with the cells' latitudes and longitudes, for a background that has none: ICON's grid file,
            MPAS's mesh or NEMO's mesh_mask.nc. Its size must match the fields', and its UUID too if both have one.

    Raises:
        InputError: A file is missing, damaged or of another kind, or its header contradicts itself.
    """
    remedy = "Give the background first and the observations after it, or a --region to do without one."
    return _read(path, "background", remedy, lazy=lazy, grid_file=grid_file)


def read_terrain(path: str | os.PathLike) -> xr.Dataset:
    """Read a file of the ground's height."""
    return _read(path, "terrain", "Convert the terrain to NetCDF.")


def read_std_map(path: str | os.PathLike) -> xr.Dataset:
    """Read a file with a map of the background's error."""
    return _read(path, "background's error", "Give --background-std a number, or a map as NetCDF.")


def read_statistics(path: str | os.PathLike) -> xr.Dataset | dict[str, Any] | Covariance:
    """Read calibrated statistics, a saved covariance, an earlier analysis, or the JSON summary of one."""
    with unpacked(path, "statistics") as files:
        first = files[0]
        suffix = first.path.suffix.lower()
        if len(files) == 1 and (suffix == ".npz" or is_saved_covariance(first.path)):
            return _saved_covariance(first)
        if len(files) == 1 and suffix == ".json":
            return _summary(first)
        remedy = "Give what dassim calibrate wrote, an earlier analysis, or its summary in a file that ends in .json."
        with contextlib.ExitStack() as opened:
            return _loaded(_open_all(files, remedy, opened), path, files)


def open_gridded(file: InputFile) -> xr.Dataset:
    """Open one NetCDF file or Zarr store lazily, with its times as stored. Close the dataset afterward."""
    with explaining_damage(file):
        if file.kind == "Zarr":
            return xr.open_dataset(file.path, engine="zarr", consolidated=False, **_DECODING)
        require_whole(file)
        return xr.open_dataset(file.path, engine="netcdf4", **_DECODING)


def _read(
    path: str | os.PathLike, role: str, remedy: str, *, lazy: bool = False, grid_file: str | os.PathLike | None = None
) -> xr.Dataset:
    """The dataset at a path. A lazy one keeps what was unpacked until it is closed."""
    with contextlib.ExitStack() as opened:
        files = opened.enter_context(unpacked(path, role))
        dataset = _open_all(files, remedy, opened, needs_positions=grid_file is None)
        if grid_file is not None:
            with _read(grid_file, "grid", "Give --grid-file the model's grid as NetCDF.", lazy=True) as grid:
                dataset = with_positions(dataset, grid, grid_file)
        if not lazy:
            return _loaded(dataset, path, files)
        dataset.set_close(opened.pop_all().close)
        return dataset


def _open_all(
    files: list[InputFile], remedy: str, opened: contextlib.ExitStack, *, needs_positions: bool = True
) -> xr.Dataset:
    """The gridded ones among some files, as one lazy dataset. Closing `opened` closes them."""
    parts = {}
    if grib_files := [file for file in files if file.kind == "GRIB"]:
        with explaining_damage(grib_files[0]):
            parts[grib_files[0].name] = open_grib(grib_files, _DECODING)
    for file in files:
        if file.kind in ("NetCDF", "Zarr"):
            parts[file.name] = opened.enter_context(open_gridded(file))
        elif file.kind == "GeoTIFF":
            with explaining_damage(file):
                require_whole(file)
                parts[file.name] = opened.enter_context(open_geotiff(file, needs_positions=needs_positions))
    if not parts:
        raise _not_gridded(files[0], remedy)
    # Text beside the fields describes them. Anything else may be a field that is damaged, or in another format.
    for file in files:
        if file.kind not in _GRIDDED and file.description() not in ("text", "XML"):
            warn(f"{file} is {file.description()}, and was not read.")
    return merged(parts).copy()  # A copy does not close the files itself.


def _not_gridded(file: InputFile, remedy: str) -> InputError:
    description = file.description()
    if description in ("empty", "a web page", "XML", "a Git LFS pointer"):
        remedy = "Its download may have failed. Fetch it again."
    elif description.startswith("compressed") or description in ("a 7-Zip archive", "a RAR archive"):
        remedy = "Unpack it first."
    elif description not in ("text", "Excel", "old Excel", "Parquet", "BUFR"):
        remedy = "Convert it to one of those."
    return InputError(f"{file} is {description}, and not NetCDF, Zarr, GRIB or GeoTIFF. {remedy}")


def _loaded(dataset: xr.Dataset, path: str | os.PathLike, files: list[InputFile]) -> xr.Dataset:
    require_host_memory(2 * dataset.nbytes, f"All of {path}", "Read it with lazy=True, or cut it.")
    first = next(file for file in files if file.kind in _GRIDDED)
    with explaining_damage(first._replace(name=str(path))):
        return dataset.load()


def _saved_covariance(file: InputFile) -> Covariance:
    try:
        with jax.enable_x64(True):  # The analysis chooses its precision later.
            return covariances.load(file.path)
    except InputError as error:
        raise InputError(file.cause(error)) from error


def _summary(file: InputFile) -> dict[str, Any]:
    try:
        summary = json.loads(file.path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"{file} cannot be read as JSON ({error}). Give what --json printed.") from error
    if isinstance(summary, dict):
        require_known_format(summary, file)
    return summary
