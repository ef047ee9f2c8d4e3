"""Numbers and angles as people write them in a table's cells."""

import re
import unicodedata
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from dassim_jax.errors import InputError
from dassim_jax.fields.recognition.unit_names import is_unit

_BLANKS = ["", "na", "n/a", "#n/a", "nan", "nat", "none", "null", "<na>", "missing", "-", "--", "m", "?", "."]
_NO_NUMBER = re.compile(r"mm|nd|nr|/+|\*+|-+")
"""Further ways to write that a number is missing, such as NDBC's MM. In another column "mm" is a unit."""

_LOOKS_NUMERIC = re.compile(r"\s*[-+−(]?[NSEW]?\s*[.,]?\d[\d.,'°′″\" \xa0]*([eEdD][-+]?\d+)?[-)]?\s*[NSEW]?\s*")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_ANGLE = re.compile(
    r"([NSEW]?)\s*([-+]?)([\d.]+)\s*(?:°|º|deg|d)?(?:[\s:]*(?<![\d.])([\d.]+)\s*['′]?)?(?:[\s:]*(?<![\d.])([\d.]+)\s*(?:\"|″|''|′′)?)?"
    r"\s*([NSEW]?)",
    re.IGNORECASE,
)
_COMPASS = ("N", "NNE", "NE", "ENE", "E", "ESE", "SE", "SSE", "S", "SSW", "SW", "WSW", "W", "WNW", "NW", "NNW")
_SAMPLE = 2000


def is_number(text: str) -> bool:
    return len(text) < 40 and _LOOKS_NUMERIC.fullmatch(text) is not None


def as_text(column: pd.Series) -> pd.Series:
    """Each cell without the blanks around it, or "" where it is missing."""
    return column.astype(object).where(column.notna(), "").astype(str).str.strip()


def is_blank(column: pd.Series) -> np.ndarray:
    return np.asarray(column.isna() if column.dtype.kind in "fiuM" else as_text(column).str.lower().isin(_BLANKS), bool)


def is_missing(column: pd.Series) -> np.ndarray:
    """Which cells of a column of numbers are blank, or say in letters or signs that they have none."""
    if column.dtype.kind in "fiuM":
        return is_blank(column)
    codes, distinct = pd.factorize(as_text(column))
    has_none = [text.lower() in _BLANKS or _NO_NUMBER.fullmatch(text.lower()) is not None for text in distinct]
    return np.array(has_none, bool)[codes]


def with_units(column: pd.Series, decimal: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and the units of cells such as "12.5 °C", and else NaN and "". A lone letter may be a flag."""
    parts = as_text(column).str.extract(r"^([-+−]?[\d.,]{0,20}\d)\s*(%|[°℃℉].*|[^\W\d].+)$")
    has_unit = parts[1].isin([unit for unit in parts[1].dropna().unique() if is_unit(unit)])
    values = numbers(parts[0].where(has_unit).astype(object).rename(column.name), decimal)
    return values, np.where(has_unit, parts[1], "")


def flag_behind_comma(column: pd.Series, *, among_points: bool, flags: str = "") -> str | None:
    """A cell that shows a column to hold values with their flags, as "+0278,1" does, and not decimal commas.

    Args:
        column: The cells.
        among_points: Whether other numbers of the table have decimal points.
        flags: The characters that are its flags, if the column's name is that of one with flags.
    """
    if column.dtype.kind in "fiubM":
        return None
    text = as_text(column.iloc[:: max(len(column) // _SAMPLE, 1)])
    parts = text.loc[~is_missing(text)].str.extract(r"^([-+]?\d+),(\w)$")
    if parts.empty or parts[0].isna().any():
        return None
    is_padded = parts[0].str.fullmatch(r"[-+]?0\d{3,}").any()
    # Tenths take each digit about as often as another. Four of five different readings seldom share one, but for 0.
    digits = parts.drop_duplicates()[1]
    is_one_digit = len(digits) >= 5 and (digits[digits != "0"].value_counts() >= 0.8 * len(digits)).any()
    are_flags = digits.isin(list(flags)).all()
    if is_padded or (among_points and (is_one_digit or are_flags)):
        return f"{parts.iloc[0, 0]},{parts.iloc[0, 1]}"
    return None


def decimal_mark(columns: Iterable[pd.Series]) -> str | None:
    """The mark that most of the cells which can be read in only one way have, if any can."""
    votes = {".": 0, ",": 0}
    for column in (column for column in columns if column.dtype.kind not in "fiuM"):
        for text in as_text(column.iloc[:: max(len(column) // _SAMPLE, 1)]):
            if is_number(text) and (marks := re.findall("[.,]", text)) and marks.count(marks[-1]) == 1:
                votes[marks[-1]] += len(marks) > 1 or not _GROUPED[marks[-1]].fullmatch(text)
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


def numbers(column: pd.Series, decimal: str | None) -> np.ndarray:
    """NaN where a cell is no number. `decimal` is the table's mark, which settles such cells as 1,013."""
    if column.dtype.kind in "fiub":
        return column.to_numpy(float, na_value=np.nan)
    decimal = decimal_mark([column]) or decimal

    def parse(text: str) -> float:
        text = re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", text)
        text = re.sub(r"^\((.*)\)$|^(.*\d)-$", lambda match: "-" + (match[1] or match[2] or ""), text)
        if decimal is None and _GROUPED[","].fullmatch(text) and text.count(",") == 1:
            raise InputError(
                f"In the column {column.name!r}, {text} may be about 1 or about 1,000 times that. Give --decimal."
            )
        grouping = next(
            (x for x in ".," if x != (decimal or ".") and _GROUPED[x].fullmatch(text.split(decimal or ".")[0])), ""
        )
        return float(re.sub("(?i)(?<=\\d)d", "e", text.replace(grouping, "").replace(",", ".")))

    return _parsed(column, parse, plain_first=decimal != ",")


def angles(column: pd.Series, sides: str) -> np.ndarray:
    """Degrees, also as 52,5 or 52.5N or 52°30'15"N. `sides` holds the letters for plus and minus."""
    if column.dtype.kind in "fiu":
        return column.to_numpy(float, na_value=np.nan)

    def parse(text: str) -> float:
        text = re.sub(r"^\((.*)\)$|^(.*\d)-$", lambda match: "-" + (match[1] or match[2] or ""), text.replace(",", "."))
        if (match := _ANGLE.fullmatch(text)) is None:
            return float(text)
        before, sign, *parts, after = match.groups()
        degrees, minutes, seconds = (float(part or 0) for part in parts)
        side = (before + after).upper()
        if max(minutes, seconds) >= 60 or side not in ("", *sides) or (sign == "-" and side == sides[0]):
            return np.nan
        return (degrees + minutes / 60 + seconds / 3600) * (-1 if sign == "-" or side == sides[1] else 1)

    return _parsed(column, parse, plain_first=True)


def compass(column: pd.Series) -> np.ndarray:
    """Degrees from points such as SW or north-east, and else NaN."""
    codes, distinct = pd.factorize(as_text(column))
    points = [re.sub(r"orth|outh|ast|est|[\s-]", "", cell.lower()).upper() for cell in distinct]
    return np.array([22.5 * _COMPASS.index(x) if x in _COMPASS else np.nan for x in points])[codes]


def _parsed(column: pd.Series, parse: Callable[[str], float], *, plain_first: bool) -> np.ndarray:
    """Each distinct cell is read once: by pandas if it is plain, and else by `parse`."""
    codes, text = pd.factorize(as_text(column))
    values = np.array(pd.to_numeric(text, errors="coerce"), float) if plain_first else np.full(len(text), np.nan)
    left = np.isnan(values)

    def attempt(cell: str) -> float:
        try:
            return (
                parse(unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-"))
                if len(cell) < 40
                else np.nan
            )
        except InputError:
            raise
        except ValueError:
            return np.nan

    values[left] = [attempt(cell) for cell in text[left]]
    return values[codes]


def looks_like_code(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which values are surely codes for a missing one, and which may be: 999.9 is a pressure too."""
    size = np.abs(np.where(np.isfinite(values), values, 0))
    nines = [
        10.0**digits - last for digits in range(2, 9) for last in (1, 0.1, 0.01, 0.001) if 10.0**digits <= 1e7 * last
    ]
    is_code = np.isin(size.clip(max=1e30).astype("f4"), np.array([*nines, 32767, 32768, 8888, 88888], "f4"))
    return (size >= 9e19) | (is_code & (values <= -999)), is_code
