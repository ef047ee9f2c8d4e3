"""Which of a table's columns hold a field's values."""

from collections.abc import Hashable

import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields.recognition import wind_columns
from dassim_jax.fields.recognition.columns import Columns
from dassim_jax.fields.recognition.spelling import listed
from dassim_jax.fields.recognition.vocabulary import quantity_of

Source = tuple[Hashable, ...]
"""The label that holds a field's values in one table, or a wind's speed and direction, or nothing."""


def source_in(table: Columns, array: xr.DataArray, label: str | None, *, by_meaning: bool, loosely: bool) -> Source:
    """The column with a given label or the field's name, or else one of its quantity, or a speed and a direction.

    Args:
        table: The table.
        array: The field.
        label: The column that the user named for it.
        by_meaning: Whether anything but the name counts.
        loosely: Whether a speed and a direction may have unusual names.
    """
    quantity = quantity_of(array.name, array.attrs.get("standard_name"))
    are_named = any(table.hints.columns.get(role, "none") != "none" for role in ("speed", "direction"))
    pair = _speed_and_direction(table, array, loosely=loosely or are_named or label is not None)
    found = table.labels_named(label or str(array.name))
    if pair and label is not None and found == [pair[0]]:
        return pair  # A component is never the speed itself.
    if pair and label is None and by_meaning and are_named:
        return pair
    if not found and by_meaning and quantity == "speed":
        found = wind_columns.labels_for(table, "speed", is_current=False, loosely=loosely)
    elif not found and by_meaning:
        found = table.labels_of(quantity)
    if len(found) > 1:
        raise InputError(
            f"In {table.name} several columns may observe {array.name}: {listed(found)}. "
            f"Give --variable {array.name}=COLUMN."
        )
    return tuple(found) or (pair if by_meaning else ())


def _speed_and_direction(table: Columns, array: xr.DataArray, *, loosely: bool) -> Source:
    """Their labels, if the field is a component and the table has just one of each."""
    component = wind_columns.component_of(array, loosely=loosely)
    if component is None:
        return ()
    speeds = wind_columns.labels_for(table, "speed", is_current=component.is_current, loosely=loosely)
    directions = wind_columns.labels_for(table, "direction", is_current=component.is_current, loosely=loosely)
    if len(speeds) != 1 or len(directions) != 1:
        return ()
    return speeds[0], directions[0]
