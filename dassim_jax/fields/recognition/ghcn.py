"""The tables of NOAA's GHCN-Daily, which state neither their units nor that each value is of one day."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from dassim_jax.fields.recognition.cells import as_text
from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.vocabulary import heading

_UNITS = {
    **dict.fromkeys(["TMAX", "TMIN", "TAVG", "TOBS", "ADPT", "AWBT"], "0.1 degC"),
    **dict.fromkeys(["PRCP", "EVAP", "WESD", "WESF"], "0.1 mm"),
    **dict.fromkeys(["SNOW", "SNWD"], "mm"),
    **dict.fromkeys(["AWND", "WSF2", "WSF5", "WSFG"], "0.1 m/s"),
    **dict.fromkeys(["ASLP", "ASTP"], "0.1 hPa"),
}
"""Those of the commonest elements in the archive's own files, each of which is one day's."""

_ATTRIBUTES = r"^[A-Z ]?,([A-Z ]?),\w(?:,\d*)?$"
"""A cell of NAME_ATTRIBUTES: the flags of the measurement, the quality and the source, and the hour of the reading."""


def is_long_form(table: pd.DataFrame) -> bool:
    """Whether a table has the archive's columns for the flags of the measurement and of the quality."""
    return {"mflag", "qflag"} <= set(map(plain, table.columns))


def long_form_unit(table: pd.DataFrame, element: Hashable, values: np.ndarray) -> str:
    """An element's unit in the long form, or "". Values that are not all whole have been converted by someone."""
    if element not in _UNITS or not is_long_form(table) or np.any(values % 1 > 0):
        return ""
    return _UNITS[str(element)]


def attributes_column(table: pd.DataFrame, element: Hashable) -> Hashable | None:
    """An element's column NAME_ATTRIBUTES in the wide form, which NOAA serves in tenths and in other units."""
    for name, column in table.items():
        if plain(name) == f"{heading(str(element)).name}attributes" and holds_attributes(column):
            return name
    return None


def holds_attributes(column: pd.Series) -> bool:
    """Whether a column is such a NAME_ATTRIBUTES."""
    return plain(column.name).endswith("attributes") and bool(as_text(column).str.match(_ATTRIBUTES).any())


def quality_flags(attributes: pd.Series) -> pd.Series:
    """The quality flag in each cell of NAME_ATTRIBUTES, or ""."""
    return as_text(attributes).str.extract(_ATTRIBUTES)[0].fillna("").str.strip()


def is_daily(table: pd.DataFrame, element: Hashable) -> bool:
    """Whether a quantity is one of the archive's elements, in either form, and so covers one day."""
    return element in _UNITS and (is_long_form(table) or attributes_column(table, element) is not None)
