"""A made-up forecast and stations around a known truth."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dassim_jax.fields.recognition.coordinates import axes_of
from dassim_jax.grids import LatLon
from dassim_jax.grids.points import on_sphere

_LENGTH_KM = 200

STATISTICS: dict[str, Any] = {
    "kernel": "gaussian",
    "length": f"{_LENGTH_KM}km",
    "background_std": 2.0,
    "observation_std": 0.5,
}
"""The errors are drawn with these statistics."""


class Twin(NamedTuple):
    truth: xr.Dataset
    forecast: xr.Dataset
    stations: pd.DataFrame


def make_twin(seed: int = 0, count: int = 400) -> Twin:
    """A temperature field, a forecast of it, and stations that thin out toward the west."""
    rng = np.random.default_rng(seed)
    grid = LatLon(np.linspace(60, 36, 81), np.linspace(-10, 26, 121))
    axes = axes_of(grid)

    def random_field(length: float, waves: int = 500) -> np.ndarray:
        """Unit variance and a Gaussian correlation, as a sum of plane waves."""
        phases = on_sphere(grid.points(), np) @ rng.normal(size=(3, waves)) / length
        return np.sqrt(2 / waves) * np.cos(phases + rng.uniform(0, 2 * np.pi, waves)).sum(axis=-1)

    def as_dataset(values: np.ndarray, role: str) -> xr.Dataset:
        attributes = {"units": "K", "standard_name": "air_temperature", "long_name": f"synthetic {role}"}
        return xr.Dataset({"temperature": (tuple(axes), values, attributes)}, axes, {"comment": "Synthetic data."})

    truth = 290 - 0.7 * (grid.lat[:, None] - 36) + 3 * random_field(500e3)
    forecast = truth + STATISTICS["background_std"] * random_field(1e3 * _LENGTH_KM)
    points = np.column_stack([rng.uniform(36, 60, count), rng.triangular(-10, 20, 26, count)]).round(3)
    values = np.asarray(grid.interpolator(points, neighbors=0)(truth)) + STATISTICS["observation_std"] * rng.normal(
        size=count
    )
    stations = pd.DataFrame(
        {
            "station": [f"S{i:03}" for i in range(count)],
            "latitude": points[:, 0],
            "longitude": points[:, 1],
            "temperature": values.round(2),
        }
    )
    return Twin(as_dataset(truth, "truth"), as_dataset(forecast, "forecast"), stations)
