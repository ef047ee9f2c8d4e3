"""The background's detail and the fading of trends on a fine grid, against their formulas over all pairs."""

import numpy as np
import xarray as xr

from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.models.surface.statistics import Places
from dassim_jax.fields.models.surface.trends import with_trends
from tests.reference import chord_matrix


def test_the_detail_is_what_a_mean_leaves_and_fades_with_the_distance_from_the_stations():
    rng = np.random.default_rng(0)
    axes = {"lat": np.linspace(44, 47, 41), "lon": np.linspace(0, 12, 61)}
    values = rng.normal(size=(41, 61))
    field = Field.of(xr.Dataset({"t": (tuple(axes), values)}, axes), "t")
    cells = field.grid.points().reshape(-1, 2)
    stations = rng.uniform([44, 0], [47, 3], (6, 2))
    length = 200e3
    found = with_trends(Places.at(cells, np.zeros(len(cells))), values.ravel(), field, stations, length)

    gaps = chord_matrix(cells, stations).min(axis=1)
    weights = np.maximum(1 - (chord_matrix(cells, cells) / length) ** 2, 0) ** 2
    rest = values.ravel() - weights @ values.ravel() / weights.sum(axis=1)
    np.testing.assert_allclose(found.trust, np.exp(-(np.maximum(gaps / 250e3 - 1, 0) ** 2)), atol=1e-9)
    # The mean is taken over pools of cells, which is a little off.
    np.testing.assert_allclose(found.detail, rest * np.exp(-(np.maximum(gaps / 100e3 - 1, 0) ** 2)), atol=0.04)
