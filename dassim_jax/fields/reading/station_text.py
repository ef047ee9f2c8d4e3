"""Station lists with no header or with blanks in their names, and the headerless values of GHCN."""

import re

from dassim_jax.fields.reading.layout import HEAD_ROWS, Rows
from dassim_jax.fields.recognition.cells import is_number
from dassim_jax.fields.recognition.vocabulary import role_of

_GHCN_ROW = re.compile(r"([A-Z]{2}[A-Z0-9_-]{9})[ ,]+(-?\d+\.\d{4})[ ,]+(-?\d+\.\d{4})[ ,]+(-?\d+\.\d)(?:[ ,].*)?")
"""The start of a line in the lists of NOAA's GHCN and IGRA: the id, the latitude, the longitude and metres."""

_GHCN_VALUE = re.compile(r"[A-Z]{2}[A-Z0-9_-]{9},\d{8},[A-Z0-9]{4},-?\d+,.?,.?,.?,\d{0,4}")
_GHCN_VALUE_NAMES = ["station", "date", "element", "value", "m_flag", "q_flag", "s_flag", "observer_clock"]
"""GHCN-Daily's files by year and by station have no header either."""

_ISD_HEADER = re.compile(r"USAF +WBAN +STATION NAME .* LAT +LON ")
_DWD_HEADER = re.compile(r"\s*Stations_id +von_datum +bis_datum +Stationshoehe +geoBreite +geoLaenge\b")


def provider_rows(lines: list[str]) -> Rows | None:
    """The header and the rows of a file in one of these forms of NOAA's and the DWD's, or else None."""
    sample = lines[:HEAD_ROWS]
    if sample and _GHCN_ROW.fullmatch(lines[0]) and sum(map(bool, map(_GHCN_ROW.fullmatch, sample))) > len(sample) / 2:
        matches = filter(None, map(_GHCN_ROW.fullmatch, lines))
        return [["station", "latitude", "longitude", "elevation (m)"], *(list(match.groups()) for match in matches)]
    if sample and _GHCN_VALUE.fullmatch(lines[0]):
        return [_GHCN_VALUE_NAMES, *(line.split(",") for line in lines)]
    for i, line in enumerate(sample):
        if _ISD_HEADER.match(line):
            starts = [word.start() for word in re.finditer(r"STATION NAME|\S+", line)]
            spans = list(zip(starts, [*starts[1:], None], strict=True))
            return [[row[start:end].strip() for start, end in spans] for row in lines[i:]]
        if _DWD_HEADER.match(line):
            header = ["Stations_id", "von_datum", "bis_datum", "elevation (m)", "latitude", "longitude"]
            rows = [row.split()[: len(header)] for row in lines[i + 1 :]]
            return [header, *(row for row in rows if row[0].isdigit())]
    return None


def leading_columns(header: list[str], lines: list[str]) -> Rows | None:
    """The rows of a list between blanks in which the id and the numbers come first, and free text after them.

    That text is one cell, under the next name. None if the list is not of this form.
    """
    numeric = [i for i, name in enumerate(header) if role_of(name) in ("latitude", "longitude", "height")]
    count = max(numeric, default=0) + 1
    rows = [line.split(maxsplit=count) for line in lines]
    if not all(len(row) >= count and all(map(is_number, row[1:count])) for row in rows):
        return None
    names = header[: count + 1]
    return [names, *([*row, ""][: len(names)] for row in rows)]
