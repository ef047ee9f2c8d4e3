"""Helpers for training through an analysis: choosing parameters, and batching cases of different sizes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dassim_jax._arrays import is_traced
from dassim_jax._inputs import as_float
from dassim_jax._padding import padded_size
from dassim_jax.covariances import Covariance, Dense, Mapped
from dassim_jax.errors import InputError
from dassim_jax.kernels import Kernel

__all__ = ["Builder", "pad", "padded_size", "trainable"]

Where = Callable[[Any], Any]


class Builder(eqx.Module):
    """Turns parameters back into their model. It is a pytree, so the frozen arrays can be a jitted step's argument."""

    _frozen: PyTree
    _places: tuple[tuple[str, int, bool], ...] = eqx.field(static=True)
    """Each parameter's name, its index among the model's leaves, and whether it is a logarithm."""

    def __call__(self, parameters: Mapping[str, Any]) -> Any:
        (leaves, structure), values = jax.tree.flatten(self._frozen), self.values(parameters)
        for name, index, _ in self._places:
            leaves[index] = values[name]
        return structure.unflatten(leaves)

    def values(self, parameters: Mapping[str, Any]) -> dict[str, Array]:
        """The parameters in the model's own units."""
        return {name: (jnp.exp if log else jnp.asarray)(parameters[name]) for name, _, log in self._places}


def trainable(
    model: PyTree, *, positive: Where | None = None, free: Where | None = None, fixed: Where | None = None
) -> tuple[dict[str, Array], Builder]:
    """Split a model into parameters for an optimizer, and a function that puts them back. The rest is frozen.

    Each selector picks arrays or whole modules out of the model, as in `lambda problem: problem.covariance.std`.
    With neither `positive` nor `free`, the parameters are the statistics: the lengths of every kernel, and every
    single positive number in a covariance, such as a std or a factor. Maps and matrices have to be selected.

    Args:
        model: Any pytree: a `Problem`, a covariance, a network, or a tuple or dict of them.
        positive: What is trained through its logarithm, which keeps it positive and makes steps free of units.
        free: What is trained as it is.
        fixed: What stays frozen although it was selected.

    Returns:
        A dict of arrays named by their paths in the model, and the `Builder` that takes such a dict.
    """
    paths, structure = jax.tree.flatten_with_path(model)
    paths = [(path, float(x) if type(x) is int and _is_declared_real(model, path) else x) for path, x in paths]
    slots = [_Slot(i, jax.tree_util.keystr(path, simple=True, separator="."), x) for i, (path, x) in enumerate(paths)]
    marked = structure.unflatten(slots)
    logarithms = set(_statistics(marked)) if positive is None and free is None else _select(marked, positive)
    chosen = (logarithms | _select(marked, free)) - _select(marked, fixed)
    parameters, places = {}, []
    for slot in (slot for slot in slots if slot in chosen):
        value = as_float(slot.value, slot.name)
        if slot in logarithms and not is_traced(value) and not np.all(np.asarray(value) > 0):
            raise InputError(f"{slot.name} is not positive, so it has no logarithm. Start it above 0, or make it free.")
        name = slot.name if slot.name not in parameters else f"{slot.name}#{slot.index}"
        parameters[name] = jnp.log(value) if slot in logarithms else value
        places.append((name, slot.index, slot in logarithms))
    if not parameters:
        raise InputError("There is nothing to train. Select arrays with `positive` or `free`, and fix fewer.")
    return parameters, Builder(model, tuple(places))


def pad(cases: Sequence[PyTree], *, size: int | None = None) -> tuple[PyTree, np.ndarray]:
    """Stack cases with different numbers of observations into one batch for `jax.vmap`.

    The padding repeats a real row, so any operator stays finite there.

    Args:
        cases: For each case, an array or a pytree of arrays with one row for each observation,
            such as `(points, values)`.
        size: The number of rows to pad to. One size for all batches compiles once, and `padded_size` gives a few
            for all. The default is the most needed.

    Returns:
        The pytree with arrays of shape (cases, size, ...), and the (cases, size) mask for `Observations`.
    """
    if not len(cases) or len({jax.tree.structure(case) for case in cases}) > 1:
        raise InputError("pad needs one or more cases of the same structure, such as [(points, values), ...].")
    lengths = [{np.shape(leaf)[:1] for leaf in jax.tree.leaves(case)} for case in cases]
    for i, found in enumerate(lengths):
        if len(found) != 1 or () in found:
            raise InputError(f"The arrays of case {i} differ in length. Give each one row for each observation.")
    counts = np.array([found.pop()[0] for found in lengths])
    size = int(counts.max()) if size is None else size
    if size < counts.max():
        raise InputError(f"A case has {counts.max()} observations, but size is {size}. Raise it.")
    mask = np.arange(size) < counts[:, None]
    rows = np.where(mask, (np.cumsum(counts) - counts)[:, None] + np.arange(size), 0)

    def stack(*arrays: Any) -> Array:
        xp = jnp if is_traced(arrays) else np
        filled = [array for array in arrays if len(array)] or [np.zeros((1, *np.shape(arrays[0])[1:]))]
        return jnp.asarray(xp.concatenate(filled)[rows])

    return jax.tree.map(stack, *cases), mask


def _is_declared_real(node: Any, path: tuple) -> bool:
    """Whether the path ends in a field that is annotated as a float or an array, as in `length: float`."""
    for key in path[:-1]:
        children = jax.tree.leaves_with_path(node, is_leaf=lambda child, parent=node: child is not parent)
        node = dict(children)[key,]
    field = getattr(node, "__dataclass_fields__", {}).get(getattr(path[-1], "name", None)) if path else None
    return field is not None and any(word in str(field.type) for word in ("float", "Array"))


class _Slot:
    """Stands in for a leaf, so that a selector reveals which ones it picks."""

    def __init__(self, index: int, name: str, value: Any):
        self.index, self.name, self.value = index, name or "value", value

    @property
    def is_float(self) -> bool:
        return eqx.is_inexact_array(self.value) or isinstance(self.value, float)


def _select(marked: PyTree, where: Where | None) -> set[_Slot]:
    if where is None:
        return set()
    remedy = "A selector returns parts of the model as they are, such as `lambda model: model.kernel.length`."
    try:
        picked = jax.tree.leaves(where(marked))
    except (AttributeError, LookupError, TypeError) as error:
        raise InputError(f"A selector failed: {error}. {remedy}") from error
    slots = {slot for slot in picked if isinstance(slot, _Slot) and slot.is_float}
    if not slots or not all(isinstance(slot, _Slot) for slot in picked):
        raise InputError(f"A selector picked something other than the model's floating-point arrays. {remedy}")
    return slots


def _statistics(node: Any, within: bool = False) -> Iterator[_Slot]:
    if isinstance(node, _Slot):
        single = within and node.is_float and np.size(node.value) == 1
        if single and (is_traced(node.value) or np.all(np.asarray(node.value) > 0)):
            yield node
    elif isinstance(node, Mapped):
        yield from _statistics(node.covariance)
    elif not isinstance(node, Dense):
        if isinstance(node, Kernel):
            yield from jax.tree.leaves(node.length)
        for child in jax.tree.leaves(node, is_leaf=lambda child: child is not node):
            if child is not None:
                yield from _statistics(child, within or isinstance(node, Covariance | Kernel))
