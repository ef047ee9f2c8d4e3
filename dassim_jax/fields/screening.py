"""Which rows of a table can be used, and why the others cannot."""

import dataclasses
from collections import Counter
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from dassim_jax.errors import InputError
from dassim_jax.fields.recognition import Field, position_columns

USED = "used"
REASONS = {
    "no position": "its latitude or longitude is empty",
    "unreadable position": "its latitude or longitude is not a number",
    "impossible position": "its latitude or longitude is out of range",
    "outside the grid": "the background does not reach its position",
    "background masked": "the background has no value at its position",
    "no value": "its value is empty",
    "unreadable value": "its value is not a finite number",
    "duplicate": "an earlier row has the same position and value",
    "thinned": "an earlier row lies within the thinning distance",
}
_MISSING = ["", "na", "n/a", "nan", "none", "null"]


@dataclasses.dataclass(frozen=True)
class Rows:
    """A table's rows as numbers, each with its status."""

    points: np.ndarray
    values: np.ndarray
    status: np.ndarray
    located: np.ndarray
    """Where the background has a value, whether or not the row does."""

    @property
    def used(self) -> np.ndarray:
        return self.status == USED


def screen(table: pd.DataFrame, column: Hashable, field: Field) -> Rows:
    """Give each row the first reason that keeps it out, if there is one."""
    points, values = positions(table), numbers(table[column])
    lat, lon = points.T
    inside = field.grid.contains(points)
    masked = np.zeros(len(table), bool)
    if not np.isfinite(field.values).all():
        share = field.grid.interpolator(points[inside], neighbors=0)((~np.isfinite(field.values)).astype(float))
        masked[inside] = np.asarray(share) > 1e-4
    unplaced = {
        "no position": np.any([_is_blank(table[name]) for name in position_columns(table)], axis=0),
        "unreadable position": ~np.isfinite(points).all(axis=1),
        "impossible position": (np.abs(lat) > 90) | (np.abs(lon) > max(360, np.abs(field.grid.lon).max())),
        "outside the grid": ~inside,
        "background masked": masked,
    }
    reasons = {**unplaced, "no value": _is_blank(table[column]), "unreadable value": ~np.isfinite(values)}
    status = np.select(list(reasons.values()), list(reasons), USED)
    rows = Rows(points, values, status, ~np.isin(status, list(unplaced)))
    if not rows.used.any():
        raise InputError(
            f"No row of {column!r} can be used: {describe(status) or 'the table is empty'}. The grid covers "
            f"{field.grid._extent()}. Check that the values are plain numbers and the positions decimal degrees."
        )
    return rows


def positions(table: pd.DataFrame) -> np.ndarray:
    """Each row's latitude and longitude, or NaN."""
    return np.column_stack([numbers(table[name]) for name in position_columns(table)])


def describe(statuses: Iterable[str]) -> str:
    """Counts by status, the most common first."""
    return ", ".join(f"{count:,} {status}" for status, count in Counter(statuses).most_common())


def numbers(column: pd.Series | pd.DataFrame) -> np.ndarray:
    assert isinstance(column, pd.Series)
    text = column if column.dtype.kind in "fiu" else column.astype(str).str.strip().str.replace("−", "-")
    return pd.Series(pd.to_numeric(text, errors="coerce")).to_numpy(float, na_value=np.nan)


def _is_blank(column: pd.Series | pd.DataFrame) -> np.ndarray:
    assert isinstance(column, pd.Series)
    return np.asarray(column.isna() | column.astype(str).str.strip().str.lower().isin(_MISSING), bool)
