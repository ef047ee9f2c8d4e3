"""Data assimilation in JAX: describe the problem once, solve it with any method, differentiate through the answer."""

import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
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
    from dassim_jax._platform import shaped_for
    from dassim_jax.analysis import Analysis, Cost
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
        Tiled,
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
    "Cost",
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
    "Tiled",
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
    "shaped_for",
    "solvers",
    "training",
]


_HOMES = (
    "errors",
    "_platform",
    "observations",
    "problem",
    "analysis",
    "methods",
    "solvers",
    "covariances",
    "diagnostics",
    "cycling",
)


def __getattr__(name: str) -> Any:
    """Each part is loaded when it is first asked for. Only `fields` brings xarray and pandas."""
    if name.islower() and name.isidentifier() and importlib.util.find_spec(f"{__name__}.{name}"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    modules = (importlib.import_module(f"{__name__}.{home}") for home in _HOMES)
    return globals().setdefault(name, next(getattr(module, name) for module in modules if hasattr(module, name)))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "fields"})
