"""Observations, from a file of any format that is known."""

import contextlib
import os
import warnings
import zipfile
import zlib

import pandas as pd

from dassim_jax.errors import InputError
from dassim_jax.fields import limits
from dassim_jax.fields.reading import text
from dassim_jax.fields.reading.archives import unpacked
from dassim_jax.fields.reading.argo import with_adjusted_values
from dassim_jax.fields.reading.bufr import read_bufr
from dassim_jax.fields.reading.excel import read_listing_sheet, read_workbook
from dassim_jax.fields.reading.files import BACKGROUND_FIRST, InputFile, explaining_damage
from dassim_jax.fields.reading.groups import read_points
from dassim_jax.fields.reading.members import as_one_table, observations_among
from dassim_jax.fields.reading.stations import is_station_list, with_positions
from dassim_jax.fields.reading.stored_text import clean_text
from dassim_jax.fields.reading.text_tables import read_list, read_text
from dassim_jax.fields.recognition.spelling import listed

_TABLE_KINDS = ("text", "Excel", "Parquet", "NetCDF", "Zarr", "BUFR")
_WORKBOOK_DAMAGE = (SyntaxError, zipfile.BadZipFile, zlib.error)
"""A workbook is XML in a zip archive, and these are their errors."""


def read_observations(
    path: str | os.PathLike,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    stations: str | os.PathLike | None = None,
) -> pd.DataFrame:
    """Read delimited or aligned text, Excel, Parquet, NetCDF points or BUFR, with one row for each report.

    Cells of text stay as they were written. Units that the file gives apart from the columns' names are in
    `table.attrs["units"]`, and NetCDF's attributes in `table.attrs["attributes"]`. A row that cannot be divided into
    its cells is kept whole in a column "unparsed".

    Args:
        path: The file. It may be compressed, or an archive of tables with like columns.
        encoding: That of text which is neither UTF-8, UTF-16 nor Windows-1252.
        sheet: The name of a workbook's sheet, if several hold observations.
        stations: A table with each station's id, latitude, longitude and perhaps height, for rows that only name
            their station. They gain the columns `latitude`, `longitude` and `elevation`. A row whose station is not
            listed is kept, with no position. A list in the file's own head, on another of its sheets or in the same
            archive is found without this.
    """
    has_list = stations is not None
    with unpacked(path, "observations") as files:
        if len(files) == 1:
            tables = {files[0].name: _read(files[0], encoding, sheet, has_list=has_list)}
        else:
            tables = _read_members(files, encoding, sheet, has_list=has_list)
    if stations is not None:
        station_list = _read_station_list(stations, encoding)
        tables = {name: with_positions(table, station_list, name, stations) for name, table in tables.items()}
    table = as_one_table(tables, path)
    table.attrs["source"] = next(iter(tables)) if len(tables) == 1 else str(path)
    return table


def _read(file: InputFile, encoding: str | None, sheet: str | None, *, has_list: bool) -> pd.DataFrame:
    """The table in one file. If the caller `has_list` of stations, that holds against any in the file."""
    _require_table(file)
    with explaining_damage(file, *_WORKBOOK_DAMAGE):
        if file.kind == "text":
            table = read_text(_content(file, encoding), file, uses_head=not has_list)
        elif file.kind == "Excel":
            table = read_workbook(file, sheet, has_list=has_list)
        elif file.kind == "Parquet":
            table = _parquet(file)
        elif file.kind == "BUFR":
            table = read_bufr(file)
        else:
            table = read_points(file)
    return with_adjusted_values(table)


def _read_members(
    files: list[InputFile], encoding: str | None, sheet: str | None, *, has_list: bool
) -> dict[str, pd.DataFrame]:
    """The tables of observations in an archive, by their names."""
    tables = {}
    failures = {}
    for file in files:
        try:
            tables[file.name] = _read(file, encoding, sheet, has_list=has_list)
        except InputError as error:
            # Text may be a note. A file of another format that fails is damaged, or is not meant as observations.
            if file.kind != "text" and file.kind in _TABLE_KINDS:
                raise
            failures[file.name] = error
    if not tables:
        raise next(iter(failures.values()))
    return observations_among(tables, list(failures), has_list=has_list)


def _read_station_list(path: str | os.PathLike, encoding: str | None) -> pd.DataFrame:
    """The list in a file, or the only one in an archive."""
    with unpacked(path, "stations") as files, warnings.catch_warnings():
        # The DWD's lists are in Latin-1, and the names in a list reach no output.
        warnings.filterwarnings("ignore", ".*was read as Windows-1252")
        if len(files) == 1:
            return _listing(files[0], encoding)
        lists = []
        for file in files:
            with contextlib.suppress(InputError):
                lists += filter(is_station_list, [_listing(file, encoding)])
    if len(lists) != 1:
        raise InputError(f"{path} holds {listed(files, 10)}. Unpack it, and give --stations the list alone.")
    return lists[0]


def _listing(file: InputFile, encoding: str | None) -> pd.DataFrame:
    """One file as a station list."""
    with explaining_damage(file, *_WORKBOOK_DAMAGE):
        if file.kind == "Excel":
            return read_listing_sheet(file)
        if file.kind == "text":
            try:
                content = _content(file, encoding)
            except InputError:  # The encoding that was given may be only the observations'.
                content = _content(file, None)
            return read_list(content, file)
    return _read(file, encoding, None, has_list=True)


def _require_table(file: InputFile) -> None:
    if file.kind in ("GRIB", "GeoTIFF"):
        raise InputError(f"{file} is {file.kind}, from which observations are not read. {BACKGROUND_FIRST}")
    if file.kind not in _TABLE_KINDS:
        raise InputError(f"{file} is {file.kind}, from which observations are not read. Save it as .xlsx or as CSV.")
    if file.description() in ("a web page", "a Git LFS pointer"):
        raise InputError(f"{file} is {file.description()}, and not a table. Fetch the data itself.")


def _content(file: InputFile, encoding: str | None) -> str:
    limits.require_text(file.path.stat().st_size, file)
    content = file.path.read_bytes()
    limits.require_rows(content.count(b"\n"), file)
    return text.decode(content, file, encoding)


def _parquet(file: InputFile) -> pd.DataFrame:
    import pyarrow.parquet

    limits.require_rows(pyarrow.parquet.read_metadata(file.path).num_rows, file)
    table = pd.read_parquet(file.path)
    table = table.reset_index(drop=not any(table.index.names))
    for column, cells in table.items():
        if cells.dtype == object and pd.api.types.infer_dtype(cells) == "bytes":
            table[column] = clean_text(cells.to_numpy())
    return table
