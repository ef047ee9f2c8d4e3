"""Conversions between units."""

import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from dassim_jax._constants import GRAVITY
from dassim_jax.fields.recognition.unit_names import is_unit, parse_unit

Conversion = Callable[[np.ndarray], np.ndarray]

_RATIOS = {
    "dimensionless": 1.0,
    "percent": 1e-2,
    "permille": 1e-3,
    "ppm": 1e-6,
    "ppb": 1e-9,
    "kg/kg": 1.0,
    "g/kg": 1e-3,
    "mol/mol": 1.0,
}
"""The commonest ratios, which need no Pint."""

_SALINITIES = {"psu": 1.0, "dimensionless": 1.0, "permille": 1.0, "ppt": 1.0, "g/kg": 1.0, "kg/kg": 1e3, "percent": 10}
"""In grams for each kilogram. CF gives practical salinity the unit 1 or 1e-3, for the same numbers."""

_WATER_DENSITY = (1000.0, "kg/m**3")
_BRIDGES = [
    ("m", "m**2/s**2", (GRAVITY, "m/s**2")),
    ("m", "kg/m**2", _WATER_DENSITY),
    ("m/s", "kg/m**2/s", _WATER_DENSITY),
]
"""Two kinds of unit that tell the same, and the factor between them: a height and its geopotential, a depth of water
and its mass for each area, and the rates of those two."""

_MISREAD = {"pH", "ppt", "mil"}
"""Pint knows these, but as other units than a table means, or they have several meanings."""


def canonical(unit: object) -> str:
    """One spelling for all the spellings of a unit, which is Pint's if the unit is known. No unit gives ""."""
    scale, symbols, _ = parse_unit(unit)
    if symbols == "kg/kg":
        symbols = "dimensionless"  # CF writes a mass fraction as 1.
    return symbols if scale == 1 else f"{scale:.12g} {symbols}"


def unscaled(unit: str) -> str:
    """The unit without its factor, and in symbols if it is spelled out in several words."""
    scale, symbols, is_total = parse_unit(unit)
    is_spelled_out = re.search(r"[A-Za-z]{4} ", unit) is not None and is_understood(unit)
    if is_total or (scale == 1 and not is_spelled_out):
        return unit
    return "1" if symbols == "dimensionless" else symbols


def is_understood(unit: object) -> bool:
    """Whether the text is a unit that could be converted to others of its kind."""
    return is_unit(unit) or _quantity(parse_unit(unit).symbols) is not None


def ratio_kind(unit: object) -> str | None:
    """What a ratio counts: "mass" as in g/kg, or "moles" as in ppb, which for a gas is the same as volume."""
    symbols = parse_unit(unit).symbols
    if symbols in ("ppm", "ppb"):
        return "moles"
    for kind, part in {"mass": r"[kmun]?g", "moles": r"[munp]?mol|[mun]?L|c?m(?=\*\*-?3)"}.items():
        if re.fullmatch(rf"({part})(\*\*3)?(/({part})(\*\*3)?| ({part})\*\*-[13])", symbols):
            return kind
    return None


def conversion(source: object, target: object, *, is_salinity: bool | None = None) -> Conversion | None:
    """The function from values in one unit to values in another, or None if there is no way.

    Args:
        source: The unit of the values, as a file or the user spells it. If it is not stated, nothing changes.
        target: The unit that is wanted. If it is not stated, nothing changes either.
        is_salinity: Whether the values are salinities, for which 1, 1e-3 and g/kg are the same. With None, they
            count as such between 1 and 1e-3, since hardly anything else is given in 1e-3.
    """
    given = parse_unit(source)
    wanted = parse_unit(target)
    if not given.symbols or not wanted.symbols:
        return lambda values: values
    both = {given.symbols, wanted.symbols}
    if given.symbols == "beaufort" and wanted.symbols != "beaufort":
        return _from_beaufort(target)
    if is_salinity is None:
        is_salinity = both == {"dimensionless", "permille"}
    if len(both) == 1 or both == {"pH", "dimensionless"}:
        line = (0.0, 1.0)
    elif (is_salinity or "psu" in both) and both <= set(_SALINITIES):
        line = (0.0, _SALINITIES[given.symbols] / _SALINITIES[wanted.symbols])
    elif {ratio_kind(source), ratio_kind(target)} == {"mass", "moles"}:
        return None  # That takes the molar mass.
    elif both <= set(_RATIOS):
        line = (0.0, _RATIOS[given.symbols] / _RATIOS[wanted.symbols])
    elif both & {"degree", "radian"} and both & set(_RATIOS):
        return None  # To Pint an angle is a plain number.
    elif (line := _line(given.symbols, wanted.symbols)) is None:
        return _between_totals(source, target)
    offset = line[0] / wanted.scale
    factor = line[1] * given.scale / wanted.scale
    if offset == 0 and factor == 1:
        return lambda values: values
    return lambda values: offset + factor * values


def in_units(values: Any, source: object, target: str) -> Any:
    """The values in the target's unit, or None if there is no way."""
    convert = conversion(source, target)
    return convert and convert(values)


def _from_beaufort(target: object) -> Conversion | None:
    """Each force B becomes the mean speed of its class, by WMO's v = 0.836 B^1.5 m/s. The scale ends at 17."""
    from_speed = conversion("m/s", target)
    if from_speed is None:
        return None
    return lambda forces: from_speed(0.836 * np.where((forces >= 0) & (forces <= 17), forces, np.nan) ** 1.5)


def _between_totals(source: object, target: object) -> Conversion | None:
    """From a total that states its period, as mm/24h does, to a plain amount, or the other way."""
    if parse_unit(source).is_total:
        return conversion(str(source).rpartition("/")[0].lstrip("(["), target)
    if parse_unit(target).is_total:
        return conversion(source, str(target).rpartition("/")[0].lstrip("(["))
    return None


@functools.lru_cache(1024)
def _line(source: str, target: str) -> tuple[float, float] | None:
    """The offset and the factor from one of Pint's units to another, if it has them."""
    probes = _quantity(source)
    if probes is None or _quantity(target) is None:
        return None
    quantity = _registry().Quantity
    try:
        for one_side, other_side, factor in _BRIDGES:
            if probes.is_compatible_with(one_side) and quantity(1, other_side).is_compatible_with(target):
                probes = probes * quantity(*factor)
            elif probes.is_compatible_with(other_side) and quantity(1, one_side).is_compatible_with(target):
                probes = probes / quantity(*factor)
        with np.errstate(all="ignore"):
            zero, one, two = probes.m_as(target)
    except Exception:  # Pint raises many kinds, and each means the same here.
        return None
    is_straight = np.isfinite(zero) and np.isclose(two - one, one - zero, atol=0)  # Decibels are not.
    return (float(zero), float(one - zero)) if is_straight else None


def _quantity(symbols: str) -> Any:
    """The numbers 0, 1 and 2 in a unit, or None if Pint does not know it."""
    # Short and plain, since Pint evaluates what it is given.
    is_plain = re.fullmatch(r"(?:[A-Za-zµμ%_ /()*]|(?<=[A-Za-z]\*\*)-?\d(?!\d|\*\*)){1,40}", symbols)
    if not is_plain or _MISREAD & set(re.findall("[A-Za-z]+", symbols)):
        return None
    try:
        return _registry().Quantity(np.arange(3.0), symbols)
    except Exception:  # Pint's parser raises many kinds, and each means the same here.
        return None


@functools.cache
def _registry() -> Any:
    import pint  # It is slow to load, and most files agree in their units.

    return pint.UnitRegistry()
