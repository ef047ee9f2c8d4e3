"""Samples of background error, from ensembles or from pairs of forecasts, one at a time."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dassim_jax.errors import InputError
from dassim_jax.logarithms import PREFIX, logarithm

Fields = dict[str, np.ndarray]

UNNAMED = ""
"""The name of a state that is one array."""


@dataclasses.dataclass(frozen=True)
class Ensembles:
    """Several ensembles, such as one for each time. The members of each depart from their own mean."""

    ensembles: Iterable[Any]


@dataclasses.dataclass(frozen=True)
class Pairs:
    """For the NMC method: pairs of forecasts, such as one of 48 h and one of 24 h, each valid at one time.

    Their differences count as errors. If there are several, their mean is a bias, and is removed.
    """

    pairs: Iterable[tuple[Any, Any]]


def errors_of(samples: Any, shape: tuple[int, ...], logarithms: Sequence[str]) -> Iterator[Fields]:
    """Independent samples with a mean of zero. It holds only a few states at once."""
    read = _Reader(shape, logarithms)
    if isinstance(samples, Pairs):
        yield from _contrasts((_difference(pair, read) for pair in samples.pairs), keep_single=True)
    else:
        for members in samples.ensembles if isinstance(samples, Ensembles) else [samples]:
            yield from _contrasts(map(read, _members(members)), keep_single=False)


def _members(members: Any) -> Iterable[Any]:
    if not isinstance(members, Mapping):
        return members
    if len({len(values) for values in members.values()}) != 1:
        raise InputError("Give an ensemble as a sequence of states, or with the members along a first axis.")
    return (dict(zip(members, values, strict=True)) for values in zip(*members.values(), strict=True))


def _difference(pair: Any, read: "_Reader") -> Fields:
    if isinstance(pair, Mapping) or len(pair) != 2:
        raise InputError("Give each pair as two states: (the longer forecast, the shorter one).")
    longer, shorter = map(read, pair)
    return {name: longer[name] - shorter[name] for name in longer}


def _contrasts(states: Iterator[Fields], *, keep_single: bool) -> Iterator[Fields]:
    """Helmert's: each state less the mean of those before. N states give N − 1 with the ensemble's covariance."""
    mean, count = next(states, None), 1
    for count, state in enumerate(states, 2):
        assert mean is not None
        step = {name: state[name] - mean[name] for name in mean}
        mean = {name: mean[name] + step[name] / count for name in mean}
        yield {name: values * np.sqrt(1 - 1 / count) for name, values in step.items()}
    if mean is not None and count == 1:
        if not keep_single:
            raise InputError("An ensemble has one member, and so no spread. Give two or more in each.")
        yield mean


class _Reader:
    """Checks each state against the grid and against the first one."""

    def __init__(self, shape: tuple[int, ...], logarithms: Sequence[str]):
        self.shape, self.logarithms, self.first, self.count = shape, logarithms, None, 0

    def __call__(self, state: Any) -> Fields:
        fields = {
            k: np.asarray(x, float) for k, x in (state if isinstance(state, Mapping) else {UNNAMED: state}).items()
        }
        shapes, self.count = {name: values.shape for name, values in fields.items()}, self.count + 1
        self.first = self.first or shapes
        if shapes != self.first or any(shape[-2:] != self.shape or len(shape) > 3 for shape in shapes.values()):
            raise InputError(
                f"Sample {self.count} has shape {shapes.get(UNNAMED, shapes)}. Give all samples the same variables, "
                f"each with the grid's shape {self.shape}, after an axis of levels if it has one."
            )
        for name, values in fields.items():
            if bad := int(np.sum(~np.isfinite(values))):
                raise InputError(
                    f"{bad:,} values of {name or 'the field'} are missing in sample {self.count}. Spherical harmonics "
                    "need whole fields: fill them, or leave that variable out."
                )
        logs = {PREFIX + name: logarithm(fields.pop(name), name) for name in self.logarithms if name in fields}
        return fields | logs
