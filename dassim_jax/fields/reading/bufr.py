"""Surface and sounding reports in BUFR, through pdbufr."""

import warnings
from collections import Counter
from pathlib import Path

import pandas as pd

from dassim_jax.errors import InputError, warn
from dassim_jax.fields import limits
from dassim_jax.fields.reading.files import from_grib_extra

REPORT_TYPE, SURFACE, SOUNDING = "report_type", "surface", "sounding"
_READERS = {0: "synop", 1: "synop", 2: "temp"}
"""By the data category: land, sea, and soundings."""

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


def read_bufr(path: Path) -> pd.DataFrame:
    pdbufr, eccodes = (from_grib_extra(module, path, "BUFR") for module in ("pdbufr", "eccodes"))
    reports, tables, units = Counter(), [], {}
    try:
        with path.open("rb") as file:
            while (message := eccodes.codes_bufr_new_from_file(file)) is not None:
                category, count = (eccodes.codes_get(message, key) for key in ("dataCategory", "numberOfSubsets"))
                eccodes.codes_release(message)
                reports[_READERS.get(category)] += count
        limits.require_rows(reports.total(), path)
        for reader in [reader for reader in _COLUMNS if reports[reader]]:
            columns = _PLACE | {"elevation": ("elevation", "m")} | _COLUMNS[reader]
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # pdbufr's own use of pandas.
                table = pdbufr.read_bufr(path, reader=reader).reindex(columns=list(columns))
            tables.append(table.rename(columns={old: new for old, (new, _) in columns.items()}))
            units |= {new: unit for new, unit in columns.values() if unit}
    except eccodes.CodesInternalError as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Fetch it again.") from error
    if not sum(map(len, tables)):
        raise InputError(f"{path} has no surface or sounding reports. Convert other kinds to a table, as with pdbufr.")
    if reports[None]:
        warn(f"{reports[None]:,} reports in {path} are not from the surface or soundings, and were not read.")
    table = pd.concat(tables, ignore_index=True)
    table.attrs["units"] = units
    return table
