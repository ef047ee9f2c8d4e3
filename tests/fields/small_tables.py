"""Small tables and fields that a test writes in a line."""

import numpy as np
import pandas as pd
import xarray as xr

from tests.fields.screened import inputs_of

AXES = {"lat": np.arange(49.0, 54), "lon": np.arange(-3.0, 3)}


def field_of(name, value, units, **attributes):
    """A dataset with one field, which has the same value everywhere."""
    array = xr.DataArray(np.full((5, 6), float(value)), AXES, ["lat", "lon"], name, {"units": units, **attributes})
    return array.to_dataset()


def table_of(header, *rows, attributes=None):
    """A table of text from cells divided by bars. Unless it has positions, each row gets one of its own."""
    table = pd.DataFrame([row.split("|") for row in rows], columns=header.split("|"))
    if "lat" not in table:
        table.insert(0, "lat", 50 + np.arange(len(table)) / 100)
        table.insert(1, "lon", 1.5)
    table.attrs["attributes"] = attributes or {}
    return table


def rows_by_field(background, table, **settings):
    """The rows of each field that is analyzed, by its name."""
    inputs = inputs_of(background, table, **settings)
    return {name: inputs.rows(inputs.field(name)) for name in inputs.observed_names}
