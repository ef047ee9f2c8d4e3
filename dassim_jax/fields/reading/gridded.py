"""Backgrounds, samples, terrain and statistics."""

import contextlib
import json
import os
from collections.abc import Iterator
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
from dassim_jax.fields.reading.archives import unpacked
from dassim_jax.fields.reading.files import InputFile
from dassim_jax.fields.reading.grib import open_grib
from dassim_jax.fields.reading.merging import merged

_GRIDDED = ("NetCDF", "Zarr", "GRIB")
_DECODING: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}


def read_background(
    path: str | os.PathLike, *, lazy: bool = False, grid_file: str | os.PathLike | None = None
) -> xr.Dataset:
    """Read NetCDF, Zarr or GRIB. Times stay as stored, so any calendar passes through.

    With `lazy`, values are read only when they are asked for. Close the dataset afterward.
    """
    remedy = "Give the background first and the observations after it, or a --region to do without one."
    return _read(path, "background", remedy, lazy=lazy)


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
            return _loaded(_open_all(files, remedy, opened), path)


def open_gridded(file: InputFile) -> xr.Dataset:
    """Open one file of a gridded format lazily, with its times as stored. Close the dataset afterward."""
    with _reading(file):
        if file.kind == "GRIB":
            return open_grib(file.path, _DECODING)
        if file.kind == "Zarr":
            return xr.open_dataset(file.path, engine="zarr", consolidated=False, **_DECODING)
        dataset = xr.open_dataset(file.path, engine="netcdf4", **_DECODING)
        _require_whole(file.path, dataset)
        return dataset


def read_gridded(path: Path, kind: str, remedy: str, *, lazy: bool = False) -> xr.Dataset:
    return _read(path, "observations", remedy, lazy=lazy)


def _read(path: str | os.PathLike, role: str, remedy: str, *, lazy: bool = False) -> xr.Dataset:
    """The dataset at a path. A lazy one keeps what was unpacked until it is closed."""
    with contextlib.ExitStack() as opened:
        files = opened.enter_context(unpacked(path, role))
        dataset = _open_all(files, remedy, opened)
        if not lazy:
            return _loaded(dataset, path)
        dataset.set_close(opened.pop_all().close)
        return dataset


def _open_all(files: list[InputFile], remedy: str, opened: contextlib.ExitStack) -> xr.Dataset:
    """The gridded ones among some files, as one lazy dataset. Closing `opened` closes them."""
    gridded = [file for file in files if file.kind in _GRIDDED]
    if not gridded:
        raise InputError(f"{files[0]} is {files[0].description()}, and not NetCDF, Zarr or GRIB. {remedy}")
    parts = {file.name: opened.enter_context(open_gridded(file)) for file in gridded}
    if len(parts) == 1:
        return parts[gridded[0].name].copy()
    return merged(parts).copy()


def _loaded(dataset: xr.Dataset, path: str | os.PathLike) -> xr.Dataset:
    require_memory(2 * dataset.nbytes, "uint8", f"All of {path}", "Read it with lazy=True, or cut it.")
    with _reading(InputFile(Path(path), "gridded data", str(path))):
        return dataset.load()


@contextlib.contextmanager
def _reading(file: InputFile) -> Iterator[None]:
    """Turn what a library raises about a file into a message."""
    try:
        yield
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, KeyError) as error:
        raise InputError(
            f"{file} cannot be read as {file.kind} ({file.cause(error)}). If it was cut short, fetch it again."
        ) from error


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


def _require_whole(path: Path, dataset: xr.Dataset) -> None:
    """NetCDF 3 reads the missing end of a file as zeros."""
    numeric = [x for x in dataset.variables.values() if x.dtype.kind in "fiu"]
    stored = sum(x.size * x.encoding.get("dtype", x.dtype).itemsize for x in numeric)
    with path.open("rb") as file:
        if file.read(3) == b"CDF" and path.stat().st_size < stored:
            dataset.close()
            raise InputError(f"{path} is cut short: its variables take {stored:,} bytes. Fetch it again.")
