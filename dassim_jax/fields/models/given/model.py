"""The error model of fields whose B the user gives."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from dassim_jax._arrays import all_finite, replace
from dassim_jax._compiling import compiled
from dassim_jax._derivatives import stop_gradient
from dassim_jax._inputs import as_float
from dassim_jax._padding import padded
from dassim_jax.covariances import Covariance, Pointwise
from dassim_jax.covariances.covariance import INVALID, PROBE_LIMIT, VarianceKind, pointwise_form
from dassim_jax.covariances.pointwise import state_features
from dassim_jax.errors import InputError
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.inputs.gathering import Inputs
from dassim_jax.fields.inputs.observed import Observed
from dassim_jax.fields.models.given.matching import state_for
from dassim_jax.fields.models.gridded import Key, default_method, padded_observations
from dassim_jax.fields.models.interface import Description
from dassim_jax.fields.models.whole import (
    Sizes,
    WholeModel,
    describe_observation_std,
    in_present_precision,
    refuse_other_statistics,
    relative_stds,
)
from dassim_jax.fields.settings.approximations import goes_by_distance
from dassim_jax.fields.settings.request import Request
from dassim_jax.grids import Stencil
from dassim_jax.grids.points import known_on_earth
from dassim_jax.innovations import limits
from dassim_jax.innovations.departures import Innovations
from dassim_jax.innovations.neighbor_sets import coordinates_of
from dassim_jax.methods import Method
from dassim_jax.operators import Entries
from dassim_jax.problem import Problem, layout_of, lift_problem


class GivenRecord(NamedTuple):
    """What an analysis file keeps of a given B, which is too little to repeat it."""

    covariance: str
    """The name of its class."""
    scale: float
    observation_std: float | None = None


class GivenModel(WholeModel):
    """Any `Covariance` on the background's grid.

    Its observations are checked against their neighbors if B can be evaluated between places, or if HBHᵀ is small
    enough to be stored. Otherwise they are checked against the background alone.

    Args:
        inputs: The background and the tables.
        request: What the user asked for.
        covariance: B. Its values may be traced by `jax.grad`, for `prepare`.
        fields: Each field that it describes, under its key in B's state, which is empty for a single array.
    """

    name = "given"
    record_type = GivenRecord
    not_reusable = "That analysis used a given covariance, and does not hold it. Give the file that B was saved to."

    def __init__(self, inputs: Inputs, request: Request, covariance: Covariance, fields: Mapping[Key, Field]):
        refuse_other_statistics(request, "A given covariance is")
        self.original = covariance
        known = in_present_precision(stop_gradient(covariance))
        super().__init__(inputs, request, state_for(known, fields), known)
        ones = [np.ones(len(observed.innovations)) for observed in self.observed]
        observations = padded_observations(self.sums, ones, np.ones(len(self.variable), bool))
        self.unit_problem = lift_problem(Problem(self.state.background(), known, observations))
        """The problem with errors of 1, for what depends on B and H alone."""
        _require_sound(self.unit_problem)
        approximate = self.approximate_method
        if approximate is not None and goes_by_distance(approximate) and not _is_on_earth(self.unit_problem):
            raise InputError(
                "That method's distances are in metres on the globe, and this covariance has no places there. Use the "
                "default method, or local-oi with no radius, or a covariances.Pairwise on the background's grid."
            )
        self.has_places = coordinates_of(self.unit_problem) is not None

    @property
    def predicts_left_out(self) -> bool:
        if self.unit_problem.transform is not None:
            return False  # The predictions would hold only near the background.
        return self.has_places or self._can_store_signal

    def problem(self, statistics: Sizes, used: np.ndarray) -> Problem:
        """With no places, each step of a check would take m products. So the state is H x, with its B stored."""
        problem = self.map_problem(statistics, used)
        if self.has_places or not self.predicts_left_out or self.approximate_method is not None:
            return problem
        (group,) = problem.observations
        innovations = np.concatenate([observed.innovations for observed in self.observed]) / self.problem_units
        values = as_float(padded(innovations, np.nan), "The innovations")
        group = replace(group, values=values, operator=Entries(np.arange(group.size)))
        return Problem(np.zeros(group.size), _Stored(statistics.scale * self._signal), group)

    def method(self, statistics: Sizes) -> Method | None:
        return self.settings.method or default_method(self.unit_problem)

    def covariance_for_user(self) -> Covariance:
        return in_present_precision(self.original)

    def background_variance(self, observed: Observed) -> np.ndarray:
        number = self.observed.index(observed)
        return self._variances[np.flatnonzero(self.variable == number)] * self.sums[number].unit ** 2

    def noise_shape(self, observed: Observed) -> np.ndarray:
        """An error that is fitted follows the background's from level to level, and is the same on each."""
        if observed.settings.observation_std or not observed.field.has_levels:
            return observed.noise
        levels = observed.nearest_level()[observed.chosen[observed.rows.located]]
        totals = np.bincount(levels, self.background_variance(observed))
        return relative_stds(totals[levels] / np.bincount(levels)[levels])

    def to_record(self, statistics: Sizes, name: str) -> dict[str, Any]:
        return {"statistics": {"covariance": type(self.covariance).__name__, **self.sizes_record(statistics, name)}}

    @classmethod
    def describe(cls, record: Mapping[str, Any], units: str) -> Description:
        own = cls.from_record(record["statistics"])
        background = f"a given {own.covariance} covariance"
        if own.scale != 1:
            background += f", with the variances times {own.scale:.3g}"
        return Description([background], describe_observation_std(own.observation_std, units))

    @property
    def _can_store_signal(self) -> bool:
        count = len(self.variable)
        return count <= limits.EXACT_LIMIT and count * layout_of(self.unit_problem).size <= limits.DENSE_WORK

    @functools.cached_property
    def _signal(self) -> Array:
        """HBHᵀ."""
        return _signal_matrix(self.unit_problem)

    @functools.cached_property
    def _variances(self) -> np.ndarray:
        """The diagonal of HBHᵀ."""
        if self.predicts_left_out and not self.has_places:
            return np.diag(np.asarray(self._signal, float))
        return np.asarray(_signal_diagonal(self.unit_problem), float)


class _Stored(Covariance, Pointwise):
    """A matrix whose entries are looked up, where `Dense` would multiply by unit vectors and test its eigenvalues."""

    matrix: Array

    def features(self, stencil: Stencil) -> Stencil:
        return stencil

    def between(self, a: Stencil, b: Stencil) -> Array:
        """Its only operators are `Entries`, so each place is one entry."""
        return a.weights[..., 0] * b.weights[..., 0] * self.matrix[a.indices[..., 0], b.indices[..., 0]]


def _is_on_earth(problem: Problem) -> bool:
    """Whether B's places, from which the local methods measure distances, are in metres on the globe."""
    form = pointwise_form(problem.covariance)
    if form is None:
        return False
    coordinates = form._metric_coordinates(state_features(form, layout_of(problem)))
    return coordinates is not None and known_on_earth(coordinates[:, :3]) is not None


def _require_sound(problem: Problem) -> None:
    """Refuse now what would fail only after the checks and the fit."""
    covariance = problem.covariance
    assert covariance is not None
    if not (all_finite(covariance) and covariance.is_valid()):
        raise InputError(f"The covariance has values that are not finite, or is not positive semidefinite. {INVALID}")
    if (
        not covariance.has_sqrt
        and covariance._variance_kind == VarianceKind.PROBES
        and layout_of(problem).size > PROBE_LIMIT
    ):
        raise InputError(
            f"The analysis error of {layout_of(problem).size:,} cells cannot be found from this covariance's products "
            "alone. Define its `variance` or its `sqrt` too."
        )


@compiled
def _signal_matrix(problem: Problem) -> Array:
    return Innovations(problem).representer_matrix()


@compiled
def _signal_diagonal(problem: Problem) -> Array:
    return Innovations(problem).signal.diagonal()
