"""One table: which column is which, and its cells as numbers in known units."""

import functools
from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dassim_jax.errors import InputError
from dassim_jax.fields.recognition import cells, ghcn, isd, unit_columns
from dassim_jax.fields.recognition.hints import Hints
from dassim_jax.fields.recognition.repeats import with_numbered_repeats
from dassim_jax.fields.recognition.spelling import listed, plain
from dassim_jax.fields.recognition.units import canonical, conversion, in_units
from dassim_jax.fields.recognition.vertical import guessed_pascals
from dassim_jax.fields.recognition.vocabulary import (
    COMMENT_MARKS,
    ERROR_ENDINGS,
    UNPARSED,
    heading,
    named,
    quantity_of,
    rank,
    time_parts,
)

LOWEST, HIGHEST = -450, 8900
"""No land lies outside these, so a height that does is a code for a missing one."""


class Series(NamedTuple):
    """One quantity's cells as numbers."""

    values: np.ndarray
    blank: np.ndarray
    units: np.ndarray
    """Each row's, or "" where none is stated."""
    own: np.ndarray
    """In a long table, which rows are this quantity's."""


class Columns:
    """A quantity's label is its column's name or, in a long table, what the variable column calls it."""

    def __init__(self, table: pd.DataFrame, hints: Hints):
        self.given = table
        self.table = isd.unpacked(with_numbered_repeats(table))
        """The same with one value in each cell."""
        self.hints = hints
        self._parsed: dict[Hashable, np.ndarray] = {}
        """The columns whose text has been read as numbers, which is the slowest step for a large table."""
        self.name = table.attrs.get("source", "the table")
        self.lat, self.lon = (self._required(axis) for axis in ("latitude", "longitude"))
        self.variable, self.value = self.role("variable"), self.role("value")
        self.is_long = self.variable is not None and self.value is not None

    def role(self, role: str, *, but: Collection[Hashable] = ()) -> Hashable | None:
        """The column with a role: the one named if this table has it, or marked by CF, or with the likeliest name."""
        given = self.hints.columns.get(role, "")
        if given == "none":
            return None
        if found := self._named(given):
            return found[0]
        ranks = self._ranks(role, but)
        best = [column for column in self.table.columns if column in ranks and ranks[column] == min(ranks.values())]
        if len(best) > 1 or (len(ranks) > 1 and role in ("latitude", "longitude") and min(ranks.values()) >= 0):
            raise InputError(
                f"In {self.name} several columns may be the {role}: {listed(ranks)}. Give --column {role}=NAME."
            )
        return best[0] if best else None

    def _ranks(self, role: str, but: Collection[Hashable]) -> dict[Hashable, int]:
        marks = {"height": ("altitude", "surfacealtitude"), "pressure": ("airpressure",)}.get(role, (role,))
        ranks = {}
        for column in (column for column in self.table.columns if column not in but):
            if role == "pressure" and self.is_sea_pressure(column):
                continue
            is_marked = plain(self._attribute("standard_names", column)) in marks
            is_marked |= role == "station" and self._attribute("roles", column).endswith("_id")
            if (found := -1 if is_marked else rank(role, *heading(str(column)))) is not None:
                ranks[column] = found
        return ranks

    @functools.cached_property
    def labels(self) -> list[Hashable]:
        if self.is_long:
            return [label for label in self._row_labels.unique() if label]
        parts = time_parts(self.table.columns)
        others = (self.lat, self.lon, UNPARSED, *(parts.values() if "day" in parts else ()))
        return [column for column in self.table.columns if column not in others]

    def labels_named(self, name: str) -> list[Hashable]:
        return named(name, self.labels)

    def labels_of(self, quantity: str | None) -> list[Hashable]:
        def meaning(label: Hashable) -> str | None:
            return quantity_of(heading(str(label)).name, self._attribute("standard_names", label))

        return [label for label in self.labels if quantity and meaning(label) == quantity]

    def series(self, label: Hashable, target: str = "", *, takes_shared_units: bool = True) -> Series:
        """A quantity's cells, with the units that the table itself states for them.

        Args:
            label: The quantity.
            target: The unit that is wanted, if there is one.
            takes_shared_units: Whether a plain column of units may be this quantity's, in a wide table.
        """
        column = self.value if self.is_long else label
        own = np.asarray(self._row_labels == label) if self.is_long else np.ones(len(self.table), bool)
        values, blank = self.numbers(column)
        unit = heading(str(label)).unit or self._stated_unit(column)
        if self.is_long and not unit:
            unit = ghcn.long_form_unit(self.table, label, values[own])
        units = np.full(len(own), unit, object)
        units_column = self._units_column(label, target, is_shared=takes_shared_units and not unit)
        if units_column is not None:
            by_row = unit_columns.stated_units(self[units_column])
            units = np.where(by_row == "", units, by_row)
        if (unread := np.isnan(values) & ~blank & own).any():
            values[unread], in_cells = cells.with_units(self[column].loc[unread], self._decimal)
            units[unread] = np.where(in_cells == "", units[unread], in_cells)
        return Series(values, blank, units, own)

    def error_column(self, label: Hashable, *, is_only: bool) -> Hashable | None:
        """One named after the quantity. If no other quantity is analyzed, or the table is long, a plain one too."""
        if self.hints.columns.get("error") == "none":
            return None
        name = heading(str(label)).name
        names = {text for ending in ERROR_ENDINGS for text in (name + ending, ending + name)}
        own = [column for column in self.table.columns if heading(str(column)).name in names]
        shared = self.role("error", but=[label]) if is_only or self.is_long or "error" in self.hints.columns else None
        return shared if "error" in self.hints.columns or not own else own[0]

    def pressures(self, analyzed: Collection[Hashable]) -> np.ndarray | None:
        """The air's, in Pa. With no unit they are in hPa, unless most are too large."""
        column = self.role("pressure", but=analyzed)
        if column is None or self.is_sea_pressure(column):
            return None
        units = set(pd.unique(self._level_units(column))) - {""}
        if not units:
            values = self.numbers(column)[0]
            return values * guessed_pascals(values)
        if "pressure" not in self.hints.columns and not any(conversion(unit, "Pa") for unit in units):
            return None  # Such as a water level, or a precipitation called p.
        return self.converted(column, "Pa")

    def is_sea_pressure(self, column: Hashable) -> bool:
        """Whether a column holds the water's pressure, and so tells a depth."""
        if plain(self._attribute("standard_names", column)).startswith("seawaterpressure"):
            return True
        is_named = self.hints.columns.get("depth") == str(column)
        return canonical(self.unit(column)) == "dbar" or (is_named and self.is_air_pressure(column))

    def is_air_pressure(self, column: Hashable) -> bool:
        """Whether a column's name or standard name is that of the air's pressure."""
        is_named = heading(str(column)).name.startswith(("pres", "plev"))
        return is_named or self._attribute("standard_names", column) == "air_pressure"

    def heights(self, analyzed: Collection[Hashable]) -> np.ndarray:
        """In metres, or NaN."""
        if (column := self.role("height", but=analyzed)) is None:
            return np.full(len(self.table), np.nan)
        heights = self.converted(column, "m")
        return np.where((heights >= LOWEST) & (heights <= HIGHEST), heights, np.nan)

    def stations(self) -> np.ndarray:
        column = self.role("station")
        return (
            np.full(len(self.table), "", object)
            if column is None
            else np.where(cells.is_blank(self[column]), "", cells.as_text(self[column]))
        )

    def broken(self) -> np.ndarray:
        return ~cells.is_blank(self[UNPARSED]) if UNPARSED in self.table else np.zeros(len(self.table), bool)

    def commented(self) -> np.ndarray:
        lines = cells.as_text(self[UNPARSED]) if UNPARSED in self.table else None
        return np.zeros(len(self.table), bool) if lines is None else np.asarray(lines.str.startswith(COMMENT_MARKS))

    def unit(self, column: Hashable) -> str:
        return self.hints.units.get(str(column)) or self._stated_unit(column)

    def attributes(self, column: Hashable) -> Mapping[str, Any]:
        """Those that a NetCDF file gave a column."""
        standard_name = self._attribute("standard_names", column)
        own = self.table.attrs.get("attributes", {}).get(column, {})
        return {**own, "standard_name": standard_name} if standard_name else own

    def numbers(self, column: Hashable) -> tuple[np.ndarray, np.ndarray]:
        """A column's cells as numbers or NaN, and which of them are blank or a code for a missing value."""
        if column not in self._parsed:
            self._parsed[column] = cells.numbers(self[column], self._decimal)
        values = self._parsed[column]
        blank = cells.looks_like_code(values)[0] | np.isin(values, list(self.hints.missing))
        blank[np.isnan(values)] = cells.is_missing(self[column].loc[np.isnan(values)])
        return np.where(blank, np.nan, values), blank

    def converted(self, column: Hashable, target: str) -> np.ndarray:
        """A column of heights, depths or pressures in the target's unit, which is taken for it if it states none."""
        values = self.numbers(column)[0]
        codes, units = pd.factorize(self._level_units(column))
        for code, unit in enumerate(units):
            if (own := in_units(values[codes == code], unit, target)) is None:
                raise InputError(
                    f"The column {column!r} is in {unit!r}, which is not like {target}. Give --units {column}=UNIT."
                )
            values[codes == code] = own
        return values

    def __getitem__(self, column: Hashable) -> pd.Series:
        found = self.table[column]
        if not isinstance(found, pd.Series):
            raise InputError(f"In {self.name} several columns are called {column!r}. Rename all but one.")
        return found.reset_index(drop=True)

    @functools.cached_property
    def _row_labels(self) -> pd.Series:
        return cells.as_text(self[self.variable])

    @functools.cached_property
    def _decimal(self) -> str | None:
        return self.hints.decimal or cells.decimal_mark(
            self.table.iloc[:, i] for i in range(min(self.table.shape[1], 50))
        )

    @property
    def _choices(self) -> str:
        return f"Its columns are {listed(self.table.columns)}."

    def _stated_unit(self, column: Hashable) -> str:
        return heading(str(column)).unit or self._attribute("units", column)

    def _units_column(self, label: Hashable, target: str, *, is_shared: bool) -> Hashable | None:
        """The quantity's own, or else the table's plain one if that serves it."""
        if (own := unit_columns.own_units_column(self.table, label)) is not None:
            return own
        if self.is_long and (own := unit_columns.own_units_column(self.table, self.value)) is not None:
            return own
        column = self.role("units")
        if column is None or self.is_long or label == self.value:
            return column
        return column if is_shared and unit_columns.serves(self.table, column, label, target) else None

    def _level_units(self, column: Hashable) -> np.ndarray:
        """Each row's unit of a height, a depth or a pressure, or ""."""
        units = np.full(len(self.table), self.unit(column), object)
        units_column = unit_columns.of_level(self.table, column)
        if units_column is None or str(column) in self.hints.units:
            return units
        by_row = unit_columns.stated_units(self[units_column])
        return np.where(by_row == "", units, by_row)

    def _required(self, axis: str) -> Hashable:
        if (column := self.role(axis)) is None:
            raise InputError(
                f"In {self.name} there is no column {axis!r}. Give --column {axis}=NAME. {self._choices} If another "
                "file lists the stations' positions, give that file with --stations FILE, and not as a table."
            )
        return column

    def _named(self, name: str) -> list[Hashable]:
        return named(name, self.table.columns)

    def _attribute(self, kind: str, column: Hashable) -> str:
        return str(self.table.attrs.get(kind, {}).get(column, ""))
