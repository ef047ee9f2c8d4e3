"""What a table's column names tell of its kind: a station list, values with no positions, or both in one."""

import re
from collections.abc import Hashable, Iterable

from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.vocabulary import heading, quantity_of, role_of, time_parts

_STATION = re.compile(
    r"(station|stations|stn|stat|site|location|platform|buoy|gauge|gage|sensor|wmo|wigos|icao|synop)"
    r"(id|identifier|identification|code|no|nr|num|number|nummer|name)?"
    r"|staid|sid|code|name|usaf|wban|call|callsign|numersta|numposte"
)
_START = re.compile(r"(valid|date|station)?(from|start|begin|von|opened|first|since)(date|datum|day|time)?")
_END = re.compile(r"(valid|date|station)?(to|end|stop|bis|closed|last|until)(date|datum|day|time)?")


def names_station(column: Hashable) -> bool:
    """Whether a column may identify a station, by its number, its code or its name."""
    return role_of(column) == "station" or _STATION.fullmatch(plain(column)) is not None


def names_start(column: Hashable) -> bool:
    """Whether a column of a station list gives the day from which an entry holds."""
    return _START.fullmatch(plain(column)) is not None


def names_end(column: Hashable) -> bool:
    """Whether a column of a station list gives the last day on which an entry holds."""
    return _END.fullmatch(plain(column)) is not None


def names_time(columns: Iterable[Hashable]) -> bool:
    """Whether the columns give each row a time: in one of them, or as a year, a month and a day."""
    columns = list(columns)
    return any(role_of(column) in ("time", "date") for column in columns) or "day" in time_parts(columns)


def names_position(columns: Iterable[Hashable]) -> bool:
    """Whether there is a column for the latitude and one for the longitude."""
    return {"latitude", "longitude"} <= set(map(role_of, columns))


def names_quantity(columns: Iterable[Hashable]) -> bool:
    """Whether any column is by its name a measured quantity. A station's height is none."""
    for column in columns:
        name = heading(str(column).strip()).name
        if role_of(column) == "value" or (quantity_of(name) not in (None, "z") and role_of(column) is None):
            return True
    return False


def names_observations(columns: Iterable[Hashable]) -> bool:
    """Whether the columns are those of observations, and not only of a station list."""
    columns = list(columns)
    return names_time(columns) or names_quantity(columns)
