"""The mean, median and mode of a posterior with a few unknowns, by quadrature."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._arrays import is_traced, matmul
from dassim_jax._blocks import map_blocks
from dassim_jax._compiling import compiled
from dassim_jax._derivatives import stop_gradient
from dassim_jax._inputs import require_count
from dassim_jax._layout import Layout, ravel
from dassim_jax.errors import AnalysisError, InputError
from dassim_jax.methods import analyze
from dassim_jax.methods.curvature import control_hessian, gauss_newton_curvature
from dassim_jax.problem import (
    Problem,
    abstract_state,
    cost_function,
    layout_of,
    lift_problem,
    observation_count,
    penalty_of,
    sqrt_of,
    state_at,
)
from dassim_jax.solvers.factorizations import eigh, qr

_NODES = {1: 4001, 2: 401, 3: 75}
_ZOOMS = 8

_DEPTH = 25.0
"""Where J is this far above its least, the density is negligible."""


class PointEstimates(NamedTuple):
    """Each is shaped like the state."""

    mean: PyTree
    """The best under a quadratic loss: the estimate of minimum variance."""
    median: PyTree
    """The best under an absolute loss, entry by entry."""
    mode: PyTree
    """The most probable state."""
    std: PyTree


def point_estimates(problem: Problem, *, nodes: int | None = None) -> PointEstimates:
    """Summarize the density exp(−J) of a problem with up to three control variables, on a grid that closes in on it.

    They differ where H is nonlinear, or there is a robust loss, a transform or a bound. The mode is that of the state's
    own density, so with a transform it is not the analysis. Derivatives of the mean and the std are accurate.

    Args:
        problem: It needs a background covariance. Constraints must not be negative.
        nodes: The grid's size along each axis. The default is 4001, 401 or 75.
    """
    if problem.covariance is None or problem.control_size not in _NODES:
        raise InputError(
            f"Quadrature takes a background covariance and up to 3 control variables, and this problem has "
            f"{problem.control_size}. For more, use ParticleFilter, or analyze and posterior."
        )
    count = _NODES[problem.control_size] if nodes is None else require_count(nodes, "nodes", 9)
    analysis = stop_gradient(analyze(stop_gradient(problem)))
    found, is_resolved = _quadrature(lift_problem(problem), analysis.increment, analysis.cost.total, count)
    if not is_traced(is_resolved) and not is_resolved:
        raise AnalysisError("The posterior has peaks or ridges that are too narrow for the grid. Raise `nodes`.")
    return jax.tree.map(lambda x: jnp.where(is_resolved, x, jnp.nan), found)


@compiled
def _quadrature(problem: Problem, increment: PyTree, least: Array, count: int) -> tuple[PointEstimates, Array]:
    frozen, size, dtype = stop_gradient(problem), problem.control_size, layout_of(problem).dtype
    hessian = control_hessian(frozen, sqrt_of(frozen), gauss_newton_curvature(penalty_of(frozen), increment))
    axes = eigh(jax.vmap(hessian)(jnp.eye(size, dtype=dtype)))[1]
    unit = jnp.stack(jnp.meshgrid(*[jnp.linspace(0, 1, count, dtype=dtype)] * size), axis=-1).reshape(-1, size)

    def survey(problem: Problem, box: Array, *, of_state: bool = False) -> tuple[Array, Array, Array]:
        """The grid in a box, and at each point the state and the negative logarithm of the density."""
        root, nodes = sqrt_of(problem), box[0] + unit * (box[1] - box[0])
        cost = cost_function(problem, penalty_of(problem), root)

        def flat_state(control: Array) -> Array:
            return ravel(state_at(problem, root(control)))

        def at(control: Array) -> Array:
            state, value = flat_state(control), cost(control)
            if of_state and problem.transform is not None:
                value += jnp.sum(jnp.log(jnp.abs(jnp.diag(qr(jax.jacfwd(flat_state)(control))[1]))))
            is_allowed = problem.bounds is None or jnp.all(
                (state >= problem.bounds.lower) & (state <= problem.bounds.upper)
            )
            return jnp.append(state, jnp.where(is_allowed & jnp.isfinite(value), value, jnp.inf))

        width = layout_of(problem).size + observation_count(problem)
        table = map_blocks(jax.vmap(at), matmul(nodes, axes.T), width)
        return nodes, table[:, :-1], table[:, -1]

    def close_in(box: Array, depth: float, of_state: bool) -> Array:
        """The box around the points within `depth` of the best, and their neighbors."""

        def zoom(_index: int, box: Array) -> Array:
            nodes, _, cost = survey(frozen, box, of_state=of_state)
            kept, step = (cost <= jnp.min(cost) + depth)[:, None], (box[1] - box[0]) / (count - 1)
            low, high = jnp.min(nodes, 0, where=kept, initial=jnp.inf), jnp.max(nodes, 0, where=kept, initial=-jnp.inf)
            return jnp.stack([low - 2 * step, high + 2 * step])

        return jax.lax.fori_loop(0, _ZOOMS if depth else 2, zoom, box)

    # J ≥ ½|w|², so nothing that matters lies beyond this radius.
    box = close_in(
        jnp.sqrt(2 * (least + _DEPTH)) * jnp.array([[-1], [1]], dtype) * jnp.ones(size, dtype), _DEPTH, False
    )
    _, states, cost = survey(problem, box)
    weights = jax.nn.softmax(-cost)
    states = jnp.where(weights[:, None] > 0, states, states[jnp.argmax(weights)])
    mean = matmul(weights, states)
    _, near, height = survey(frozen, close_in(box, 0, True), of_state=True)
    parts = (
        mean,
        jax.vmap(_median, (1, None))(states, weights),
        near[jnp.argmin(height)],
        jnp.sqrt(matmul(weights, (states - mean) ** 2)),
    )
    is_resolved = (jnp.max(weights) < 0.4**size) & (jnp.min(cost) <= least + 1)
    return PointEstimates(*map(Layout.of(abstract_state(problem)).unravel, parts)), is_resolved


def _median(values: Array, weights: Array) -> Array:
    """The mean of the middle of the distribution, which is smoother than the grid."""
    order = jnp.argsort(values)
    edges = jnp.clip(jnp.cumulative_sum(weights[order], include_initial=True), 0.48, 0.52)
    return matmul(jnp.diff(edges), values[order]) / (edges[-1] - edges[0])
