"""The description of an analysis, independent of the method that solves it.

`Problem` is what users see. The functions after it are how the rest of the package reads one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dassim_jax._arrays import replace
from dassim_jax._compiling import compiled
from dassim_jax._derivatives import Function
from dassim_jax._inputs import as_float_tree
from dassim_jax._layout import Layout, ravel
from dassim_jax._linearity import entrywise_sources
from dassim_jax._tracing import Lifted, as_pytree, tracing
from dassim_jax.bounds import Barrier, Bounds
from dassim_jax.covariances import Covariance, Mapped
from dassim_jax.covariances.covariance import require_covariance
from dassim_jax.covariances.user_checks import check_definitions
from dassim_jax.errors import InputError
from dassim_jax.grids.local import is_local
from dassim_jax.logarithms import Exponentials, take_logarithms
from dassim_jax.observations import Observations
from dassim_jax.penalty import Penalty
from dassim_jax.solvers import vectors


class Problem(eqx.Module):
    """J(w) = ½ wᵀw + Σ Jo(x) + Jc(x), with x = xb + L w. B is never inverted.

    Everything is computed in the background's precision.

    Args:
        background: xb, any pytree of float arrays.
        covariance: B = LLᵀ. With None there is no background term: the problem is maximum likelihood, the
            background is only a first guess, and the control vector is the flattened increment. If it describes
            "log_q" where the background has "q", that variable is analyzed through its logarithm and stays
            positive. The state then has "q", and the increment "log_q".
        observations: One `Observations`, or a sequence of them.
        constraints: Scalar JAX functions of the state, whose sum is Jc.
        transform: A nonlinear map T, such as `jnp.exp` or a decoder, that makes the state T(xb + L w).
            The background, B and the increment then describe its argument. One that acts entry by entry keeps
            the preconditioner, the tiles and the likelihood of linear cost.
        bounds: (lower, upper) on the state. Each is None, one number, an array, or a pytree with one of those for
            each variable; a dict may leave variables out. `ThreeDVar` and `Incremental` find the minimum within
            them, although their iterates may step outside. `cost` and the posterior do not know of them.
    """

    background: PyTree
    covariance: Covariance | None
    observations: tuple[Observations, ...]
    constraints: tuple[Callable[[PyTree], Array], ...]
    transform: Function | None
    bounds: Bounds | None
    _barrier: Barrier | None = eqx.field(repr=False)
    """What enforces the bounds while a method works."""

    def __init__(
        self,
        background: PyTree,
        covariance: Covariance | None,
        observations: Observations | Sequence[Observations] = (),
        *,
        constraints: Callable[[PyTree], Array] | Sequence[Callable[[PyTree], Array]] = (),
        transform: Function | None = None,
        bounds: tuple[PyTree, PyTree] | None = None,
    ):
        background = as_float_tree(background, "The background")
        layout = Layout.of(background)
        if layout.size == 0:
            raise InputError("The background is empty. Give an array, or a pytree of arrays.")
        groups = observations if isinstance(observations, list | tuple) else [observations]
        if not all(isinstance(group, Observations) for group in groups):
            raise InputError(
                "Problem takes the background, B and then the observations. Give those as "
                "dassim.Observations(values, operator, std=...), or a list of them."
            )
        transform = None if transform is None else as_pytree(transform)
        if covariance is not None:
            own = require_covariance(covariance, "B")._known_layout
            background, transform = take_logarithms(background, own and own.abstract, transform)
            layout = Layout.of(background)
        self.background, self.transform = layout.cast(background), transform
        self.covariance = None if covariance is None else covariance._bind(layout)
        self.observations = tuple(group._in_precision(layout.dtype) for group in groups)  # type: ignore
        self.constraints = tuple(map(as_pytree, [constraints] if callable(constraints) else constraints))
        self.bounds = None if bounds is None else Bounds.of(bounds, Layout.of(abstract_state(self)))
        self._barrier = None
        self._check_shapes()
        for part in filter(None, [self.covariance, *(group.covariance for group in self.observations)]):
            check_definitions(part)

    @property
    def control_size(self) -> int:
        """The length of the control vector. The background is at `jnp.zeros(problem.control_size)`."""
        return layout_of(self).size if self.covariance is None else self.covariance.control_size

    def cost(self, control: Array) -> Array:
        """J at a control vector: a pure function, ready for `jax.grad` or any optimizer."""
        return _cost(lift_problem(self), self._as_control(control))

    def state(self, control: Array) -> PyTree:
        """The state at a control vector."""
        increment = sqrt_of(self)(self._as_control(control))
        return state_at(self, increment)

    @property
    def _takes_cpu_options(self) -> bool:
        if self.covariance is None:
            return False
        # Any other operator may be a user's model, whose speed with those options is not known.
        is_interpolated = all(is_local(group.operator) for group in self.observations)
        return self.covariance._is_pairwise or (self.covariance._takes_cpu_options and is_interpolated)

    def _as_control(self, control: PyTree) -> Array:
        control = ravel(as_float_tree(control, "The control vector")).astype(layout_of(self).dtype)
        if control.size != self.control_size:
            raise InputError(
                f"The control vector has {control.size} entries, but this problem's has {self.control_size}. "
                "Start from jnp.zeros(problem.control_size)."
            )
        return control

    def _check_shapes(self) -> None:
        state = abstract_state(self)
        for name, group in zip(observation_names(self), self.observations, strict=True):
            with tracing(f"The operator of {name}"):
                predicted = Layout.of(jax.eval_shape(lambda x, group=group: group.operator(x), state))
            if not predicted.shapes:
                raise InputError(f"The operator of {name} returns nothing. Make it return its predictions.")
            observed = Layout.of(group.values)
            if not _same_order(predicted, observed):
                raise InputError(
                    f"The operator of {name} returns shape {predicted}, but the values have shape {observed}. "
                    "Give one value for each prediction, with NaN for those that are missing."
                )
        for constraint in self.constraints:
            with tracing("A constraint"):
                value = jax.eval_shape(lambda x, constraint=constraint: constraint(x), state)
            if getattr(value, "shape", None) != ():
                raise InputError(f"A constraint must return one number, not shape {Layout.of(value)}. Sum it.")


def layout_of(problem: Problem) -> Layout:
    """The structure, shapes and precision of the background, and so of every increment."""
    return Layout.of(problem.background)


def observation_names(problem: Problem) -> tuple[str, ...]:
    """What messages and the cost call each type of observation."""
    return tuple(group.name or f"observations[{i}]" for i, group in enumerate(problem.observations))


def observation_count(problem: Problem) -> int:
    """m, the number of observed values of all types, missing ones included."""
    return sum(group.size for group in problem.observations)


def transformed(problem: Problem, argument: PyTree) -> PyTree:
    """T(argument), or the argument itself if the problem has no transform."""
    if problem.transform is None:
        return argument
    return layout_of(problem).cast(problem.transform(argument))


def state_at(problem: Problem, increment: PyTree) -> PyTree:
    """The state T(xb + increment)."""
    return transformed(problem, vectors.add(problem.background, increment))


def abstract_state(problem: Problem) -> PyTree:
    """The shapes and precision of the state, after the transform."""
    argument = layout_of(problem).abstract
    if problem.transform is None:
        return argument
    with tracing("The transform"):
        return jax.eval_shape(lambda x: transformed(problem, x), argument)


def transform_sources(problem: Problem) -> list[int] | None:
    """If the transform acts entry by entry: for each array of the state, the background's array that it comes from."""
    layout = layout_of(problem)
    if problem.transform is None:
        return list(range(len(layout.shapes)))
    return entrywise_sources(problem.transform, layout.abstract)


def sqrt_of(problem: Problem) -> Function:
    """L, the map from a control vector to an increment, with its tables built."""
    if problem.covariance is None:
        return layout_of(problem).unravel
    return problem.covariance.as_sqrt()


def penalty_of(problem: Problem) -> Penalty:
    """Jo + Jc as a function of the increment. Jc includes the barrier, while a method enforces the bounds."""

    def of_increment(constraint: Function) -> Function:
        return lambda increment: constraint(state_at(problem, increment))

    terms = [of_increment(constraint) for constraint in problem.constraints]
    barrier = problem._barrier
    if barrier is not None:
        terms.append(lambda increment: barrier(state_change(problem, increment), bounds_on_change(problem)))
    return Penalty(problem.background, problem.observations, terms, functools.partial(transformed, problem))


def background_cost_at(problem: Problem, control: Array) -> Array:
    """Jb = ½ wᵀw, or zero for a problem with no background term."""
    if problem.covariance is None:
        return jnp.zeros((), control.dtype)
    return vectors.dot(control, control) / 2


def cost_function(problem: Problem, penalty: Penalty, root: Function) -> Callable[[Array], Array]:
    """J as a function of the control vector, from a penalty and a square root whose tables are built."""
    return lambda control: background_cost_at(problem, control) + penalty(root(control))


def state_change(problem: Problem, increment: PyTree) -> Array:
    """The flattened state at an increment, less the state at the background."""
    if problem.transform is None:
        return ravel(increment)
    return ravel(state_at(problem, increment)) - ravel(transformed(problem, problem.background))


def bounds_on_change(problem: Problem) -> Bounds:
    """The problem's bounds, as bounds on `state_change`."""
    assert problem.bounds is not None
    return problem.bounds.shifted(ravel(transformed(problem, problem.background)))


def with_barrier(problem: Problem, barrier: Barrier) -> Problem:
    """The problem with this term in its cost, which keeps the state within the bounds."""
    return replace(problem, _barrier=barrier)


def has_barrier(problem: Problem) -> bool:
    """Whether the cost already has a term for the bounds."""
    return problem._barrier is not None


def lift_problem(problem: Problem) -> Problem:
    """The problem with the arrays that its functions capture turned into leaves, ready for a compiled call."""
    state = abstract_state(problem)
    transform = problem.transform
    only_exponentials = isinstance(transform, Exponentials) and transform.then is None
    if transform is not None and not only_exponentials:  # A cycle has to invert those, and they capture nothing.
        transform = Lifted(transform, layout_of(problem).abstract)
    return replace(
        problem,
        covariance=lift_maps(problem.covariance),
        observations=tuple(replace(group, operator=lift(group.operator, state)) for group in problem.observations),
        constraints=tuple(lift(constraint, state) for constraint in problem.constraints),
        transform=transform,
    )


@compiled
def _cost(problem: Problem, control: Array) -> Array:
    return cost_function(problem, penalty_of(problem), sqrt_of(problem))(control)


def _same_order(a: Layout, b: Layout) -> bool:
    """Whether flattening pairs each entry of one with its partner in the other."""

    def essential(layout: Layout) -> list[tuple[int, ...]]:
        return [tuple(n for n in shape if n != 1) for shape in layout.shapes]

    is_flat = a.is_array and b.is_array and 1 in (len(a.shapes[0]), len(b.shapes[0]))
    return a.size == b.size if is_flat else a.treedef == b.treedef and essential(a) == essential(b)


def lift(function: Function, state: PyTree) -> Function:
    """Turn the arrays that a function of the state captures into leaves, unless methods look inside it."""
    if is_local(function) or isinstance(function, Lifted):
        return function
    return Lifted(function, state)


def lift_maps(tree: PyTree) -> PyTree:
    """Turn the arrays that the map of each `Mapped` covariance captures into leaves."""

    def lifted(node: Any) -> Any:
        if not isinstance(node, Mapped):
            return node
        return replace(
            node,
            covariance=lift_maps(node.covariance),
            function=Lifted(node.function, node.covariance._layout.abstract),
        )

    return jax.tree.map(lifted, tree, is_leaf=lambda node: isinstance(node, Mapped))
