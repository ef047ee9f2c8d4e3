"""Time zones as tables name them."""

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd

from dassim_jax.errors import InputError

_HOURS_EAST = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2}
_HOURS_EAST |= {"MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12}
_HOURS_EAST |= {"EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8, "HST": -10}
_HOURS_EAST |= {"AKST": -9, "AKDT": -8, "ACST": 9.5, "ACDT": 10.5, "AWST": 8, "NZDT": 13, "HKT": 8, "SAST": 2}

UNIVERSAL = ("utc", "gmt", "ut", "z")
LOCAL = ("local", "localtime", "lt", "lst", "ldt")
ZONE_WORDS = (*(name.lower() for name in _HOURS_EAST), *LOCAL, "ast", "adt", "ist", "nst", "ndt")
"""Those with no offset above mean several zones."""

_OFFSET = r"(?:([-+])(\d\d?):?(\d\d)?)?"
_FIXED = re.compile(rf"({'|'.join(_HOURS_EAST)})?\s*{_OFFSET}")
_ENDING = re.compile(
    rf"(?<=[\d\sM])\s*\(?(({'|'.join(_HOURS_EAST)}|(?<![A-Z])(?!OCT|SEPT|SAT)[A-Z]{{1,4}}T)?\s*{_OFFSET})\)?$"
)


def split_zone(cell: str) -> tuple[str, str]:
    """A time apart from the zone at its end, or from ""."""
    match = _ENDING.search(cell) if len(cell) < 50 else None
    if match and (match[2] or (match[3] and re.search(r":|\dT\d", cell[: match.start()]))):
        return cell[: match.start()].strip(), match[1]
    return cell, ""


def zone_of(name: str) -> datetime.tzinfo | None:
    """None if the name is not known, or means several."""
    try:
        if (match := _FIXED.fullmatch(name.upper())) and (match[1] or match[2]):
            offset = (int(match[3] or 0) + int(match[4] or 0) / 60) * (-1 if match[2] == "-" else 1)
            return datetime.timezone(datetime.timedelta(hours=_HOURS_EAST.get(match[1], 0) + offset))
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return None


def names_zone(text: str) -> bool:
    """Whether it is meant as one, known or not: "CET" and "local" are, and "yyyy-mm-dd" is not."""
    return bool(re.fullmatch(r"[A-Z]{1,4}T|(?i:local\b.*)", text) or text.lower() in ZONE_WORDS or zone_of(text))


def in_utc(local: np.ndarray, zones: np.ndarray, given: str | None) -> np.ndarray:
    """The `given` zone holds where a time's own is "" or not known."""
    times, known = local.copy(), np.flatnonzero(~np.isnat(local))
    for name, rows in pd.Series(known).groupby(zones[known]):
        if (zone := zone_of(str(name)) or zone_of(given or str(name) or "UTC")) is None:
            raise InputError(
                f"The times are in the zone {given or name!r}, which does not tell their offset from UTC. Give "
                "--time-zone one such as +01:00 or Europe/Oslo."
            )
        own = pd.DatetimeIndex(local[rows])
        own = own.tz_localize(zone, ambiguous=np.ones(len(own), bool), nonexistent="shift_forward")
        times[rows] = own.tz_convert(None)
    return times
