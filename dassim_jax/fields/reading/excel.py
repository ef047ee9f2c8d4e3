"""An Excel workbook's sheet of observations, with its stations from another sheet where they are listed apart."""

import contextlib
import datetime
import decimal
import re
import zipfile
from typing import Any

import pandas as pd

from dassim_jax.errors import InputError
from dassim_jax.fields import limits
from dassim_jax.fields.reading.files import InputFile
from dassim_jax.fields.reading.headings import names_observations, names_position, names_quantity, names_station
from dassim_jax.fields.reading.layout import HEAD_ROWS, Rows, as_table, header_row, require_header, unplaced_header_row
from dassim_jax.fields.reading.legend import with_legend
from dassim_jax.fields.reading.single_station import with_stated_position
from dassim_jax.fields.reading.stations import is_station_list, with_positions
from dassim_jax.fields.recognition.cells import as_text, is_blank
from dassim_jax.fields.recognition.spelling import listed, plain
from dassim_jax.fields.recognition.units import canonical
from dassim_jax.fields.recognition.vocabulary import STORED_UNITS, heading, role_of

_LITERAL = re.compile(r'"[^"]*"|\\.|[_*].')
"""The parts of a number's format that are shown as they stand, or that only pad it."""


class _Percentage(str):
    """The number that a cell shows before its percent sign."""

    __slots__ = ()


def read_workbook(file: InputFile, wanted: str | None, *, has_list: bool) -> pd.DataFrame:
    """The sheet that is `wanted`, or else the only one with observations.

    Rows with no position take one from the lines above the header or from a sheet that lists the stations, unless
    the caller `has_list` of its own.
    """
    sheets = _sheets(file)
    placed = {title: header for title, rows in sheets.items() if (header := _placed_header(rows))}
    lists = [title for title, header in placed.items() if not names_observations(header) and _has_ids(header)]
    found = [title for title in sheets if title == wanted]
    if not wanted:
        found = _sheets_of_values(sheets, placed, lists, file)
    if len(found) != 1:
        raise InputError(f"{file} has the sheets {listed(sheets)}. Choose the one with the observations by --sheet.")

    table, head = _table(sheets[found[0]], file)
    if has_list or names_position(table.columns):
        return table
    table = with_stated_position(table, head, [], file)
    if len(lists) == 1 and not names_position(table.columns) and _has_ids(table.columns):
        stations, _ = _table(sheets[lists[0]], file)
        return with_positions(table, stations, file, f"the sheet {lists[0]!r}")
    return table


def read_listing_sheet(file: InputFile) -> pd.DataFrame:
    """The sheet that lists the stations: the only one with positions, or the only such one with no observations."""
    sheets = {title: rows for title, rows in _sheets(file).items() if rows}
    placed = {title: header for title, rows in sheets.items() if (header := _placed_header(rows))}
    lists = [title for title, header in placed.items() if not names_observations(header)]
    found = lists or list(placed) or list(sheets)
    if len(found) != 1:
        raise InputError(f"{file} has the sheets {listed(sheets)}. Save the station list as a file of its own.")
    return _table(sheets[found[0]], file)[0]


def _sheets_of_values(
    sheets: dict[str, Rows], placed: dict[str, list[str]], lists: list[str], file: InputFile
) -> list[str]:
    """The sheets with positions, unless the only one is a station list for others."""
    unplaced = {}
    for title, rows in sheets.items():
        if title not in placed and (first := unplaced_header_row(rows[:HEAD_ROWS])) is not None:
            unplaced[title] = rows[first]
    if len(lists) == 1 and len(placed) == 1:
        is_only_list = is_station_list(_table(sheets[lists[0]], file)[0])
        values = [title for title, x in unplaced.items() if _has_ids(x) and (is_only_list or names_quantity(x))]
        if values:
            return values
    return list(placed) or list(unplaced) or [title for title, rows in sheets.items() if rows]


def _has_ids(header: Any) -> bool:
    return any(map(names_station, header))


def _placed_header(rows: Rows) -> list[str] | None:
    """A sheet's header, if it names a latitude and a longitude."""
    first = header_row(rows, sure=True)
    return None if first is None else rows[first]


def _table(rows: Rows, file: InputFile) -> tuple[pd.DataFrame, list[str]]:
    """A sheet's table, and the rows above it as lines."""
    first = require_header(rows, file)
    head = ["\t".join(filter(None, row)) for row in rows[:first]]
    table = with_legend(as_table(rows[first:], file), head)
    table.attrs["typed"] = True
    return _with_percentages(table), head


def _sheets(file: InputFile) -> dict[str, Rows]:
    """Each sheet's rows as text, by its title."""
    with zipfile.ZipFile(file.path) as archive:
        # A sheet's XML is about four times as long as the same cells in CSV.
        limits.require_text(sum(entry.file_size for entry in archive.infolist()) // 4, file)
    import openpyxl  # It is slow to load.

    with (
        file.path.open("rb") as stream,
        contextlib.closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book,
    ):
        return {sheet.title: _sheet_rows(sheet) for sheet in book.worksheets}


def _sheet_rows(sheet: Any) -> Rows:
    sheet.reset_dimensions()  # Some programs state them wrongly.
    rows = [[_cell_text(cell) for cell in row] for row in sheet.rows]
    rows = [row for row in rows if any(row)]
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) for row in rows]


def _cell_text(cell: Any) -> str:
    """Only its format tells a date from that day's midnight, and 85% from 0.85."""
    if cell.value is None:
        return ""
    text = str(cell.value)
    if isinstance(cell.value, datetime.datetime) and "h" not in cell.number_format.lower():
        return text.removesuffix(" 00:00:00")
    if type(cell.value) in (int, float) and "%" in cell.number_format:
        is_scaled = "%" in _LITERAL.sub("", cell.number_format)
        return _Percentage(_shifted(text, 2) if is_scaled else text)
    return text


def _shifted(number: str, places: int) -> str:
    """A number times a power of ten, with no error of rounding."""
    return f"{decimal.Decimal(number).scaleb(places):f}"


def _with_percentages(table: pd.DataFrame) -> pd.DataFrame:
    """The cells that show a percent sign are in percent, unless the table states another unit, such as a fraction."""
    for position, column in enumerate(list(table.columns)):
        cells = table.iloc[:, position]
        is_percentage = cells.map(lambda cell: isinstance(cell, _Percentage)).astype(bool)
        if not is_percentage.any():
            continue
        table.attrs.setdefault("attributes", {})[column] = {STORED_UNITS: "1"}
        units_column = _units_column(table, position)
        stated = pd.Series(heading(column).unit or table.attrs["units"].get(column, ""), table.index)
        if units_column is not None:
            stated = stated.where(is_blank(table.loc[:, units_column]), as_text(table.loc[:, units_column]))
        units = stated.map({unit: canonical(unit) for unit in stated.unique()})

        is_fraction = is_percentage & (units == "dimensionless")
        fractions = cells[is_fraction].map(lambda cell: _shifted(cell, -2))
        table.iloc[:, position] = cells.map(str).mask(is_fraction, fractions)
        is_unstated = is_percentage & (units == "")
        if not is_unstated.any():
            continue
        if units_column is not None:
            table[units_column] = table[units_column].mask(is_unstated, "%")
        elif (is_percentage | is_blank(cells)).all():
            table.attrs["units"][column] = "%"
        else:
            table[f"{column}_units"] = is_percentage.map({True: "%", False: ""})
    return table


def _units_column(table: pd.DataFrame, position: int) -> str | None:
    """The column with each row's unit for the one at this position: named after it, or plainly beside a value."""
    column = table.columns[position]
    for other in table.columns:
        is_named = plain(other) in (f"{plain(column)}unit", f"{plain(column)}units")
        is_beside = role_of(column) == "value" or other in table.columns[position + 1 : position + 2]
        if is_named or (role_of(other) == "units" and is_beside):
            return other
    return None
