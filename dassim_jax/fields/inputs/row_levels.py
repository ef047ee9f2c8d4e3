"""For a field on one surface: the rows that lie above or below it, and the tables that would mix levels."""

import contextlib
import dataclasses
import re
from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

from dassim_jax._constants import STANDARD_PRESSURE
from dassim_jax.errors import InputError, warn
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.inputs.reports import Reports
from dassim_jax.fields.inputs.soundings import aloft, is_at_surface
from dassim_jax.fields.inputs.vertical_kinds import sounding_verticals
from dassim_jax.fields.recognition.cells import looks_like_code
from dassim_jax.fields.recognition.columns import Columns
from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.vertical import depth_range

ALOFT = "it was measured aloft, and the background is at the surface"

_HIGHEST_STATION = 6000.0
_LEAST_STATION_PRESSURE = 450e2
"""In meters and Pa. No network has stations above these; only a few expeditions have left some."""

_STANDARD_LEVELS = 100.0 * np.array([1000, 925, 850, 700, 500, 400, 300, 250, 200, 150, 100, 70, 50, 30, 20, 10])
"""WMO's levels for soundings, in Pa."""

_LOW_ALTITUDE = 500.0
_LOW_LEVEL = 950e2
"""In meters and Pa, the same level of the standard atmosphere. Below it, little is lost if a row is from aloft."""

_NEAR_SURFACE = 10.0
"""In meters, the height at which a station measures the wind."""

_WEATHER = 1.15
"""The weather changes a station's pressure by less than this factor, which is that from 915 to 1,050 hPa."""

_MIXED_LAYER = 10.0
"""In meters. The sea is seldom mixed less deep than this, so samples within it may count as one level."""


def off_level(reports: Reports, field: Field, times: np.ndarray) -> np.ndarray:
    """For each row, why it does not lie on the field's surface, or "". `times` are the rows' own, or NaT."""
    reasons = np.full(len(reports.points), "", object)
    if (layer := depth_range(field.source)) is not None:
        depths = reports.depths(needs_meters=True)
        is_off = (depths < layer[0]) | (depths > layer[1])
        reasons[is_off] = f"its depth is not within {max(layer[0], 0):.4g} to {layer[1]:.4g} m, as the background's is"
    elif not field.has_levels and not _is_of_sea(field):
        if is_at_surface(field.source):
            reasons[_are_aloft(reports, times)] = ALOFT
        reasons[aloft(reports, field)] = "it is a level of a sounding, and the background is at the surface"
    return reasons


def require_one_level(reports: Reports, field: Field, times: np.ndarray, values: np.ndarray, used: np.ndarray) -> None:
    """Stop if the used rows are profiles, and warn if they seem to lie on other levels than the field."""
    if field.has_levels:
        return
    _warn_if_hidden(reports, field, values, used)
    if (layer := depth_range(field.source)) is not None:
        if layer[1] - layer[0] >= _MIXED_LAYER:  # A layer of soil is thinner.
            _require_depths(reports, field, used)
        return
    if _is_of_sea(field):
        _require_depths(reports, field, used)
    depths = reports.depths(needs_meters=False)
    levels = {kind.name: kind.of_rows(reports) for kind in sounding_verticals()}
    levels["depth"] = np.where(np.isfinite(depths), depths, np.nan)
    for role, own in levels.items():
        if own is not None and _share_in_profiles(reports, own, values, used) > 0.5:
            raise InputError(
                f"The rows of {field.name} are soundings on several levels, but the background does not say which "
                f"level it is. Keep that level's rows alone, or give the background a coordinate with its {role}. If "
                f"the column is no level, give --column {role}=none."
            )
    depths = depths[used & np.isfinite(depths)]
    if len(depths) and np.ptp(depths) > max(_MIXED_LAYER, depths.max() / 5):
        warn(
            f"The rows of {field.name} lie at depths of {depths.min():.4g} to {depths.max():.4g}, and all are used, "
            "since the background states no depth. Keep one depth's rows alone, or give --column depth=none if the "
            "column is not the depth of the sample."
        )
    if not _is_of_sea(field):
        _warn_if_aloft(reports, field, times, used)


def _is_of_sea(field: Field) -> bool:
    """Whether a field describes the water, so that a column of pressures may be the sea's."""
    standard_name = str(field.source.attrs.get("standard_name", ""))
    description = f"{standard_name} {field.source.attrs.get('long_name', '')}"
    is_described = re.search(r"(?i)sea.(water|surface)|salinity", description) is not None
    return is_described or plain(field.name) in ("sst", "sss", "tos", "sos", "analysedsst")


def _are_aloft(reports: Reports, times: np.ndarray) -> np.ndarray:
    """Which rows are surely not from a station on the ground."""
    return _aloft_by_altitude(reports, times) | _aloft_by_pressure(reports, times)


def _aloft_by_altitude(reports: Reports, times: np.ndarray) -> np.ndarray:
    """The rows above all stations, and those above the lowest of a mast's or a balloon's."""
    altitudes = reports.altitudes
    if not np.any(altitudes > 0):
        return np.zeros(len(altitudes), bool)
    ascents = pd.Series(altitudes).groupby([*reports.points.T, reports.file, times.astype("i8")])
    is_ascent = ascents.transform("nunique").to_numpy() >= 3  # Two stations may share a rounded position.
    is_above_lowest = altitudes > ascents.transform("min").to_numpy() + _NEAR_SURFACE
    is_too_high = altitudes > _HIGHEST_STATION
    for number, table in enumerate(reports.tables):
        # An elevation is the ground's. One that seems too high is in feet or a code, and gives only a warning.
        own = reports.file == number
        if np.any(own & is_too_high) and _is_of_ground(table, reports.analyzed(number)):
            is_too_high &= ~own
    return is_too_high | (is_ascent & is_above_lowest)


def _is_of_ground(table: Columns, analyzed: Collection[Hashable]) -> bool:
    """Whether a table's heights are called elevations, and state no unit."""
    column = table.role("height", but=analyzed)
    return column is not None and "elev" in plain(column) and not table.unit(column)


def _aloft_by_pressure(reports: Reports, times: np.ndarray) -> np.ndarray:
    """The rows above all stations, those above the lowest of a sounding's, and those on standard levels."""
    pressures = _air_pressures(reports)
    if not np.isfinite(pressures).any():
        return np.zeros(len(pressures), bool)
    soundings = pd.Series(pressures).groupby([reports.stations, times.astype("i8")])
    highest = soundings.transform("max").to_numpy()
    is_sounding = highest > _WEATHER * soundings.transform("min").to_numpy()
    is_standard = np.isin(pressures, _STANDARD_LEVELS)
    is_aloft = (pressures < _LEAST_STATION_PRESSURE) | (is_sounding & (is_standard | (pressures < highest)))
    for number in range(len(reports.tables)):
        # A station on a mountain may have such a pressure by chance, but not most of them.
        own = reports.file == number
        high = own & (pressures < _LOW_LEVEL)
        is_one_hill = pressures[high].tolist() == [925e2] and np.any(own & (pressures > _LOW_LEVEL) & ~is_standard)
        if np.sum(high & is_standard) > high.sum() / 2 and not is_one_hill:
            is_aloft |= high & is_standard
    return is_aloft


def _air_pressures(reports: Reports) -> np.ndarray:
    """The rows' pressures in Pa, or NaN. A column p or level with no unit may be rain, or a pressure in inches."""
    if reports.pressures is None:
        return np.full(len(reports.points), np.nan)
    is_code = looks_like_code(reports.pressures / 100)[1] & (reports.pressures < _LOW_LEVEL)
    is_possible = (reports.pressures > 0) & (reports.pressures < _WEATHER * STANDARD_PRESSURE) & ~is_code
    pressures = np.where(is_possible, reports.pressures, np.nan)
    for number, table in enumerate(reports.tables):
        own = reports.file == number
        column = table.role("pressure", but=reports.analyzed(number))
        if column is None or table.unit(column):
            continue
        # In kPa, a station's pressure reads as under 110 hPa. Rain has zeros, and is seldom as large as a pressure.
        is_like_rain = np.any(reports.pressures[own] == 0) and not np.any(pressures[own] > _LEAST_STATION_PRESSURE)
        if is_like_rain or not np.any(pressures[own] > 110e2):
            pressures[own] = np.nan
    return pressures


def _warn_if_aloft(reports: Reports, field: Field, times: np.ndarray, used: np.ndarray) -> None:
    """Of used rows that may be aloft, where that or the field's own level is not sure."""
    pressures = _air_pressures(reports)
    altitudes = reports.altitudes
    if is_at_surface(field.source):
        # The standard atmosphere's pressure at each station, which is taken to be at 1,000 m if it states no height.
        heights = np.clip(np.nan_to_num(altitudes, nan=1000.0), 0, _HIGHEST_STATION)
        doubtful = pressures * _WEATHER < STANDARD_PRESSURE * (1 - 2.25577e-5 * heights) ** 5.25588
        for number in range(len(reports.tables)):
            # An aircraft on its way up looks like a station on a mountain, but for the other rows of its table.
            own = reports.file == number
            if np.sum(own & (altitudes > _HIGHEST_STATION)) > own.sum() / 10:
                doubtful |= own & (altitudes > _LOW_ALTITUDE)
            if np.sum(own & (pressures < _LEAST_STATION_PRESSURE)) > own.sum() / 10:
                doubtful |= own & (pressures < _LOW_LEVEL)
        doubtful &= used
        cause = "may be from aloft, by their pressure or altitude"
    else:
        doubtful = used & _are_aloft(reports, times)
        levels = np.where(np.isfinite(pressures), pressures, altitudes)[used]
        if doubtful.sum() == used.sum() > 0 and levels.max() <= _WEATHER * levels.min():
            return  # They are all on one level, which is then the field's.
        cause = "are from aloft, and the background does not say which level it is"
    if doubtful.any():
        warn(
            f"{doubtful.sum():,} of the {used.sum():,} rows that are used for {field.name} {cause}. Keep the rows of "
            "its level alone, or give --column pressure=none or --column height=none if that column is no level."
        )


def _require_depths(reports: Reports, field: Field, used: np.ndarray) -> None:
    """Against a field in the sea, a column of pressures that is not the air's has to be settled."""
    if reports.pressures is None:
        return
    # The air's pressure at sea level has never been outside 870 to 1,085 hPa.
    is_of_sea = (reports.pressures < 870e2) | (reports.pressures > 1085e2)
    is_unplaced = used & np.isnan(reports.depths(needs_meters=True))
    for number, table in enumerate(reports.tables):
        own = is_unplaced & (reports.file == number) & (reports.pressures > 0)
        if np.sum(own & is_of_sea) > own.sum() / 4:
            column = table.role("pressure", but=reports.analyzed(number))
            raise InputError(
                f"{field.name} is in the sea, and {table.name} has no depths but a column {column!r}. If that is "
                f"the sea's pressure, give --column 'depth={column}'"
                + ("." if table.unit(column) else f" --units '{column}=dbar'.")
                + " If it is no level, give --column pressure=none."
            )


def _warn_if_hidden(reports: Reports, field: Field, values: np.ndarray, used: np.ndarray) -> None:
    """Of profiles whose column of levels the user has switched off."""
    for role in ("depth", "pressure"):
        if reports.hints.columns.get(role) != "none":
            continue
        roles = {other: name for other, name in reports.hints.columns.items() if other != role}
        with contextlib.suppress(InputError):  # The column may have been switched off since it cannot be read.
            shown = Reports(
                [table.given for table in reports.tables], dataclasses.replace(reports.hints, columns=roles)
            )
            shown.sources = reports.sources
            levels = shown.depths(needs_meters=False) if role == "depth" else shown.pressures
            if levels is not None and _share_in_profiles(reports, levels, values, used) > 0.5:
                warn(f"With --column {role}=none, the rows of {field.name} on all levels of each profile are mixed.")


def _share_in_profiles(reports: Reports, levels: np.ndarray, values: np.ndarray, used: np.ndarray) -> float:
    """The share of the used rows whose station has several levels and values. A station's own level hardly changes."""
    if not used.any():
        return 0.0
    stations = pd.DataFrame({"level": levels, "value": values})[used].groupby(reports.stations[used])
    low = stations.transform("min")
    high = stations.transform("max")
    return float(np.mean((high["level"] > 1.1 * low["level"]) & (high["value"] > low["value"])))
