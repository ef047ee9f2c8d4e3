"""Observations, from a file of any format that is known."""

import contextlib
import datetime
import gzip
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import pandas as pd

from dassim_jax.errors import InputError
from dassim_jax.fields import limits
from dassim_jax.fields.reading import text
from dassim_jax.fields.reading.argo import with_adjusted_values
from dassim_jax.fields.reading.bufr import read_bufr
from dassim_jax.fields.reading.files import BACKGROUND_FIRST, InputFile, identify
from dassim_jax.fields.reading.groups import read_points
from dassim_jax.fields.reading.layout import Rows, as_table, header_row
from dassim_jax.fields.recognition.spelling import listed


def read_observations(
    path: str | os.PathLike,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    stations: str | os.PathLike | None = None,
) -> pd.DataFrame:
    """Read delimited or aligned text, Excel, Parquet, NetCDF points or BUFR, with one row for each report.

    Cells of text stay as they were written. Units that the file gives apart from the columns' names are in
    `table.attrs["units"]`. A row that cannot be divided into its cells is kept whole in a column "unparsed".

    Args:
        path: The file. Text may be compressed with gzip.
        encoding: That of text which is neither UTF-8, UTF-16 nor Windows-1252.
        sheet: The name of a workbook's sheet, if several hold observations.
    """
    path, kind = identify(path, "observations")
    if kind in ("GRIB", "old Excel"):
        remedy = BACKGROUND_FIRST if kind == "GRIB" else "Save it as .xlsx or as CSV."
        raise InputError(f"{path} is {kind}, from which observations are not read. {remedy}")
    try:
        if kind in ("NetCDF", "Zarr"):
            table = with_adjusted_values(read_points(InputFile(path, kind, str(path))))
        elif kind in ("text", "gzip"):
            table = as_table(text.split(text.decode(_content(path, kind), path, encoding)), path)
        else:
            table = _excel(path, sheet) if kind == "Excel" else _parquet(path) if kind == "Parquet" else read_bufr(path)
    except InputError:
        raise
    except (OSError, EOFError, KeyError, ValueError, SyntaxError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} cannot be read as {kind} ({error}). If it was cut short, fetch it again.") from error
    table.attrs["source"] = str(path)
    return table


def _content(path: Path, kind: str) -> bytes:
    limits.require_text(path.stat().st_size, path)
    if kind == "gzip":
        with gzip.open(path) as file:
            size = 0
            while block := file.read(2**24):
                limits.require_text(size := size + len(block), f"{path}, unpacked only in part,")
    content = gzip.decompress(path.read_bytes()) if kind == "gzip" else path.read_bytes()
    limits.require_rows(content.count(b"\n"), path)
    return content


def _excel(path: Path, wanted: str | None) -> pd.DataFrame:
    with zipfile.ZipFile(path) as archive:
        if not any(name.startswith("xl/") for name in archive.namelist()):
            raise InputError(f"{path} is a zip archive, and no Excel workbook. Unpack it, or save it as .xlsx.")
        limits.require_text(sum(entry.file_size for entry in archive.infolist()) // 4, path)
    import openpyxl  # It is slow to load.

    with (
        path.open("rb") as file,
        contextlib.closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
    ):
        sheets = {sheet.title: _sheet_rows(sheet) for sheet in book.worksheets}
    found = [name for name, rows in sheets.items() if header_row(rows, sure=True) is not None]
    found = [name for name in sheets if name == wanted] if wanted else found or [x for x in sheets if sheets[x]]
    if len(found) != 1:
        raise InputError(f"{path} has the sheets {listed(sheets)}. Choose the one with the observations by --sheet.")
    table = as_table(sheets[found[0]], path)
    table.attrs["typed"] = True
    return table


def _sheet_rows(sheet: Any) -> Rows:
    sheet.reset_dimensions()  # Some programs state them wrongly.
    rows = [[_cell_text(cell) for cell in row] for row in sheet.rows]
    rows = [row for row in rows if any(row)]
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) for row in rows]


def _cell_text(cell: Any) -> str:
    """Only its format tells a date from that day's midnight."""
    text = "" if cell.value is None else str(cell.value)
    is_day = isinstance(cell.value, datetime.datetime) and "h" not in cell.number_format.lower()
    return text.removesuffix(" 00:00:00") if is_day else text


def _parquet(path: Path) -> pd.DataFrame:
    import pyarrow.parquet

    limits.require_rows(pyarrow.parquet.read_metadata(path).num_rows, path)
    table = pd.read_parquet(path)
    return table.reset_index(drop=not any(table.index.names))
