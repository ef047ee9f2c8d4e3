"""Data assimilation in JAX: describe the problem once, solve it with any method, differentiate through the answer."""

import importlib
from types import ModuleType

from dassim_jax import (
    calibration,
    constraints,
    covariances,
    diagnostics,
    grids,
    kernels,
    losses,
    operators,
    quality,
    solvers,
    training,
)
from dassim_jax.analysis import Analysis
from dassim_jax.covariances import Covariance
from dassim_jax.diagnostics import check_adjoint, check_taylor, posterior
from dassim_jax.errors import AnalysisError, ConvergenceWarning, InputError
from dassim_jax.methods import OI, PSAS, Estimate, Implicit, Incremental, Method, ThreeDVar, Unrolled, analyze
from dassim_jax.observations import Observations
from dassim_jax.problem import Problem
from dassim_jax.solvers import Status

__all__ = [
    "OI",
    "PSAS",
    "Analysis",
    "AnalysisError",
    "ConvergenceWarning",
    "Covariance",
    "Estimate",
    "Implicit",
    "Incremental",
    "InputError",
    "Method",
    "Observations",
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
    "diagnostics",
    "grids",
    "kernels",
    "losses",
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
