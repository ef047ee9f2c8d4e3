"""What kind of file a path is, by its first bytes."""

import importlib
import os
from pathlib import Path
from typing import Any

from dassim_jax.errors import InputError

BACKGROUND_FIRST = "Give the background first, and no --region: that is for a map with no background."

_MARKS = {
    b"CDF\1": "NetCDF",
    b"CDF\2": "NetCDF",
    b"CDF\5": "NetCDF",
    b"\x89HDF": "NetCDF",
    b"PAR1": "Parquet",
    b"PK\3\4": "Excel",
    b"\xd0\xcf\x11\xe0": "old Excel",
    b"\x1f\x8b": "gzip",
}


def identify(path: str | os.PathLike, role: str) -> tuple[Path, str]:
    """Whatever has no mark is text."""
    path = Path(path)
    try:
        if path.is_dir():
            if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
                raise InputError(f"The {role} file {path} is a folder, and no Zarr store. Check the path.")
            return path, "Zarr"
        if path.exists() and not path.is_file():
            raise InputError(f"The {role} file {path} is a pipe or a device. Save its contents to a file first.")
        with path.open("rb") as file:
            start = file.read(1024)
    except FileNotFoundError:
        raise InputError(f"The {role} file {path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its permissions.") from error
    for mark, kind in _MARKS.items():
        if start.startswith(mark):
            return path, kind
    for kind in ("GRIB", "BUFR"):  # A bulletin's header may come first. The eighth byte is the edition.
        if (at := start.find(kind.encode())) >= 0 and start[at + 7 : at + 8] in (b"\1", b"\2", b"\3", b"\4"):
            return path, kind
    return path, "text"


def from_grib_extra(module: str, path: Path, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError) as error:
        raise InputError(f"{path} is {kind}, which needs an extra. Run: pip install 'dassim-jax[grib]'") from error
