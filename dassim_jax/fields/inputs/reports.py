"""The rows of all the tables as one set of reports: their places, their times, and each field's values."""

import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dassim_jax.errors import InputError
from dassim_jax.fields import limits
from dassim_jax.fields.network import station_numbers
from dassim_jax.fields.recognition.cells import looks_like_code
from dassim_jax.fields.recognition.columns import Columns, Hints, Series
from dassim_jax.fields.recognition.positions import points_of
from dassim_jax.fields.recognition.spelling import listed
from dassim_jax.fields.recognition.time_columns import times_of
from dassim_jax.fields.recognition.units import canonical, conversion
from dassim_jax.fields.recognition.vocabulary import named, quantity_of

Source = tuple[Hashable, ...]
"""The label that holds a field's values in one table, or a wind's speed and direction, or nothing."""


class Measured(NamedTuple):
    """One field's values in its own units."""

    values: np.ndarray
    blank: np.ndarray
    own: np.ndarray
    """False for the rows of a long table that hold another variable."""
    suspect: np.ndarray
    """Which cells may be a code for a missing value."""
    errors: np.ndarray
    """From an error column. NaN where there is none, and −1 where it cannot be read."""


class Reports:
    def __init__(self, tables: Sequence[pd.DataFrame], hints: Hints):
        if not tables or not all(isinstance(table, pd.DataFrame) for table in tables):
            raise InputError(
                "Give the observations as a pandas DataFrame or a list of them, as from read_observations."
            )
        limits.require_rows(sum(map(len, tables)), "The table")
        for role, name in hints.columns.items():
            if name != "none" and not any(named(name, table.columns) for table in tables):
                raise InputError(
                    f"There is no single column {name!r} for the {role}. There are {listed(tables[0].columns)}."
                )
        self.hints, self.tables = hints, [Columns(table, hints) for table in tables]
        self.points, self.unplaced = map(np.concatenate, zip(*map(points_of, self.tables), strict=True))
        self.broken = np.concatenate([table.broken() for table in self.tables])
        self.commented = np.concatenate([table.commented() for table in self.tables])
        self.file = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
        self.sources: dict[str, list[Source]] = {}
        """For each field that is observed, one for each table."""

    def find(self, array: xr.DataArray, label: str | None = None, *, by_name: bool = False) -> list[Source]:
        """Where a field's values are: under a given label, its own name or, unless `by_name`, its quantity's."""
        name, quantity = str(array.name), quantity_of(array.name, array.attrs.get("standard_name"))
        sources = []
        for table in self.tables:
            found = table.labels_named(label or name)
            if not found and not by_name and (label is None or len(self.tables) > 1):
                found = table.labels_of(quantity)
                wind = table.labels_of("speed"), table.labels_of("direction")
                if not found and quantity in ("u", "v") and list(map(len, wind)) == [1, 1]:
                    sources.append((wind[0][0], wind[1][0]))
                    continue
            if len(found) > 1:
                raise InputError(
                    f"In {table.name} several columns may observe {name}: {listed(found)}. "
                    f"Give --variable {name}=COLUMN."
                )
            sources.append(tuple(found))
        return sources

    @property
    def labels(self) -> list[Hashable]:
        return list(dict.fromkeys(label for table in self.tables for label in table.labels))

    def measured(self, array: xr.DataArray) -> Measured:
        sources = self.sources.get(str(array.name), [()] * len(self.tables))
        series = self._series(str(array.name), str(array.attrs.get("units", "")))
        parts = [self._measured(self.tables[i], source, series.get(i), array) for i, source in enumerate(sources)]
        return Measured(*map(np.concatenate, zip(*parts, strict=True)))

    def unit_of(self, name: str) -> str:
        """The first that the tables state for a field."""
        return next((unit for x in self._series(name).values() for unit in pd.unique(x.units[x.own]) if unit), "")

    @functools.cached_property
    def pressures(self) -> np.ndarray | None:
        """None if no table has a column of them. Ask only once the `sources` are known."""
        parts = [table.pressures(self._analyzed(i)) for i, table in enumerate(self.tables)]
        filled = [
            np.full(len(table.table), np.nan) if x is None else x for table, x in zip(self.tables, parts, strict=True)
        ]
        return None if all(x is None for x in parts) else np.concatenate(filled)

    def depths(self, unit: str) -> np.ndarray:
        """NaN in a table with no column of them, and infinite where a cell of one is not a number."""
        parts = [(table.depths(self._analyzed(i), unit), len(table.table)) for i, table in enumerate(self.tables)]
        return np.concatenate([np.full(n, np.nan) if x is None else np.where(np.isnan(x), np.inf, x) for x, n in parts])

    def heights(self) -> np.ndarray:
        return np.concatenate([table.heights(self._analyzed(i)) for i, table in enumerate(self.tables)])

    @functools.cached_property
    def stations(self) -> np.ndarray:
        return station_numbers(self.points, np.concatenate([table.stations() for table in self.tables]))

    def times(self, near: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's time or NaT, which are whole days, and which cannot be read. `near` are likely times."""
        parts = [_times(table, near, is_alone=len(self.tables) == 1) for table in self.tables]
        times, are_days, unreadable = map(np.concatenate, zip(*parts, strict=True))
        return times, are_days, unreadable

    def echo(self, taken: Sequence[str]) -> pd.DataFrame:
        """The tables' own columns, renamed where the feedback needs their names, or where two share one."""
        frames = []
        for table in self.tables:
            names: list[Hashable] = []
            for name in table.table.columns:
                while name in taken or name in names:
                    name = f"input_{name}"
                names.append(name)
            frames.append(
                table.table.set_axis(names, axis=1).assign(**{"file": table.name} if len(self.tables) > 1 else {})
            )
            frames[-1].attrs = {}
        return pd.concat(frames, ignore_index=True)

    def _analyzed(self, table: int) -> list[Hashable]:
        return [label for sources in self.sources.values() for label in sources[table]]

    def _series(self, name: str, target: str = "") -> dict[int, Series]:
        """By table. The user's unit overrides one that all rows share. Where they differ, it only fills the gaps."""
        labels = {i: source[0] for i, source in enumerate(self.sources.get(name, [])) if source}
        series = {i: self.tables[i].series(label, target) for i, label in labels.items()}
        keys = {i: str(label) if str(label) in self.hints.units else name for i, label in labels.items()}
        for key in set(keys.values()) & set(self.hints.units):
            given, own = self.hints.units[key], {i: x for i, x in series.items() if keys[i] == key}
            stated = {unit for x in own.values() for unit in pd.unique(x.units[x.own & ~x.blank])}
            differ = len(set(map(canonical, stated))) > 1
            kept = [unit for unit in list(stated)[:100] if differ and canonical(unit) and conversion(unit, given)]
            for i, x in own.items():
                series[i] = x._replace(units=np.where(pd.Series(x.units).isin(kept), x.units, given))
        return series

    def _measured(self, table: Columns, source: Source, series: Series | None, array: xr.DataArray) -> Measured:
        name, count = str(array.name), len(table.table)
        errors, nowhere = np.full(count, np.nan), np.zeros(count, bool)
        if series is None:
            return Measured(errors, ~nowhere, nowhere | (not table.is_long), nowhere, errors)
        values, suspect = _converted(series, source[0], array), looks_like_code(series.values)[1]
        if len(source) == 2:
            direction = self._direction(table, series, source[1])
            angle = np.radians(np.where((direction >= 0) & (direction <= 360), direction, np.nan))
            part = np.sin(angle) if quantity_of(name, array.attrs.get("standard_name")) == "u" else np.cos(angle)
            values = np.where(values == 0, 0, -values * part)
            series = series._replace(blank=series.blank | (np.isnan(angle) & (values != 0)))
        if (column := table.error_column(source[0], is_only=len(self.sources) == 1 or len(source) == 2)) is not None:
            sizes, blank, unit = table.errors(column)
            own = series._replace(values=sizes, units=np.full(count, unit, object) if unit else series.units)
            sizes = _converted(own, column, array) - _converted(own._replace(values=0 * sizes), column, array)
            errors = np.where(blank, np.nan, np.where((sizes > 0) & (sizes < np.inf), sizes, -1))
        return Measured(values, series.blank, series.own, suspect, errors)

    def _direction(self, table: Columns, speed: Series, label: Hashable) -> np.ndarray:
        """In a long table it is in another row, with the same place and time."""
        direction = table.directions(label)
        if not table.is_long:
            return direction.values
        shared = [table.lat, table.lon, *(table.role(role) for role in ("time", "date", "pressure"))]
        report = pd.MultiIndex.from_arrays([table[x].astype(str) for x in shared if x is not None]).factorize()[0]
        by_report = np.full(len(report), np.nan)
        by_report[report[direction.own]] = direction.values[direction.own]
        return by_report[report]


def _times(table: Columns, near: np.ndarray | None, *, is_alone: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where the day cannot be told from the month, the reading that is within a day of a likely time holds."""
    found, count = times_of(table, is_alone=is_alone), len(table.table)
    if found is None:
        return np.full(count, np.datetime64("NaT", "s")), np.zeros(count, bool), np.zeros(count, bool)
    (readings, are_days), blank = found
    if near is not None and len(readings) > 1:
        days = near.astype("M8[D]")[:, None] + np.arange(-1, 2).astype("m8[D]")
        readings = [x for x in readings if np.isin(np.unique(x.astype("M8[D]")), days).any()] or readings
    if len(readings) > 1 and (near is not None or len(np.unique(readings[0].astype("M8[D]"))) > 1):
        one, other = (np.nanmin(x).astype("M8[D]") for x in readings)
        raise InputError(
            f"The dates in {table.name} may start on {one} or on {other}. Give --day-first or --month-first."
        )
    return readings[0], np.full(count, are_days), np.isnat(readings[0]) & ~blank


def _converted(series: Series, label: Hashable, array: xr.DataArray) -> np.ndarray:
    """A unit that does not fit is an error if it is the usual one, and else costs only its rows."""
    values, target = np.full(len(series.values), np.nan), array.attrs.get("units", "")
    codes, units = pd.factorize(np.where(series.own, series.units, ""))
    for code, unit in enumerate(units[:100]):
        rows = series.own & (codes == code)
        if convert := conversion(unit, target):
            values[rows] = convert(series.values[rows])
        elif rows.sum() > series.own.sum() / 2:
            raise InputError(
                f"{label!r} is in {unit!r}, which cannot be converted to the {target!r} of {array.name}. If one of "
                f"them is misspelled, give --units {array.name}=UNIT or --background-units {array.name}=UNIT."
            )
    return values
