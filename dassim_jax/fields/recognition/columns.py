"""One table: which column is which, and its cells as numbers in known units."""

import dataclasses
import functools
from collections.abc import Collection, Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from dassim_jax.errors import InputError
from dassim_jax.fields.recognition import cells
from dassim_jax.fields.recognition.spelling import listed, plain
from dassim_jax.fields.recognition.units import conversion, degrees_per, in_units
from dassim_jax.fields.recognition.vertical import guessed_pascals
from dassim_jax.fields.recognition.vocabulary import (
    COMMENT_MARKS,
    ERROR_ENDINGS,
    ROLES,
    UNPARSED,
    heading,
    named,
    quantity_of,
    rank,
    role_of,
    time_parts,
)

LOWEST, HIGHEST = -450, 8900
"""No land lies outside these, so a height that does is a code for a missing one."""


@dataclasses.dataclass(frozen=True)
class Hints:
    """What the user said of the tables, where guessing fails."""

    columns: Mapping[str, str]
    """By role. "none" says that there is no such column."""
    units: Mapping[str, str]
    """By field or by column."""
    missing: Collection[float]
    decimal: str | None
    day_first: bool | None
    time_zone: str | None

    def __post_init__(self) -> None:
        if unknown := set(self.columns) - set(ROLES):
            raise InputError(f"--column knows no {min(unknown)!r}. Give ROLE=NAME for one of {', '.join(ROLES)}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal is {self.decimal!r}. Give a point or a comma.")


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
        self.table, self.hints, self.name = table, hints, table.attrs.get("source", "the table")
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

    def series(self, label: Hashable, target: str = "") -> Series:
        """With the units that the table itself states. `target` is the unit that is wanted, if there is one."""
        column = self.value if self.is_long else label
        own = np.asarray(self._row_labels == label) if self.is_long else np.ones(len(self.table), bool)
        unit = heading(str(label)).unit or self._stated_unit(column)
        units = np.full(len(own), unit, object)
        if (own_units := self._units_column(label, target, is_stated=bool(unit))) is not None:
            units = np.where(cells.is_blank(self[own_units]), units, cells.as_text(self[own_units]))
        return Series(*self.numbers(column), units, own)

    def directions(self, label: Hashable) -> Series:
        """In degrees, also from points of the compass."""
        series, column = self.series(label), self.value if self.is_long else label
        codes, units = pd.factorize(series.units)
        factors = np.array([degrees_per(self.hints.units.get(str(label), unit)) for unit in units])
        points = cells.compass(self[column])
        return series._replace(values=np.where(np.isnan(points), series.values * factors[codes], points))

    def error_column(self, label: Hashable, *, is_only: bool) -> Hashable | None:
        """One named after the quantity. If no other quantity is analyzed, or the table is long, a plain one too."""
        if self.hints.columns.get("error") == "none":
            return None
        name = heading(str(label)).name
        names = {text for ending in ERROR_ENDINGS for text in (name + ending, ending + name)}
        own = [column for column in self.table.columns if heading(str(column)).name in names]
        shared = self.role("error", but=[label]) if is_only or self.is_long or "error" in self.hints.columns else None
        return shared if "error" in self.hints.columns or not own else own[0]

    def errors(self, column: Hashable) -> tuple[np.ndarray, np.ndarray, str]:
        return *self.numbers(column), self.unit(column)

    def pressures(self, analyzed: Collection[Hashable]) -> np.ndarray | None:
        """In Pa. With no unit they are in hPa, unless most are too large."""
        if (column := self.role("pressure", but=analyzed)) is None:
            return None
        if "pressure" not in self.hints.columns and in_units(1.0, self.unit(column), "Pa") is None:
            return None  # Such as a water level, or a precipitation called p.
        values = self.numbers(column)[0]
        return self._converted(values, column, "Pa") if self.unit(column) else values * guessed_pascals(values)

    def heights(self, analyzed: Collection[Hashable]) -> np.ndarray:
        """In metres, or NaN."""
        if (column := self.role("height", but=analyzed)) is None:
            return np.full(len(self.table), np.nan)
        heights = self._converted(self.numbers(column)[0], column, "m")
        return np.where((heights >= LOWEST) & (heights <= HIGHEST), heights, np.nan)

    def depths(self, analyzed: Collection[Hashable], unit: str) -> np.ndarray | None:
        """Whichever way is positive. With "" for a unit they stay in their own."""
        column = self.role("depth", but=analyzed)
        return None if column is None else np.abs(self._converted(self.numbers(column)[0], column, unit))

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

    def _units_column(self, label: Hashable, target: str, *, is_stated: bool) -> Hashable | None:
        """One named after the quantity, or a plain one. That serves the column before it, and all that it fits."""
        names = [heading(str(label)).name + ending for ending in ROLES["units"].split()]
        if own := [column for column in self.table.columns if plain(column) in names]:
            return own[0]
        if (column := self.role("units")) is None or self.is_long or label == self.value:
            return column
        order = list(self.table.columns)
        before, usual = (
            order[order.index(column) - 1],
            cells.as_text(self[column]).mask(cells.is_blank(self[column])).mode(),
        )
        is_other = before != label and role_of(before) in ("height", "depth", "pressure")
        if is_stated or is_other or usual.empty or label in self.labels_of("direction"):
            return None
        return column if before == label or (target and conversion(usual.iloc[0], target)) else None

    def _required(self, axis: str) -> Hashable:
        if (column := self.role(axis)) is None:
            raise InputError(
                f"In {self.name} there is no column {axis!r}. Give --column {axis}=NAME. {self._choices} If another "
                "file lists the stations' positions, give that file with --stations FILE, and not as a table."
            )
        return column

    def _named(self, name: str) -> list[Hashable]:
        return named(name, self.table.columns)

    def numbers(self, column: Hashable) -> tuple[np.ndarray, np.ndarray]:
        values = cells.numbers(self[column], self._decimal)
        blank = (
            cells.is_blank(self[column]) | cells.looks_like_code(values)[0] | np.isin(values, list(self.hints.missing))
        )
        return np.where(blank, np.nan, values), blank

    def _converted(self, values: np.ndarray, column: Hashable, target: str) -> np.ndarray:
        if (converted := in_units(values, self.unit(column), target)) is None:
            raise InputError(
                f"The column {column!r} is in {self.unit(column)!r}, which is not like {target}. "
                f"Give --units {column}=UNIT."
            )
        return converted

    def _attribute(self, kind: str, column: Hashable) -> str:
        return str(self.table.attrs.get(kind, {}).get(column, ""))
