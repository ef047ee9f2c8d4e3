"""Simulated inputs for the command: a satellite's pixels with large gaps, and stations on a large grid."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.fft
import xarray as xr

STEP = 0.01
"""In degrees, which is about a kilometre."""


class Scene(NamedTuple):
    background: Path
    table: Path
    truth: np.ndarray
    is_clear: np.ndarray
    """Where no cloud hides the ground."""


def pixels(folder: Path, count: int, shape: tuple[int, int] = (300, 500)) -> Scene:
    """A rough and a smooth scale, seen with a noise of 0.3 K. Clouds hide a quarter of the cells."""
    rng = np.random.default_rng(0)
    r = _distances(2048)
    truth = 303 + _draw(rng, 1.5**2 * np.exp(-r / 8) + 3**2 * (1 + r / 40) * np.exp(-r / 40), shape)
    clouds = _draw(rng, (1 + r / 20) * np.exp(-r / 20), shape)
    is_clear = clouds < np.quantile(clouds, 0.75)
    rng = np.random.default_rng(1)
    seen = np.sort(rng.choice(np.flatnonzero(is_clear), count, replace=False))
    values = truth.ravel()[seen] + 0.3 * rng.normal(size=count)
    paths = _write(folder / f"pixels-{count}", (-1.5, 20), np.full(shape, 300.0), seen, values)
    return Scene(*paths, truth, is_clear)


def large_grid(folder: Path) -> Scene:
    """2000 × 2000 cells and 2,000 stations with a noise of 0.4 K. The forecast's error has two scales."""
    rng = np.random.default_rng(0)
    shape = (2000, 2000)
    r = _distances(4096)
    forecast = 280 + _draw(rng, 9 * (1 + r / 100) * np.exp(-r / 100), shape)
    truth = forecast + _draw(rng, np.exp(-r / 60) + 4 * (1 + r / 200) * np.exp(-r / 200), shape)
    seen = rng.choice(truth.size, 2000, replace=False)
    values = truth.ravel()[seen] + 0.4 * rng.normal(size=len(seen))
    paths = _write(folder / "large-grid", (-10, 20), forecast.astype("float32"), seen, values)
    return Scene(*paths, truth, np.ones(shape, bool))


def _distances(size: int) -> np.ndarray:
    """From the first cell of a periodic square, in cells."""
    lag = np.minimum(np.arange(size), size - np.arange(size))
    return np.hypot(lag[:, None], lag)


def _draw(rng: np.random.Generator, covariance: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    root = np.sqrt(scipy.fft.rfft2(covariance).real.clip(0))
    return scipy.fft.irfft2(root * scipy.fft.rfft2(rng.normal(size=covariance.shape)))[: shape[0], : shape[1]]


def _write(
    stem: Path, corner: tuple[float, float], background: np.ndarray, seen: np.ndarray, values: np.ndarray
) -> tuple[Path, Path]:
    latitude, longitude = (start + STEP * np.arange(size) for start, size in zip(corner, background.shape, strict=True))
    axes = {"latitude": latitude, "longitude": longitude}
    xr.DataArray(background, axes, name="lst", attrs={"units": "K"}).to_netcdf(stem.with_suffix(".nc"))
    i, j = np.unravel_index(seen, background.shape)
    table = pd.DataFrame({"latitude": latitude[i], "longitude": longitude[j], "lst": values})
    table.round(4).to_csv(stem.with_suffix(".csv"), index=False)
    return stem.with_suffix(".nc"), stem.with_suffix(".csv")
