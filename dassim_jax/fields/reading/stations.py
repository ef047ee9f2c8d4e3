"""Positions and heights for rows that only name their station, from a list of the stations."""

import contextlib
import re
import warnings
from collections.abc import Callable, Hashable
from pathlib import PurePath

import numpy as np
import pandas as pd

from dassim_jax.errors import InputError, warn
from dassim_jax.fields.reading.headings import (
    names_end,
    names_observations,
    names_position,
    names_start,
    names_station,
)
from dassim_jax.fields.reading.station_ids import Match, id_columns, matching_ids
from dassim_jax.fields.recognition.cells import as_text, is_blank, is_number
from dassim_jax.fields.recognition.columns import Columns
from dassim_jax.fields.recognition.dates import parse_times
from dassim_jax.fields.recognition.hints import Hints
from dassim_jax.fields.recognition.positions import points_of
from dassim_jax.fields.recognition.spelling import listed, plain
from dassim_jax.fields.recognition.time_columns import times_of
from dassim_jax.fields.recognition.vocabulary import role_of

_SAME_PLACE = 0.01
"""In degrees, about 1 km: lists that round to two decimals differ by as much for a station that never moved."""

_OTHER_HEADINGS = {
    "latitude": r"geo(gr)?breite(grad)?",
    "longitude": r"geo(gr)?l(ae|ä)nge(grad)?",
    "elevation": r"stationsh(oe|ö)he(m)?",
}
"""Those of the DWD's lists."""

# Only the day of a row matters here, so a zone that is not known need not stop the reading.
_HINTS = Hints({}, {}, (), None, None, "UTC")
_UNPLACED = -1


def is_station_list(table: pd.DataFrame) -> bool:
    """Whether a table has ids and positions, and no other numbers but heights and the entries' dates."""
    table = _with_usual_headings(table)
    if not names_position(table.columns) or not id_columns(table) or names_observations(table.columns):
        return False
    for column, cells in table.items():
        is_expected = names_station(column) or names_start(column) or names_end(column)
        is_expected |= role_of(column) in ("latitude", "longitude", "height")
        if not is_expected and any(map(is_number, as_text(cells.iloc[:100]))):
            return False
    return True


def with_positions(table: pd.DataFrame, stations: pd.DataFrame, name: object, list_name: object) -> pd.DataFrame:
    """The table with each row's `latitude`, `longitude` and `elevation` from the list.

    A row's own position and height hold. Of several entries for a station that moved, the one whose dates hold the
    row's time counts. A row that the list does not place keeps an empty position, and a warning names its station.

    Args:
        table: The observations.
        stations: The list, as it was read.
        name: The observations' file, for messages.
        list_name: The list's file, for messages.
    """
    entries = _entries(stations, list_name)
    lacking = _lack_positions(table)
    try:
        match = matching_ids(table, stations, name, list_name) or _only_station(table, stations, name, list_name)
    except InputError:
        if lacking.all():
            raise
        return table
    chosen = _chosen_entries(table, entries, match)
    places = entries.reindex(chosen).set_axis(table.index)

    is_listed = pd.Series(match.rows).isin(match.entries[entries["latitude"].notna()]).to_numpy()
    is_left = lacking & (chosen == _UNPLACED) & (match.rows != "")
    if (unlisted := is_left & ~is_listed).any():
        warn(
            f"{unlisted.sum():,} rows of {name} are not used, since {list_name} has no position for the stations "
            f"{listed(pd.unique(match.rows[unlisted]), 5)}. Add them to the list."
        )
    if (undecided := is_left & is_listed).any():
        warn(
            f"{undecided.sum():,} rows of {name} are not used, since {list_name} has several positions for the "
            f"stations {listed(pd.unique(match.rows[undecided]), 5)}, and no dates that tell which holds. Keep one "
            "entry for each, or give their dates in the columns 'start' and 'end'."
        )
    return _placed(table, places, lacking)


def _with_usual_headings(stations: pd.DataFrame) -> pd.DataFrame:
    usual = {
        column: usual_name
        for column in stations.columns
        for usual_name, pattern in _OTHER_HEADINGS.items()
        if re.fullmatch(pattern, plain(column))
    }
    return stations.rename(columns=usual)


def _entries(stations: pd.DataFrame, list_name: object) -> pd.DataFrame:
    """Each entry's latitude, longitude and elevation as numbers, and its first and last day where it has them."""
    stations = _with_usual_headings(stations)
    stations.attrs["source"] = str(list_name)
    try:
        columns = Columns(stations, _HINTS)
        points, _ = points_of(columns)
        heights = columns.heights(())
    except InputError as error:
        raise InputError(
            f"The positions in the station list cannot be told. {list_name} has the columns "
            f"{listed(stations.columns)}. Call one 'latitude' and one 'longitude', in degrees north and east, and at "
            "most one 'elevation', in metres."
        ) from error
    # ISD's history puts the stations that it cannot place at 0, 0.
    if "usaf" in map(plain, stations.columns):
        points[(points == 0).all(axis=1)] = np.nan
    points[~np.isfinite(points).all(axis=1)] = np.nan
    return pd.DataFrame(
        {
            "latitude": points[:, 0],
            "longitude": points[:, 1],
            "elevation": heights,
            "start": _days(stations, names_start),
            "end": _days(stations, names_end),
        }
    )


def _days(stations: pd.DataFrame, is_named: Callable[[Hashable], bool]) -> np.ndarray:
    """The days in the first column that is so named, or NaT."""
    for column, cells in stations.items():
        if is_named(column):
            readings = parse_times(as_text(cells).str.removesuffix(".0"), None, "UTC").readings
            if len(readings) == 1:
                return readings[0].astype("M8[D]")
    return np.full(len(stations), np.datetime64("NaT", "D"))


def _only_station(table: pd.DataFrame, stations: pd.DataFrame, name: object, list_name: object) -> Match:
    """For rows that name no station: the list's only one, or the one whose id starts the file's name, as at NDBC."""
    if len(stations) == 1:
        return Match(None, np.full(len(table), "only", object), np.array(["only"], object))
    file_name = PurePath(str(name).partition(" in ")[0]).name.upper()
    for ids in id_columns(stations).values():
        found = {x for x in ids.unique() if re.match(rf"{re.escape(x.upper())}([-_. ]|[A-Z]\d{{4}}\.|$)", file_name)}
        if len(found - {""}) == 1:
            station = max(found)
            warn(f"The rows of {name} name no station, and count as those of {station!r}, by the file's name.")
            return Match(None, np.full(len(table), station, object), ids.to_numpy(object))
    raise InputError(
        f"In {name} no column names the station, so {list_name} cannot place its rows. Its columns are "
        f"{listed(table.columns)}. Give it a column 'station' with the list's ids, and one row for each report."
    )


def _chosen_entries(table: pd.DataFrame, entries: pd.DataFrame, match: Match) -> np.ndarray:
    """For each row the number of the entry that places it, if one does."""
    usable = entries.assign(station=match.entries).dropna(subset="latitude")
    usable = usable.loc[usable["station"].isin(list(set(match.rows))) & (usable["station"] != "")]
    is_repeated = usable.duplicated("station", keep=False)
    once = usable.loc[~is_repeated]
    single = pd.Series(once.index, once["station"])
    chosen = np.array(single.reindex(match.rows).fillna(_UNPLACED), int)
    if is_repeated.any():
        days = _days_of_rows(table)
        rows_by_station = pd.Series(match.rows).groupby(match.rows).indices
        for station, own in usable.loc[is_repeated].groupby("station"):
            rows = rows_by_station[station]
            distinct, inverse = np.unique(days[rows], return_inverse=True)
            chosen[rows] = _entries_on(distinct, own)[inverse]
    return chosen


def _entries_on(days: np.ndarray, own: pd.DataFrame) -> np.ndarray:
    """For each day, which of one station's entries holds. Several may, if they agree on the place."""
    own = own.sort_values("start", kind="stable", na_position="first")
    starts = own["start"].to_numpy("M8[D]")
    ends = own["end"].to_numpy("M8[D]")
    # A comparison with NaT is false, so an entry with no dates holds on any day, and any entry for a row with none.
    has_ended = days[:, None] > ends
    has_begun = ~(days[:, None] < starts)
    # An entry with no end lasts until the next starts.
    is_replaced = np.isnat(ends) & _has_later(days, starts)
    # A list ends on the day on which it was made, and the newest entries hold after that too.
    holds = has_begun & ~is_replaced & ~(has_ended & (ends != ends.max()))
    holds[~holds.any(axis=1)] = True
    agree = np.ones(len(days), bool)
    for axis in ("latitude", "longitude"):
        angles = np.where(holds, own[axis].to_numpy(), np.nan)
        agree &= np.nanmax(angles, axis=1) - np.nanmin(angles, axis=1) <= _SAME_PLACE
    newest = len(own) - 1 - np.argmax(holds[:, ::-1], axis=1)
    return np.where(agree, own.index.to_numpy()[newest], _UNPLACED)


def _has_later(days: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """For each day and entry, whether an entry that starts later has started by that day."""
    has_started = days[:, None] >= starts
    starts_later = starts[:, None] > starts
    return has_started @ starts_later


def _days_of_rows(table: pd.DataFrame) -> np.ndarray:
    """Each row's day, or NaT where that cannot be told. The analysis reads the times again, and reports on them."""
    placed = table if names_position(table.columns) else table.assign(latitude=0.0, longitude=0.0)
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        found = times_of(Columns(placed, _HINTS), is_alone=True)
        if found is not None and len(found[0].readings) == 1:
            return found[0].readings[0].astype("M8[D]")
    return np.full(len(table), np.datetime64("NaT", "D"))


def _position_columns(table: pd.DataFrame) -> dict[str, Hashable]:
    """The table's own columns for the latitude and the longitude, by name or by standard name."""
    marks = table.attrs.get("standard_names", {})
    roles = {marks.get(column) or role_of(column): column for column in table.columns}
    return {axis: roles[axis] for axis in ("latitude", "longitude") if axis in roles}


def _lack_positions(table: pd.DataFrame) -> np.ndarray:
    """Which rows have no position of their own."""
    own = _position_columns(table)
    if len(own) < 2:
        return np.ones(len(table), bool)
    if any(re.fullmatch(r"lat(itude)?min(ute)?s?", plain(column)) for column in table.columns):
        return np.zeros(len(table), bool)  # Decimal degrees have no place beside a column of minutes.
    return np.any([is_blank(table.loc[:, column]) for column in own.values()], axis=0)


def _placed(table: pd.DataFrame, places: pd.DataFrame, lacking: np.ndarray) -> pd.DataFrame:
    """The table with the listed positions in the rows that lack one, and with heights if it has none."""
    table = table.copy()
    own = _position_columns(table)
    is_filled = lacking & places["latitude"].notna().to_numpy()
    for axis, sides in [("latitude", "NS"), ("longitude", "EW")]:
        angles = places[axis]
        if axis not in own:
            table[axis] = angles
        elif table[own[axis]].dtype.kind == "f":
            table[own[axis]] = table[own[axis]].mask(is_filled, angles)
        else:  # A letter holds against a heading such as "lon_W".
            lettered = angles.abs().map("{:.6f}".format) + np.where(angles < 0, sides[1], sides[0])
            table[own[axis]] = table[own[axis]].astype(object).mask(is_filled, lettered)
    # A column "height" may be a sounding's or a sensor's.
    has_heights = any(role_of(column) == "height" and plain(column) != "height" for column in table.columns)
    if not has_heights and np.isfinite(places["elevation"].to_numpy()).any():
        table["elevation"] = places["elevation"]
        table.attrs.setdefault("units", {})["elevation"] = "m"
    return table
