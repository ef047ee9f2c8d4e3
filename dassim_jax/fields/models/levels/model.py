"""The error model of a field on levels, or of the height and the wind together, from kernels."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from dassim_jax._arrays import replace
from dassim_jax._padding import padded
from dassim_jax.covariances.covariance import Covariance
from dassim_jax.errors import warn
from dassim_jax.fields.inputs.arrangement import Arrangement
from dassim_jax.fields.inputs.observed import Observed
from dassim_jax.fields.inputs.vertical import NoLevels, Vertical
from dassim_jax.fields.inputs.vertical_kinds import VERTICALS
from dassim_jax.fields.models.gridded import (
    Change,
    GriddedState,
    OnGrid,
    Variable,
    one_in_units_of,
    unresolved_variance,
)
from dassim_jax.fields.models.interface import Description, ErrorModel
from dassim_jax.fields.models.levels.soundings import Soundings, background_covariance
from dassim_jax.fields.models.levels.statistics import Layered
from dassim_jax.fields.models.levels.tuning import LevelsTuner
from dassim_jax.fields.models.wording import kilometres, with_units
from dassim_jax.fields.recognition.roles import roles_of
from dassim_jax.fields.settings.kernels import public_kernel
from dassim_jax.fields.settings.variable import LOSSES
from dassim_jax.grids import Stencil
from dassim_jax.methods import Method, Tiled
from dassim_jax.problem import Problem
from dassim_jax.quality import Flag
from dassim_jax.quality.background import fails_background, widened_std

_GEOSTROPHIC_UNITS = ["m/s", "m/s", "m"]


class LevelsModel(ErrorModel[list[Layered]]):
    """Its state is the increment at the table's rows, and for the map at the grid's cells too.

    Args:
        observed: One variable, or with a `coupling` u, v and the height, in that order.
        given: The statistics of each, if they were stored.
        coupling: The strength of the geostrophic coupling between the height and the wind.
    """

    name = "levels"

    def __init__(self, observed: list[Observed], given: list[Layered] | None, coupling: float | None = None):
        super().__init__(observed)
        self.given = given
        self.field = observed[-1].field
        self.vertical = self.field.vertical
        self.is_humidity = coupling is None and "q" in roles_of({self.field.name: self.field.source})
        self.located = np.any([own.rows.located for own in observed], axis=0)
        rows = observed[-1].rows
        places = np.cumsum(self.located) - 1
        place = np.concatenate([places[own.chosen] for own in observed])
        points = rows.points[self.located]
        std_factor = np.ones(len(points))
        if self.settings.std_factor is not None:
            at_rows = self.field.sampler(points, rows.level[self.located])(self.settings.std_factor)
            std_factor = np.nan_to_num(at_rows, nan=1)  # A wind may be located where the height is masked.
        units = np.ones(1)
        if coupling is not None:
            pairs = zip(self.fields.values(), _GEOSTROPHIC_UNITS, strict=True)
            units = np.array([one_in_units_of(field, unit) for field, unit in pairs])
        self.soundings = Soundings(
            points=points,
            position=self.vertical.position(self._levels_of_rows()[self.located]),
            std_factor=std_factor,
            variable=self.variable,
            place=place,
            station=rows.stations[self.located][place],
            noise=np.concatenate([own.noise for own in observed]),
            innovations=np.concatenate([own.innovations for own in observed]),
            loss=LOSSES[self.settings.loss](),
            units=units,
        )
        cells = len(observed) * self.field.values.size
        self.padded = self.soundings.padded(self.padded_rows(len(points), cells, copies=2 * len(observed)))
        self.tune = LevelsTuner(observed, self.soundings, self.padded, coupling, relative=self.is_humidity)

    @property
    def is_fitted(self) -> bool:
        return self.given is None and self.tune.is_fitted

    def fit(self, training: np.ndarray) -> list[Layered]:
        """Fit without the outliers, check, and if that changes which are kept, fit again."""
        if self.given is not None:
            return self.given
        if not self.is_fitted or (not self.settings.quality_control and self.settings.loss == "gaussian"):
            return self.tune(training)
        innovations = self.soundings.innovations
        expected = self.expected_std(self.tune.first_guess("soar", training))
        kept = training & ~fails_background(innovations, widened_std(innovations, expected, training))
        statistics = self.tune(kept)
        passed = self.check(statistics, training) <= Flag.CONFIRMED
        if np.any(passed != kept):
            return self.tune(passed)
        return statistics

    def problem(self, statistics: list[Layered], used: np.ndarray) -> Problem:
        return self.padded.problem(self.padded.arrays(statistics, self.vertical), padded(used, False))

    def map_problem(self, statistics: list[Layered], used: np.ndarray) -> Problem:
        whole = self._with_cells()
        is_iterative = not isinstance(self.method(statistics), Tiled)
        return whole.problem(whole.arrays(statistics, self.vertical), padded(used, False), preconditioned=is_iterative)

    def method(self, statistics: list[Layered]) -> Method:
        unknowns = len(self.observed) * (2 * len(self.soundings.points) + self.field.values.size)
        return self.settings.method or self.tiled(unknowns)

    def to_fields(self, statistics: list[Layered], state: PyTree, std: PyTree) -> dict[str, Change]:
        first_row = len(self.padded.points)
        changes = {}
        increments = jax.tree.leaves(state)
        stds = jax.tree.leaves(std)
        for observed, unit, increment, error in zip(self.observed, self.soundings.units, increments, stds, strict=True):
            both = np.stack([increment, error]) * unit
            on_grid = both[:, self._first_cell :].reshape(2, *observed.field.shape)
            at_rows = both[:, first_row + np.flatnonzero(observed.rows.located[self.located])]
            changes[observed.name] = Change(on_grid[0], on_grid[1], at_rows[0], at_rows[1])
        return changes

    def on_grid(self, statistics: list[Layered], used: np.ndarray) -> OnGrid:
        keys = [()] if len(self.observed) == 1 else [("u",), ("v",), ("z",)]
        arrangement = Arrangement.as_in_file(self.field)
        variables = [
            Variable.of(dataclasses.replace(arrangement, field=observed.field), key, float(unit))
            for observed, key, unit in zip(self.observed, keys, self.soundings.units, strict=True)
        ]
        state = GriddedState(variables)
        whole = self._with_cells()
        variances = self._error_variances_on_grid(whole, statistics, used)
        sums = []
        stds = []
        for i, observed in enumerate(self.observed):
            own = self.variable == i
            if used[own].any():
                sums.append(state.sums(observed, used[own]))
                stds.append(np.sqrt(variances[own & used]) * self.soundings.units[i])

        def at_cells(values: Any) -> np.ndarray:
            return arrangement.to_state(np.asarray(values)[self._first_cell :].reshape(self.field.shape))

        def make_covariance() -> Covariance:
            arrays = whole.arrays(statistics, self.vertical, public_kernel)
            profile = at_cells(arrays.profile)
            if np.ptp(profile) == 0:
                profile = profile.flat[0]  # A single std is among what `trainable` takes by default.
            arrays = replace(arrays, profile=profile)
            return background_covariance(arrays, arrangement.cell_points(), at_cells(whole.position), whole.units[-1])

        return OnGrid(state, make_covariance, sums, stds)

    def expected_std(self, statistics: list[Layered]) -> np.ndarray:
        problem = self.problem(statistics, np.ones(len(self.variable), bool))
        (group,) = problem.observations
        assert problem.covariance is not None
        variance = np.asarray(group.operator(problem.covariance.variance()) + group.covariance.variance())
        return np.sqrt(variance[: len(self.variable)]) * self.problem_units

    @property
    def problem_units(self) -> np.ndarray:
        return self.soundings.units[self.variable]

    def bounded(self, increment: np.ndarray, background: np.ndarray) -> np.ndarray:
        """A humidity falls by a factor, which is the same to first order, and so stays positive."""
        if not self.is_humidity:
            return increment
        base = np.maximum(background, 0)
        fall = base * np.expm1(np.minimum(increment, 0) / np.where(base > 0, base, 1))
        return np.where(increment < 0, fall, increment)

    def to_record(self, statistics: list[Layered], name: str) -> dict[str, Any]:
        number = list(self.fields).index(name)
        own = statistics[number]
        if not np.any(self.variable == number):
            own = dataclasses.replace(own, observation_std=None)
        return {"vertical": self.vertical.name, "statistics": own.to_json(self.vertical)}

    @classmethod
    def from_record(cls, statistics: Any, vertical: type[Vertical] = VERTICALS[0]) -> Layered:
        return Layered.from_json(statistics, vertical)

    @classmethod
    def describe(cls, record: Mapping[str, Any], units: str) -> Description:
        vertical = next(kind for kind in [*VERTICALS, NoLevels] if kind.name == record["vertical"])
        own = cls.from_record(record["statistics"], vertical)

        def by_level(std: float, profile: list[float]) -> str:
            most = with_units(std * max(profile), units, ".3g")
            return most if min(profile) == max(profile) else f"{std * min(profile):.3g} to {most} by level"

        size = by_level(own.background_std, own.background_profile) if own.background_std else "the height's slope"
        depth = f"{own.vertical_length:.3g} in {vertical.length_unit}" if own.vertical_length else "no depth"
        background = [f"{size}, {own.kernel} over {kilometres(own.length_m)} and {depth}"]
        if own.coupling is not None:
            background.append(f"geostrophic, with a coupling of {own.coupling:g}")
        observations = []
        if own.observation_std:
            observations.append(by_level(own.observation_std, own.observation_profile))
        if own.sounding_std:
            shared = by_level(own.sounding_std, own.observation_profile)
            observations.append(
                f"{shared}, shared in a sounding over {own.sounding_length:.3g} in {vertical.length_unit}"
            )
        return Description(background, observations)

    @property
    def _first_cell(self) -> int:
        """Where the cells begin among the points of `_with_cells`."""
        return 2 * len(self.padded.points)

    def _error_variances_on_grid(self, whole: Soundings, statistics: list[Layered], used: np.ndarray) -> np.ndarray:
        """Each used observation's own error variance, plus what an interpolation from the cells misses."""
        problem = whole.problem(whole.arrays(statistics, self.vertical), None)
        assert problem.covariance is not None
        variances = np.array(problem.observations[0].covariance.variance())[: len(used)]
        for i, observed in enumerate(self.observed):
            own = self.variable == i
            if used[own].any():
                indices, weights = observed.interpolation(used[own]).stencil
                from_cells = Stencil(i * len(whole.points) + self._first_cell + indices, weights)
                rows = np.flatnonzero(own & used)
                variances[rows] += unresolved_variance(problem.covariance, whole.entries[rows], from_cells)
        return variances

    @property
    def _levels_stand_alone(self) -> bool:
        return self.settings.vertical_length == 0 and self.field.has_levels

    def _levels_of_rows(self) -> np.ndarray:
        """Each row's level. Where the levels are analyzed alone, that is the nearest of the background's."""
        own = self.observed[-1].rows.level
        if not self._levels_stand_alone:
            return own
        nearest = own.copy()
        for observed in self.observed:
            nearest[observed.rows.located] = self.vertical.nominal[observed.nearest_level()]
        if not np.allclose(nearest, own, 0.01, equal_nan=True):
            warn(
                f"Each level of {self.label} is analyzed alone, with the rows that are nearest to it. To spread "
                "those between levels smoothly, give a --vertical-length such as 0.2."
            )
        return nearest

    def _with_cells(self) -> Soundings:
        """After the observed entries come the rows again, free of their soundings' errors, and then the cells."""
        own = self.padded
        grid = self.field.grid
        cells = np.broadcast_to(grid.points(), (*self.field.shape, 2)).reshape(-1, 2)
        levels = self.vertical.nominal_of_cells(grid) if self._levels_stand_alone else self.vertical.of_cells(grid)
        std_factor = np.ones(len(cells)) if self.settings.std_factor is None else self.settings.std_factor
        return dataclasses.replace(
            own,
            points=np.vstack([own.points, own.points, cells]),
            position=np.append(np.tile(own.position, 2), self.vertical.position(np.asarray(levels, float))),
            std_factor=np.append(np.tile(own.std_factor, 2), std_factor),
        )
