"""Which column holds the units of another."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from dassim_jax.errors import warn
from dassim_jax.fields.recognition import cells
from dassim_jax.fields.recognition.constituents import is_amount
from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.unit_names import is_unit, parse_unit
from dassim_jax.fields.recognition.units import conversion
from dassim_jax.fields.recognition.vocabulary import ROLES, heading, quantity_of, role_of

_LEVEL_UNITS = {"height": "m", "depth": "m", "pressure": "Pa"}
_NAMES_UNITS = re.compile("unit|uom|einheit|eenheid|unidad")
_SAMPLE = 2000


def stated_units(column: pd.Series) -> np.ndarray:
    """Each cell of a column of units, or "" where it states none. Here "m" is meters, and not "missing"."""
    codes, distinct = pd.factorize(cells.as_text(column))
    states_none = [not parse_unit(text).symbols or text.lower() in ("?", ".", "missing", "#n/a") for text in distinct]
    return np.where(states_none, "", np.asarray(distinct, object))[codes]


def own_units_column(table: pd.DataFrame, label: Hashable) -> Hashable | None:
    """One that is named after a quantity, or the next one if its name speaks of units and its cells are units."""
    names = _headings_of_units(label)
    order = list(table.columns)
    if own := [column for column in order if plain(column) in names]:
        return own[0]
    if label not in order[:-1]:
        return None
    position = order.index(label) + 1
    following = order[position]
    if not _NAMES_UNITS.search(plain(following)) or role_of(following) == "units":
        return None
    is_of_another = any(plain(following) in _headings_of_units(other) for other in order)
    if is_of_another or not is_unit(_usual(table.iloc[:, position])):
        return None
    return following


def of_level(table: pd.DataFrame, level: Hashable) -> Hashable | None:
    """The units of a column of heights, depths or pressures: its own, or a plain one that follows and fits it."""
    if (own := own_units_column(table, level)) is not None:
        return own
    order = list(table.columns)
    position = order.index(level) + 1
    if position == len(order) or role_of(order[position]) != "units":
        return None
    # In a long table that column may stand before the values, with the unit of each variable.
    if "variable" in map(role_of, order):
        return None
    return order[position] if _fits_level(_usual(table.iloc[:, position]), level) else None


def serves(table: pd.DataFrame, column: Hashable, label: Hashable, target: str) -> bool:
    """Whether a plain column of units is a quantity's, in a wide table.

    It serves the column before it, and all that it fits. If no numbers stand before it, it is no other's either.

    Args:
        table: The table.
        column: Its column of units.
        label: The quantity's column.
        target: The unit that is wanted, or "".
    """
    order = list(table.columns)
    position = order.index(column)
    before = order[position - 1] if position else column
    usual = _usual(table.iloc[:, position])
    if not usual:
        return False
    if before == label:
        return True
    if _fits_level(usual, before):
        return False
    if target and (conversion(usual, target) or (is_amount(usual) and is_amount(target))):
        return True
    if quantity_of(heading(str(before)).name):
        return False
    if not _may_be_unit(usual):
        return False
    if not any(_holds_values(table, other) for other in range(len(order)) if order[other] != label):
        return True
    if target:
        warn(
            f"The column {column!r} says {usual!r}, which does not fit {label!r}, so that is taken to be in {target}. "
            f"Give --units '{label}=UNIT' if it is not, or --column units=none if it is."
        )
    return False


def _headings_of_units(label: Hashable) -> set[str]:
    """The plain headings that a quantity's own column of units may have."""
    name = heading(str(label)).name
    return {text for word in ROLES["units"].split() for text in (name + word, word + name) if name}


def _may_be_unit(text: str) -> bool:
    """A column "unit" may number or letter the instruments. A longer word may be a unit that is misspelled."""
    return is_unit(text) or not re.fullmatch(r"[A-Za-z]?[-_ ]?\d*", text)


def _fits_level(unit: str, column: Hashable) -> bool:
    level_unit = _LEVEL_UNITS.get(role_of(column) or "")
    return bool(unit and level_unit and conversion(unit, level_unit))


def _usual(column: pd.Series) -> str:
    units = pd.Series(stated_units(column))
    commonest = units.loc[units != ""].mode()
    return "" if commonest.empty else str(commonest.iloc[0])


def _holds_values(table: pd.DataFrame, position: int) -> bool:
    """Whether a column has numbers and no other role, so that a unit could be its own."""
    if role_of(table.columns[position]) not in (None, "value"):
        return False
    return any(map(cells.is_number, cells.as_text(table.iloc[:_SAMPLE, position])))
