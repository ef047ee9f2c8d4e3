"""Analyses of labeled data: an xarray forecast and a pandas table go in, and the same come out."""

from dassim_jax.fields.analysis import analyze, prepare
from dassim_jax.fields.models.calibrated.archive import covariance_of
from dassim_jax.fields.models.calibrated.estimation import calibrate
from dassim_jax.fields.outputs.plots import plot, plot_convergence, plot_innovations, plot_maps
from dassim_jax.fields.outputs.result import Result
from dassim_jax.fields.outputs.summary import summarize
from dassim_jax.fields.prepared import Prepared
from dassim_jax.fields.reading.gridded import read_background, read_statistics
from dassim_jax.fields.reading.tables import read_observations

__all__ = [
    "Prepared",
    "Result",
    "analyze",
    "calibrate",
    "covariance_of",
    "plot",
    "plot_convergence",
    "plot_innovations",
    "plot_maps",
    "prepare",
    "read_background",
    "read_observations",
    "read_statistics",
    "summarize",
]
