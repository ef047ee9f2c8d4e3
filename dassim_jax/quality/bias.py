"""Variational bias correction."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import matmul, replace
from dassim_jax._derivatives import Function
from dassim_jax._inputs import as_float
from dassim_jax._layout import Layout, ravel
from dassim_jax.covariances import Blocks, Diagonal
from dassim_jax.errors import InputError
from dassim_jax.problem import Problem, abstract_state, layout_of, observation_names


def correct_bias(
    problem: Problem,
    predictors: Mapping[str, ArrayLike],
    *,
    std: ArrayLike | Mapping[str, ArrayLike],
    coefficients: Mapping[str, ArrayLike] | None = None,
) -> Problem:
    """Let y = H(x) + P β + error, and estimate β together with x.

    The new problem's state is `{"state": x, "bias": {name: β}}`. Unbiased observations, or the background, have
    to anchor x. Bounds, constraints and a transform hold for x as before.

    Args:
        problem: The problem with no bias.
        predictors: For each biased type of observation, by its name, the (m, p) matrix P. A column of ones
            gives a constant bias. Rows that are masked may hold NaN.
        std: The prior standard deviation of the coefficients: one number, one for each predictor, or a mapping
            with either for each type.
        coefficients: Their prior values, such as the last cycle's estimate. The default is zero.
    """
    if problem.covariance is None:
        raise InputError("Bias correction needs a background covariance. Give the problem one.")
    if unknown := [name for name in predictors if observation_names(problem).count(name) != 1]:
        raise InputError(
            f"{unknown[0]!r} does not name one type of observation. The names are {observation_names(problem)}."
        )
    for what, given in {"std": std, "coefficients": coefficients}.items():
        if isinstance(given, Mapping) and set(given) != set(predictors):
            raise InputError(f"{what} has the keys {list(given)}. Give those of predictors: {list(predictors)}.")
    groups, prior = [], {}
    for name, group in zip(observation_names(problem), problem.observations, strict=True):
        operator: Function = _OfState(group.operator)
        if name in predictors:
            matrix = as_float(predictors[name], "predictors")
            matrix = matrix[:, None] if matrix.ndim == 1 else matrix
            if matrix.ndim != 2 or len(matrix) != group.size:
                raise InputError(f"The predictors of {name} have shape {matrix.shape}. Give ({group.size}, p).")
            operator = _Biased(operator, jnp.where(group.used[:, None], matrix, 0), name, Layout.of(group.values))
            first = as_float(0.0 if coefficients is None else coefficients[name], "coefficients")
            prior[name] = Layout.array(matrix.shape[1:], matrix.dtype).broadcast(first, "coefficients")
        groups.append(replace(group, operator=operator))
    errors = {name: Diagonal(std[name] if isinstance(std, Mapping) else std) for name in prior}
    return Problem(
        {"state": problem.background, "bias": layout_of(problem).cast(prior)},
        Blocks({"state": problem.covariance, "bias": errors}),
        groups,
        constraints=[_OfState(constraint) for constraint in problem.constraints],
        transform=None if problem.transform is None else _Beside(problem.transform),
        bounds=_bounds_on_state(problem),
    )


def _bounds_on_state(problem: Problem) -> tuple[PyTree, PyTree] | None:
    """The problem's bounds for the joint state, in which the coefficients are free."""
    if problem.bounds is None:
        return None
    unravel = Layout.of(abstract_state(problem)).unravel
    return {"state": unravel(problem.bounds.lower)}, {"state": unravel(problem.bounds.upper)}


class _OfState(eqx.Module):
    function: Function

    def __call__(self, joint: dict[str, PyTree]) -> PyTree:
        return self.function(joint["state"])


class _Beside(eqx.Module):
    function: Function

    def __call__(self, joint: dict[str, PyTree]) -> PyTree:
        return {**joint, "state": self.function(joint["state"])}


class _Biased(eqx.Module):
    operator: Function
    predictors: Array
    name: str = eqx.field(static=True)
    values: Layout = eqx.field(static=True)

    def __call__(self, joint: dict[str, PyTree]) -> PyTree:
        return self.values.unravel(ravel(self.operator(joint)) + matmul(self.predictors, joint["bias"][self.name]))
