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
from dassim_jax.fields.recognition.times import Times, is_zone, joined_date, joined_parts, parse_times
from dassim_jax.fields.recognition.units import in_units
from dassim_jax.fields.recognition.vertical import guessed_pascals
from dassim_jax.fields.recognition.vocabulary import ERROR_ENDINGS, ROLES, UNPARSED, heading, named, quantity_of, rank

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
            if (found := -1 if is_marked else rank(role, heading(str(column)).name)) is not None:
                ranks[column] = found
        return ranks

    @functools.cached_property
    def labels(self) -> list[Hashable]:
        if self.is_long:
            return [label for label in self._row_labels.unique() if label]
        return [column for column in self.table.columns if column not in (self.lat, self.lon, UNPARSED)]

    def labels_named(self, name: str) -> list[Hashable]:
        return named(name, self.labels)

    def labels_of(self, quantity: str | None) -> list[Hashable]:
        def meaning(label: Hashable) -> str | None:
            return quantity_of(heading(str(label)).name, self._attribute("standard_names", label))

        return [label for label in self.labels if quantity and meaning(label) == quantity]

    def series(self, label: Hashable, unit: str | None = None) -> Series:
        column = self.value if self.is_long else label
        own = np.asarray(self._row_labels == label) if self.is_long else np.ones(len(self.table), bool)
        unit = self.hints.units.get(str(label), unit)
        units = np.full(len(own), unit or heading(str(label)).unit or self.unit(column), object)
        if unit is None and (self.is_long or label == self.value) and (own_units := self.role("units")) is not None:
            stated = cells.as_text(self[own_units]).to_numpy()
            units = np.where(stated == "", units, stated)
        return Series(*self._numbers(column), units, own)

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
        return *self._numbers(column), self.unit(column)

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """Latitudes and longitudes, and which rows have none."""
        degrees, blank = [], np.zeros(len(self.table), bool)
        for column, sides, negative in [(self.lat, "NS", "s south"), (self.lon, "EW", "w west")]:
            values = cells.angles(self[column], sides)
            is_flipped = plain(self.unit(column)).removeprefix("degrees").removeprefix("deg") in negative.split()
            blank |= cells.is_blank(self[column]) | (cells.looks_like_code(values)[1] & (np.abs(values) > 360))
            degrees.append(-values if is_flipped and np.all(~(values < 0)) else values)
        return np.where(blank[:, None], np.nan, np.column_stack(degrees)), blank

    def pressures(self, analyzed: Collection[Hashable]) -> np.ndarray | None:
        """In Pa. With no unit they are in hPa, unless most are too large."""
        if (column := self.role("pressure", but=analyzed)) is None:
            return None
        if "pressure" not in self.hints.columns and in_units(1.0, self.unit(column), "Pa") is None:
            return None  # Such as a water level, or a precipitation called p.
        values = self._numbers(column)[0]
        return self._converted(values, column, "Pa") if self.unit(column) else values * guessed_pascals(values)

    def heights(self, analyzed: Collection[Hashable]) -> np.ndarray:
        """In metres, or NaN."""
        if (column := self.role("height", but=analyzed)) is None:
            return np.full(len(self.table), np.nan)
        heights = self._converted(self._numbers(column)[0], column, "m")
        return np.where((heights >= LOWEST) & (heights <= HIGHEST), heights, np.nan)

    def stations(self) -> np.ndarray:
        column = self.role("station")
        return (
            np.full(len(self.table), "", object)
            if column is None
            else np.where(cells.is_blank(self[column]), "", cells.as_text(self[column]))
        )

    def times(self) -> tuple[Times, np.ndarray] | None:
        """And which rows have none. They may be in one column, in a date and a time, or in one for each part."""
        time, date = self.role("time"), self.role("date")
        parts = [
            cells.as_text(self[x]) for name in ("year", "month", "day", "hour", "minute") for x in self._named(name)[:1]
        ]
        if self.hints.columns.get("time") == "none":
            return None
        if date is not None:
            clock = [time] if time is not None else self._named("hour")[:1]
            text = joined_date(*(cells.as_text(self[column]) for column in [date, *clock]))
        elif time is not None:
            text = cells.as_text(self[time])
        elif all(map(self._named, ("year", "month", "day"))):
            text = joined_parts(*parts)
        else:
            return None
        zone = self.hints.time_zone or _zone_in(self.unit(time if time is not None else date))
        return parse_times(text, self.hints.day_first, zone), cells.is_blank(text)

    def broken(self) -> np.ndarray:
        return ~cells.is_blank(self[UNPARSED]) if UNPARSED in self.table else np.zeros(len(self.table), bool)

    def unit(self, column: Hashable) -> str:
        return self.hints.units.get(str(column)) or heading(str(column)).unit or self._attribute("units", column)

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

    def _required(self, axis: str) -> Hashable:
        if (column := self.role(axis)) is None:
            raise InputError(f"In {self.name} there is no column {axis!r}. Give --column {axis}=NAME. {self._choices}")
        return column

    def _named(self, name: str) -> list[Hashable]:
        return named(name, self.table.columns)

    def _numbers(self, column: Hashable) -> tuple[np.ndarray, np.ndarray]:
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


def _zone_in(unit: str) -> str | None:
    """A heading such as "time (CET)" names a zone, and "time (yyyy-mm-dd)" does not."""
    if plain(unit) in ("local", "localtime", "lt", "lst"):
        raise InputError("The observations' times are local. Give their --time-zone, such as +01:00 or Europe/Oslo.")
    return unit if is_zone(unit) else None
