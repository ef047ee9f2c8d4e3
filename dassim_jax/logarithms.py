"""Variables that are analyzed through their logarithm: those that a covariance calls "log_NAME"."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from dassim_jax._arrays import is_traced
from dassim_jax._derivatives import Function
from dassim_jax._inputs import as_float
from dassim_jax.errors import InputError

PREFIX = "log_"


class Exponentials(eqx.Module):
    """Turns each "log_NAME" back into "NAME", and then applies the user's own transform."""

    paths: tuple[tuple[Any, ...], ...] = eqx.field(static=True)
    then: Function | None

    def __call__(self, argument: PyTree) -> PyTree:
        for *parents, name in self.paths:
            argument = _renamed(argument, parents, PREFIX + name, name, jnp.exp)
        return argument if self.then is None else self.then(argument)

    def inverse(self, state: PyTree) -> PyTree:
        """The logarithms again, where there is no further transform."""
        for *parents, name in self.paths:
            state = _renamed(state, parents, name, PREFIX + name, jnp.log)
        return state


def take_logarithms(
    background: PyTree, described: PyTree, transform: Function | None
) -> tuple[PyTree, Function | None]:
    """The background as a covariance of `described` sees it, and the transform that leads back to the state."""
    paths = tuple(_find(background, described))
    for *parents, name in paths:
        background = _renamed(
            background, parents, name, PREFIX + name, lambda x, name=name: as_float(logarithm(x, name), name)
        )
    return background, Exponentials(paths, transform) if paths else transform


def _find(background: PyTree, described: PyTree) -> Iterator[tuple[Any, ...]]:
    if isinstance(background, dict) and isinstance(described, dict):
        for name, value in background.items():
            if name in described:
                yield from ((name, *path) for path in _find(value, described[name]))
            elif f"{PREFIX}{name}" in described and isinstance(name, str):
                yield (name,)


def _renamed(tree: dict, parents: list[Any], old: str, new: str, function: Function) -> dict:
    if parents:
        return {**tree, parents[0]: _renamed(tree[parents[0]], parents[1:], old, new, function)}
    return {**{key: value for key, value in tree.items() if key != old}, new: function(tree[old])}


def logarithm(values: Any, name: str) -> Any:
    """In NumPy, unless the values are traced. Known ones must be positive."""
    if is_traced(values):
        return jnp.log(values)
    if bad := int(np.sum(np.asarray(values) <= 0)):
        raise InputError(
            f"{name!r} is analyzed through its logarithm, but {bad:,} of its values are not positive. Raise them to "
            f"a small floor first, as with numpy.maximum({name}, 1e-9)."
        )
    return np.log(np.asarray(values))
