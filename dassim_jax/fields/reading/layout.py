"""Rows of cells as a table: which row is the header, which holds the units, and which are data."""

import itertools
import re

import pandas as pd

from dassim_jax.errors import InputError, warn
from dassim_jax.fields.reading.headings import names_position, names_station, names_time
from dassim_jax.fields.reading.units_row import is_units_row, may_be_unit, units_by_column
from dassim_jax.fields.recognition.cells import is_number
from dassim_jax.fields.recognition.unit_names import is_unit
from dassim_jax.fields.recognition.vocabulary import UNPARSED, role_of

Rows = list[list[str]]

HEAD_ROWS = 300
"""The number of rows that the layout is judged by. Few providers' heads are longer than a hundred."""


_DATE = re.compile(r"\s*\d{1,4}[-/.]\d\d?[-/.]\d")


class Units(list[str]):
    """A row that is known to hold the units."""


class Commented(list[str]):
    """A whole line that has the cells of a row, but starts with a comment mark."""


def header_row(rows: Rows, *, sure: bool = False) -> int | None:
    """The row that names a latitude and a longitude.

    Unless it has to be `sure`, it may also be one that names a station or a time, or the fullest one before the data.
    """
    rows = rows[:HEAD_ROWS]
    fullest = None
    most_names = 2
    has_names = False
    is_past_head = False
    for i, row in enumerate(rows):
        if sum(map(is_number, row)) >= max(2, len(row) // 4):
            is_past_head = has_names
            continue
        is_placed = len(row) >= 3 and names_position(row)
        if is_placed and not _is_prose(row, rows[i + 1 : i + 30]) and (not is_past_head or data_below(rows, i)):
            return i
        has_names = has_names or len({cell.strip() for cell in row} - {""}) >= 3
        if sure or (is_past_head and fullest is not None):
            continue
        names = len({cell.strip() for cell in row if cell.strip() and not is_unit(cell)})
        if names >= max(most_names, 3):
            fullest = i
            most_names = names
    if sure:
        return None
    unplaced = unplaced_header_row(rows)
    return fullest if unplaced is None else unplaced


def unplaced_header_row(rows: Rows) -> int | None:
    """The header of values whose positions are elsewhere: it names a station or a time, and has data below it."""
    first_with_station = None
    for i, row in enumerate(rows):
        names = [cell.strip() for cell in row if cell.strip()]
        if len(set(names)) < 2 or any(map(is_number, names)) or {":", "="} & set(names):
            continue
        if i and len(rows[i - 1]) == len(row) and _is_header(rows[i - 1]) and is_units_row(row, rows[i - 1]):
            continue
        if not (data := data_below(rows, i)):
            continue
        if names_position(names):
            continue
        if names_time(names):
            return i
        if any(map(names_station, names)):
            first_with_station = i if first_with_station is None else first_with_station
        elif sum(map(is_number, data[0])) >= 3:
            break  # These are positions and values under names that are not known.
    return first_with_station


def data_below(rows: Rows, header: int) -> Rows:
    """The first few rows of data below a row, if most have a cell for each of its names. Otherwise none."""
    names = rows[header]
    below = [row for row in rows[header + 1 : header + 12] if any(cell.strip(" -=_") for cell in row)]
    if below and is_units_row(below[0], names):
        below = below[1:]
    data = list(itertools.takewhile(_is_data, below))
    # A head may give one fact a line, as in "Latitude,52.1".
    if any(role_of(row[0]) in ("latitude", "longitude", "height") for row in data):
        return []
    fitting = [row for row in data if len(row) == len(names)]
    return fitting if data[:1] == fitting[:1] or len(fitting) > len(data) / 2 else []


def _is_data(row: list[str]) -> bool:
    """Whether a row has a number or a date, or is a station's whose only value is missing."""
    if any(is_number(cell) or _DATE.match(cell) for cell in row):
        return True
    return len(row) == 2 and row[1].strip().lower() in ("", "na", "n/a", "nan")


def _is_header(row: list[str]) -> bool:
    """Whether a row is only names, and not a title that is padded with empty cells."""
    return sum(bool(cell.strip()) for cell in row) > len(row) / 2 and not any(map(is_number, row))


def _is_prose(row: list[str], later: Rows) -> bool:
    """A title may mention both. The header then follows, and the data does not have the title's length."""
    return any("latitude" in map(role_of, other) and len(other) != len(row) for other in later[:10])


def as_table(rows: Rows, name: object) -> pd.DataFrame:
    """A header and the rows below it as a table.

    Every cell stays text, so that the feedback repeats it exactly. Rows with no content are no rows.
    """
    rows = [row for row in rows if any(cell.strip() for cell in row)]
    header = _trimmed(rows[0]) if rows else []
    width = len(header)
    body = [row for row in rows[1:] if row[:width] != header]
    units = {}
    if body and _holds_units(body[0], header):
        units_row = body[0]
        units = units_by_column(units_row, header)
        body = [row for row in body if row != units_row]  # Files that were joined repeat it.
    if not body:
        raise InputError(f"{name} has no observations. It needs a row of column names, then one row for each.")
    # Some programs leave off the empty cells at a row's end. Where few rows are short, those have lost a cell.
    own = [row for row in body if not isinstance(row, Commented)]
    least = 2 if sum(len(row) < width for row in own) > len(own) / 5 + 1 else width
    broken = [len(row) < least or (len(row) > width and len(_trimmed(row)) > width) for row in body]
    if commented := [row[0] for row in body if isinstance(row, Commented)]:
        warn(
            f"In {name} rows that start with a comment mark are not used: {len(commented):,}, such as "
            f"{commented[0][:40]!r}. If the mark is part of a name, put that cell in quotes."
        )
    if sum(broken) - len(commented) > len(own) / 2:
        example = " | ".join(next(row for row in own if len(row) != width))[:80]
        raise InputError(
            f"Most rows of {name} do not have the {width} cells that its header names, such as {example!r}. Put "
            "quotes around cells that hold the delimiter, such as numbers with a decimal comma."
        )
    cells = [
        [""] * width if bad else row[:width] + [""] * (width - len(row)) for row, bad in zip(body, broken, strict=True)
    ]
    table = pd.DataFrame(cells, columns=[column.strip() for column in header], dtype=object)
    if any(broken):
        table[UNPARSED] = [" | ".join(row) if bad else "" for row, bad in zip(body, broken, strict=True)]
    table.attrs["units"] = units
    return table


def require_header(rows: Rows, name: object) -> int:
    """The number of the header's row, as `header_row` finds it."""
    first = header_row(rows)
    is_two_columns = len(rows) > 1 and len(rows[0]) == 2 and _is_header(rows[0]) and data_below(rows, 0)
    if first is None and len(rows) > 1 and not is_two_columns:
        raise InputError(
            f"{name} has no row of column names: it starts with {' '.join(rows[0])[:60]!r}. Add one that names a "
            "latitude, a longitude and the values, or a station if --stations gives the positions."
        )
    return first or 0


def _holds_units(row: list[str], header: list[str]) -> bool:
    """Directly below the header, a row with no numbers needs only one unit."""
    if isinstance(row, Commented):
        return False
    has_numbers = any(is_number(cell) and cell.strip() != "1" for cell in row)
    return isinstance(row, Units) or is_units_row(row, header) or (not has_numbers and any(map(may_be_unit, row)))


def _trimmed(row: list[str]) -> list[str]:
    end = len(row)
    while end and not row[end - 1].strip():
        end -= 1
    return row[:end]
