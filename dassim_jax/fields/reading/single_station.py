"""The position of a file's only station, from lines such as "Latitude: 52.1" in its head."""

import re
from collections.abc import Iterable

import pandas as pd

from dassim_jax.errors import InputError
from dassim_jax.fields.recognition.cells import as_text
from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.vocabulary import ZONE_COLUMNS, role_of

_BEFORE = r"""(?:^|[,;|\t(:]|(?<=[\dNSEW°])\s)[\s"]*(?:(?:station|site)[ _]?)?"""
_BETWEEN = r"""\.?\s*(?P<unit>[(\[][^)\]]*[)\]])?[\s":=,;|]*"""
_DEGREES = r"[NSEW]? ?[-+−]?\d+(?:[.,]\d+)?"
_MINUTES = r" ?[°º: ] ?\d\d?(?:\.\d+)?(?![\d.]| ?m\b)['′]?"
_SECONDS = r"[: ]?\d\d?(?:\.\d+)?(?![\d.]| ?m\b)[\"″]?"
_SIDE = r"\s*(?:°|º|deg(?:rees?)?)?[ _]?(?P<side>(?:north|south|east|west|[NSEW])\b)?"
_ANGLE = rf"(?P<number>{_DEGREES}(?:{_MINUTES}(?:{_SECONDS})?)?){_SIDE}"
_POSITIONS = {
    "latitude": re.compile(rf"{_BEFORE}(?:lat(?:itude)?|breite){_BETWEEN}{_ANGLE}", re.IGNORECASE),
    "longitude": re.compile(rf"{_BEFORE}(?:lon(?:g|gitude)?|länge){_BETWEEN}{_ANGLE}", re.IGNORECASE),
}
_HEIGHT = re.compile(
    rf"{_BEFORE}(?:elev(?:ation)?|alt(?:itude)?|höhe){_BETWEEN}(?P<number>[-+]?\d+(?:[.,]\d+)*)\s*(?P<length>ft|feet)?",
    re.IGNORECASE,
)
_ZONE = re.compile(r"""^[\s"]*time[ _]?zone[\s":=,;|]+([^",;|\t]+)""", re.IGNORECASE)


def with_stated_position(table: pd.DataFrame, head: list[str], later: Iterable[str], name: object) -> pd.DataFrame:
    """The table with columns for the position, the height and the time zone, if its head states a position.

    Args:
        table: One with no positions.
        head: The lines above its header, without comment marks.
        later: The lines below it, where a file that was joined from several has further heads.
        name: The file, for messages.
    """
    stated = {axis: _angles(axis, head) for axis in _POSITIONS}
    if not all(stated.values()) or _has_several_stations(table):
        return table
    further = [line for line in later if "lat" in line.lower() or "lon" in line.lower()]
    for axis, angles in stated.items():
        if len(distinct := list(dict.fromkeys(angles + _angles(axis, further)))) > 1:
            raise InputError(
                f"{name} states more than one {axis}: {distinct[0]} and {distinct[1]}. Give each station's rows in a "
                "file of their own, or add columns for the latitude and the longitude."
            )
    added = {axis: angles[0] for axis, angles in stated.items()}
    height = next(filter(None, map(_HEIGHT.search, head)), None)
    if height and "height" not in map(role_of, table.columns):
        added["elevation"] = re.sub(r",(?=\d{3}\b)", "", height["number"]).replace(",", ".")
        is_in_feet = height["length"] or re.search(r"(?i)ft|feet", height["unit"] or "")
        table.attrs["units"]["elevation"] = "ft" if is_in_feet else "m"
    if zone := next(filter(None, map(_ZONE.search, head)), None):
        table = with_zone(table, zone[1].strip())
    return table.assign(**added)


def with_zone(table: pd.DataFrame, zone: str | pd.Series) -> pd.DataFrame:
    """The table with a column for the zone of its times, unless it has one."""
    if any(plain(column) in ZONE_COLUMNS for column in table.columns):
        return table
    return table.assign(timezone=zone)


def _angles(axis: str, lines: Iterable[str]) -> list[str]:
    """Each latitude or longitude that the lines state, with its hemisphere as a letter."""
    angles = []
    for match in (match for line in lines for match in _POSITIONS[axis].finditer(line)):
        number = match["number"].strip()
        unit = (match["unit"] or "").lower()
        side = (match["side"] or "")[:1].upper()
        # In "Longitude (degrees west): 3.5" the unit tells the side, and in "(west negative)" the sign does.
        backward = re.fullmatch(r"[(\[](?:deg(?:rees?)?|°)?[ _]?(south|west|s|w)[)\]]", unit)
        if backward and not side:
            side = backward[1][0].upper()
        if side in ("N", "E") and number.startswith(("-", "−")):
            side = ""  # As in "-3.5 degrees east".
        angles.append(number + side)
    return angles


def _has_several_stations(table: pd.DataFrame) -> bool:
    """Whether a column names more than one station, so that one position cannot be every row's."""
    for column, cells in table.items():
        if role_of(column) == "station" and str(column).lower() != "id":
            names = set(as_text(cells)) - {""}
            if len(names) > 1:
                return True
    return False
