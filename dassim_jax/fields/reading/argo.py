"""Argo's adjusted values in place of the raw ones, where the data mode says that they hold.

By the Argo user's manual, a profile in mode R (real time) has only raw values. In mode A (adjusted in real time) and
D (delayed), PARAM_ADJUSTED and PARAM_ADJUSTED_QC are the ones to use, and a missing adjusted value is a bad one.
"""

import numpy as np
import pandas as pd
import xarray as xr

from dassim_jax.fields.reading.stored_text import clean_text
from dassim_jax.fields.recognition.cells import as_text

_ADJUSTED_MODES = ("A", "D")


def with_parameter_modes(dataset: xr.Dataset) -> xr.Dataset:
    """Add a variable PARAM_DATA_MODE for each parameter of a biogeochemical file, where each has its own mode."""
    if "PARAMETER_DATA_MODE" not in dataset or "STATION_PARAMETERS" not in dataset:
        return dataset
    modes = clean_text(dataset["PARAMETER_DATA_MODE"].values)
    parameters = clean_text(dataset["STATION_PARAMETERS"].values)
    if modes.ndim != 2 or modes.shape != parameters.shape:
        return dataset
    profiles = dataset["PARAMETER_DATA_MODE"].dims[0]
    added = {}
    for parameter in filter(None, pd.unique(parameters.ravel())):
        own_modes = np.where(parameters == parameter, modes, "").max(axis=1)
        added[f"{parameter}_DATA_MODE"] = (profiles, own_modes)
    return dataset.assign(added)


def with_adjusted_values(table: pd.DataFrame) -> pd.DataFrame:
    """The table with PARAM and PARAM_QC adjusted by the data mode, and the raw ones kept as PARAM_UNADJUSTED.

    Names may be in lower case, as ERDDAP serves them. A table that is not Argo's is returned as is.
    """
    columns = {str(column).upper(): column for column in table.columns}
    if len(columns) < len(table.columns) or not any(name.endswith("DATA_MODE") for name in columns):
        return table
    table = table.copy()
    for parameter in [name for name in columns if f"{name}_ADJUSTED" in columns]:
        mode = columns.get(f"{parameter}_DATA_MODE", columns.get("DATA_MODE"))
        if mode is None:
            continue
        is_adjusted = as_text(table.loc[:, mode]).isin(_ADJUSTED_MODES)
        for ending in ("", "_QC"):
            raw = columns.get(parameter + ending)
            adjusted = columns.get(f"{parameter}_ADJUSTED{ending}")
            if raw is None or adjusted is None:
                continue
            if is_adjusted.any():
                _keep_raw(table, raw, adjusted)
                table[raw] = table[adjusted].where(is_adjusted, table[raw])
            _unmark(table, adjusted)
    return table


def _keep_raw(table: pd.DataFrame, raw: str, adjusted: str) -> None:
    """Copy a raw column, with its unit, under a name like the adjusted one's."""
    kept = adjusted.replace("ADJUSTED", "UNADJUSTED").replace("adjusted", "unadjusted")
    table[kept] = table[raw]
    units = table.attrs.get("units", {})
    if raw in units:
        units[kept] = units[raw]


def _unmark(table: pd.DataFrame, column: str) -> None:
    """Take off the marks by which a column is recognized, so that only one column is the temperature or the level."""
    table.attrs.get("standard_names", {}).pop(column, None)
    for attribute in ("standard_name", "axis", "positive"):
        table.attrs.get("attributes", {}).get(column, {}).pop(attribute, None)
