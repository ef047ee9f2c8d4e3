"""Analyses of labeled data: an xarray forecast and a pandas table go in, and the same come out."""

from dassim_jax.fields.analysis import Result, analyze
from dassim_jax.fields.archive import covariance_of
from dassim_jax.fields.calibration import calibrate
from dassim_jax.fields.plots import plot
from dassim_jax.fields.readers import open_samples, read_background, read_observations, read_statistics, read_terrain
from dassim_jax.fields.summary import summarize

__all__ = [
    "Result",
    "analyze",
    "calibrate",
    "covariance_of",
    "open_samples",
    "plot",
    "read_background",
    "read_observations",
    "read_statistics",
    "read_terrain",
    "summarize",
]
