"""How deep a table's rows lie: by a column of depths, a vertical axis, or the sea's pressure."""

from collections.abc import Collection, Hashable

import numpy as np

from dassim_jax.errors import InputError
from dassim_jax.fields.recognition.columns import Columns
from dassim_jax.fields.recognition.sea_pressure import depth_at
from dassim_jax.fields.recognition.spelling import listed, plain
from dassim_jax.fields.recognition.units import canonical, conversion
from dassim_jax.fields.recognition.vocabulary import ERROR_ENDINGS, heading

_ATMOSPHERE = 10.1325
"""In decibars."""


def depth_column(table: Columns, analyzed: Collection[Hashable]) -> Hashable | None:
    """One that is named as the depth, or else an axis that points into the water, or else the sea's pressure."""
    if table.hints.columns.get("depth") == "none":
        return None
    if (named := table.role("depth", but=analyzed)) is not None:
        return named
    others = [column for column in table.table.columns if column not in analyzed]
    others = [column for column in others if not heading(str(column)).name.endswith(ERROR_ENDINGS)]
    found = [column for column in others if _is_axis_of_depth(table, column)]
    found = found or [column for column in others if table.is_sea_pressure(column)]
    # Argo's adjusted values belong with its adjusted pressures, and the raw ones with the raw.
    adjustment = {_adjustment(label) for label in analyzed}
    found = [column for column in found if _adjustment(column) in adjustment] or found
    found = [column for column in found if not _adjustment(column)] or found
    if len(found) > 1:
        raise InputError(
            f"In {table.name} several columns may be the depth: {listed(found)}. Give --column depth=NAME."
        )
    return found[0] if found else None


def depths_in(table: Columns, column: Hashable, latitudes: np.ndarray, *, needs_meters: bool) -> np.ndarray:
    """Each row's depth in meters, or NaN. Unless it `needs_meters`, a unit that is no length is left as it is."""
    unit = table.unit(column)
    if table.is_sea_pressure(column) or (canonical(unit) not in ("", "m") and conversion(unit, "dbar")):
        decibars = table.converted(column, "dbar")
        if "absolute" in plain(column) + plain(table.attributes(column).get("long_name", "")):
            decibars = decibars - _ATMOSPHERE
        return depth_at(decibars, latitudes)
    values = table.converted(column, "m") if needs_meters or conversion(unit, "m") else table.numbers(column)[0]
    if _positive(table, column) == "up" and np.any(values < 0):
        return -values
    return np.abs(values)  # Tables count it either way, and seldom say which.


def upward_axis(table: Columns, analyzed: Collection[Hashable]) -> Hashable | None:
    """A column that CF's attributes mark as a vertical axis of lengths in the air."""
    for column in table.table.columns:
        is_upward = _is_vertical_length(table, column) and not _is_axis_of_depth(table, column)
        if is_upward and column not in analyzed:
            return column
    return None


def _is_axis_of_depth(table: Columns, column: Hashable) -> bool:
    """Whether it is a vertical axis that points down, or one whose values lie mostly below zero."""
    if not _is_vertical_length(table, column):
        return False
    if _positive(table, column) == "down":
        return True
    values = table.numbers(column)[0]
    return bool(np.sum(values < 0) > np.sum(values > 0))


def _is_vertical_length(table: Columns, column: Hashable) -> bool:
    """An axis of air pressure points down too, so the unit has to be a length's if there is one."""
    axis = str(table.attributes(column).get("axis", "")).upper()
    if axis != "Z" and not _positive(table, column):
        return False
    if not canonical(table.unit(column)):
        return not table.is_air_pressure(column)
    return conversion(table.unit(column), "m") is not None


def _positive(table: Columns, column: Hashable) -> str:
    return str(table.attributes(column).get("positive", "")).lower()


def _adjustment(column: Hashable) -> str:
    return next((ending for ending in ("unadjusted", "adjusted") if plain(column).endswith(ending)), "")
