"""The speed and the direction of a wind or a current: which columns hold them, and what a direction's cells mean."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from dassim_jax.errors import InputError, warn
from dassim_jax.fields.recognition import cells
from dassim_jax.fields.recognition.columns import Columns
from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.unit_names import parse_unit
from dassim_jax.fields.recognition.units import canonical
from dassim_jax.fields.recognition.vocabulary import ERROR_ENDINGS, heading, quantity_of, role_of

REMEDY = "For a speed and a direction, give --column speed=NAME --column direction=NAME."

_OF_WIND = {
    "speed": r"(wi?nd|vent|viento).*(spee?d|spd|vel|geschw|snelh)|(vitesse|velocidad).*(vent|viento)|^(ws|wspd|ff)\d",
    "direction": r"(wi?nd|vent|viento).*(dir|richt)|dir.*(wind|vent|viento)|^(wd|wdir|dd)\d",
}
_OF_CURRENT = {
    "speed": r"^seawaterspeed$|cur.*(speed|spd|vel)|^(cspd|hcsp|speed|spd)$",
    "direction": r"seawater.*direction|directionofseawater|cur.*dir|^(cdir|hcdt|direction|dir)$",
}
_OTHER_MATTER = re.compile(
    f"gust|max|peak|wave|swell|mwd|ship|platform|course|solar|qc|flag|qual|unit|({'|'.join(ERROR_ENDINGS)})$"
)
_USUAL_UNITS = {"speed": ("m/s", "knot", "km/hour", "mile/hour"), "direction": ("degree",)}

_DEGREES_IN = {
    r"^rad": 180 / np.pi,
    r"tenth|0\.1|1/10": 0.1,
    r"tens|^10 ?(s|deg|°)|de[ck]adeg|[x*] ?10": 10.0,
    r"^gon": 0.9,
    r"^1?$|deg|°|grad|true|compass|cardinal|north|^0.{1,4}360$|from|^to|text|point|dir": 1.0,
}
"""The size of each unit of a direction. Degrees have many spellings, such as "deg true"."""

_VARIABLE_CODES = (990, 999)
"""KNMI's code for a variable wind, which is WMO's 99 tens of degrees, and NOAA's."""


class Component(NamedTuple):
    """What a field is a part of."""

    is_eastward: bool
    is_current: bool


class Directions(NamedTuple):
    """The cells of a column of directions."""

    degrees: np.ndarray
    """From 0 to 360, where the flow comes from. NaN where a cell gives no angle."""
    variable: np.ndarray
    """Which cells say that the wind, if there is any, has no steady direction."""


def component_of(array: xr.DataArray, *, loosely: bool) -> Component | None:
    """Whether a field is a component of a wind or a current. `loosely`, any name such as U100M is a wind's."""
    quantity = quantity_of(array.name, array.attrs.get("standard_name"))
    is_current = re.search(r"(?i)current|sea.?water|ocean", _description(array)) is not None
    if quantity in ("current_u", "current_v"):
        return Component(quantity == "current_u", is_current=True)
    if quantity in ("u", "v"):
        return Component(quantity == "u", is_current)
    name = plain(array.name)
    match = re.fullmatch(r"(?:wind|water|\d+m?)?([uv])(?:grd|wi?nd|componentofwind.*)?(?:\d+m?(?:aboveground)?)?", name)
    if loosely and match:
        return Component(match[1] == "u", is_current or name.startswith("water"))
    if loosely and name == "vo" and canonical(array.attrs.get("units")) == "m/s":
        return Component(is_eastward=False, is_current=True)  # In other units it is ECMWF's vorticity.
    return None


def labels_for(table: Columns, role: str, *, is_current: bool, loosely: bool) -> list[Hashable]:
    """The labels that may be the "speed" or the "direction": the user's, or else those with the likeliest names.

    With `loosely`, any name with the words for it will do, and failing that any column in such a unit.
    """
    given = table.hints.columns.get(role, "")
    if given == "none":
        return []
    if found := table.labels_named(given):
        return found
    if not is_current and (found := table.labels_of(role)):
        return found
    if not loosely:
        return []
    pattern = _OF_CURRENT[role] if is_current else _OF_WIND[role]
    labels = [label for label in table.labels if not _OTHER_MATTER.search(_meaning(table, label))]
    found = [label for label in labels if re.search(pattern, _meaning(table, label))]
    return found or [label for label in labels if is_known_by_unit_alone(table, label, role)]


def is_known_by_unit_alone(table: Columns, label: Hashable, role: str) -> bool:
    """Whether a column is in the unit of a "speed" or a "direction", and nothing else tells what it is."""
    meaning = _meaning(table, label)
    if role_of(label) or quantity_of(meaning) or label in table.labels_named(table.hints.columns.get(role, "")):
        return False
    if re.search(f"{_OF_WIND[role]}|{_OF_CURRENT[role]}", meaning):
        return False
    return parse_unit(table.unit(label)).symbols in _USUAL_UNITS[role]


def directions(table: Columns, label: Hashable, *, is_current: bool) -> Directions:
    """Read angles in any unit, points of the compass, and the words and codes for a variable wind."""
    series = table.series(label, takes_shared_units=False)
    column = table[table.value if table.is_long else label]
    given_unit = table.hints.units.get(str(label))
    degrees = np.full(len(column), np.nan)
    for unit in set(series.units[series.own]):
        rows = series.own & (series.units == unit)
        degrees[rows] = series.values[rows] * _degrees_in(given_unit or unit, label)
    is_variable = np.isin(degrees, _VARIABLE_CODES)
    # By WMO's rule, whole degrees with 360 for north keep 0 for no direction. A logger's fractions follow no rule.
    if np.any(degrees == 360) and not np.any(degrees % 1 > 0) and not is_current:
        is_variable |= degrees == 0
    if not (given_unit or any(series.units[series.own])):
        _warn_if_in_tens(label, degrees)
    if column.dtype.kind not in "fiu":
        is_variable |= cells.as_text(column).str.fullmatch(r"(?i)vrbl?|var\.?|variab\w+|v|calm|c").to_numpy(bool)
        points = cells.compass(column)
        degrees = np.where(np.isnan(points), degrees, points)
    degrees = np.where((degrees >= 0) & (degrees <= 360) & ~is_variable, degrees, np.nan)
    if _points_downstream(table, label, given_unit or table.unit(label), is_current=is_current):
        degrees = (degrees + 180) % 360
    return Directions(degrees, is_variable)


def _warn_if_in_tens(label: Hashable, degrees: np.ndarray) -> None:
    """SYNOP's directions run from 1 to 36. Five different ones in degrees would seldom all be that small."""
    angles = np.unique(degrees[(degrees > 0) & (degrees <= 360) & (degrees != 99)])
    if len(angles) >= 5 and angles.max() <= 36 and not np.any(angles % 1):
        warn(
            f"No direction in {label!r} is over 36, and they are taken as degrees. Say so with --units "
            f"'{label}=degrees', or give --units '{label}=tens of degrees'."
        )


def _degrees_in(unit: str, label: Hashable) -> float:
    text = unit.lower().strip("()[] ") if canonical(unit) else ""
    for pattern, size in _DEGREES_IN.items():
        if re.search(pattern, text):
            return size
    raise InputError(
        f"The direction {label!r} is in {unit!r}, which is not known as an angle. Give --units '{label}=degrees', or "
        "another unit such as rad or 'tens of degrees'."
    )


def _points_downstream(table: Columns, label: Hashable, unit: str, *, is_current: bool) -> bool:
    """Whether a direction is the one that the flow goes to. Unless it says so, a wind's is not and a current's is."""
    attributes = table.attributes(label)
    for text in (unit, attributes.get("standard_name", ""), label, attributes.get("long_name", "")):
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", str(text)).lower()
        if re.search(r"\bfrom\b(?! (true |magnetic )?north)", words):
            return False
        if re.search(r"\b(towards?\b|to (dir|which)|to\W*$|direction of sea water velocity)", words):
            return True
    if is_current:
        warn(
            f"{label!r} is taken as the direction that the current flows to, as is usual at sea. Say so with --units "
            f"'{label}=degrees to', or give --units '{label}=degrees from'."
        )
    return is_current


def _meaning(table: Columns, label: Hashable) -> str:
    return plain(table.attributes(label).get("standard_name") or heading(str(label)).name)


def _description(array: xr.DataArray) -> str:
    return f"{array.attrs.get('standard_name', '')} {array.attrs.get('long_name', '')}"
