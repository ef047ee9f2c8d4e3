"""Adjoint and Taylor tests for an operator.

Autodiff gets both right for smooth JAX code. They catch a wrong custom rule, a stray `stop_gradient`, a
jump, and a state at which there is no derivative.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from dassim_jax._derivatives import Function, linearize
from dassim_jax._inputs import as_float_tree
from dassim_jax._layout import Layout, ravel
from dassim_jax.solvers import vectors


@dataclasses.dataclass(frozen=True)
class AdjointCheck:
    """True if the check passed."""

    error: float
    """|⟨H δx, δy⟩ − ⟨δx, Hᵀδy⟩|, relative to the size of those sums."""
    passed: bool

    def __bool__(self) -> bool:
        return self.passed


@dataclasses.dataclass(frozen=True)
class TaylorCheck:
    """True if the check passed."""

    steps: np.ndarray
    errors: np.ndarray
    """‖H(x + ε δx) − H(x) − ε H′δx‖ / ‖ε H′δx‖ at each step ε. It falls like ε until rounding takes over."""
    passed: bool

    def __bool__(self) -> bool:
        return self.passed


@jax.default_matmul_precision("highest")
def check_adjoint(
    operator: Function, state: PyTree, *, adjoint: Function | None = None, key: PRNGKeyArray | None = None
) -> AdjointCheck:
    """Test ⟨H δx, δy⟩ = ⟨δx, Hᵀδy⟩ for random δx and δy, with H linearized at `state`.

    Args:
        operator: Any JAX function of the state. If it has a `custom_vjp`, which leaves no tangent to compare
            with, central differences stand in, and the test is correspondingly less sharp.
        state: Where to linearize.
        adjoint: An adjoint to test in place of autodiff's.
        key: Seeds the directions.
    """
    state = as_float_tree(state, "The state")
    first, second = jax.random.split(jax.random.key(0) if key is None else key)
    dx, eps = _direction(state, first), float(jnp.finfo(Layout.of(state).dtype).eps)
    try:
        change, tolerance = jax.jvp(operator, (state,), (dx,))[1], 1e3 * eps
    except TypeError:
        step = eps ** (1 / 3)
        ahead, behind = (operator(vectors.add(state, dx, sign * step)) for sign in (1, -1))
        change, tolerance = vectors.scale(0.5 / step, vectors.add(ahead, behind, -1)), 100 * step**2
    dy = _normal(change, second)
    pulled = (adjoint or linearize(operator, state)[2])(dy)
    left, right = ravel(change) * ravel(dy), ravel(dx) * ravel(pulled)
    size = float(vectors.norm(left) + vectors.norm(right))
    error = abs(float(jnp.sum(left) - jnp.sum(right))) / size if size else 0.0
    return AdjointCheck(error, error <= tolerance)


@jax.default_matmul_precision("highest")
def check_taylor(
    operator: Function, state: PyTree, *, direction: PyTree | None = None, key: PRNGKeyArray | None = None
) -> TaylorCheck:
    """Test that the tangent predicts how an operator, or a cost, changes over ever smaller steps.

    Args:
        operator: Any JAX function of the state.
        state: Where to linearize.
        direction: δx. The default is random, and as large as each variable.
        key: Seeds that direction.
    """
    state = as_float_tree(state, "The state")
    if direction is None:
        direction = _direction(state, jax.random.key(0) if key is None else key)
    layout = Layout.of(state)
    direction, eps = (
        layout.cast(as_float_tree(direction, "The direction")),
        float(jnp.finfo(layout.dtype).eps),
    )
    value, tangent, _ = linearize(operator, state)
    slope = ravel(tangent(direction))
    steps = 10.0 ** -np.arange(1, -np.log10(eps) - 1, 0.5)
    changes = [ravel(operator(vectors.add(state, direction, float(step)))) - ravel(value) for step in steps]
    remainders = np.array(
        [vectors.norm(change / float(step) - slope) for change, step in zip(changes, steps, strict=True)]
    )
    # Where the derivative vanishes, the change over the longest step is the only scale there is.
    size = float(vectors.norm(slope)) or remainders[0] or 1.0
    errors = remainders / size
    # Two steps in a row, so that no chance cancellation passes.
    return TaylorCheck(steps, errors, bool(np.any(np.maximum(errors[1:], errors[:-1]) <= 3 * eps ** (1 / 3))))


def _normal(like: PyTree, key: PRNGKeyArray) -> PyTree:
    layout = Layout.of(like)
    return layout.unravel(jax.random.normal(key, (layout.size,), layout.dtype))


def _direction(state: PyTree, key: PRNGKeyArray) -> PyTree:
    """Random, and as large as each variable, so that units do not matter."""
    return jax.tree.map(lambda x, z: (z * vectors.normalize(x)[1]).astype(x.dtype), state, _normal(state, key))
