"""Units as they are spelled in real files, put into the spelling that Pint reads rightly."""

import functools
import re
import unicodedata
from typing import NamedTuple

_WHOLE_UNITS = {
    "kelvin": "k kelvin kelvins degk degreek degreesk degkelvin degreekelvin degreeskelvin",
    "degC": "c celsius centigrade degc degreec degreesc degcelsius degreecelsius degreescelsius gradc oc cel"
    " degreescentigrade gradcelsius gradenc gradencelsius degréscelsius gradoscelsius",
    "degF": "f fahrenheit degf degreef degreesf degfahrenheit degreefahrenheit degreesfahrenheit",
    "Pa": "pa pascal pascals",
    "hPa": "hpa mb mbar mbars millibar millibars hectopascal hectopascals",
    "kPa": "kpa kilopascal kilopascals",
    "dbar": "dbar dbars decibar decibars",
    "inHg": "inhg incheshg inchesofmercury inches(mercury)",
    "mmHg": "mmhg millimetersofmercury millimeters(mercury)",
    "m/s": "m/s ms-1 mps m/sec msec-1 meters/second metres/second meter/second meterspersecond metrespersecond",
    "knot": "kt kts kn knot knots knoten knopen nauticalmilesperhour",
    "km/hour": "km/h kmh kph kmph km/hr kmh-1 km/u",
    "mile/hour": "mph",
    "beaufort": "bft beaufort",
    "m": "m gpm meter meters metre metres geopotentialmeters geopotentialmetres masl mamsl mofwaterequivalent",
    "decameter": "dam gpdam",
    "km": "km",
    "cm": "cm",
    "mm": "mm millimeter millimeters millimetre millimetres",
    "foot": "ft foot feet",
    "inch": "in inch inches",
    "mile": "mile miles statutemiles",
    "nautical_mile": "nmi nauticalmile nauticalmiles",
    "m**2/s**2": "m2s-2 m2/s2 j/kg jkg-1",
    "percent": "% percent pct %rh percentage percents procent procenten prozent percentrelativehumidity",
    "dimensionless": "1 0-1 fraction dimensionless unitless",
    "kg/kg": "kg/kg kgkg-1",
    "g/kg": "g/kg gkg-1 gkg",
    "permille": "1e-03 ‰ permille permil partsperthousand ppth",
    "psu": "psu pss pss78 pss-78 practicalsalinityunits",
    "ppm": "ppm ppmv 1e-06 μmol/mol umol/mol μmolmol-1 umolmol-1 partspermillion",
    "ppb": "ppb ppbv 1e-09 nmol/mol nmolmol-1 partsperbillion",
    "pmol/mol": "pptv 1e-12 partspertrillion",
    "mol/mol": "mol/mol molmol-1 molemole-1",
    "mg/kg": "ppmw ppmm",
    "ug/kg": "ppbw ppbm",
    "grain/pound": "gr/lb",
    "ug/m**3": "ugm3 μgm3",
    "mg/m**3": "mgm3",
    "W/m**2": "wm2",
    "mm/hour": "mmh mmhr",
    "mm/day": "mmday",
    "radian": "radian radians",
    "degree": "deg degree degrees degn dege degreesnorth degreeseast degreenorth degreeeast decimaldegrees dd"
    " degt degtrue degreetrue degreestrue degreest degreescompass graden",
}
"""For each unit, its spellings in small letters, without spaces and marks of multiplication."""

_WORDS = {
    "m": "m meter meters metre metres",
    "mm": "mm millimeter millimeters millimetre millimetres",
    "cm": "cm centimeter centimeters centimetre centimetres",
    "km": "km kilometer kilometers kilometre kilometres",
    "inch": "in inch inches",
    "foot": "ft foot feet",
    "mile": "mi sm mile miles",
    "L": "l liter liters litre litres",
    "kg": "kg kilogram kilograms",
    "g": "g gr gram grams",
    "mg": "mg milligram milligrams",
    "ug": "ug μg mcg microgram micrograms",
    "ng": "ng nanogram nanograms",
    "mol": "mol mole moles",
    "mmol": "mmol millimole millimoles",
    "umol": "umol μmol micromole micromoles",
    "s": "s sec second seconds",
    "minute": "min minute minutes",
    "hour": "h hr hrs hour hours uur",
    "day": "d day days",
    "W": "w watt watts",
    "J": "j joule joules",
    "Pa": "pa",
    "hPa": "hpa mb mbar",
    "dbar": "db",
    "knot": "kt kts knot knots",
    "kelvin": "k degk",
    "degC": "c degc",
    "degF": "f degf",
}
"""The parts of compound units. Left to itself, Pint takes gr for grains, mb for millibarns and C for coulombs."""

_CASE_MATTERS = {"Mg": "Mg", "dB": "dB", "NM": "nautical_mile"}
_SCALE_WORDS = {"tenth": 0.1, "zehntel": 0.1, "tiende": 0.1, "hundredth": 0.01, "thousandth": 0.001}
_SCALE_WORDS |= {"okta": 1 / 8, "tens": 10.0, "hundreds": 100.0, "thousands": 1000.0}
_CONDITIONS = re.compile(r"(?i)(?<=\S)\s*(\((\d+ ?°?C|LC|STP|TSP)\)|\s(LC|STP|at \d+ ?°?C))$")
"""What air-quality networks add to a concentration, such as "(25 C)"."""

_LONGEST = 80
"""No unit is longer, and the patterns here are quick on text of this length."""

_WHOLE = {spelling: unit for unit, spellings in _WHOLE_UNITS.items() for spelling in spellings.split()}
_WORD = {spelling: word for word, spellings in _WORDS.items() for spelling in spellings.split()}
_LETTERS = r"[^\W\d_]+"


class Unit(NamedTuple):
    """A unit such as "0.1 degC", divided into its factor and the rest."""

    scale: float
    symbols: str
    """In Pint's spelling as far as the words are known, or "" if no unit is stated."""
    is_total: bool = False
    """Whether it is an amount with its period, as mm/24h is. The scale and the symbols are those of its mean rate."""


def parse_unit(unit: object) -> Unit:
    """Read a unit in symbols or in words, with any factor before it, as in "tenths of degrees C"."""
    return _parsed(str(unit or ""))


def is_unit(text: object) -> bool:
    """Whether a heading's end or a cell is surely a unit: a common one, or a quotient of common ones."""
    scale, symbols, _ = parse_unit(text)
    if re.fullmatch(r"[\d.]+([eE]-\d+)?", str(text).strip()):
        return False
    is_level = scale > 1 or (scale != 1 and symbols == "m") or re.match(r"\s*[1-9]\d*(?![\d/eE^*])", str(text))
    if is_level:
        return False  # As in "wind_10m" or "soil_0.1m".
    if symbols in _WHOLE_UNITS:
        return True
    words = re.findall(_LETTERS, symbols)
    is_quotient = len(words) > 1 and ("/" in symbols or "**-" in symbols)
    return is_quotient and all(word in _WORDS for word in words)


def is_duration(text: str) -> bool:
    """Whether it is a number of minutes, hours or days, such as "24h"."""
    match = re.fullmatch(r"\d+[ -]?([a-z]+)", text.strip().lower())
    return match is not None and _WORD.get(match[1]) in ("minute", "hour", "day")


@functools.lru_cache(4096)
def _parsed(stated: str) -> Unit:
    text = unicodedata.normalize("NFKC", stated.replace("º", "°").replace("˚", "°")).replace("−", "-").strip()
    if text.lower() in ("", "-", "--", "none", "unknown", "n/a", "na", "nan", "null", "~"):
        return Unit(1.0, "")
    if len(text) > _LONGEST:
        return Unit(1.0, text)
    text = re.sub(r"^[(\[]([^()\[\]]*)[)\]]$|^\[(.*)\]$", lambda match: match[1] or match[2] or "", text).strip()
    text = re.sub(r"^10(\^|\*\*)?(-\d\d?)(?![\d.])", r"1e\2", text)
    if re.fullmatch(r"0\.0+1|1(\.0*)?[eE]-\d\d?", text):
        text = f"{float(text):.0e}"
    if whole := _whole(text):
        return Unit(1.0, whole)
    if total := re.fullmatch(r"(.+?)\s*/\s*([1-9]\d*)\s*([a-z]+)", text):
        amount = _parsed(total[1])
        if is_duration(total[2] + total[3]):
            return Unit(amount.scale / int(total[2]), f"{amount.symbols}/{_WORD[total[3]]}", is_total=True)
    scale, text = _without_scale(_CONDITIONS.sub("", text))
    if not text:
        return Unit(scale, "dimensionless")
    return Unit(scale, _whole(text) or _compound(text))


def _whole(text: str) -> str | None:
    key = re.sub(r"[\s_*^]|(?<!\d)\.", "", text.lower()).replace("°", "deg")
    return _WHOLE.get(key.removesuffix(".0"))


def _without_scale(text: str) -> tuple[float, str]:
    """The factor and the rest. One behind a unit, as in "degC*10", is left there: it is meant in both ways."""
    text = re.sub(r"(?i)^in\s+(?=0[.,]|1/|tenth|hundredth|degree|grad|procent|percent)", "", text)
    if match := re.fullmatch(rf"(?i)({'|'.join(_SCALE_WORDS)})s?(?:[\s_]+(?:of[\s_]+)?(?:an?\s+)?(.*))?", text):
        return _SCALE_WORDS[match[1].lower()], match[2] or ""
    if match := re.fullmatch(r"1/(10+)\s*(.*)", text):
        return 1 / float(match[1]), match[2]
    if match := re.fullmatch(r"(\D+?)\s*/\s*(10+)", text):
        return 1 / float(match[2]), match[1]
    match = re.fullmatch(r"(0,\d+|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d\d?)?)(?![\d.,])[\s*_]*((?:[^\W\d]|[°%]).*)?", text)
    if match and (scale := float(match[1].replace(",", "."))):
        return scale, match[2] or ""
    return 1.0, text


def _compound(text: str) -> str:
    """A product or a quotient, with each known word as its symbol and each exponent behind two stars."""
    text = re.sub(r"(?i)[\s_]+per[\s_]+", "/", text)
    text = re.sub(rf"^1?\s*/\s*({_LETTERS})$", r"\1-1", text)
    text = re.sub(r"(?i)(?:°|deg(?:rees?)?)[\s_]*([CFK])(?:elsius|ahrenheit|elvin)?\b", r"deg\1", text)
    text = re.sub(rf"(?i)\b(?:cubic|cu\.?)[\s_]+({_LETTERS})", r"\g<1>3", text)
    text = re.sub(rf"(?i)\b(?:square|sq\.?)[\s_]+({_LETTERS})", r"\g<1>2", text)
    text = re.sub(r"(?i)\s+squared\b", "2", text)
    text = re.sub(r"(?<=\S)[.·⋅](?=[^\W\d])", " ", text)
    text = re.sub(r"(?<=[A-Za-z])(?:\^|\*\*)?\+?(-?\d+)", r"**\1", text)
    text = re.sub(r"(?<=\d)(?=[A-Za-z])", " ", text)
    text = re.sub(rf"^{_LETTERS}(?=\*\*-)", lambda match: _divided(match[0]), text)
    is_in_capitals = text.isupper() and not text.startswith("S")

    def symbol(match: re.Match) -> str:
        word = match[0]
        if word == "S" and not is_in_capitals:
            return word  # Siemens, as in a conductivity.
        return _CASE_MATTERS.get(word) or _WORD.get(word.lower(), word)

    return re.sub(r"\s*/\s*", "/", re.sub(r"[^\W\d]+", symbol, text))


def _divided(word: str) -> str:
    """Two symbols that were written as one before a negative exponent, as in Wm-2 or cms-1."""
    if word.lower() in _WORD:
        return word
    for cut in range(len(word) - 1, 0, -1):
        if word[:cut].lower() in _WORD and word[cut:].lower() in _WORD:
            return f"{word[:cut]} {word[cut:]}"
    return word
