"""Rows of cells as a table: which row is the header, which holds the units, and which are data."""

import re

import pandas as pd

from dassim_jax.errors import InputError, warn
from dassim_jax.fields.recognition.cells import is_number
from dassim_jax.fields.recognition.units import is_unit
from dassim_jax.fields.recognition.vocabulary import UNPARSED, role_of

Rows = list[list[str]]


class Commented(list[str]):
    """A whole line that has the cells of a row, but starts with a comment mark."""


def header_row(rows: Rows, *, sure: bool = False) -> int | None:
    """The row that names a latitude and a longitude. Unless it has to be `sure`, the fullest one before the data."""
    best, most = None, 2
    for i, row in enumerate(rows[:300]):
        if sum(map(is_number, row)) >= max(2, len(row) // 4):
            if best is not None:
                break
            continue
        roles = [role_of(cell) for cell in row]
        if "latitude" in roles and "longitude" in roles and len(row) >= 3 and not _is_prose(row, rows[i + 1 : i + 30]):
            return i
        if (count := len({cell.strip() for cell in row if cell.strip() and not is_unit(cell)})) >= most + (
            best is None
        ):
            best, most = i, count
    return None if sure else best


def _is_prose(row: list[str], later: Rows) -> bool:
    """A title may mention both. The header then follows, and the data does not have the title's length."""
    return any("latitude" in map(role_of, other) and len(other) != len(row) for other in later[:10])


def as_table(rows: Rows, name: object) -> pd.DataFrame:
    """Every cell stays text, so that the feedback repeats it exactly. Rows with no content are no rows."""
    rows = [row for row in rows if any(cell.strip() for cell in row)]
    if (first := header_row(rows)) is None and len(rows) > 1:
        raise InputError(
            f"{name} has no row of column names: it starts with {' '.join(rows[0])[:60]!r}. Add one that names a "
            "latitude, a longitude and the values."
        )
    header, units = _trimmed(rows[first or 0]) if rows else [], {}
    body, width = [row for row in rows[(first or 0) + 1 :] if row[: len(header)] != header], len(header)
    if (
        body
        and not isinstance(body[0], Commented)
        and not any(is_number(x) and x.strip() != "1" for x in body[0])
        and any(map(_may_be_unit, body[0]))
    ):
        units = {column.strip(): x.strip() for column, x in zip(header, body.pop(0), strict=False) if x.strip()}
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


def _may_be_unit(cell: str) -> bool:
    return is_unit(cell) or re.fullmatch(r"\s*(-|\[.*\]|\(.*\))\s*", cell) is not None


def _trimmed(row: list[str]) -> list[str]:
    end = len(row)
    while end and not row[end - 1].strip():
        end -= 1
    return row[:end]
