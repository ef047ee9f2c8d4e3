"""The classic estimators. Most are a `Problem` with no background, or a few lines on top of one."""

from dassim_jax.estimators.bayes import PointEstimates, point_estimates
from dassim_jax.estimators.gain import analysis_error
from dassim_jax.estimators.likelihood import Fit, least_squares, maximum_likelihood
from dassim_jax.estimators.predictors import Regression, regression
from dassim_jax.estimators.sequential import sequential_least_squares

__all__ = [
    "Fit",
    "PointEstimates",
    "Regression",
    "analysis_error",
    "least_squares",
    "maximum_likelihood",
    "point_estimates",
    "regression",
    "sequential_least_squares",
]
