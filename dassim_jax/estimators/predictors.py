"""Linear regression."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from dassim_jax._arrays import matmul
from dassim_jax._inputs import as_float
from dassim_jax.errors import InputError
from dassim_jax.estimators.likelihood import least_squares


class Regression(NamedTuple):
    """A fitted linear relation."""

    coefficients: Array
    intercept: Array
    r_squared: Array
    """The share of the targets' variance that is explained. With no intercept, that of their mean square."""
    covariance: Array
    """Of the coefficients, with the error's variance estimated from the residuals."""

    def predict(self, predictors: ArrayLike) -> Array:
        """The targets that it expects for (samples, predictors)."""
        table = as_float(predictors, "The predictors")
        return matmul(table.reshape(-1, len(self.coefficients)), self.coefficients) + self.intercept


def regression(predictors: ArrayLike, targets: ArrayLike, *, intercept: bool = True) -> Regression:
    """The best linear weights on the predictors, from samples. A sample with a NaN is left out.

    Args:
        predictors: Shape (samples, count), or (samples,) for one.
        targets: Shape (samples,).
        intercept: Whether to fit a constant too.
    """
    x, y = as_float(predictors, "The predictors"), as_float(targets, "The targets")
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or y.shape != x.shape[:1]:
        raise InputError(f"The predictors have shape {x.shape} and the targets {y.shape}. Give a row for each target.")
    used = ~jnp.isnan(y) & ~jnp.isnan(x).any(axis=1)
    table = jnp.where(used[:, None], jnp.column_stack([x, y]), 0)
    # Measured from one sample, a constant predictor centers to exactly zero, and is then seen to be undetermined.
    first = table[jnp.argmax(used)]
    mean = intercept * (first + jnp.sum(used[:, None] * (table - first), axis=0) / jnp.maximum(jnp.sum(used), 1))
    table = jnp.where(used[:, None], table - mean, 0)
    coefficients, covariance, _ = least_squares(table[:, :-1], table[:, -1])
    left, total = (jnp.sum(z**2) for z in (table[:, -1] - matmul(table[:, :-1], coefficients), table[:, -1]))
    freedom = jnp.sum(used) - x.shape[1] - intercept
    return Regression(
        coefficients,
        mean[-1] - matmul(mean[:-1], coefficients),
        1 - left / jnp.where(total > 0, total, 1),
        covariance * jnp.where(freedom > 0, left / jnp.maximum(freedom, 1), jnp.inf),
    )
