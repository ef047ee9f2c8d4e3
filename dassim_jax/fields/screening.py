"""Which rows of a table can be used, and why the others cannot."""

import dataclasses
from collections import Counter
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from dassim_jax.errors import InputError
from dassim_jax.fields.field import Field
from dassim_jax.fields.recognition import position_columns
from dassim_jax.fields.spelling import is_blank, numbers
from dassim_jax.fields.vertical import row_pressures
from dassim_jax.grids import LatLon

USED = "used"
REASONS = {
    "no position": "its latitude or longitude is empty",
    "unreadable position": "its latitude or longitude is not a number",
    "impossible position": "its latitude or longitude is out of range",
    "outside the grid": "the background does not reach its position",
    "no pressure": "its pressure is empty, or not a positive number",
    "outside the levels": "its pressure is beyond the background's levels",
    "background masked": "the background has no value at its position",
    "no value": "its value is empty",
    "unreadable value": "its value is not a finite number",
    "duplicate": "an earlier row has the same position and value",
    "thinned": "an earlier row lies within the thinning distance",
}


@dataclasses.dataclass(frozen=True)
class Rows:
    """A table's rows as numbers, each with its status."""

    points: np.ndarray
    pressure: np.ndarray
    """In Pa. For a field with no levels it is 1."""
    values: np.ndarray
    status: np.ndarray
    located: np.ndarray
    """Where the background has a value, whether or not the row does."""

    @property
    def used(self) -> np.ndarray:
        return self.status == USED


def screen(table: pd.DataFrame, column: Hashable | None, field: Field, vertical: Hashable | None) -> Rows:
    """Give each row the first reason that keeps it out, if there is one. `vertical` is the column of pressures."""
    points, pressure, cells = positions(table), np.ones(len(table)), pd.Series(np.nan, table.index)
    if field.levels is not None:
        if vertical is None:
            raise InputError(
                f"{field.source.name} has {field.levels.size} levels, but the observations have no column 'pressure'. "
                "Add one, in hPa or Pa, or select one level of the background."
            )
        pressure = row_pressures(table, vertical)
    cells = cells if column is None else table[column]
    (lat, lon), values, holes = points.T, numbers(cells), ~np.isfinite(field.values)
    inside, share = field.grid.contains(points), np.zeros(len(table))
    if field.levels is not None or holes.any():
        share[inside] = field.sampler(points[inside], pressure[inside])(holes.astype(float))
    widest = np.abs(field.grid.lon).max() if isinstance(field.grid, LatLon) else 360
    unplaced = {
        "no position": np.any([is_blank(table[name]) for name in position_columns(table)], axis=0),
        "unreadable position": ~np.isfinite(points).all(axis=1),
        "impossible position": (np.abs(lat) > 90) | (np.abs(lon) > max(360, widest)),
        "outside the grid": ~inside,
        "no pressure": ~(pressure > 0),
        "outside the levels": np.isnan(share),
        "background masked": share > 1e-4,
    }
    reasons = {**unplaced, "no value": is_blank(cells), "unreadable value": ~np.isfinite(values)}
    status = np.select(list(reasons.values()), list(reasons), USED)
    rows = Rows(points, pressure, values, status, ~np.isin(status, list(unplaced)))
    if column is not None and not rows.used.any():
        levels = "" if field.levels is None else ", at {:g} to {:g} hPa".format(*field.levels.nominal[[0, -1]] / 100)
        raise InputError(
            f"No row of {column!r} can be used: {describe(status) or 'the table is empty'}. The grid covers "
            f"{field.grid._extent()}{levels}. Check that the values are plain numbers and the positions decimal "
            "degrees."
        )
    return rows


def positions(table: pd.DataFrame) -> np.ndarray:
    """Each row's latitude and longitude, or NaN."""
    return np.column_stack([numbers(table[name]) for name in position_columns(table)])


def describe(statuses: Iterable[str]) -> str:
    """Counts by status, the most common first."""
    return ", ".join(f"{count:,} {status}" for status, count in Counter(statuses).most_common())
