"""The usual names of columns and of quantities."""

import functools
import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.unit_names import is_duration, is_unit
from dassim_jax.fields.recognition.zones import LOCAL, UNIVERSAL, ZONE_WORDS, names_zone

UNPARSED = "unparsed"
"""The column in which a reader keeps a row that it could not divide."""

STORED_UNITS = "stored_units"
"""The attribute with the unit in which a file holds a column's numbers, where a reader has put them in another."""

COMMENT_MARKS = ("#", "%", "//", "!")

ROLES = {
    "latitude": "latitude lat lats latdeg latitudedeg latdd declat breite latitud breitengrad",
    "longitude": "longitude lon long lng lons londeg longitudedeg londd declon länge laenge longitud längengrad",
    "time": "time datetime validtime timestamp obstime observationtime valid utc zeit uhrzeit zeitstempel hhmm",
    "date": "date validdate obsdate datum yyyymmdd yyyymmddhh yyyymmddhhmm aaaammjj aaaammjjhh",
    "pressure": "pressure airpressure pressurelevel press pres plev isobaricinhpa level lev p",
    "height": "elevation elev altitude alt height heightofstation hoehe höhe",
    "depth": "depth deph depthbelowsurface tiefe sampledepth depthbelowseasurface diepte profondeur",
    "station": "station stationid stid stn stnid wmo wmoid site siteid stationname stationcode stationnumber icao id"
    " stationsid stationidentification locationid platformnumber",
    "error": "error std sigma uncertainty stddev stdev err obserror observationerror obsstd observationstd errorstd",
    "variable": "variable parameter var param element quantity varname variablename",
    "value": "value obs observation observed obsvalue val datavalue",
    "units": "units unit uom unitsofmeasure unitofmeasure unitofmeasurement unitsofmeasurement measurementunit"
    " measurementunits measureunit resultmeasuremeasureunitcode resultmeasureunit measureunitcode resultunit"
    " resultunits valueunit valueunits reportingunits parameterunit parameterunits unitcode unitname einheit"
    " masseinheit maßeinheit eenheid unite unité unidad unidades unità enhet",
    "quality": "qc qcflag qualityflag quality qflag flag qualitycode qccode qaflag",
    "speed": "",
    "direction": "",
    "period": "period duration accumulationperiod accumperiod accperiod timeperiod averagingperiod sampleduration"
    " periodhours durationhours periodh durationh periodmin durationmin periodminutes durationminutes perioddays"
    " durationdays",
    "period_start": "periodstart starttime timestart startdatetime datetimestart datetimebegin begintime timebegin"
    " startdate datestart begindate start begin validfrom timefrom datefrom from messdatumbeginn",
    "period_end": "periodend endtime timeend enddatetime datetimeend enddate dateend end validto timeto dateto to"
    " until messdatumende",
}
"""For each thing that a column can be, its names from the likeliest. A wind's are among the quantities."""

_PARTS = {
    "year": "year yyyy yr yy jahr",
    "month": "month mon mo mm monat",
    "day": "day dy dd tag",
    "hour": "hour hr hh stunde",
    "minute": "minute minutes min mn mi mm",
}
ZONE_COLUMNS = ("timezone", "tz", "tzcd", "tzname", "utcoffset", "gmtoffset", "zeitzone")

_AFFIXES = {
    "latitude": "(deg|degrees)?(north|south|n|s)$|^(north|south)",
    "longitude": "(deg|degrees)?(east|west|e|w)$|^(east|west)",
}
_OBSERVED = "(of)?(observation|observed|obs|report|measurement|measured|mess|sampling|sample|valid)"

ERROR_ENDINGS = ("error", "err", "std", "sigma", "uncertainty", "stddev", "stdev", "sd", "standarderror")

QUANTITIES = {
    "t": "airtemperature t t2m 2t t2 tas ta air tair tmp temp temperature airtemp 2mtemperature temperature2m tmp2m"
    " airtemperature2m temp2m atmp tmpf tmpc",
    "td": "dewpointtemperature d2m 2d td td2m dewpoint dewpt dpt tdew dew dewp dwpf dwpc",
    "u": "eastwardwind xwind grideastwardwind u u10 10u ua uas uwnd ugrd uwind ucomponentofwind zonalwind",
    "v": "northwardwind ywind gridnorthwardwind v v10 10v va vas vwnd vgrd vwind vcomponentofwind meridionalwind",
    "z": "geopotentialheight geopotential z zg gh hgt z3 height",
    "q": "specifichumidity humiditymixingratio q hus huss shum spfh qv",
    "rh": "relativehumidity r rh r2 rh2m hur hurs rhum relh",
    "ps": "surfaceairpressure ps sp psfc surfacepressure stationpressure",
    "msl": "airpressureatmeansealevel airpressureatsealevel msl mslp slp psl pmsl prmsl sealevelpressure qff",
    "sst": "seasurfacetemperature sst tos wtmp",
    "speed": "windspeed ws wspd ff si10 sfcwind speed sknt sped smps",
    "direction": "windfromdirection winddirection winddir wd wdir dd direction drct windtodirection",
    "current_u": "eastwardseawatervelocity surfaceeastwardseawatervelocity uo ucur",
    "current_v": "northwardseawatervelocity surfacenorthwardseawatervelocity vcur",
}
"""Each one's CF standard names, and then its usual short ones."""

_UNITS_IN_NAMES = {
    "tmpf": "degF",
    "tmpc": "degC",
    "dwpf": "degF",
    "dwpc": "degC",
    "relh": "%",
    "sknt": "knot",
    "sped": "mph",
    "smps": "m/s",
    "p01i": "inch",
    "p01m": "mm",
    "vsby": "mile",
    "alti": "inHg",
}
"""The names that GEMPAK gave its parameters and the Iowa Environmental Mesonet keeps. Each fixes its unit."""

_BRACKETS = re.compile(r"(.*?\S)[\s_]*[(\[{]\s*(?:in\s+)?((?:[^()\[\]{}]|\([^()]*\))*?)\s*[)\]}]\s*")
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
    if column.lower() in _UNITS_IN_NAMES:
        return Heading(column.lower(), _UNITS_IN_NAMES[column.lower()])
    if match := _BRACKETS.fullmatch(column):
        if is_duration(match[2]):
            return heading(match[1])
        if not re.fullmatch(r"[1-9][\d.]* ?(m|cm|hPa)", match[2]):
            return Heading(plain(match[1]), match[2])
        rest = heading(match[1])
        return Heading(rest.name + plain(match[2]), rest.unit)
    for cut in _ENDING.finditer(column):
        name, unit = column[: cut.start()], column[cut.end() :]
        is_angle = unit == "rad" and quantity_of(name) == "direction"
        is_zoned = plain(name) in ("time", "date", "datetime", "timestamp") and names_zone(unit)
        if plain(name) and (is_unit(unit) or is_zoned or is_angle) and plain(column) not in _known():
            return Heading(plain(name), unit)
    return Heading(plain(column), "")


def named(name: str, columns: Iterable[Hashable]) -> list[Hashable]:
    """The columns with this name as written, or else in any case and with any unit."""
    exact = [x for x in columns if str(x) == name and name]
    return exact or [x for x in columns if plain(name) and plain(name) in (plain(x), heading(str(x)).name)]


def role_of(column: object) -> str | None:
    name = heading(str(column).strip()).name
    return next((role for role in ROLES if rank(role, name) is not None), None)


def rank(role: str, name: str, unit: str = "") -> int | None:
    """How likely a plain name is for a role: 0 is the best."""
    names, forms, penalty = ROLES[role].split(), [name], 0
    if role in ("latitude", "longitude", "height"):
        name = re.sub(r"^(station|stn|site|obs|geo)|(asl|amsl|msl|wgs84)$", "", name)
        forms = [name, re.sub(_AFFIXES.get(role, ""), "", name)]
    elif role in ("time", "date"):
        name, zone = zone_in(name)
        forms = [name, re.sub(f"^{_OBSERVED}|{_OBSERVED}$", "", name)]
        # Of several columns of times, the one in UTC is the likeliest, and the local one the least.
        zone = zone or unit.lower()
        penalty = 0 if zone in UNIVERSAL else 200 if zone in LOCAL else 100
    return next((penalty + len(names) * i + names.index(x) for i, x in enumerate(forms) if x in names), None)


def zone_in(name: str) -> tuple[str, str]:
    """A plain name such as "timecet" or "localdate" apart from its zone, or from ""."""
    for zone in ZONE_WORDS:
        for rest in (name.removesuffix(zone), name.removeprefix(zone)):
            if rest != name and re.fullmatch(f"({_OBSERVED}|time|date|stamp|datum|zeit|hour)+", rest):
                return rest, zone
    return name, ""


def time_parts(columns: Iterable[Hashable]) -> dict[str, Hashable]:
    """The columns of the year, month and day, if all three are there, and those of the hour and minute."""
    names = {column: zone_in(heading(str(column)).name)[0] for column in columns}
    order, found = list(names), {}
    for part, usual in _PARTS.items():
        own = [x for name in usual.split() for x in order if names[x] == name and x not in found.values()]
        if part == "minute":  # Away from the hour, min is a minimum and mm is rain.
            after = order[order.index(found["hour"]) + 1 :][:1] if "hour" in found else []
            own = [x for x in own if x in after or names[x].startswith("minute")]
        found |= {part: own[0]} if own else {}
    has_date = {"year", "month", "day"} <= set(found)
    return {part: column for part, column in found.items() if has_date or part in ("hour", "minute")}


def quantity_of(name: object, standard_name: object = None) -> str | None:
    """By the standard name if there is one, and else by the plain name."""
    key = plain(name) if standard_name in (None, "", "unknown") else plain(standard_name)
    return next((quantity for quantity, names in QUANTITIES.items() if key in names.split()), None)


@functools.cache
def _known() -> set[str]:
    return {name for names in (*ROLES.values(), *QUANTITIES.values()) for name in names.split()}
