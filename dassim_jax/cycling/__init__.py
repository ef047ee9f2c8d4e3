"""Time: the cycle of forecast and analysis, filters, 4D-Var, and twin experiments."""

from dassim_jax.cycling.dynamics import forecast
from dassim_jax.cycling.enkf import EnKF
from dassim_jax.cycling.etkf import ETKF, LETKF
from dassim_jax.cycling.filter import Filter
from dassim_jax.cycling.hybrid import Hybrid
from dassim_jax.cycling.kalman import Kalman
from dassim_jax.cycling.loop import cycle
from dassim_jax.cycling.mlef import MLEF
from dassim_jax.cycling.particles import ParticleFilter
from dassim_jax.cycling.plots import plot_scores
from dassim_jax.cycling.results import CycleError, Run, Step
from dassim_jax.cycling.scores import Scores
from dassim_jax.cycling.series import Series
from dassim_jax.cycling.smoothers import FourDVar, IEnKF
from dassim_jax.cycling.twin import Twin
from dassim_jax.cycling.window import Window

__all__ = [
    "ETKF",
    "LETKF",
    "MLEF",
    "CycleError",
    "EnKF",
    "Filter",
    "FourDVar",
    "Hybrid",
    "IEnKF",
    "Kalman",
    "ParticleFilter",
    "Run",
    "Scores",
    "Series",
    "Step",
    "Twin",
    "Window",
    "cycle",
    "forecast",
    "plot_scores",
]
