"""The tables of an archive as one: those with observations, placed by a station list that came with them."""

import pandas as pd

from dassim_jax.errors import InputError, warn
from dassim_jax.fields import limits
from dassim_jax.fields.reading.headings import names_observations, names_position
from dassim_jax.fields.reading.joining import stacked
from dassim_jax.fields.reading.stations import is_station_list, with_positions
from dassim_jax.fields.recognition.spelling import listed
from dassim_jax.fields.recognition.vocabulary import role_of


def observations_among(
    tables: dict[str, pd.DataFrame], passed: list[str], *, has_list: bool
) -> dict[str, pd.DataFrame]:
    """The members that hold observations. A warning names the others, and those that were `passed` over as no tables.

    Rows with no position take one from the archive's only station list, unless the caller `has_list` of its own.
    """
    lists = [name for name, table in tables.items() if is_station_list(table)]
    others = {name: table for name, table in tables.items() if name not in lists}
    chosen = {name: table for name, table in others.items() if names_observations(table.columns)}
    # What is measured may have a name that is not known.
    if all(names_position(table.columns) for table in chosen.values()):
        chosen = {name: table for name, table in others.items() if name in chosen or names_position(table.columns)}
    chosen = chosen or others or tables
    if unread := [*passed, *(name for name in others if name not in chosen)]:
        warn(f"These hold no observations that are recognized, and were not read: {listed(unread, 10)}.")
    if has_list or len(lists) != 1 or lists[0] in chosen:
        return chosen
    return {name: with_positions(table, tables[lists[0]], name, lists[0]) for name, table in chosen.items()}


def as_one_table(tables: dict[str, pd.DataFrame], archive: object) -> pd.DataFrame:
    """The members' rows, with a column `member` that names each row's."""
    limits.require_rows(sum(map(len, tables.values())), archive)
    first, *rest = tables
    for other in rest:
        if _placing_columns(tables[other]) != _placing_columns(tables[first]):
            raise InputError(
                f"{first} and {other} have different columns for their positions, times or levels. Unpack the "
                "archive, and give its files one by one."
            )
    return stacked(tables, "member", archive)


def _placing_columns(table: pd.DataFrame) -> set[object]:
    roles = ("latitude", "longitude", "time", "date", "depth", "variable", "value")
    return {column for column in table.columns if role_of(column) in roles}
