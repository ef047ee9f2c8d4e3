"""What kind of file a path is, by its contents."""

import contextlib
import importlib
import os
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from dassim_jax.errors import InputError

BACKGROUND_FIRST = "Give the background first, and no --region: that is for a map with no background."

HEAD_BYTES = 1024
"""Enough for a tar header, and for a bulletin's header before a GRIB or BUFR message."""

ZARR_MARKS = ("zarr.json", ".zgroup")

_MARKS = {
    "NetCDF": rb"CDF[\x01\x02\x05]|\x89HDF",
    "Parquet": rb"PAR1",
    "GeoTIFF": rb"II[*+]\x00|MM\x00[*+]",
    "zip": rb"PK\x03\x04|PK\x05\x06",
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\x00",
    "tar": rb".{257}ustar(\x00|  \x00)",
    # The rest are not read. They are here so that a message can say what they are.
    "old Excel": rb"\xd0\xcf\x11\xe0",
    "HDF4": rb"\x0e\x03\x13\x01",
    "a 7-Zip archive": rb"7z\xbc\xaf\x27\x1c",
    "a RAR archive": rb"Rar!\x1a\x07",
    "compressed with Zstandard": rb"\x28\xb5\x2f\xfd",
    "compressed with Unix compress": rb"\x1f\x9d",
    "a PDF document": rb"%PDF-\d",
    "a PNG picture": rb"\x89PNG",
    "a JPEG picture": rb"\xff\xd8\xff",
    "an SQLite database or a GeoPackage": rb"SQLite format 3\x00",
    "a shapefile": rb"\x00\x00\x27\x0a\x00{20}",
    "a NumPy array": rb"\x93NUMPY",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "an Arrow or Feather table": rb"ARROW1\x00",
}
_KINDS_OF_TEXT = {
    "empty": rb"\Z",
    "a web page": rb"(?i)\s*<(!doctype html|html)",
    "XML": rb"\s*<\?xml",
    "a Git LFS pointer": rb"version https://git-lfs",
    "text": rb"\xff\xfe|\xfe\xff|[^\x00-\x08]*\Z",
}


class InputFile(NamedTuple):
    """A file that is ready to be read. In a message it shows as the user knows it, even if it was unpacked."""

    path: Path
    """Where its bytes are."""
    kind: str
    """Its format, such as "NetCDF" or "text"."""
    name: str
    """The user's path, or such as "data.nc in download.zip"."""

    def __str__(self) -> str:
        return self.name

    def description(self) -> str:
        """What follows "it is" in a message. Unlike `kind`, it does not call every file with no mark text."""
        if self.kind != "text":
            return self.kind
        with self.path.open("rb") as file:
            head = file.read(HEAD_BYTES)
        matches = (kind for kind, pattern in _KINDS_OF_TEXT.items() if re.match(pattern, head))
        return next(matches, "of an unknown format")

    def cause(self, error: Exception) -> str:
        """What a library said about this file, with no temporary path in it."""
        said = getattr(error, "strerror", None) or error
        return str(said).replace(str(self.path), self.name)


@contextlib.contextmanager
def explaining_damage(file: InputFile, *errors: type[Exception]) -> Iterator[None]:
    """Turn what a library raises for a damaged file into a message. `errors` are those of its own, if it has any."""
    try:
        yield
    except InputError:
        raise
    except (OSError, EOFError, RuntimeError, ValueError, KeyError, *errors) as error:
        raise InputError(
            f"{file} cannot be read as {file.kind} ({file.cause(error)}). If it was cut short, fetch it again."
        ) from error


def identify(path: str | os.PathLike, role: str) -> tuple[Path, str]:
    """A path and its format. Whatever has no mark is text. `role` says in messages what the file is for."""
    path = Path(path)
    try:
        if path.is_dir():
            if not any((path / name).exists() for name in ZARR_MARKS):
                raise InputError(f"The {role} file {path} is a folder, and no Zarr store. Check the path.")
            return path, "Zarr"
        if path.exists() and not path.is_file():
            raise InputError(f"The {role} file {path} is a pipe or a device. Save its contents to a file first.")
        with path.open("rb") as file:
            kind = kind_of(file.read(HEAD_BYTES))
    except FileNotFoundError:
        raise InputError(f"The {role} file {path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its permissions.") from error
    if kind == "zip":
        return path, _kind_of_zip(path)
    return path, kind


def kind_of(head: bytes) -> str:
    """The format of a file that starts with these bytes."""
    for kind, mark in _MARKS.items():
        if re.match(mark, head, re.DOTALL):
            return kind
    # A bulletin's header may come first. The eighth byte is the edition.
    if message := re.search(rb"(GRIB|BUFR)...[\x01-\x04]", head[:HEAD_BYTES], re.DOTALL):
        return message[1].decode()
    return "text"


def _kind_of_zip(path: Path) -> str:
    """Several formats are zip archives themselves, and are not to be unpacked."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return "zip"  # Unpacking it says what is wrong.
    if "xl/workbook.bin" in names:
        return "binary Excel (.xlsb)"
    if any(name.startswith("xl/") for name in names):
        return "Excel"
    if "[Content_Types].xml" in names:
        return "a Word or PowerPoint document"
    if "mimetype" in names and "content.xml" in names:
        return "an OpenDocument file"
    if names and all(name.endswith(".npy") for name in names):
        return "a NumPy archive"
    return "zip"


def from_extra(module: str, extra: str, file: object, kind: str) -> Any:
    """Import a library that one of the package's extras installs, in order to read a file of some kind."""
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError) as error:
        raise InputError(f"{file} is {kind}, which needs an extra. Run: pip install 'dassim-jax[{extra}]'") from error


def from_grib_extra(module: str, file: object, kind: str) -> Any:
    """Import a library that reads GRIB or BUFR."""
    return from_extra(module, "grib", file, kind)
