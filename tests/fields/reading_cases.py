"""What the tests of the readers share: a file's rows as the analysis would take them."""

import numpy as np
import xarray as xr

from dassim_jax import fields
from dassim_jax.fields.inputs.reports import Reports
from dassim_jax.fields.recognition.hints import Hints

NOON = np.datetime64("2020-08-01T12:00", "s")
GIVEN = {"kernel": "gaussian", "length": "100km", "background_std": 1.0, "observation_std": 1.0}


def background(**values):
    """Constant fields over the Netherlands at noon, each given as a value and a unit."""
    axes = {"lat": np.arange(50.0, 55), "lon": np.arange(2.0, 8), "time": NOON}
    arrays = {name: (("lat", "lon"), np.full((5, 6), x), {"units": unit}) for name, (x, unit) in values.items()}
    return xr.Dataset(arrays, axes)


def written(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def reports_in(path, **options):
    return Reports([fields.read_observations(path, **options)], Hints({}, {}, (), None, None, None))


def measured(reports, name, unit, column=None):
    """The values of a field in its unit, with their errors."""
    array = xr.DataArray(name=name, attrs={"units": unit})
    reports.sources[name] = reports.find(array, column)
    assert any(reports.sources[name])
    return reports.measured(array)


def times(reports):
    return reports.times(None)[0]
