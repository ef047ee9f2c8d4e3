"""Data assimilation in JAX: describe the problem once, solve it with any method, differentiate through the answer."""

import importlib
from types import ModuleType

from dassim_jax import (
    calibration,
    constraints,
    covariances,
    cycling,
    diagnostics,
    estimators,
    grids,
    kernels,
    losses,
    models,
    operators,
    quality,
    solvers,
    training,
)
from dassim_jax.analysis import Analysis
from dassim_jax.covariances import Covariance
from dassim_jax.cycling import ETKF, LETKF, MLEF, EnKF, FourDVar, Hybrid, IEnKF, Kalman, ParticleFilter, cycle
from dassim_jax.diagnostics import check_adjoint, check_taylor, posterior
from dassim_jax.errors import AnalysisError, ConvergenceWarning, InputError
from dassim_jax.methods import (
    OI,
    PSAS,
    Barnes,
    Cressman,
    Estimate,
    Implicit,
    Incremental,
    LocalOI,
    Method,
    Nudging,
    ThreeDVar,
    Unrolled,
    analyze,
)
from dassim_jax.observations import Observations
from dassim_jax.problem import Problem
from dassim_jax.solvers import Status

__all__ = [
    "ETKF",
    "LETKF",
    "MLEF",
    "OI",
    "PSAS",
    "Analysis",
    "AnalysisError",
    "Barnes",
    "ConvergenceWarning",
    "Covariance",
    "Cressman",
    "EnKF",
    "Estimate",
    "FourDVar",
    "Hybrid",
    "IEnKF",
    "Implicit",
    "Incremental",
    "InputError",
    "Kalman",
    "LocalOI",
    "Method",
    "Nudging",
    "Observations",
    "ParticleFilter",
    "Problem",
    "Status",
    "ThreeDVar",
    "Unrolled",
    "analyze",
    "calibration",
    "check_adjoint",
    "check_taylor",
    "constraints",
    "covariances",
    "cycle",
    "cycling",
    "diagnostics",
    "estimators",
    "grids",
    "kernels",
    "losses",
    "models",
    "operators",
    "posterior",
    "quality",
    "solvers",
    "training",
]


def __getattr__(name: str) -> ModuleType:
    """Load `fields`, and with it xarray and pandas, only when it is asked for."""
    if name == "fields":
        return importlib.import_module("dassim_jax.fields")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
