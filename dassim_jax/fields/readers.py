"""Files in."""

import codecs
import csv
import io
import json
import os
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields.grib import is_grib, open_grib


def read_background(path: str | os.PathLike) -> xr.Dataset:
    """Load a NetCDF or GRIB file. Its times stay as stored, so any calendar passes through."""
    remedy = "Give the background first and the observations second, and convert other formats to NetCDF."
    return _read_gridded(_existing(path, "background"), remedy)


def open_samples(path: str | os.PathLike) -> xr.Dataset:
    """Open a NetCDF or GRIB file, and read its values only when they are asked for. Close it afterward."""
    return _read_gridded(_existing(path, "samples"), "Convert the samples to NetCDF or GRIB.", lazy=True)


def read_terrain(path: str | os.PathLike) -> xr.Dataset:
    """Load a NetCDF or GRIB file of the ground's height."""
    return _read_gridded(_existing(path, "terrain"), "Convert the terrain to NetCDF.")


def read_statistics(path: str | os.PathLike) -> xr.Dataset | dict[str, Any]:
    """Load calibrated statistics, an earlier analysis, or the JSON summary of one."""
    path = _existing(path, "statistics")
    if path.suffix.lower() != ".json":
        return _read_gridded(
            path, "Give what dassim calibrate wrote, an earlier analysis, or its summary in a file that ends in .json."
        )
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as JSON ({error}). Give what --json printed.") from error


def _read_gridded(path: Path, remedy: str, *, lazy: bool = False) -> xr.Dataset:
    try:
        if is_grib(path):
            dataset = open_grib(path)
        else:
            dataset = xr.open_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False, cache=False)
        if lazy:
            return dataset
        with dataset:
            return dataset.load()
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read as NetCDF or GRIB ({cause}). {remedy}") from error


def read_observations(path: str | os.PathLike) -> pd.DataFrame:
    """Load a comma-separated table whose first row names the columns.

    Every cell stays text, so that the feedback repeats it exactly. Rows with no content are no rows.
    """
    path = _existing(path, "observations")
    reader = csv.reader(io.StringIO(_decode(path), newline=""), skipinitialspace=True, strict=True)
    try:
        rows = [(reader.line_num, row) for row in reader if any(cell.strip() for cell in row)]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}, is not valid CSV ({error}). Check its quotes.") from error
    if len(rows) < 2:
        raise InputError(f"{path} has no observations. It needs a row of column names, then one row for each.")
    header = [name.strip() for name in rows[0][1]]
    if len(header) < 3:
        raise InputError(
            f"{path} starts with {','.join(header)[:60]!r}, which does not name a latitude, a longitude and a value. "
            "Save it with commas between the columns, and with their names in the first row."
        )
    for line, row in rows[1:]:
        if len(row) != len(header):
            raise InputError(
                f"{path}, line {line}, has {len(row)} cells, but its first row names {len(header)} columns. "
                "Give every row one cell for each column, and put quotes around text that holds a comma."
            )
    return pd.DataFrame([row for _, row in rows[1:]], columns=header)


def _existing(path: str | os.PathLike, role: str) -> Path:
    path = Path(path)
    if not path.exists() or path.is_dir():
        raise InputError(
            f"The {role} file {path} {'is a folder' if path.is_dir() else 'does not exist'}. Check the path."
        )
    return path


def _decode(path: Path) -> str:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its permissions.") from error
    try:
        text = content.decode("utf-16" if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}, is not UTF-8 text. Save the observations as a UTF-8 CSV file."
        ) from error
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text. Save the observations as a UTF-8 CSV file.")
    return text
