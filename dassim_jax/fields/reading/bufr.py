"""Surface and sounding reports in BUFR, through pdbufr."""

import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dassim_jax.errors import InputError, warn
from dassim_jax.fields import limits
from dassim_jax.fields.reading.files import InputFile, from_grib_extra

REPORT_TYPE = "report_type"
"""The column that says whether a row is a report from the surface or a level of a sounding."""

SURFACE = "surface"
SOUNDING = "sounding"

_READERS = {0: "synop", 1: "synop", 2: "temp"}
"""By the data category: land, sea, and soundings."""

_REPORT_TYPES = {"synop": SURFACE, "temp": SOUNDING}

_PLACE = {"stnid": ("station", ""), "time": ("time", ""), "lat": ("latitude", ""), "lon": ("longitude", "")}
_COLUMNS = {
    "synop": {
        "t2m": ("t2m", "K"),
        "td2m": ("d2m", "K"),
        "rh2m": ("relative_humidity", "%"),
        "mslp": ("msl", "Pa"),
        "pressure": ("surface_pressure", "Pa"),
        "wind10m_speed": ("wind_speed", "m/s"),
        "wind10m_dir": ("wind_direction", "degrees"),
    },
    "temp": {
        "pressure": ("pressure", "Pa"),
        "z": ("z", "m2 s-2"),
        "t": ("t", "K"),
        "td": ("dewpoint", "K"),
        "wind_speed": ("wind_speed", "m/s"),
        "wind_dir": ("wind_direction", "degrees"),
    },
}


def read_bufr(file: InputFile) -> pd.DataFrame:
    """One row for each report from the surface and for each level of a sounding. A variable wind is from "VRB"."""
    pdbufr = from_grib_extra("pdbufr", file, "BUFR")
    eccodes = from_grib_extra("eccodes", file, "BUFR")
    tables = []
    units = {}
    try:
        reports = _count_reports(file, eccodes)
        limits.require_rows(reports.total(), file)
        for reader in [reader for reader in _COLUMNS if reports[reader]]:
            columns = _PLACE | {"elevation": ("elevation", "m")} | _COLUMNS[reader]
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # pdbufr's own use of pandas.
                table = pdbufr.read_bufr(_messages(file, eccodes), reader=reader).reindex(columns=list(columns))
            table = table.rename(columns={old: new for old, (new, _) in columns.items()})
            tables.append(table.assign(**{REPORT_TYPE: _REPORT_TYPES[reader]}))
            units |= {new: unit for new, unit in columns.values() if unit}
    except eccodes.CodesInternalError as error:
        raise InputError(f"{file} is damaged or cut short ({error}). Fetch it again.") from error
    if not sum(map(len, tables)):
        raise InputError(f"{file} has no surface or sounding reports. Convert other kinds to a table, as with pdbufr.")
    if reports[None]:
        warn(f"{reports[None]:,} reports in {file} are not from the surface or soundings, and were not read.")
    table = pd.concat(tables, ignore_index=True)
    table[REPORT_TYPE] = table.pop(REPORT_TYPE)  # It comes after the columns of both types.
    table["wind_direction"] = _marked_variable(table.loc[:, "wind_direction"], table.loc[:, "wind_speed"])
    table.attrs["units"] = units
    return table


def _count_reports(file: InputFile, eccodes: Any) -> Counter:
    """The number of reports for each of pdbufr's readers, and under None those that it has no reader for."""
    reports = Counter()
    end = 0
    with file.path.open("rb") as stream:
        while (message := eccodes.codes_bufr_new_from_file(stream)) is not None:
            try:
                reader = _READERS.get(eccodes.codes_get(message, "dataCategory"))
                reports[reader] += eccodes.codes_get(message, "numberOfSubsets")
                end = eccodes.codes_get_message_offset(message) + eccodes.codes_get_message_size(message)
            finally:
                eccodes.codes_release(message)
    # ecCodes passes over a last message that ends within its first bytes.
    with file.path.open("rb") as stream:
        stream.seek(end)
        rest = stream.read()
    if b"BUFR" in rest or rest.endswith((b"BUF", b"BU")) or rest == b"B":
        raise InputError(f"{file} is damaged or cut short: its last message is not whole. Fetch it again.")
    return reports


def _messages(file: InputFile, eccodes: Any) -> Iterator[Any]:
    """The file's messages, in which a missing minute or second is 0. pdbufr would give such a report no time."""
    from pdbufr.high_level_bufr.bufr import BufrFile, BufrMessage

    missing = [eccodes.CODES_MISSING_LONG, eccodes.CODES_MISSING_DOUBLE]

    class Message(BufrMessage):
        def __init__(self, opened: BufrFile) -> None:
            super(BufrMessage, self).__init__(opened)  # BufrMessage's own constructor allows no subclass.

        def get(self, key: str, *arguments: Any, **options: Any) -> Any:
            value = super().get(key, *arguments, **options)
            if value is None or not key.endswith(("minute", "second")):
                return value
            filled = np.where(np.isin(value, missing), 0, value)
            return filled if filled.ndim else filled.item()

    class Messages(BufrFile):
        MessageClass = Message

    with Messages(file.path) as messages:
        yield from messages


def _marked_variable(direction: pd.Series, speed: pd.Series) -> pd.Series:
    """WMO's rules for BUFR give north as 360, a calm as 0 with no speed, and a variable wind as 0 with a speed."""
    degrees = direction.astype(float)
    is_variable = (degrees == 0) & (speed.astype(float) > 0)
    if not is_variable.any():
        return direction
    text = degrees.map("{:g}".format).where(degrees.notna(), "")
    return text.mask(is_variable, "VRB")
