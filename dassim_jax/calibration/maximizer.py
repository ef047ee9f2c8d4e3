"""The maximizer of the innovations' likelihood, under `fit` and under the kernel models of `fields`.

Each evaluation is compiled, and the search runs on the host.
"""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dassim_jax._compiling import compiled
from dassim_jax._parts import can_work_in_parts, map_parts
from dassim_jax.calibration.quasi_newton import by_quasi_newton
from dassim_jax.calibration.scoring import Score, score
from dassim_jax.calibration.search import Point, by_scoring
from dassim_jax.diagnostics.likelihood import log_density
from dassim_jax.errors import InputError
from dassim_jax.neighbors.pairs import PairedSets
from dassim_jax.problem import Problem, layout_of, lift_problem

Parameters = dict[str, np.ndarray]

_MOST_SCORED = 32
"""The information costs a derivative for each parameter. With more than this, BFGS's many cheap steps are quicker."""


class UnusableStart(InputError):
    """The likelihood cannot be evaluated where a search was to start."""


class Prior(NamedTuple):
    """Independent Gaussians on the parameters, which keep those that the data hardly tell near a first guess."""

    center: Parameters
    std: Mapping[str, float]
    floors: Mapping[str, float]
    """For some parameters, a value below which each observation adds the square of the shortfall to the cost."""

    def added_to(self, point: Point, count: int) -> Point:
        """A point of the log likelihood of `count` observations, plus the log of this prior."""

        def for_each_entry(by_name: Mapping[str, float], default: float) -> np.ndarray:
            return _flatten({name: np.full(np.shape(x), by_name.get(name, default)) for name, x in self.center.items()})

        std = for_each_entry(self.std, np.inf)
        away = (point.position - _flatten(self.center)) / std
        below = np.minimum(point.position - for_each_entry(self.floors, -np.inf), 0)
        value = point.value - float(np.sum(away**2 / 2 + count * below**2))
        gradient = point.gradient - away / std - 2 * count * below
        if point.information is None:
            return Point(point.position, value, gradient, None)
        curvature = 1 / std**2 + 2 * count * (below < 0)
        return Point(point.position, value, gradient, point.information + np.diag(curvature))


class Objective(NamedTuple):
    """The log likelihood of a problem's innovations, plus the log of a prior, as a function of parameters."""

    build: Callable[[Any], Problem]
    """Makes the problem from the parameters. It is a pytree, so that its arrays are no constants of the program."""
    used: np.ndarray
    """Which observations count."""
    sets: PairedSets | np.ndarray | None
    """The conditioning sets of Vecchia's approximation, paired or plain, or None for the exact likelihood."""
    prior: Prior | None = None

    def __call__(self, parameters: Parameters) -> Point:
        """The value and its gradient. With paired sets and few parameters, also the information."""
        position = _flatten(parameters)
        if isinstance(self.sets, PairedSets) and 0 < len(position) <= _MOST_SCORED:
            scores = self._scores(parameters, self.sets)
            value, gradient, information = (np.sum(terms, axis=0, dtype=float) for terms in zip(*scores, strict=True))
            point = Point(position, float(value), gradient, information)
        else:
            sets = np.concatenate(self.sets.members) if isinstance(self.sets, PairedSets) else self.sets
            value, gradient = jax.device_get(_value_and_gradient(parameters, self.build, self.used, sets))
            point = Point(position, float(value), _flatten(gradient), None)
        if self.prior is None:
            return point
        return self.prior.added_to(point, int(self.used.sum()))

    def is_finite_at(self, parameters: Parameters) -> bool:
        """Whether a search could start there."""
        point = self(parameters)
        return bool(np.isfinite(point.value) and np.isfinite(point.gradient).all())

    def _scores(self, parameters: Parameters, sets: PairedSets) -> list[Score]:
        """Those of parts of the likelihood, which sum to the whole."""
        of_part = functools.partial(score, parameters, self.build, self.used)
        if can_work_in_parts(self.build):
            return map_parts(of_part, sets.parts())
        return [jax.device_get(of_part(sets))]


class Optimum(NamedTuple):
    """Where a search ended."""

    parameters: Parameters
    value: float
    """The objective there."""
    inverse_hessian: np.ndarray | None
    """An estimate, with which a nearby search starts faster."""
    converged: bool


@compiled
@eqx.filter_value_and_grad
def _value_and_gradient(
    parameters: Any, build: Callable[[Any], Problem], used: np.ndarray, sets: np.ndarray | None
) -> Array:
    problem = build(parameters)
    return log_density(lift_problem(problem), None, jnp.asarray(used, layout_of(problem).dtype), sets)


def maximize(
    objective: Callable[[Parameters], Point],
    start: Parameters,
    *,
    tolerance: float,
    max_iterations: int,
    inverse_hessian: np.ndarray | None = None,
    logarithms: Collection[str] | None = None,
) -> Optimum:
    """By scoring steps if the objective gives its information, and else by BFGS.

    Args:
        objective: What to maximize, such as an `Objective`.
        start: The first parameters.
        tolerance: The gain at which it stops, which is in nats and so free of units.
        max_iterations: The limit on steps.
        inverse_hessian: That of an earlier search nearby, for BFGS.
        logarithms: The parameters that are logarithms, whose steps are limited. The default is all.

    Raises:
        UnusableStart: The objective is not finite at the start.
    """
    if not start:
        return Optimum(start, objective(start).value, None, True)

    def evaluate(position: np.ndarray) -> Point | None:
        with np.errstate(over="ignore", invalid="ignore"):
            point = objective(_unflatten(position, start))
        is_finite = all(np.isfinite(part).all() for part in point if part is not None)
        return point._replace(position=position) if is_finite else None

    first = evaluate(_flatten(start))
    if first is None:
        is_single = any(value.dtype == np.float32 for value in start.values())
        raise UnusableStart(
            "The likelihood is not finite at the starting statistics. Call dassim.analyze(problem) for the cause. If "
            f"that works, start from larger observation errors{', or use float64' if is_single else ''}."
        )
    is_logarithm = _flatten(
        {name: np.full(np.shape(x), logarithms is None or name in logarithms) for name, x in start.items()}
    )
    search = by_scoring
    if first.information is None:
        search = functools.partial(by_quasi_newton, inverse_hessian=inverse_hessian)
    found = search(evaluate, first, is_logarithm, tolerance=tolerance, max_iterations=max_iterations)
    return Optimum(_unflatten(found.position, start), found.value, found.inverse_hessian, found.converged)


def _flatten(parameters: Parameters) -> np.ndarray:
    """In the order of their names, as JAX has it."""
    return np.concatenate([np.zeros(0), *(np.ravel(parameters[name]) for name in sorted(parameters))], dtype=float)


def _unflatten(position: np.ndarray, like: Parameters) -> Parameters:
    names = sorted(like)
    parts = np.split(position, np.cumsum([like[name].size for name in names])[:-1])
    by_name = dict(zip(names, parts, strict=True))
    return {name: by_name[name].reshape(old.shape).astype(old.dtype) for name, old in like.items()}
