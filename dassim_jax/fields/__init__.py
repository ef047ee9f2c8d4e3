"""Analyses of labeled data: an xarray forecast and a pandas table go in, and the same come out."""

from dassim_jax.fields.analysis import Result, analyze
from dassim_jax.fields.calibrated.archive import covariance_of
from dassim_jax.fields.calibrated.estimation import calibrate
from dassim_jax.fields.plots import plot, plot_convergence, plot_innovations, plot_maps
from dassim_jax.fields.reading.gridded import read_background, read_statistics
from dassim_jax.fields.reading.tables import read_observations
from dassim_jax.fields.summary import summarize

__all__ = [
    "Result",
    "analyze",
    "calibrate",
    "covariance_of",
    "plot",
    "plot_convergence",
    "plot_innovations",
    "plot_maps",
    "read_background",
    "read_observations",
    "read_statistics",
    "summarize",
]
