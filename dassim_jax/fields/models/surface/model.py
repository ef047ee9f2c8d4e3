"""The error model of one field on a surface: scales of correlation, and trends with height."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import PyTree

from dassim_jax._arrays import replace
from dassim_jax._padding import padded_size
from dassim_jax.covariances import Sum
from dassim_jax.covariances.covariance import Covariance
from dassim_jax.errors import InputError
from dassim_jax.fields.inputs.arrangement import Arrangement
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.inputs.gathering import Inputs, settings_for
from dassim_jax.fields.inputs.observed import Observed
from dassim_jax.fields.inputs.screening import Rows
from dassim_jax.fields.inputs.terrain import grid_heights
from dassim_jax.fields.models.gridded import Change, GriddedState, OnGrid, Variable, padded_sums, unresolved_variance
from dassim_jax.fields.models.interface import Description, ErrorModel
from dassim_jax.fields.models.stored import Stored
from dassim_jax.fields.models.surface.heights import Terrain
from dassim_jax.fields.models.surface.stations import Stations
from dassim_jax.fields.models.surface.statistics import Places, Scale, Statistics
from dassim_jax.fields.models.surface.trends import detail_length, with_trends
from dassim_jax.fields.models.surface.tuning import asks_for_one_kernel, tune
from dassim_jax.fields.models.wording import kilometres, with_units
from dassim_jax.fields.settings.kernels import public_kernel
from dassim_jax.fields.settings.request import Request
from dassim_jax.fields.settings.variable import LOSSES, Settings
from dassim_jax.grids import Stencil
from dassim_jax.innovations import limits
from dassim_jax.methods import OI, Method, Tiled
from dassim_jax.methods.corrections import Corrections
from dassim_jax.operators.weighted import WeightedSums
from dassim_jax.problem import Problem
from dassim_jax.quality.checks import find_flags

_TREND_WORDS = {
    "offset_std": (1, "as a constant offset"),
    "height_slope_std": (1e3, "for each km of height"),
    "terrain_slope_std": (1e3, "for each km above the grid's terrain"),
}


class SurfaceModel(ErrorModel[Statistics]):
    """Its state is the increment: on the grid for one plain kernel, and else at each station's own place and height.

    Args:
        inputs: The background and the tables.
        field: The field.
        request: What the user asked for.
        stored: Statistics from an earlier analysis, for what the user left open.
    """

    name = "surface"

    def __init__(self, inputs: Inputs, field: Field, request: Request, stored: Stored | None):
        rows = inputs.rows(field)
        settings = settings_for(request, field, rows)
        self.given = _given_statistics(settings, stored, field.name)
        settings = settings.checking_by_default(self.given is None if stored is None else stored.was_checked)
        if self.given is None:
            is_plain = asks_for_one_kernel(settings)
            may_use_heights = not is_plain
        else:
            is_plain = self.given.is_plain
            may_use_heights = self.given.uses_heights
        terrain = _terrain(inputs, field, rows, may_use_heights)
        observed = Observed(field, rows, settings, terrain.rows.heights)
        super().__init__([observed])
        self.field = field
        self.is_query = ~observed.chosen[rows.located]
        """Which located rows only ask for the analysis."""
        at_rows = terrain.rows
        cells = terrain.cells
        length = None
        if not is_plain:
            network = rows.points[observed.chosen]
            length = detail_length(field, network) if self.given is None else self.given.detail_length_m
            at_rows = with_trends(at_rows, rows.background[rows.located], field, network, length)
            cells = with_trends(cells, field.values.ravel(), field, network, length)
        if settings.std_factor is not None:
            at_rows = at_rows._replace(std_factor=observed.sample(settings.std_factor))
            cells = cells._replace(std_factor=settings.std_factor.ravel())
        self.terrain = dataclasses.replace(terrain, rows=at_rows, cells=cells)
        loss = LOSSES[settings.loss]()
        self.stations = Stations(
            field.name, at_rows.take(~self.is_query), observed.innovations, loss, observed.noise, length
        )

    @property
    def is_fitted(self) -> bool:
        return self.given is None

    def fit(self, training: np.ndarray) -> Statistics:
        return self.given or tune(self.stations, training, self.settings, self.field.extent, self.predictors)

    def check(self, statistics: Statistics, training: np.ndarray) -> np.ndarray:
        return find_flags(self.stations.problem(statistics, training), predictors=self.predictors)[: len(training)]

    def problem(self, statistics: Statistics, used: np.ndarray) -> Problem:
        if self._is_on_grid(statistics):
            return self.stations.problem_on(
                self.field.grid, self._from_grid, statistics, used, self.settings.std_factor
            )
        return self.stations.problem(statistics, used)

    def map_problem(self, statistics: Statistics, used: np.ndarray) -> Problem:
        """Off the grid, the state holds the stations, the query rows, padding, and then the cells with a value."""
        if self._is_on_grid(statistics):
            return self.problem(statistics, used)
        cells = self.terrain.cells.take(self.observed[0].valid.ravel())
        rows = self.stations.places.followed_by(self.terrain.rows.take(self.is_query))
        rows = rows.padded(self.padded_rows(len(self.is_query), len(cells.points)))
        is_iterative = not isinstance(self.method(statistics), Tiled)
        return self.stations.problem_at(rows.followed_by(cells), statistics, used, preconditioned=is_iterative)

    def method(self, statistics: Statistics) -> Method | None:
        if self.settings.method is not None or self._is_on_grid(statistics):
            return self.settings.method
        if self.settings.loss != "gaussian" and len(self.variable) <= limits.EXACT_LIMIT:
            return OI()
        return self.tiled(len(self.is_query) + int(self.observed[0].valid.sum()))

    def to_fields(self, statistics: Statistics, state: PyTree, std: PyTree) -> dict[str, Change]:
        (observed,) = self.observed
        if self._is_on_grid(statistics):
            return {observed.name: Change(state, std, observed.sample(state), observed.sample(std))}
        cuts = [len(self.variable), len(self.is_query), len(state) - observed.valid.sum()]
        at_stations, at_queries, _, at_cells = np.split(np.stack([state, std]), cuts, axis=1)
        at_rows = np.zeros((2, len(self.is_query)))
        at_rows[:, ~self.is_query] = at_stations
        at_rows[:, self.is_query] = at_queries
        on_grid = np.full((2, *observed.valid.shape), np.nan)
        on_grid[:, observed.valid] = at_cells
        return {observed.name: Change(on_grid[0], on_grid[1], at_rows[0], at_rows[1])}

    def on_grid(self, statistics: Statistics, used: np.ndarray) -> OnGrid:
        (observed,) = self.observed
        statistics = statistics.in_force
        arrangement = Arrangement.as_in_file(self.field)
        state = GriddedState([Variable.of(arrangement)])
        sums = state.sums(observed, used)
        variance = (statistics.observation_std * observed.noise[used]) ** 2
        if not statistics.is_plain:
            places = self.stations.places.take(used).padded().followed_by(self.terrain.cells)
            indices, weights = observed.interpolation(used).stencil
            from_cells = Stencil(padded_size(len(sums.rows)) + indices, weights)
            variance += unresolved_variance(statistics.covariance(places), np.arange(len(sums.rows)), from_cells)

        def arranged(flat: np.ndarray) -> np.ndarray:
            return arrangement.to_state(flat.reshape(*self.field.shape, *flat.shape[1:]))

        def make_covariance() -> Covariance:
            covariance = statistics.covariance(Places(*map(arranged, self.terrain.cells)), public_kernel)
            return covariance.parts[0] if len(covariance.parts) == 1 else covariance

        return OnGrid(state, make_covariance, [sums], [np.sqrt(variance)])

    def expected_std(self, statistics: Statistics) -> np.ndarray:
        background = np.linalg.norm([scale.std for scale in statistics.scales]) * self.stations.places.std_factor
        return np.hypot(background, statistics.observation_std)

    def warn_of_mistakes(self, statistics: Statistics, used: np.ndarray) -> None:
        if statistics.in_force.uses_heights:
            if self.terrain.source == "none":
                raise InputError("The statistics depend on height, but no row has one. Name its column with --height.")
            self.terrain.warn_if_guessed()
        super().warn_of_mistakes(statistics, used)

    def rejection_notes(self, statistics: Statistics) -> np.ndarray:
        is_guessed = self.terrain.guessed[~self.is_query] & statistics.in_force.uses_heights
        return np.where(is_guessed, "; it has no height, and got the grid's", "").astype(object)

    def for_approximate_method(self, problem: Problem) -> Problem:
        """Successive corrections go by horizontal distance, whatever the statistics make of height."""
        if not (isinstance(self.approximate_method, Corrections) and isinstance(problem.covariance, Sum)):
            return problem
        return replace(problem, covariance=replace(problem.covariance.parts[0], heights=None, vertical=None))

    def to_record(self, statistics: Statistics, name: str) -> dict[str, Any]:
        statistics = statistics.in_force
        source = self.terrain.source if statistics.uses_heights else "none"
        return {"grid_heights": source, "statistics": statistics.to_json()}

    @classmethod
    def from_record(cls, statistics: Any) -> Statistics:
        return Statistics.from_json(statistics)

    @classmethod
    def describe(cls, record: Mapping[str, Any], units: str) -> Description:
        statistics = cls.from_record(record["statistics"])
        terms = []
        for scale in statistics.scales:
            term = f"{with_units(scale.std, units, '.3g')}, {scale.kernel} over {kilometres(scale.length_m)}"
            if scale.height_length_m:
                term += f" and {scale.height_length_m:,.0f} m in height"
            terms.append(term)
        for key, (factor, meaning) in _TREND_WORDS.items():
            if key in statistics.trends:
                terms.append(f"{with_units(factor * statistics.trends[key], units, '.3g')} {meaning}")
        if statistics.detail_std and statistics.detail_length_m:
            length = kilometres(statistics.detail_length_m)
            terms.append(f"{statistics.detail_std:.0%} of the background's detail within {length}")
        return Description(terms, [with_units(statistics.observation_std, units, ".3g")])

    @functools.cached_property
    def _from_grid(self) -> WeightedSums:
        """The interpolation from the grid to the stations."""
        (observed,) = self.observed
        found = observed.interpolation(np.ones(len(self.variable), bool), with_neighbors=True)
        return padded_sums(found.stencil, self.stations.places.points, found.neighbors)

    def _is_on_grid(self, statistics: Statistics) -> bool:
        is_quick = limits.is_pairwise_quick(int(self.observed[0].valid.size), len(self.variable))
        has_exact_method = self.settings.method is not None and not isinstance(self.settings.method, Tiled)
        return statistics.is_plain and (is_quick or has_exact_method)


def _given_statistics(settings: Settings, stored: Stored | None, name: str) -> Statistics | None:
    """The whole model, if the settings and the stored statistics leave nothing to fit."""
    if stored is None:
        if not (settings.kernel and settings.length and settings.background_std and settings.observation_std):
            return None
        return Statistics((Scale(settings.kernel, settings.length, settings.background_std),), settings.observation_std)
    stored.require_same_kind_of_std(settings, name)
    statistics = SurfaceModel.from_record(stored.statistics)
    given = {"kernel": settings.kernel, "length_m": settings.length, "std": settings.background_std}
    changes = {key: value for key, value in given.items() if value}
    if changes and len(statistics.scales) > 1:
        raise InputError(
            "These statistics have several scales, so --kernel, --length and --background-std cannot change "
            "them. Leave those out, or edit the JSON summary and give that as --statistics."
        )
    scales = tuple(dataclasses.replace(scale, **changes) for scale in statistics.scales)
    return dataclasses.replace(
        statistics, scales=scales, observation_std=settings.observation_std or statistics.observation_std
    )


def _terrain(inputs: Inputs, field: Field, rows: Rows, may_use_heights: bool) -> Terrain:
    """The heights of the cells and of the located rows. They are all 0 where the statistics have no use for them."""
    heights = inputs.reports.heights()[rows.located]
    points = rows.points[rows.located]
    source = "background" if inputs.terrain is None else "terrain"
    if inputs.terrain is None and not (may_use_heights and np.isfinite(heights).any()):
        return Terrain.of(field.grid, None, points, np.full(len(heights), np.nan), source)
    return Terrain.of(field.grid, grid_heights(inputs.dataset, inputs.terrain, field), points, heights, source)
