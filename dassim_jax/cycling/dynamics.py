"""A user's model, as the methods see it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from dassim_jax._arrays import is_traced, row
from dassim_jax._compiling import compiled
from dassim_jax._derivatives import Function
from dassim_jax._inputs import require_count, require_key
from dassim_jax._layout import Layout
from dassim_jax._tracing import Lifted, as_pytree, tracing
from dassim_jax.covariances import Covariance
from dassim_jax.covariances.covariance import INVALID, require_covariance
from dassim_jax.errors import InputError
from dassim_jax.logarithms import Exponentials
from dassim_jax.problem import Problem, abstract_state, layout_of, lift_maps
from dassim_jax.solvers import vectors

Model = Callable[..., PyTree]


class Dynamics(eqx.Module):
    """One step from a time to the next, in the variables that B describes: logarithms, where it names them."""

    model: Lifted
    forcing: PyTree
    error: Covariance | None
    """Q."""
    logarithms: Exponentials | None

    def __init__(self, model: Model, problem: Problem, forcing: PyTree = None, error: Covariance | None = None):
        if not callable(model):
            raise InputError(
                f"The model must be a function from a state to the next, not {type(model).__name__}. For a matrix M, "
                "give `lambda x: M @ x`."
            )
        self.forcing, state = by_time(forcing, "forcing"), abstract_state(problem)
        arguments = state, jax.eval_shape(lambda x: row(x, 0), self.forcing)
        with tracing("The model"):
            self.model = Lifted(_Call(as_pytree(model)), arguments)
        returned = Layout.of(jax.eval_shape(self.model, arguments))
        if not returned.matches(Layout.of(state)):
            raise InputError(f"The model returns shape {returned}. Make it return the state's, {Layout.of(state)}.")
        self.error = None
        if error is not None:
            bound = require_covariance(error, "The model error")._bind(layout_of(problem))
            self.error = lift_maps(require_valid(bound, "The model error"))
        assert isinstance(problem.transform, Exponentials | None)
        self.logarithms = problem.transform

    def __call__(self, x: PyTree, time: ArrayLike) -> PyTree:
        return self.from_state(Layout.of(x).cast(self.model((self.to_state(x), row(self.forcing, time)))))

    def to_state(self, x: PyTree) -> PyTree:
        return x if self.logarithms is None else self.logarithms(x)

    def from_state(self, state: PyTree) -> PyTree:
        return state if self.logarithms is None else self.logarithms.inverse(state)

    def require_steps(self, count: int) -> None:
        if self.forcing is not None and (given := len(jax.tree.leaves(self.forcing)[0])) < count:
            raise InputError(f"The forcing has {given} entries, but the model runs {count} times. Give one for each.")


class _Call(eqx.Module):
    model: Model

    def __call__(self, arguments: tuple[PyTree, PyTree]) -> PyTree:
        state, forcing = arguments
        return self.model(state) if forcing is None else self.model(state, forcing)


def forecast(
    model: Model,
    start: PyTree,
    steps: int,
    *,
    forcing: PyTree = None,
    model_error: Covariance | None = None,
    key: PRNGKeyArray | None = None,
) -> PyTree:
    """A free run: the start and the states after each of these steps, along a first axis.

    The model, its `forcing` and its error are as in `cycle`. Drawing that error takes a `key`.
    """
    problem = Problem(start, None if model_error is None else require_covariance(model_error, "The model error"))
    dynamics = Dynamics(model, problem, forcing, model_error)
    dynamics.require_steps(require_count(steps, "steps", 0))
    return _run(
        dynamics, problem.background, steps, None if model_error is None else require_key(key, "The model error")
    )


@compiled
def _run(dynamics: Dynamics, start: PyTree, steps: int, key: Any) -> PyTree:
    noise = dynamics.error and sampler(dynamics.error)

    def step(x: PyTree, time: Array) -> tuple[PyTree, PyTree]:
        x = dynamics(x, time)
        x = x if noise is None else vectors.add(x, noise(jax.random.fold_in(key, time)))
        return x, x

    later = jax.lax.scan(step, start, jnp.arange(steps))[1]
    return dynamics.to_state(jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), start, later))


def sampler(covariance: Covariance) -> Function:
    """`sample`, with its tables built once."""
    root = covariance.as_sqrt()
    return lambda key: root(jax.random.normal(key, (covariance.control_size,), covariance._layout.dtype))


def require_valid(covariance: Covariance, name: str) -> Covariance:
    """Refuse what is known to be no covariance. Inside a trace it becomes NaN, which a status then reports."""
    if is_traced(is_valid := covariance.is_valid()):
        return (jnp.where(is_valid, 1.0, jnp.nan) * covariance)._bind(covariance._layout)
    if not is_valid:
        raise InputError(f"{name} is not positive definite (nor semidefinite). {INVALID}")
    return covariance


def by_time(tree: PyTree, name: str) -> PyTree:
    """Arrays with one entry for each time along their first axis. A list of numbers counts as one."""
    with jax.ensure_compile_time_eval():
        tree = jax.tree.map(jnp.asarray, tree, is_leaf=lambda x: isinstance(x, list) and all(map(jnp.isscalar, x)))
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(tree)}
    if tree is not None and (len(lengths) != 1 or min(lengths) < (1,)):
        shapes = jax.tree.map(jnp.shape, tree)
        raise InputError(f"The {name} has shape {shapes}. Give every array a first axis with one entry for each time.")
    return tree
