"""Backgrounds, samples, terrain and statistics."""

import json
import os
from pathlib import Path
from typing import Any

import jax
import xarray as xr

from dassim_jax import covariances
from dassim_jax._inputs import require_memory
from dassim_jax.covariances import Covariance
from dassim_jax.covariances.storage import is_saved_covariance
from dassim_jax.errors import InputError
from dassim_jax.fields.formats import require_known_format
from dassim_jax.fields.reading.files import identify
from dassim_jax.fields.reading.grib import open_grib


def read_background(
    path: str | os.PathLike, *, lazy: bool = False, grid_file: str | os.PathLike | None = None
) -> xr.Dataset:
    """Read NetCDF, Zarr or GRIB. Times stay as stored, so any calendar passes through.

    With `lazy`, values are read only when they are asked for. Close the dataset afterward.
    """
    remedy = "Give the background first and the observations after it, or a --region to do without one."
    return read_gridded(*identify(path, "background"), remedy, lazy=lazy)


def read_terrain(path: str | os.PathLike) -> xr.Dataset:
    """Read a file of the ground's height."""
    return read_gridded(*identify(path, "terrain"), "Convert the terrain to NetCDF.")


def read_std_map(path: str | os.PathLike) -> xr.Dataset:
    """Read a file with a map of the background's error."""
    return read_gridded(*identify(path, "background's error"), "Give --background-std a number, or a map as NetCDF.")


def read_statistics(path: str | os.PathLike) -> xr.Dataset | dict[str, Any] | Covariance:
    """Read calibrated statistics, a saved covariance, an earlier analysis, or the JSON summary of one."""
    path, kind = identify(path, "statistics")
    if path.suffix.lower() == ".npz" or is_saved_covariance(path):
        with jax.enable_x64(True):  # The analysis chooses its precision later.
            return covariances.load(path)
    if path.suffix.lower() != ".json":
        remedy = "Give what dassim calibrate wrote, an earlier analysis, or its summary in a file that ends in .json."
        return read_gridded(path, kind, remedy)
    try:
        summary = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as JSON ({error}). Give what --json printed.") from error
    if isinstance(summary, dict):
        require_known_format(summary, path)
    return summary


def read_gridded(path: Path, kind: str, remedy: str, *, lazy: bool = False) -> xr.Dataset:
    if kind not in ("NetCDF", "Zarr", "GRIB"):
        raise InputError(f"{path} is {kind}, and not NetCDF, Zarr or GRIB. {remedy}")
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
    try:
        if kind == "GRIB":
            dataset = open_grib(path, options)
        elif kind == "Zarr":
            dataset = xr.open_dataset(path, engine="zarr", consolidated=False, **options)
        else:
            dataset = xr.open_dataset(path, engine="netcdf4", **options)
            _require_whole(path, dataset)
        if lazy:
            return dataset
        with dataset:
            require_memory(2 * dataset.nbytes, "uint8", f"All of {path}", "Read it with lazy=True, or cut it.")
            return dataset.load()
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, KeyError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read as {kind} ({cause}). If it was cut short, fetch it again.") from error


def _require_whole(path: Path, dataset: xr.Dataset) -> None:
    """NetCDF 3 reads the missing end of a file as zeros."""
    numeric = [x for x in dataset.variables.values() if x.dtype.kind in "fiu"]
    stored = sum(x.size * x.encoding.get("dtype", x.dtype).itemsize for x in numeric)
    with path.open("rb") as file:
        if file.read(3) == b"CDF" and path.stat().st_size < stored:
            dataset.close()
            raise InputError(f"{path} is cut short: its variables take {stored:,} bytes. Fetch it again.")
