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
    "permille": "1e-03 ‰ permille permil",
    "psu": "psu pss pss78 pss-78",
    "ppm": "ppm ppmv 1e-06 μmol/mol umol/mol μmolmol-1 umolmol-1",
    "ppb": "ppb ppbv 1e-09 nmol/mol nmolmol-1",
    "mol/mol": "mol/mol molmol-1 molemole-1",
    "radian": "radian radians",
    "degree": "deg degree degrees degn dege degreesnorth degreeseast degreenorth degreeeast decimaldegrees dd",
}
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}

_BY_MASS = {"dimensionless": 1, "percent": 1e-2, "g/kg": 1e-3, "permille": 1e-3}
_BY_VOLUME = {"dimensionless": 1, "percent": 1e-2, "mol/mol": 1, "ppm": 1e-6, "ppb": 1e-9}
_SALINITY = {"dimensionless": 1, "g/kg": 1, "permille": 1, "psu": 1}
"""CF gives practical salinity the unit 1 or 1e-3, for the same numbers."""

_DEGREES = {r"^rad": 180 / np.pi, r"tenth|0\.1|1/10": 0.1, r"tens|^10 ?(s|deg|°)|de[ck]adeg|[x*] ?10": 10, "^gon": 0.9}

_BRIDGES = [(GRAVITY, "m/s**2"), (1000.0, "kg/m**3")]
"""What turns a height into a geopotential, and a depth of water into its mass."""

Conversion = Callable[[np.ndarray], np.ndarray]


def canonical(unit: object) -> str:
    """Pint's spelling if the unit is a common one, and else the text with explicit exponents. No unit gives ""."""
    text = unicodedata.normalize("NFKC", str(unit or "").replace("º", "°")).replace("−", "-").strip()
    if text.lower() in ("", "-", "none", "unknown", "n/a", "~"):
        return ""
    text = text.strip("()[]")
    if re.fullmatch(r"0\.0+1|1(\.0*)?[eE]-\d\d?", text):
        text = f"{float(text):.0e}"
    if (key := re.sub(r"[\s_*^.]", "", text.lower()).replace("°", "deg")) in _UNITS:
        return _UNITS[key]
    return re.sub(r"(?<=[A-Za-z])(?:\^|\*\*)?(-?\d+)", r"**\1", re.sub(r"(?<=\S)\.(?=[A-Za-z])", " ", text))


def is_unit(text: object) -> bool:
    """Whether it is one of the common ones."""
    return canonical(text) in _SPELLINGS and not re.fullmatch(r"[\d.]+([eE]-\d+)?", str(text).strip())


def conversion(source: object, target: object) -> Conversion | None:
    """From one unit to another, or None if there is no way. If either is not stated, nothing changes."""
    is_by_mass = any("kg" in str(unit) for unit in (source, target))
    source, target = canonical(source), canonical(target)
    if source == target or not source or not target:
        return lambda values: values
    if is_by_mass and {source, target} & {"mol/mol", "ppm", "ppb"}:
        return None  # That would take the gas's molar mass.
    for sizes in (_BY_MASS, _BY_VOLUME, _SALINITY):
        if source in sizes and target in sizes:
            factor = sizes[source] / sizes[target]
            return lambda values: factor * values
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


def degrees_per(unit: str) -> float:
    """For a direction. Whatever is not known counts as degrees, which have many spellings, such as "deg true"."""
    return next((size for pattern, size in _DEGREES.items() if re.search(pattern, unit.lower())), 1.0)


@functools.cache
def _registry() -> Any:
    import pint  # It is slow to load, and most files agree in their units.

    return pint.UnitRegistry()
