"""The cells of NOAA's Integrated Surface Database, each of which holds a value in tenths and its quality code."""

from collections.abc import Hashable
from typing import NamedTuple

import pandas as pd

from dassim_jax.fields.recognition.cells import as_text, is_blank
from dassim_jax.fields.recognition.spelling import plain
from dassim_jax.fields.recognition.vocabulary import STORED_UNITS, quantity_of

CONVENTION = "ISD"
"""The attribute `conventions` of a column that was unpacked here."""


class _Element(NamedTuple):
    """One kind of cell, as ISD's format document describes it. A value that is all nines is missing."""

    pattern: str
    unit: str
    divisor: int


_TEMPERATURE = _Element(r"(?P<value>[-+]\d{4}),(?P<code>\w)", "degC", 10)
_RAIN = _Element(r"(?P<hours>\d\d),(?P<value>\d{4}),\w,(?P<code>\w)", "mm", 10)
_ELEMENTS = {
    "tmp": _TEMPERATURE,
    "dew": _TEMPERATURE,
    "slp": _Element(r"(?P<value>\d{5}),(?P<code>\w)", "hPa", 10),
    "wnd": _Element(r"(?P<angle>\d{3}),(?P<angle_code>\w),(?P<type>\w),(?P<value>\d{4}),(?P<code>\w)", "m/s", 10),
    "vis": _Element(r"(?P<value>\d{6}),(?P<code>\w),\w,\w", "m", 1),
    "cig": _Element(r"(?P<value>\d{5}),(?P<code>\w),\w,\w", "m", 1),
    "oc1": _Element(r"(?P<value>\d{4}),(?P<code>\w)", "m/s", 10),
    "ma1": _Element(r"\d{5},\w,(?P<value>\d{5}),(?P<code>\w)", "hPa", 10),  # The station's own pressure.
    **dict.fromkeys(["aa1", "aa2", "aa3", "aa4"], _RAIN),
}


def unpacked(table: pd.DataFrame) -> pd.DataFrame:
    """The table with each of ISD's columns as numbers, and with a column NAME_qc for its quality codes.

    WND becomes the speed, beside a column WND_direction. A table with no such columns is returned as it is.
    """
    elements = {name: element for name, column in table.items() if (element := _element_in(name, column))}
    if not elements or not table.columns.is_unique:
        return table
    # In a table with decimal commas, a lone SLP of 10132,1 is a pressure in Pa.
    if set(elements.values()) == {_ELEMENTS["slp"]} and not _has_decimal_points(table):
        return table
    columns = {}
    units = {}
    standard_names = {}
    for name, element in elements.items():
        text = as_text(table.loc[:, name])
        parts = text.str.extract(f"^{element.pattern}$")
        values = _numbers(parts["value"]) / element.divisor
        if "angle" in parts:
            values = values.mask(parts["type"] == "C", 0.0)
            columns[f"{name}_direction"] = _directions(parts)
            columns[f"{name}_direction_qc"] = parts["angle_code"]
            standard_names |= {name: "wind_speed", f"{name}_direction": "wind_from_direction"}
        if "hours" in parts:
            columns[f"{name}_period"] = _numbers(parts["hours"])
            units[f"{name}_period"] = "h"
        is_malformed = parts["value"].isna() & ~is_blank(text)
        columns[name] = values.astype(object).mask(is_malformed, "? " + text) if is_malformed.any() else values
        columns[f"{name}_qc"] = parts["code"]
        units[name] = element.unit
    result = table.assign(**columns)
    described = {"units": units, "standard_names": standard_names}
    described["attributes"] = {name: {"conventions": CONVENTION} for name in columns}
    for name, element in elements.items():
        described["attributes"][name][STORED_UNITS] = f"{1 / element.divisor} {element.unit}"
    result.attrs = table.attrs | {kind: table.attrs.get(kind, {}) | own for kind, own in described.items()}
    return result


def codes_of(name: Hashable) -> str:
    """The quality codes that may follow a comma, if a column has the very name of one of ISD's, and else ""."""
    return "012345679ACIMPRU" if name in ("TMP", "DEW", "SLP") else ""


def _element_in(name: Hashable, column: pd.Series) -> _Element | None:
    """The element that a column is named after, if most of its first cells have that element's form."""
    element = _ELEMENTS.get(plain(name))
    if element is None and quantity_of(name) in ("t", "td"):
        element = _TEMPERATURE  # No temperature with a decimal comma has a sign and four digits.
    if element is None or column.dtype.kind in "fiubM":
        return None
    first = column.iloc[:10_000]
    text = as_text(first).loc[~is_blank(first)]
    return element if text.str.fullmatch(element.pattern).sum() > len(text) / 2 else None


def _has_decimal_points(table: pd.DataFrame) -> bool:
    return any(as_text(column).str.fullmatch(r"[-+]?\d+\.\d+").any() for _, column in table.iloc[:5].items())


def _numbers(digits: pd.Series) -> pd.Series:
    is_missing = digits.fillna("9").astype(str).str.fullmatch(r"\+?9+")
    return digits.mask(is_missing).astype(float)


def _directions(parts: pd.DataFrame) -> pd.Series:
    """The angle 999 is a variable wind under the type V, and else missing."""
    has_no_angle = parts["angle"] == "999"
    is_variable = has_no_angle & (parts["type"] == "V")
    return parts.loc[:, "angle"].mask(has_no_angle, "").mask(is_variable, "VRB")
