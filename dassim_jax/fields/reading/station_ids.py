"""Which column of the observations and which of a station list hold the same ids."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from dassim_jax.errors import InputError
from dassim_jax.fields.reading.headings import names_station
from dassim_jax.fields.recognition.cells import as_text
from dassim_jax.fields.recognition.spelling import listed, plain
from dassim_jax.fields.recognition.vocabulary import heading, rank, role_of

_ISD = "USAF and WBAN"
"""The name of the id that NOAA's ISD and GSOD make of two numbers."""


class Match(NamedTuple):
    """The ids of the rows and of the list's entries, spelled alike."""

    column: Hashable
    """The observations' column that holds them."""
    rows: np.ndarray
    entries: np.ndarray


def id_columns(table: pd.DataFrame) -> dict[Hashable, pd.Series]:
    """The columns that may identify a station, as text, from the likeliest."""
    marked = [column for column, role in table.attrs.get("roles", {}).items() if role.endswith("_id")]
    named = sorted(filter(names_station, table.columns), key=_unlikeliness)
    columns = {column: _texts(table, column) for column in (*marked, *named) if column in table}
    by_name = {plain(column): texts for column, texts in columns.items()}
    usaf = by_name.get("usaf", by_name.get("stn"))
    if usaf is not None and "wban" in by_name:
        return {_ISD: usaf.str.zfill(6) + by_name["wban"].str.zfill(5), **columns}
    return columns


def matching_ids(table: pd.DataFrame, stations: pd.DataFrame, name: object, list_name: object) -> Match | None:
    """The ids in the likeliest column that has any of the list's. None if the observations have no column of ids."""
    own = id_columns(table)
    offered = id_columns(stations)
    shared = [x for x in stations.columns if x in table and x not in own and role_of(x) is None]
    if not own and len(stations) > 1:  # A heading that is not known may be in both.
        own = {column: _texts(table, column) for column in shared}
    offered |= {column: _texts(stations, column) for column in own if column in shared}
    if not offered and role_of(stations.columns[0]) is None:
        offered = {stations.columns[0]: _texts(stations, stations.columns[0])}
    if not own or (not offered and len(stations) == 1):
        return None
    if not offered:
        raise InputError(
            f"In {list_name} no column names the stations: {listed(stations.columns)}. Call one 'station'."
        )

    for column, ids in own.items():
        matches = {other: Match(column, *_spelled_alike(ids, entries)) for other, entries in offered.items()}
        counts = {other: len((set(x.rows) & set(x.entries)) - {""}) for other, x in matches.items()}
        if found := [other for other in matches if counts[other]]:
            # Numbers match by chance, so a column of the same name holds even against more matches.
            same_name = [other for other in found if plain(other) == plain(column)]
            return matches[max(same_name or found, key=counts.__getitem__)]
    column, ids = next(iter(own.items()))
    other, entries = next(iter(offered.items()))
    raise InputError(
        f"No station of {name} is in {list_name}: {column!r} has {listed(ids.unique(), 3)}, and the list's {other!r} "
        f"has {listed(entries.unique(), 3)}. Give --stations a list with the same ids, and call their column "
        "'station' in both files."
    )


def _unlikeliness(column: Hashable) -> tuple[bool, bool, bool]:
    """A bare "id" may count the rows, and names are spelled in more ways than codes are."""
    name = heading(str(column)).name
    return name == "id", name.endswith("name"), rank("station", name) is None


def _texts(table: pd.DataFrame, column: Hashable) -> pd.Series:
    """The first column of this name as text. A format with types may hold the id 260 as 260.0."""
    cells = table.iloc[:, list(table.columns).index(column)]
    return as_text(cells).str.removesuffix(".0").str.removesuffix(":")


def _spelled_alike(rows: pd.Series, entries: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The rows' ids as the list spells them, where that is unambiguous, and the list's own."""
    spellings: dict[str, set[str]] = {}
    for entry in entries.unique():
        spellings.setdefault(_simplified(entry), set()).add(entry)

    def as_listed(station: str) -> str:
        alike = spellings.get(_simplified(station), set())
        return next(iter(alike)) if len(alike) == 1 else station

    codes, distinct = pd.factorize(rows)
    return np.array([as_listed(station) for station in distinct], object)[codes], entries.to_numpy(object)


def _simplified(station: str) -> str:
    """An id without what spreadsheets and services change: case, leading zeros, and a prefix such as "GHCND:"."""
    station = re.sub(r"^[A-Z_]+:(?=\w{6})", "", station.upper())
    station = re.sub(r"^(\w{6})[- ](\d{5})$", r"\1\2", station)  # ISD's two numbers, as in its files' names.
    return re.sub(r"^0+(?=\d+$)", "", station)
