"""Heights above sea level, in metres: those of a dataset's levels, and those of a table's rows."""

from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields.recognition.columns import Columns
from dassim_jax.fields.recognition.parametric import Form, formula_along
from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.units import canonical, in_units
from dassim_jax.fields.recognition.vocabulary import heading

_STANDARD_NAMES = ("altitude", "height_above_mean_sea_level", "geopotential_height")
_COLUMN_NAMES = [
    "altitude",
    "alt",
    "gpsaltitude",
    "gpsalt",
    "geopotentialheight",
    "height",
    "hght",
    "hgt",
    "gph",
    "zg",
    "z",
]
"""Those of a reading's own height, from the likeliest. An elevation is the ground's, even beside a sounding."""


class HeightFormula(NamedTuple):
    """Levels at z = offsets + the sum of each share times its surface."""

    offsets: np.ndarray
    """Each level's height where the ground is at sea level."""
    shares: list[np.ndarray]
    """For each surface, how much of it each level follows."""
    surfaces: list[xr.DataArray]
    """Maps that add up to the ground's height. Flat levels have none."""


def heights_along(dataset: xr.Dataset, source: xr.DataArray, dimension: Hashable | None) -> HeightFormula | None:
    """The heights that a dimension holds, if it does. With None, those of a scalar parametric coordinate."""
    formula = formula_along(dataset, source, dimension)
    if formula is None:
        return None if dimension is None else _flat_levels(dataset[dimension])
    terms = formula.terms
    if formula.form is Form.HYBRID_HEIGHT:
        offsets = _in_metres(terms["a"])
        pairs = [("b", "orog")]
    elif formula.form is Form.SLEVE:
        offsets = terms["a"].values * _in_metres(terms["ztop"]).flat[0]
        pairs = [("b1", "zsurf1"), ("b2", "zsurf2")]
    else:
        return None
    shares = [np.atleast_1d(terms[share].values).astype(float) for share, _ in pairs]
    surfaces = [xr.DataArray(_in_metres(terms[surface]), dims=terms[surface].dims) for _, surface in pairs]
    return HeightFormula(np.atleast_1d(offsets), shares, surfaces)


def _flat_levels(coordinate: xr.DataArray) -> HeightFormula | None:
    """Fixed heights above sea level. CF's `height` is above the ground, and negative heights are depths."""
    is_marked = coordinate.attrs.get("standard_name") in _STANDARD_NAMES or coordinate.name == "heightAboveSea"
    if not is_marked or coordinate.dtype.kind not in "fiu" or coordinate.values.max() <= 0:
        return None
    return HeightFormula(_in_metres(coordinate), [], [])


def _in_metres(array: xr.DataArray) -> np.ndarray:
    units = array.attrs.get("units")
    metres = in_units(array.values.astype(float), units, "m")
    if metres is None:
        raise InputError(
            f"{array.name} gives the height of the background's levels, but is in {units!r}. "
            f"Give --background-units {array.name}=UNIT."
        )
    return np.asarray(metres)


def altitudes_of(table: Columns, analyzed: Collection[Hashable]) -> np.ndarray | None:
    """Each row's height above sea level or NaN, or None if the table has no column of them."""
    column = _altitude_column(table, analyzed)
    if column is None:
        return None
    metres = in_units(table.numbers(column)[0], table.unit(column), "m")
    if metres is None:
        raise InputError(
            f"The column {column!r} is in {table.unit(column)!r}, which is no height. Give --units {column}=UNIT."
        )
    return metres


def _altitude_column(table: Columns, analyzed: Collection[Hashable]) -> Hashable | None:
    """The one that the user named, or that CF marks, or with the likeliest name."""
    named = table.hints.columns.get("height")
    if named is not None:
        column = table.role("height")
        is_this_tables = column is not None and plain(named) in (plain(column), heading(str(column)).name)
        if named == "none" or is_this_tables:
            return column
    standard_names = table.table.attrs.get("standard_names", {})
    ranks = {}
    for column in table.table.columns:
        name = heading(str(column)).name.removesuffix("amsl").removesuffix("asl").removesuffix("msl")
        unit = table.unit(column)
        if column in analyzed or canonical(unit) in ("Pa", "hPa") or in_units(1.0, unit, "m") is None:
            continue
        if standard_names.get(column) in _STANDARD_NAMES:
            ranks[column] = -1
        elif name in _COLUMN_NAMES and standard_names.get(column) in (None, "", "geopotential"):
            ranks[column] = _COLUMN_NAMES.index(name)
    return _varying_most(table, sorted(ranks, key=lambda column: ranks[column]))


def _varying_most(table: Columns, columns: list[Hashable]) -> Hashable | None:
    """Of a station's altitude and a reading's height, the reading's takes more values. The first wins a tie."""
    return max(columns, key=lambda column: table[column].nunique(), default=None)
