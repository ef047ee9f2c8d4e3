"""A legend in a file's head, with a line for each column, such as "T : Temperature (in 0.1 degrees Celsius)"."""

import re
from collections.abc import Iterator

import pandas as pd

from dassim_jax.fields.reading.headings import names_station
from dassim_jax.fields.reading.units_row import UNITS_LABEL
from dassim_jax.fields.recognition.cells import as_text
from dassim_jax.fields.recognition.unit_names import is_unit
from dassim_jax.fields.recognition.units import conversion
from dassim_jax.fields.recognition.vocabulary import heading, role_of, time_parts
from dassim_jax.fields.recognition.zones import names_zone

_NUMBERING = r"(?:(?i:col(?:umn)?\.?\s*)?\d+\s*[.:)=]\s*)?"
_ENTRY = re.compile(_NUMBERING + r"(.{1,60}?)(?:\s*[:=\t]\s*|\s+-+\s+|\s{2,}|(?= ?[(\[]))(.*)")
"""A column's name and its description, perhaps after a number as in "Column 3:"."""

_SHORT_ENTRY = re.compile(r"(\S+?)(?:\s*[:=]\s*|\s+)(.*)")
"""One of several in a line such as "Units: T = degC, FF in kt"."""

_VALUE = re.compile(r"\s*[-+]?(?!0\.0*1 |1/10)\d[\d.]*\s*\S*$")
"""A line such as "Elevation: 12 m" describes the station, and not a column."""

_DEPTH = re.compile(r"0\.0*1 ?m")
"""This is a unit only if there is no other, as in "soil temperature in 0.1 m (degC)" it is not."""

_BRACKETS = re.compile(r"[(\[]([^()\[\]]{1,40})[)\]]")
_INTRODUCED = re.compile(r"(?i)(?:\bin|\bunits?\s*[:=]|\bunits? of)\s+(?=([^,;()\[\]]{1,40}))")
_NEXT_PHRASE = re.compile(r"\s(?:at|in|on|as|for|from|over|above|during)\b")
"""Some of these words are units too, as "at" is the technical atmosphere."""

_FRACTION = re.compile(r"(?i)(0[.,]0*1|1/10+|tenths?|hundredths?)\b\s*(of\s+)?(?=\S)")
_DIMENSIONS = ("K", "Pa", "m", "m/s", "kg/m**3", "W/m**2", "J/m**2", "m**3/s", "kg/m**2/s")
"""One unit of each kind that observations come in. Words that convert to none of them are no unit."""

_STANDARD_NAMES = {
    r"relative (atmospheric )?humidity|relatieve vochtigheid": "relative_humidity",
    r"precipitation amount|som van de neerslag": "precipitation_amount",
    r"global radiation|globale straling": "integral_wrt_time_of_surface_downwelling_shortwave_flux_in_air",
}
_MISLEADING = ("U", "RH", "Q")
"""KNMI's names for humidity, rain and radiation, which elsewhere mean wind and humidity."""

_VARIABLE_WIND = re.compile(r"\b([1-9]\d\d|0(?= ?= ?\w+/)) ?= ?(?:\w+/)?(variab|veranderlijk)")
"""As in "990=variable", or in "0=calm/variable", where a speed of 0 still tells a calm."""

_TRACE = re.compile(r"\((-1) (for|voor) <")


def with_legend(table: pd.DataFrame, head: list[str]) -> pd.DataFrame:
    """The table with the units that the lines of its head give for its columns. A row of units holds against them.

    Codes that the legend explains are replaced: that of a variable wind by "VRB", and that of a trace by 0.
    """
    columns = [column for column in table.columns if not names_station(column) and not heading(column).unit]
    parts_of_time = time_parts(table.columns).values()
    for column, description in _entries(head, columns):
        is_time = role_of(column) in ("time", "date") or column in parts_of_time
        unit = _zone_in(description) if is_time else _unit_in(description)
        if unit:
            table.attrs["units"].setdefault(column, unit)
        for pattern, standard_name in _STANDARD_NAMES.items():
            if column in _MISLEADING and re.search(pattern, description, re.IGNORECASE):
                table.attrs.setdefault("standard_names", {})[column] = standard_name
        for pattern, meaning in [(_VARIABLE_WIND, "VRB"), (_TRACE, "0")]:
            if (code := pattern.search(description)) and table.columns.is_unique:
                table[column] = table[column].mask(as_text(table.loc[:, column]) == code[1], meaning)
    return table


def _entries(head: list[str], columns: list[str]) -> Iterator[tuple[str, str]]:
    """Each column that a line describes, and what the line says of it."""
    by_lower_case = {column.lower(): column for column in columns if column}
    for line in head:
        text = line.strip().strip(',;"')
        if label := UNITS_LABEL.match(text):
            entries = [_SHORT_ENTRY.fullmatch(part) for part in re.split(r"[,;]\s*", text[label.end() :])]
        else:
            entries = [_ENTRY.fullmatch(text)]
        for entry in filter(None, entries):
            name, description = entry.groups()
            column = name if name in columns else by_lower_case.get(name.lower())
            if column and not _VALUE.match(description):
                yield column, description


def _unit_in(description: str) -> str:
    """The unit that a description gives, or "". One after "in" is likelier than one that only stands in brackets."""
    bracketed = [text.strip() for text in _BRACKETS.findall(description)]
    candidates = [text[3:].strip() for text in bracketed if text.lower().startswith("in ")]
    for words in _INTRODUCED.findall(_BRACKETS.sub(";", description)):
        candidates += _beginnings(words)
    candidates += bracketed
    candidates.append(re.split(r"[,;\t]", description.strip(" .;\t"))[-1].strip())
    # A number before a unit is a scale only if it is a fraction. In "(2 m)" and "in 10 m" it is a height.
    candidates = [text for text in candidates if _FRACTION.match(text) or not text[:1].isdigit()]
    candidates.sort(key=lambda text: _DEPTH.fullmatch(text) is not None)
    if known := next(filter(_is_known, candidates), None):
        return known
    # A scale is too important to pass over, though its unit is not known. The analysis then asks for it.
    return next(filter(_FRACTION.match, candidates), "")


def _beginnings(text: str) -> list[str]:
    """A text cut after each of its first five words, from the longest: "tenths of a degree Celsius" has five."""
    words = _NEXT_PHRASE.split(text)[0].strip(" .").split()[:5]
    return [" ".join(words[:count]) for count in range(len(words), 0, -1)]


def _is_known(text: str) -> bool:
    unit = _FRACTION.sub("", text, count=1) if _FRACTION.match(text) else text
    if not re.search(r"[^\W\d]|%", unit) or unit.lower() in ("none", "unknown", "n/a", "the", "a", "at", "in"):
        return False
    return is_unit(unit) or any(conversion(unit, other) for other in _DIMENSIONS)


def _zone_in(description: str) -> str:
    """The zone that the description of a time gives, as in "local time (CET)", or ""."""
    candidates = [*_BRACKETS.findall(description), *_INTRODUCED.findall(description), description]
    return next((text.strip() for text in candidates if text.strip() and names_zone(text.strip())), "")
