"""A row of units below a table's header, as NDBC, ERDDAP and Campbell's loggers write one."""

import re

from dassim_jax.fields.recognition.cells import is_number
from dassim_jax.fields.recognition.unit_names import is_unit
from dassim_jax.fields.recognition.vocabulary import role_of

UNITS_LABEL = re.compile(r"(?i)^\s*(units?|einheit(en)?)\s*[:=]\s*")
"""What may stand before the first unit in a comment."""

_NO_UNIT = re.compile(r"(?i)-+|text|string|units?|ts|rn|yr|mo|dy|mn|y{2,4}([-/.]?mm[-/.]?dd.*)?|hh:?mm(:?ss)?")
"""What providers write below a name, a count or a part of the date."""

_OTHER_UNIT = re.compile(
    r"\[.*\]|\(.*\)"
    r"|(?i:utc|gmt|day|hr|sec|nmi|deg(rees?)?[ _]?(t|true))"
    r"|(?!(?i:n/a))[A-Za-zµμ]+(/[A-Za-z]+|[ .][A-Za-z]+-\d)[\^\d]*"
)
"""Whatever stands in brackets, the units of times and directions, and quotients such as W/m^2 and ug m-3."""

_SCALE = re.compile(r"1|0\.0*1|1(\.0*)?[eE]-0?\d+")
"""The numbers that serve as units, as 1e-3 does for salinity."""

_WORD = re.compile(r"\[[^\]]*\]|\([^)]*\)|\S+")


def may_be_unit(cell: str) -> bool:
    """Whether a cell is a usual unit, or stands in brackets, or is the dash that stands for none."""
    return is_unit(cell) or re.fullmatch(r"\s*(-|\[.*\]|\(.*\))\s*", cell) is not None


def is_units_row(row: list[str], names: list[str]) -> bool:
    """Whether a row has degrees below the positions or, with none of those, is mostly units."""
    cells = [cell.strip() for cell in row]
    if any(is_number(cell) and not _SCALE.fullmatch(cell) for cell in cells):
        return False
    positions = [cell for cell, name in zip(cells, names, strict=False) if role_of(name) in ("latitude", "longitude")]
    if any(re.match(r"(?i)[(\[]?(deg|°)", cell) for cell in positions):
        return True
    if not all(cell == "" or _is_like_unit(cell) for cell in positions):
        return False
    words = [cell for cell in cells if cell and not is_number(cell)]
    # A lone "M", "C" or "F" beside a number is a flag in a row of data.
    has_numbers = any(map(is_number, cells))
    if has_numbers and not any(len(word) > 2 and _is_like_unit(word) for word in words):
        return False
    return sum(map(_is_like_unit, words)) > len(words) / 2 and any(word.strip("-") for word in words)


def units_by_column(row: list[str], names: list[str]) -> dict[str, str]:
    """Each column's unit, for those that have one."""
    units = {name.strip(): cell.strip() for name, cell in zip(names, row, strict=False)}
    return {name: unit for name, unit in units.items() if unit and not _NO_UNIT.fullmatch(unit)}


def under_names(line: str, header: str, names: list[str]) -> list[str]:
    """The words of a line between blanks, as one cell for each name if they can be placed so.

    With as many words as names they are in order. Otherwise each belongs to the one name that it stands below.
    """
    label = UNITS_LABEL.match(line)
    words = list(_WORD.finditer(line, label.end() if label else 0))
    in_order = [word[0] for word in words]
    if len(words) == len(names):
        return in_order
    spans = []
    end = 0
    for name in names:
        start = max(header.find(name, end), end)
        end = start + len(name)
        spans.append((start, end))
    cells = [""] * len(names)
    for word in words:
        above = [i for i, (start, end) in enumerate(spans) if start < word.end() and word.start() < end]
        if len(above) != 1:
            return in_order
        cells[above[0]] = f"{cells[above[0]]} {word[0]}".strip()
    return cells


def _is_like_unit(cell: str) -> bool:
    return is_unit(cell) or bool(_NO_UNIT.fullmatch(cell) or _OTHER_UNIT.fullmatch(cell))
