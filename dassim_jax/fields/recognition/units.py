"""Units as they are spelled in real files, and conversions between them."""

import functools
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np

from dassim_jax._constants import GRAVITY

_SPELLINGS = {
    "kelvin": "k kelvin kelvins degk degreek degreesk degkelvin degreeskelvin",
    "degC": "c celsius centigrade degc degreec degreesc degcelsius degreecelsius degreescelsius gradc oc",
    "degF": "f fahrenheit degf degreef degreesf degreesfahrenheit",
    "Pa": "pa pascal pascals",
    "hPa": "hpa mb mbar mbars millibar millibars hectopascal hectopascals",
    "kPa": "kpa",
    "inHg": "inhg",
    "mmHg": "mmhg",
    "m/s": "m/s ms-1 mps m/sec msec-1 meters/second metres/second meter/second meterspersecond metrespersecond",
    "knot": "kt kts kn knot knots",
    "km/hour": "km/h kmh kph km/hr kmh-1",
    "mile/hour": "mph",
    "m": "m gpm meter meters metre metres geopotentialmeters geopotentialmetres masl mamsl mofwaterequivalent",
    "decameter": "dam gpdam",
    "km": "km",
    "cm": "cm",
    "mm": "mm",
    "foot": "ft foot feet",
    "inch": "in inch inches",
    "m**2/s**2": "m2s-2 m2/s2 j/kg jkg-1",
    "percent": "% percent pct",
    "dimensionless": "1 0-1 fraction dimensionless kg/kg kgkg-1",
    "g/kg": "g/kg gkg-1",
    "degree": "deg degree degrees degn dege degreesnorth degreeseast degreenorth degreeeast decimaldegrees dd",
}
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}

_BRIDGES = [(GRAVITY, "m/s**2"), (1000.0, "kg/m**3")]
"""What turns a height into a geopotential, and a depth of water into its mass."""

Conversion = Callable[[np.ndarray], np.ndarray]


def canonical(unit: object) -> str:
    """Pint's spelling if the unit is a common one, and else the text with explicit exponents. No unit gives ""."""
    text = unicodedata.normalize("NFKC", str(unit or "").replace("º", "°")).replace("−", "-").strip()
    if text.lower() in ("", "-", "none", "unknown", "n/a", "~"):
        return ""
    text = text.strip("()[]")
    if (key := re.sub(r"[\s_*^.]", "", text.lower()).replace("°", "deg")) in _UNITS:
        return _UNITS[key]
    return re.sub(r"(?<=[A-Za-z])(?:\^|\*\*)?(-?\d+)", r"**\1", re.sub(r"(?<=\S)\.(?=[A-Za-z])", " ", text))


def is_unit(text: object) -> bool:
    """Whether it is one of the common ones."""
    return canonical(text) in _SPELLINGS and str(text).strip() != "1"


def conversion(source: object, target: object) -> Conversion | None:
    """From one unit to another, or None if there is no way. If either is not stated, nothing changes."""
    source, target = canonical(source), canonical(target)
    if source == target or not source or not target:
        return lambda values: values
    try:
        # Short and plain, since Pint evaluates what it is given.
        if not all(
            re.fullmatch(r"(?:[A-Za-zµμ%_ /()*]|(?<=[A-Za-z]\*\*)-?\d(?!\d|\*\*)){1,40}", x) for x in (source, target)
        ):
            return None
        quantity = _registry().Quantity
        ends = quantity(np.array([0.0, 1.0]), source)
        if not ends.is_compatible_with(target):
            bridged = (ends * quantity(*bridge) ** power for bridge in _BRIDGES for power in (1, -1))
            ends = next(x for x in bridged if x.is_compatible_with(target))
        zero, one = ends.m_as(target)
    except Exception:  # Pint's parser raises many kinds, and each means the same here.
        return None
    return lambda values: zero + (one - zero) * values


def in_units(values: Any, source: object, target: str) -> Any:
    """None if there is no way."""
    convert = conversion(source, target)
    return convert and convert(values)


@functools.cache
def _registry() -> Any:
    import pint  # It is slow to load, and most files agree in their units.

    return pint.UnitRegistry()
