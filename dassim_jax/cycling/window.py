"""4D-Var: a problem whose operator runs the model."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import replace, row
from dassim_jax._compiling import compiled
from dassim_jax._derivatives import Function
from dassim_jax._inputs import as_float_tree
from dassim_jax._layout import Layout, ravel
from dassim_jax.bounds import Bounds
from dassim_jax.covariances import Blocks, Covariance
from dassim_jax.covariances.stacked import Stacked
from dassim_jax.cycling.dynamics import Dynamics, Model
from dassim_jax.cycling.series import Groups, Series, as_series, beyond_the_end
from dassim_jax.errors import InputError
from dassim_jax.logarithms import Exponentials
from dassim_jax.losses import Gaussian, Loss
from dassim_jax.observations import Observations
from dassim_jax.problem import Problem, layout_of
from dassim_jax.solvers import vectors


class Window(Problem):
    """The 4D-Var problem: the state at the first time, from the observations at all times. Any method solves it.

    To estimate parameters too, make them part of the state, and let the model pass them on unchanged. The other
    arguments are those of `cycle`, and constraints and bounds hold at the first time.

    Args:
        model_error: Q, for the weak constraint. The state is then {"start": ..., "errors": ...}, where errors[k] is
            added to the model's step from time k.
        checkpoint: Keep only 2√T of the T states for the adjoint, and run the model again for the rest.
    """

    def __init__(
        self,
        model: Model,
        background: PyTree,
        covariance: Covariance | None,
        observations: Any,
        *,
        forcing: PyTree = None,
        model_error: Covariance | None = None,
        constraints: Function | Sequence[Function] = (),
        bounds: tuple[PyTree, PyTree] | None = None,
        checkpoint: bool = False,
    ):
        base = Problem(background, covariance, constraints=constraints, bounds=bounds)
        dynamics, series = Dynamics(model, base, forcing, model_error), as_series(observations, base)
        dynamics.require_steps(len(series) - 1)
        zero = jnp.int32(0)
        observer = Observer(dynamics, series, zero, zero, 0, len(series), checkpoint)
        for name, value in vars(over_time(base, observer)).items():
            setattr(self, name, value)

    def trajectory(self, state: PyTree) -> PyTree:
        """The states at all the times, along a first axis, from one such as `analysis.state`."""
        observer = self.observations[0].operator
        assert isinstance(observer, Observer)
        return _trajectory(observer, layout_of(self).cast(as_float_tree(state, "The state")))


class Observer(eqx.Module):
    """Runs the model, and after `lead` steps predicts the observations of `count` times."""

    dynamics: Dynamics
    series: Series
    first: Array
    """The first of those, as an index into the series."""
    time: Array
    """And as the number of cycles before it. Nothing happens before time 0."""
    lead: int = eqx.field(static=True)
    count: int = eqx.field(static=True)
    checkpoint: bool = eqx.field(static=True)

    def __call__(self, state: PyTree) -> tuple[Array, ...]:
        return self.along(state, lambda x, k: tuple(group.predict(x) for group in self.groups(k)))

    @property
    def is_weak(self) -> bool:
        return self.dynamics.error is not None

    def groups(self, offset: ArrayLike) -> Groups:
        index = self.first + offset
        return beyond_the_end(self.series[jnp.clip(index, 0, len(self.series) - 1)], index, len(self.series))

    def along(self, state: PyTree, emit: Callable[[PyTree, Array], PyTree]) -> PyTree:
        """`emit(state, offset from the first time)` at each of the times."""
        dynamics, total = self.dynamics, self.lead + self.count
        start, errors = (state["start"], state["errors"]) if self.is_weak else (state, None)

        def step(x: PyTree, position: Array) -> tuple[PyTree, PyTree]:
            time = self.time - self.lead + position - 1

            def advance() -> PyTree:
                moved = dynamics(x, time)
                return vectors.add(moved, row(errors, position - 1)) if self.is_weak and total > 1 else moved

            x = jax.lax.cond((position > 0) & (position < total) & (time >= 0), advance, lambda: x)
            return x, emit(dynamics.to_state(x), position - self.lead)

        if not self.checkpoint:
            return row(jax.lax.scan(step, dynamics.from_state(start), jnp.arange(total))[1], slice(self.lead, None))
        size = math.isqrt(total - 1) + 1
        positions = jnp.arange(size * -(-total // size)).reshape(-1, size)
        stretch = jax.checkpoint(lambda x, positions: jax.lax.scan(jax.checkpoint(step), x, positions))
        emitted = jax.lax.scan(stretch, dynamics.from_state(start), positions)[1]
        return jax.tree.map(lambda x: x.reshape(positions.size, *x.shape[2:])[self.lead : total], emitted)


def over_time(base: Problem, observer: Observer) -> Problem:
    """A problem at one time, with the observer's observations. They are one type, so that the model runs once."""
    groups = jax.vmap(observer.groups)(jnp.arange(observer.count))
    values, losses = tuple(jax.vmap(ravel)(group.values) for group in groups), [group.loss for group in groups]
    observations = Observations(
        values,
        observer,
        covariance=Blocks(tuple(Stacked(group.covariance, observer.count, varies=True) for group in groups)),
        mask=tuple(group.mask for group in groups),
        loss=None if all(type(loss) is Gaussian for loss in losses) else _ByType(losses, Layout.of(values)),
        name="the window",
    )
    problem = replace(base, observations=(observations,))
    return _with_errors(problem, observer) if observer.is_weak else problem


def _with_errors(problem: Problem, observer: Observer) -> Problem:
    """The weak constraint's: each step's error joins the state."""
    assert observer.dynamics.error is not None
    if problem.covariance is None:
        raise InputError("The weak constraint needs a background covariance. Give a wide one if nothing is known.")
    errors = Stacked(observer.dynamics.error, observer.lead + observer.count - 1, varies=False)
    background, bounds = {"errors": errors._layout.zeros(), "start": problem.background}, problem.bounds
    if bounds is not None:
        bounds = Bounds(
            *(
                jnp.pad(x, (errors._layout.size, 0), constant_values=edge)
                for x, edge in zip(bounds, (-jnp.inf, jnp.inf), strict=True)
            )
        )
    logarithms = observer.dynamics.logarithms
    return replace(
        problem,
        background=background,
        covariance=Blocks({"errors": errors, "start": problem.covariance})._bind(Layout.of(background)),
        constraints=tuple(eqx.Partial(_at_start, constraint) for constraint in problem.constraints),
        transform=logarithms and Exponentials(tuple(("start", *path) for path in logarithms.paths), None),
        bounds=bounds,
    )


def _at_start(constraint: Function, state: PyTree) -> Array:
    return constraint(state["start"])


@compiled
def _trajectory(observer: Observer, state: PyTree) -> PyTree:
    return observer.along(state, lambda x, _: x)


class _ByType(Loss):
    """Each type's own loss at each time."""

    losses: list[Loss]
    layout: Layout = eqx.field(static=True)

    def __call__(self, residual: Array) -> Array:
        return self._each(lambda loss, x: loss(x), residual)

    def weight(self, residual: Array) -> Array:
        return self._each(lambda loss, x: loss.weight(x), residual)

    @property
    def is_convex(self) -> bool:  # type: ignore
        return all(loss.is_convex for loss in self.losses)

    def _each(self, function: Callable[[Loss, Array], Array], residual: Array) -> Array:
        return ravel(list(map(jax.vmap(function), self.losses, self.layout.unravel(residual))))
