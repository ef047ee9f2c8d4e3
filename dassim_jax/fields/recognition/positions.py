"""A table's latitudes and longitudes, with the minutes and the hemisphere wherever they are written."""

import re
from collections.abc import Hashable

import numpy as np

from dassim_jax.errors import InputError
from dassim_jax.fields.recognition import cells
from dassim_jax.fields.recognition.columns import Columns
from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.vocabulary import heading, quantity_of

_AXES = {"NS": ("lat(?:itude)?", "north", "south"), "EW": ("lon(?:g|gitude)?", "east", "west")}


def points_of(table: Columns) -> tuple[np.ndarray, np.ndarray]:
    """Latitudes and longitudes, and which rows have none."""
    (lat, no_lat), (lon, no_lon) = _degrees(table, table.lat, "NS"), _degrees(table, table.lon, "EW")
    blank = no_lat | no_lon
    return np.where(blank[:, None], np.nan, np.column_stack([lat, lon])), blank


def _degrees(table: Columns, column: Hashable, sides: str) -> tuple[np.ndarray, np.ndarray]:
    values = cells.angles(table[column], sides)
    blank = cells.looks_like_code(values)[1] & (np.abs(values) > 360)
    blank[np.isnan(values)] = cells.is_blank(table[column].loc[np.isnan(values)])
    values, last = _with_minutes(table, column, np.where(blank, np.nan, values), sides)
    if (letters := _hemispheres(table, last, sides)) is not None:
        is_negative = letters == sides[1]
        is_known = is_negative | (letters == sides[0]) | (not is_negative.any())
        return np.where(is_negative, -np.abs(values), np.where(is_known, values, np.nan)), blank
    if _counts_backward(table, column, sides):
        is_bare = ~np.asarray(cells.as_text(table[column]).str.contains(f"(?i)^[{sides}]|[{sides}]$"))
        is_given, own = str(column) in table.hints.units, values[is_bare]
        if np.any(own < 0) and np.any(own > 0) and not is_given:
            raise InputError(
                f"In {table.name} {column!r} counts toward the {_AXES[sides][2]}, but has both signs. Say what is "
                f"positive with --units '{column}=degrees_{_AXES[sides][2]}' or degrees_{_AXES[sides][1]}."
            )
        values = np.where(is_bare, -values if is_given else -np.abs(values), values)
    return values, blank


def _with_minutes(table: Columns, column: Hashable, values: np.ndarray, sides: str) -> tuple[np.ndarray, Hashable]:
    """And the last column that is part of the angle. Beside fractions or a lat_max, a lat_min is a minimum."""
    minutes, seconds, maxima = (
        [x for x in table.table.columns if re.fullmatch(_AXES[sides][0] + ending, plain(x))]
        for ending in ("min(ute)?s?", "sec(ond)?s?", "max")
    )
    if not minutes or maxima or np.any(values[np.isfinite(values)] % 1):
        return values, column
    size, parts = np.abs(values), minutes[:1] + seconds[:1]
    for power, part in enumerate(parts, 1):
        own = np.where(cells.is_blank(table[part]) & (power == 2), 0, cells.angles(table[part], sides))
        size = size + np.where((own >= 0) & (own < 60), own, np.nan) / 60**power
    is_negative = np.signbit(values) | np.asarray(cells.as_text(table[column]).str.startswith("-"))  # As in -0.
    return np.where(is_negative, -size, size), parts[-1]


def _hemispheres(table: Columns, last: Hashable, sides: str) -> np.ndarray | None:
    """Each row's letter, from a column of them that is named so or follows the angle."""
    axis, *words = _AXES[sides]
    order = list(table.table.columns)
    named = [x for x in order if re.fullmatch(f"{axis}(dir.*|ref|h)|({axis})?({sides.lower()}|hem.*)", plain(x))]
    following = [x for x in order[order.index(last) + 1 :][:1] if not quantity_of(heading(str(x)).name)]
    spellings = {text: side for side, word in zip(sides, words, strict=True) for text in (side, word.upper())}
    for column in (table.table.iloc[:, order.index(x)] for x in named + following):
        first_cells = cells.as_text(column.iloc[:100])
        if column.dtype.kind in "fiuM" or (len(first_cells) and all(map(cells.is_number, first_cells))):
            continue
        letters = cells.as_text(column).str.upper().map(spellings)
        if letters.notna().sum() > 0.8 * np.sum(~cells.is_blank(column)):
            return letters.fillna("").to_numpy()
    return None


def _counts_backward(table: Columns, column: Hashable, sides: str) -> bool:
    """Whether the heading or the unit says south or west, as "lon_W" does and "lon (negative west)" does not."""
    axis, *words = _AXES[sides]
    text = table.hints.units.get(str(column)) or f"{column} {table.unit(column)}"
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()
    forward, backward = (
        re.search(rf"{word}|(?<![^\W\d_º])(deg(rees?)?|{axis}(?!s))?{word[0]}(?![^\W_º])", text) for word in words
    )
    return bool(backward) and not forward and not re.search(r"neg|minus|[ (\[]-|-[)\]]", text)
