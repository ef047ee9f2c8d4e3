"""Observations at a series of times, as a function of the time's index."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from dassim_jax._arrays import replace, row
from dassim_jax._layout import Layout
from dassim_jax._tracing import Lifted, as_pytree, tracing
from dassim_jax.covariances import Diagonal
from dassim_jax.cycling.dynamics import by_time
from dassim_jax.cycling.padding import as_one_shape
from dassim_jax.errors import InputError
from dassim_jax.observations import Observations
from dassim_jax.problem import Problem, abstract_state, layout_of, lift

Groups = tuple[Observations, ...]

_FORMS = (
    "Give Observations whose values have a first axis of time, or a list with the Observations of each time, or a "
    "cycling.Series. A Twin repeats those of one time with `times=`, and `twin.observations` is for the cycle."
)


class Series(eqx.Module):
    """Observations that are built inside the cycle: `function(inputs[k])` gives those of time k.

    Args:
        function: Returns one `Observations` or a sequence of them, with the same shapes at every time. It is traced.
        inputs: Any pytree of arrays with a first axis of time, such as (points, values). NaN values pad a time that
            has fewer; see `training.pad`.
    """

    function: Callable[[PyTree], Any]
    inputs: PyTree

    def __init__(self, function: Callable[[PyTree], Any], inputs: PyTree):
        if not callable(function) or inputs is None:
            raise InputError("A Series takes a function that returns Observations, and its inputs for each time.")
        self.function, self.inputs = as_pytree(function), by_time(inputs, "series' input")

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.inputs)[0])

    def __getitem__(self, index: ArrayLike | slice) -> Any:
        """One time's observations, as a tuple of types. A slice gives a shorter series."""
        if isinstance(index, slice):
            return replace(self, inputs=row(self.inputs, index))
        if isinstance(index, int) and not -len(self) <= index < len(self):
            raise IndexError(f"The series has {len(self)} times, and so no time {index}.")
        return _as_groups(self.function(row(self.inputs, index)))


def as_series(observations: Any, problem: Problem) -> Series:
    """Any of the forms that `cycle` takes, checked against a problem's state, with every array a leaf."""
    if not isinstance(observations, Series):
        observations = _from_given(observations, problem)
    first = jax.eval_shape(lambda inputs: row(inputs, 0), observations.inputs)
    with tracing("The series' function"):
        function = Lifted(_Checked(observations.function, problem), first)
    return replace(observations, function=function)


class _Checked(eqx.Module):
    function: Callable[[PyTree], Any]
    problem: Problem

    def __call__(self, inputs: PyTree) -> Groups:
        return _checked(_as_groups(self.function(inputs)), self.problem)


def _checked(groups: Groups, problem: Problem) -> Groups:
    groups, state = tuple(group._in_precision(layout_of(problem).dtype) for group in groups), abstract_state(problem)
    replace(problem, observations=groups, constraints=())._check_shapes()
    return tuple(replace(group, operator=lift(group.operator, state)) for group in groups)


def _as_groups(given: Any) -> Groups:
    groups = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(group, Observations) for group in groups):
        raise InputError(f"The observations of one time are a {type(given).__name__}. {_FORMS}")
    return groups


def _from_given(given: Any, problem: Problem) -> Series:
    entries = list(given) if isinstance(given, Sequence) else [given]
    if entries and all(isinstance(entry, Observations) and _has_times(entry, problem) for entry in entries):
        templates, inputs = zip(*map(_split_times, entries), strict=True)
        return Series(eqx.Partial(_rebuilt, templates), inputs)
    if not isinstance(given, Sequence):
        shape = f" with values of shape {Layout.of(given.values)}" if isinstance(given, Observations) else ""
        raise InputError(
            f"The observations are one {type(given).__name__}{shape}, with no axis of time before the axes that the "
            f"operator returns. {_FORMS}"
        )
    times = [list(entry) if isinstance(entry, list | tuple) else [entry] for entry in entries]
    if not all(isinstance(group, Observations | None) for groups in times for group in groups):
        raise InputError(f"The list holds something other than Observations and None. {_FORMS}")
    types = [
        [groups[i] if i < len(groups) else None for groups in times] for i in range(max(map(len, times), default=0))
    ]
    types = [groups for groups in types if any(group is not None and group.size for group in groups)]
    if not types:
        raise InputError("There are no observations at any time. For a free run, use cycling.forecast.")
    _check_each(types, problem)
    functions, inputs = zip(*(as_one_shape(groups, abstract_state(problem)) for groups in types), strict=True)
    return Series(eqx.Partial(_each, functions), inputs)


def _check_each(types: list[list[Observations | None]], problem: Problem) -> None:
    seen = set()
    for groups in types:
        for time, group in enumerate(groups):
            if group is None or (key := (id(group.operator), Layout.of(group.values))) in seen:
                continue
            seen.add(key)
            named = replace(group, name=f"{group.name or 'the observations'} at time {time}")
            replace(problem, observations=(named,), constraints=())._check_shapes()


def _each(functions: Sequence[Callable], inputs: Sequence[PyTree]) -> Groups:
    return tuple(function(own) for function, own in zip(functions, inputs, strict=True))


def _has_times(group: Observations, problem: Problem) -> bool:
    with tracing(f"The operator of {group.name or 'the observations'}"):
        predicted = Layout.of(jax.eval_shape(lambda x: group.operator(x), abstract_state(problem)))
    values = Layout.of(group.values)
    if not all(values.shapes) or len({shape[0] for shape in values.shapes}) != 1:
        return False
    times = values.shapes[0][0]
    has_more_axes = sum(map(len, values.shapes)) > sum(map(len, predicted.shapes))
    return values.size == times * predicted.size and (times > 1 or has_more_axes)


def _split_times(group: Observations) -> tuple[Observations, PyTree]:
    """What all times share, and the values, errors and mask of each."""
    layout, errors = Layout.of(group.values), group.covariance
    if type(errors) is not Diagonal:
        raise InputError(
            "With a first axis of time, give the errors as `std`. For correlated ones, use "
            "cycling.Series(lambda values: Observations(values, operator, covariance=R), all_values)."
        )
    is_shared = all(std.ndim < min(map(len, layout.shapes)) for std in jax.tree.leaves(errors.std))
    inputs = (
        group.values,
        None if is_shared else errors._stds,
        None if group.mask is None else layout.unravel(group.mask),
    )
    return replace(group, values=None, covariance=errors.std if is_shared else None, mask=None), inputs


def _rebuilt(templates: Groups, inputs: Sequence[PyTree]) -> Groups:
    return tuple(
        Observations(values, x.operator, std=x.covariance if std is None else std, mask=mask, loss=x.loss, name=x.name)
        for x, (values, std, mask) in zip(templates, inputs, strict=True)
    )


def beyond_the_end(groups: Groups, index: ArrayLike, length: int) -> Groups:
    """Masked, if the series has no such time."""
    return tuple(replace(group, mask=group.used & (jnp.asarray(index) < length)) for group in groups)
