"""The description of an analysis, independent of the method that solves it."""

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
from dassim_jax._tracing import Lifted, as_pytree, tracing
from dassim_jax.bounds import Barrier, Bounds
from dassim_jax.covariances import Covariance, Mapped
from dassim_jax.covariances.covariance import require_covariance
from dassim_jax.covariances.user_checks import check_definitions
from dassim_jax.errors import InputError
from dassim_jax.grids import Interpolator
from dassim_jax.logarithms import Exponentials, take_logarithms
from dassim_jax.observations import Observations
from dassim_jax.operators import Entries
from dassim_jax.operators.observed import Sampled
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
            The background, B and the increment then describe its argument.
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
            own = require_covariance(covariance, "B")._bound or covariance._own_layout()
            background, transform = take_logarithms(background, own and own.abstract, transform)
            layout = Layout.of(background)
        self.background, self.transform = layout.cast(background), transform
        self.covariance = None if covariance is None else covariance._bind(layout)
        self.observations = tuple(group._in_precision(layout.dtype) for group in groups)  # type: ignore
        self.constraints = tuple(map(as_pytree, [constraints] if callable(constraints) else constraints))
        self.bounds = None if bounds is None else Bounds.of(bounds, Layout.of(self._abstract_state()))
        self._barrier = None
        self._check_shapes()
        for part in filter(None, [self.covariance, *(group.covariance for group in self.observations)]):
            check_definitions(part)

    @property
    def control_size(self) -> int:
        """The length of the control vector. The background is at `jnp.zeros(problem.control_size)`."""
        return self._layout.size if self.covariance is None else self.covariance.control_size

    def cost(self, control: Array) -> Array:
        """J at a control vector: a pure function, ready for `jax.grad` or any optimizer."""
        return _cost(self._lifted(), self._as_control(control))

    def state(self, control: Array) -> PyTree:
        """The state at a control vector."""
        return self._state(self._sqrt()(self._as_control(control)))

    @property
    def _layout(self) -> Layout:
        return Layout.of(self.background)

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(group.name or f"observations[{i}]" for i, group in enumerate(self.observations))

    @property
    def _observation_count(self) -> int:
        """m, missing values included."""
        return sum(group.size for group in self.observations)

    @property
    def _takes_cpu_options(self) -> bool:
        return self.covariance is not None and self.covariance._is_pairwise

    @property
    def _is_entrywise(self) -> bool:
        """Whether the transform is at most the exponential of some variables."""
        return self.transform is None or (isinstance(self.transform, Exponentials) and self.transform.then is None)

    def _transform(self, argument: PyTree) -> PyTree:
        return argument if self.transform is None else self._layout.cast(self.transform(argument))

    def _state(self, increment: PyTree) -> PyTree:
        return self._transform(vectors.add(self.background, increment))

    def _sqrt(self) -> Function:
        return self._layout.unravel if self.covariance is None else self.covariance.as_sqrt()

    def _penalty(self) -> Penalty:
        terms: list[Function] = [lambda increment, term=term: term(self._state(increment)) for term in self.constraints]
        if (barrier := self._barrier) is not None:
            terms.append(lambda increment: barrier(self._change(increment), self._bounds_on_change()))
        return Penalty(self.background, self.observations, terms, self._transform)

    def _change(self, increment: PyTree) -> Array:
        """The flattened state, less the background's."""
        if self.transform is None:
            return ravel(increment)
        return ravel(self._state(increment)) - ravel(self._transform(self.background))

    def _bounds_on_change(self) -> Bounds:
        assert self.bounds is not None
        return self.bounds.shifted(ravel(self._transform(self.background)))

    def _background_cost(self, control: Array) -> Array:
        return jnp.zeros((), control.dtype) if self.covariance is None else vectors.dot(control, control) / 2

    def _cost_function(self, penalty: Penalty, root: Function) -> Callable[[Array], Array]:
        return lambda control: self._background_cost(control) + penalty(root(control))

    def _as_control(self, control: PyTree) -> Array:
        control = ravel(as_float_tree(control, "The control vector")).astype(self._layout.dtype)
        if control.size != self.control_size:
            raise InputError(
                f"The control vector has {control.size} entries, but this problem's has {self.control_size}. "
                "Start from jnp.zeros(problem.control_size)."
            )
        return control

    def _abstract_state(self) -> PyTree:
        if self.transform is None:
            return self._layout.abstract
        with tracing("The transform"):
            return jax.eval_shape(lambda x: self._transform(x), self._layout.abstract)

    def _lifted(self) -> "Problem":
        """This problem with the arrays that its functions capture turned into leaves."""
        state, transform = self._abstract_state(), self.transform

        return replace(
            self,
            covariance=lift_maps(self.covariance),
            observations=tuple(replace(group, operator=lift(group.operator, state)) for group in self.observations),
            constraints=tuple(lift(constraint, state) for constraint in self.constraints),
            transform=transform
            if transform is None or self._is_entrywise
            else Lifted(transform, self._layout.abstract),
        )

    def _check_shapes(self) -> None:
        state = self._abstract_state()
        for name, group in zip(self._names, self.observations, strict=True):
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


@compiled
def _cost(problem: Problem, control: Array) -> Array:
    return problem._cost_function(problem._penalty(), problem._sqrt())(control)


def _same_order(a: Layout, b: Layout) -> bool:
    """Whether flattening pairs each entry of one with its partner in the other."""

    def essential(layout: Layout) -> list[tuple[int, ...]]:
        return [tuple(n for n in shape if n != 1) for shape in layout.shapes]

    is_flat = a.is_array and b.is_array and 1 in (len(a.shapes[0]), len(b.shapes[0]))
    return a.size == b.size if is_flat else a.treedef == b.treedef and essential(a) == essential(b)


def lift(function: Function, state: PyTree) -> Function:
    """Turn the arrays that a function of the state captures into leaves, unless methods look inside it."""
    return function if type(function) in (Interpolator, Entries, Sampled, Lifted) else Lifted(function, state)


def lift_maps(tree: PyTree) -> PyTree:
    def lifted(node: Any) -> Any:
        if not isinstance(node, Mapped):
            return node
        return replace(
            node,
            covariance=lift_maps(node.covariance),
            function=Lifted(node.function, node.covariance._layout.abstract),
        )

    return jax.tree.map(lifted, tree, is_leaf=lambda node: isinstance(node, Mapped))
