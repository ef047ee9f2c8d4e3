"""Several tables of one file, such as an archive's members or NetCDF's groups, as one."""

from collections.abc import Mapping

import pandas as pd

from dassim_jax.errors import InputError
from dassim_jax.fields.recognition.units import canonical

_BY_COLUMN = ("units", "standard_names", "roles", "attributes")
"""The entries of `table.attrs` that describe columns."""


def stacked(tables: Mapping[str, pd.DataFrame], label: str, name: object) -> pd.DataFrame:
    """The tables' rows, one table after the other, with each row's table named in the column `label`.

    Where the tables differ in a column's unit, each row's own is given in a column NAME_units.
    """
    if len(tables) == 1:
        return next(iter(tables.values()))
    attributes: dict = {kind: {} for kind in _BY_COLUMN}
    for table in tables.values():
        for kind in _BY_COLUMN:
            attributes[kind] = table.attrs.get(kind, {}) | attributes[kind]
    if all(table.attrs.get("typed") for table in tables.values()):
        attributes["typed"] = True
    differing = [column for column in attributes["units"] if _units_differ(tables, column)]
    for column in differing:
        del attributes["units"][column]

    parts = []
    for key, table in tables.items():
        if not table.columns.is_unique:
            raise InputError(f"In {name} the table {key} has several columns of one name. Rename all but one.")
        added = {f"{column}_units": table.attrs.get("units", {}).get(column, "") for column in differing}
        part = table.assign(**added, **{f"input_{label}" if label in table else label: key})
        part.attrs = {}
        parts.append(part)
    whole = pd.concat(parts, ignore_index=True)
    whole.attrs = attributes
    return whole


def _units_differ(tables: Mapping[str, pd.DataFrame], column: str) -> bool:
    """Whether the tables that have a column state different units for it. Times are decoded, and have none left."""
    own = [table for table in tables.values() if column in table and table[column].dtype.kind != "M"]
    return len({canonical(table.attrs.get("units", {}).get(column)) for table in own}) > 1
