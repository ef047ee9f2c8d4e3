"""The usual names of columns and of quantities."""

import functools
import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.units import is_unit

UNPARSED = "unparsed"
"""The column in which a reader keeps a row that it could not divide."""

ROLES = {
    "latitude": "latitude lat lats latdeg latitudedeg latdd declat breite latitud breitengrad",
    "longitude": "longitude lon long lng lons londeg longitudedeg londd declon länge longitud längengrad",
    "time": "time datetime validtime timestamp obstime observationtime valid datetimeutc timeutc utc zeit",
    "date": "date validdate obsdate datum",
    "pressure": "pressure airpressure pressurelevel press pres plev isobaricinhpa level lev p",
    "height": "elevation elev altitude alt height heightofstation hoehe höhe",
    "station": "station stationid stid stn stnid wmo wmoid site siteid stationname stationcode stationnumber icao id",
    "error": "error std sigma uncertainty stddev stdev err obserror observationerror obsstd observationstd errorstd",
    "variable": "variable parameter var param element quantity varname variablename",
    "value": "value obs observation observed obsvalue val",
    "units": "units unit",
}
"""For each thing that a column can be, its names from the likeliest."""

ERROR_ENDINGS = ("error", "err", "std", "sigma", "uncertainty", "stddev", "stdev", "sd", "standarderror")

QUANTITIES = {
    "t": "airtemperature t t2m 2t t2 tas ta air tair tmp temp temperature airtemp 2mtemperature temperature2m tmp2m",
    "td": "dewpointtemperature d2m 2d td td2m dewpoint dewpt dpt tdew",
    "u": "eastwardwind xwind grideastwardwind u u10 10u ua uas uwnd ugrd uwind ucomponentofwind zonalwind",
    "v": "northwardwind ywind gridnorthwardwind v v10 10v va vas vwnd vgrd vwind vcomponentofwind meridionalwind",
    "z": "geopotentialheight geopotential z zg gh hgt z3 height",
    "q": "specifichumidity humiditymixingratio q hus huss shum spfh qv",
    "rh": "relativehumidity r rh r2 rh2m hur hurs rhum",
    "ps": "surfaceairpressure ps sp psfc surfacepressure stationpressure",
    "msl": "airpressureatmeansealevel airpressureatsealevel msl mslp slp psl pmsl prmsl sealevelpressure qff",
    "sst": "seasurfacetemperature sst tos",
    "speed": "windspeed ws wspd ff si10 sfcwind speed",
    "direction": "windfromdirection winddirection winddir wd wdir dd direction",
}
"""Each one's CF standard names, and then its usual short ones."""

_BRACKETS = re.compile(r"(.*?\S)[\s_]*[(\[{]\s*(?:in\s+)?(.*?)\s*[)\]}]\s*")
_ENDING = re.compile(r"\s+in\s+|\s*/\s*|,\s*|[\s_]+|(?=[°℃%])")


class Heading(NamedTuple):
    name: str
    """In plain letters."""
    unit: str


@functools.lru_cache(4096)
def heading(column: str) -> Heading:
    """A column's name apart from its unit, as in "t2m (K)", "T [°C]", "wind_kt" or "p / hPa"."""
    if len(column) > 200:
        return Heading(plain(column), "")
    if match := _BRACKETS.fullmatch(column):
        is_detail = re.fullmatch(r"\d+ ?m|\d+ ?hPa", match[2])
        return Heading(plain(column), "") if is_detail else Heading(plain(match[1]), match[2])
    for cut in _ENDING.finditer(column):
        name, unit = column[: cut.start()], column[cut.end() :]
        if plain(name) and is_unit(unit) and plain(column) not in _known():
            return Heading(plain(name), unit)
    return Heading(plain(column), "")


def named(name: str, columns: Iterable[Hashable]) -> list[Hashable]:
    """The columns with this name as written, or else in any case and with any unit."""
    exact = [x for x in columns if str(x) == name and name]
    return exact or [x for x in columns if plain(name) and plain(name) in (plain(x), heading(str(x)).name)]


def role_of(column: object) -> str | None:
    name = heading(str(column).strip()).name
    return next((role for role in ROLES if rank(role, name) is not None), None)


def rank(role: str, name: str) -> int | None:
    """How likely a plain name is for a role: 0 is the best."""
    if role in ("latitude", "longitude", "height"):
        name = re.sub(r"^(station|stn|site|obs|geo)|(asl|amsl|msl|wgs84|north|east|(?<=tude)[nesw])$", "", name)
    names = ROLES[role].split()
    return names.index(name) if name in names else None


def quantity_of(name: object, standard_name: object = None) -> str | None:
    """By the standard name if there is one, and else by the plain name."""
    key = plain(name) if standard_name in (None, "", "unknown") else plain(standard_name)
    return next((quantity for quantity, names in QUANTITIES.items() if key in names.split()), None)


@functools.cache
def _known() -> set[str]:
    return {name for names in (*ROLES.values(), *QUANTITIES.values()) for name in names.split()}
