"""The rows of all the tables as one set of reports: their places, their times, and each field's values."""

import functools
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from dassim_jax.errors import InputError, warn
from dassim_jax.fields import limits
from dassim_jax.fields.inputs import measuring
from dassim_jax.fields.inputs.converting import Target, with_given_unit
from dassim_jax.fields.inputs.measuring import Measured
from dassim_jax.fields.inputs.sources import Source, source_in
from dassim_jax.fields.network import station_numbers
from dassim_jax.fields.recognition import isd
from dassim_jax.fields.recognition.cells import looks_like_code
from dassim_jax.fields.recognition.columns import Columns, Series
from dassim_jax.fields.recognition.depths import depth_column, depths_in, upward_axis
from dassim_jax.fields.recognition.hints import Hints
from dassim_jax.fields.recognition.positions import points_of
from dassim_jax.fields.recognition.spelling import listed
from dassim_jax.fields.recognition.time_columns import times_of
from dassim_jax.fields.recognition.units import canonical, conversion, unscaled
from dassim_jax.fields.recognition.vocabulary import STORED_UNITS, named
from dassim_jax.fields.recognition.wind_columns import component_of

_NEAR_GROUND = 700e2
"""In Pa. Above this level, about 3 km, the air is over a quarter thinner than at the ground."""


class Reports:
    def __init__(self, tables: Sequence[pd.DataFrame], hints: Hints):
        if not tables or not all(isinstance(table, pd.DataFrame) for table in tables):
            raise InputError(
                "Give the observations as a pandas DataFrame or a list of them, as from read_observations."
            )
        limits.require_rows(sum(map(len, tables)), "The table")
        hints = hints.with_good_flags([str(column) for table in tables for column in table.columns])
        for role, name in hints.columns.items():
            if name != "none" and not any(_has_column(table, role, name) for table in tables):
                raise InputError(
                    f"There is no single column {name!r} for the {role}. There are {listed(tables[0].columns)}."
                )
        self.hints = hints
        self.tables = [Columns(table, hints) for table in tables]
        self.points, self.unplaced = map(np.concatenate, zip(*map(points_of, self.tables), strict=True))
        self.broken = np.concatenate([table.broken() for table in self.tables])
        self.commented = np.concatenate([table.commented() for table in self.tables])
        self.file = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
        self.sources: dict[str, list[Source]] = {}
        """For each field that is observed, one for each table."""

    def find(
        self, array: xr.DataArray, label: str | None = None, *, by_name: bool = False, loosely: bool = False
    ) -> list[Source]:
        """Where a field's values are in each table.

        Args:
            array: The field.
            label: The column that the user named for it. In a table that has none such, the field's quantity counts.
            by_name: Whether only a column of the field's own name counts.
            loosely: Whether a wind's speed and direction may have unusual names.
        """
        by_meaning = not by_name and (label is None or len(self.tables) > 1)
        return [source_in(table, array, label, by_meaning=by_meaning, loosely=loosely) for table in self.tables]

    @property
    def labels(self) -> list[Hashable]:
        return list(dict.fromkeys(label for table in self.tables for label in table.labels))

    def measured(self, array: xr.DataArray) -> Measured:
        """A field's values in all the tables, in its units."""
        name = str(array.name)
        sources = self.sources.get(name, [()] * len(self.tables))
        if not canonical(array.attrs.get("units")) and (unit := self.unit_of(name)):
            warn(
                f"The background's {name} states no unit, and is taken to be in {unit} like its observations. Give "
                f"--background-units {name}=UNIT to settle that."
            )
            array = array.assign_attrs(units=unit)
        target = Target.of(array, self._are_near_ground)
        series = self._series(target)
        parts = [
            self._measured(i, source, series[i], target, array) if source else measuring.unmeasured(self.tables[i])
            for i, source in enumerate(sources)
        ]
        return Measured(*map(np.concatenate, zip(*parts, strict=True)))

    def unit_of(self, name: str) -> str:
        """The first that the tables state for a field, without any factor such as 0.1."""
        series = self._series(Target(name, "", name, self._are_near_ground))
        stated = (unit for own in series.values() for unit in pd.unique(own.units[own.own]) if canonical(unit))
        return unscaled(next(stated, ""))

    @functools.cached_property
    def pressures(self) -> np.ndarray | None:
        """None if no table has a column of them. Ask only once the `sources` are known."""
        parts = [table.pressures(self.analyzed(i)) for i, table in enumerate(self.tables)]
        filled = [
            np.full(len(table.table), np.nan) if x is None else x for table, x in zip(self.tables, parts, strict=True)
        ]
        return None if all(x is None for x in parts) else np.concatenate(filled)

    def depths(self, *, needs_meters: bool) -> np.ndarray:
        """NaN in a table with no column of them, and infinite where a cell of one is not a number."""
        depths = np.full(len(self.points), np.nan)
        for number, table in enumerate(self.tables):
            if (column := depth_column(table, self.analyzed(number))) is not None:
                rows = self.file == number
                own = depths_in(table, column, self.points[rows, 0], needs_meters=needs_meters)
                depths[rows] = np.where(np.isnan(own), np.inf, own)
        return depths

    @functools.cached_property
    def altitudes(self) -> np.ndarray:
        """The rows' heights in meters or NaN, also where they are above any land. Ask once the `sources` are known."""
        altitudes = np.full(len(self.points), np.nan)
        for number, table in enumerate(self.tables):
            if table.hints.columns.get("height") == "none":
                continue
            try:
                column = upward_axis(table, self.analyzed(number)) or table.role("height", but=self.analyzed(number))
                if column is not None:
                    is_code = looks_like_code(table.numbers(column)[0])[1]
                    altitudes[self.file == number] = np.where(is_code, np.nan, table.converted(column, "m"))
            except InputError:
                continue  # An analysis that needs the heights says what is wrong with them.
        return altitudes

    def heights(self) -> np.ndarray:
        return np.concatenate([table.heights(self.analyzed(i)) for i, table in enumerate(self.tables)])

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
            for name in table.given.columns:
                while name in taken or name in names:
                    name = f"input_{name}"
                names.append(name)
            frames.append(
                table.given.set_axis(names, axis=1).assign(**{"file": table.name} if len(self.tables) > 1 else {})
            )
            frames[-1].attrs = {}
        return pd.concat(frames, ignore_index=True)

    def analyzed(self, table: int) -> list[Hashable]:
        """The labels that hold the fields' values in one table. They have no other role."""
        return [label for sources in self.sources.values() for label in sources[table]]

    def _are_near_ground(self) -> bool:
        pressures = [table.pressures(self.analyzed(i)) for i, table in enumerate(self.tables)]
        return not any(own is not None and np.any((own > 0) & (own < _NEAR_GROUND)) for own in pressures)

    def _units_key(self, name: str, table: int) -> str:
        """Under which name the user would give the unit of a field's values in one table."""
        source = self.sources[name][table]
        columns = self.tables[table]
        # Both components of a wind come from one speed, so a unit for either is that of both.
        sharing = [other for other, sources in self.sources.items() if len(source) == 2 and sources[table] == source]
        keys = [str(source[0]), name, *sharing]
        if columns.is_long:
            keys.append(str(columns.value))
        return next((key for key in keys if key in self.hints.units), name)

    def _series(self, target: Target) -> dict[int, Series]:
        """By table, with the unit that the user gave for the column or else for the field."""
        labels = {i: source[0] for i, source in enumerate(self.sources.get(target.name, [])) if source}
        series = {i: self.tables[i].series(label, target.unit) for i, label in labels.items()}
        keys = {i: self._units_key(target.name, i) for i in labels}
        for key in set(keys.values()) & set(self.hints.units):
            given = self.hints.units[key]
            own = [i for i in series if keys[i] == key]
            own = [i for i in own if not _is_rescaled(self.tables[i], labels[i], series[i], given)]
            series |= with_given_unit({i: series[i] for i in own}, given, target)
        return series

    def _measured(self, number: int, source: Source, series: Series, target: Target, array: xr.DataArray) -> Measured:
        table = self.tables[number]
        analyzed = self.analyzed(number)
        levels = [depth_column(table, analyzed), table.role("pressure", but=analyzed)]
        levels = [column for column in levels if column is not None]
        measured = measuring.measure(table, source[0], series, target, levels)
        is_wind = len(source) == 2
        if is_wind and (component := component_of(array, loosely=True)):
            measured = measuring.as_component(table, measured, source, component, levels)
        column = table.error_column(source[0], is_only=len(self.sources) == 1 or is_wind)
        if column is None:
            return measured
        return measured._replace(errors=measuring.errors_in(table, column, series, target))


def _has_column(table: pd.DataFrame, role: str, name: str) -> bool:
    """In a long table, a speed or a direction is named by cells. ISD's has its direction only once it is unpacked."""
    if named(name, table.columns) or named(name, isd.unpacked(table).columns):
        return True
    return role in ("speed", "direction") and bool(table.isin([name]).to_numpy().any())


def _is_rescaled(table: Columns, label: Hashable, series: Series, given: str) -> bool:
    """Whether the user's unit is the one that a reader has converted from, as ISD's tenths and Excel's fractions."""
    stored = table.attributes(table.value if table.is_long else label).get(STORED_UNITS)
    if stored is None or canonical(given) != canonical(stored):
        return False
    return all(conversion(unit, stored) and unit for unit in set(series.units[series.own & ~series.blank]))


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
