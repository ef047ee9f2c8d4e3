"""A small surface case with every awkwardness that a state on the grid has to bear, and its dense answer."""

import numpy as np
import pandas as pd
import xarray as xr

import dassim_jax as dassim
from tests.reference import blue, chord_matrix, interpolation_matrix

FLAGS = {"kernel": "soar", "length": "120km", "background_std": 2.0, "observation_std": 0.5}
LAT, LON = np.arange(47.0, 39, -1), np.arange(-5.0, 5)
GRID = dassim.grids.LatLon(LAT, LON)
RNG = np.random.default_rng(0)

DATASET = xr.Dataset(
    {"t": (("time", "lat", "lon"), 280 + RNG.normal(size=(1, 8, 10)), {"units": "K"})}, {"lat": LAT, "lon": LON}
)
TABLE = pd.DataFrame({"lat": RNG.uniform(40, 47, 60), "lon": RNG.uniform(-5, 4, 60)})
H = interpolation_matrix((8, 10), np.column_stack([47 - TABLE["lat"], TABLE["lon"] + 5]))
TABLE["t"] = (
    H @ DATASET["t"].values.ravel() + 2 * np.sin(TABLE["lat"] / 2 + TABLE["lon"] / 3) + 0.5 * RNG.normal(size=60)
)
TABLE.loc[3, "t"] = np.nan

MASKED = DATASET.where((DATASET["lat"] < 46) | (DATASET["lon"] < 2))
DISTANCE = chord_matrix(GRID.points().reshape(-1, 2), GRID.points().reshape(-1, 2)) / 120e3
CORRELATION = (1 + DISTANCE) * np.exp(-DISTANCE)


def pairwise(grid=GRID, length=120e3):
    return dassim.covariances.Pairwise(grid, dassim.kernels.SOAR(length), 2.0)


def dense_answer(b):
    """The analysis and its std for this matrix as B."""
    state, error = blue(DATASET["t"].values.ravel(), b, H, 0.25 * np.eye(60), TABLE["t"].to_numpy())
    return state.reshape(1, 8, 10), np.sqrt(np.diag(error)).reshape(1, 8, 10)


def assert_same_result(found, expected, tolerance=2e-5):
    xr.testing.assert_allclose(found.dataset, expected.dataset, rtol=0, atol=tolerance)
    pd.testing.assert_frame_equal(found.feedback, expected.feedback, rtol=0, atol=tolerance)
