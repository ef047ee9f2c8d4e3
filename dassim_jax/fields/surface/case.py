"""The analysis of one variable on a surface: its statistics, its checks, and its increment."""

import dataclasses
from typing import Any

import numpy as np

from dassim_jax.errors import InputError
from dassim_jax.fields.approximations import in_place_of, withheld_by
from dassim_jax.fields.field import Field
from dassim_jax.fields.network import station_folds
from dassim_jax.fields.observed import REJECTED, Observed, Outcome, Progress, cross_validate, to_rows
from dassim_jax.fields.screening import Rows
from dassim_jax.fields.settings import LOSSES, Settings
from dassim_jax.fields.solving import Solved, final_weights, left_out, solve
from dassim_jax.fields.surface.heights import Relief
from dassim_jax.fields.surface.stations import Stations
from dassim_jax.fields.surface.statistics import Statistics
from dassim_jax.fields.surface.trends import detail_length, with_trends
from dassim_jax.fields.surface.tuning import tune
from dassim_jax.innovations.limits import EXACT_LIMIT
from dassim_jax.methods import OI
from dassim_jax.problem import Problem
from dassim_jax.quality import Flag
from dassim_jax.quality.checks import find_flags

PLAIN_LIMIT = 20_000
"""With plain statistics, the analysis is exact up to this many observations, on a grid of as many cells."""


class SurfaceCase:
    def __init__(self, name: str, field: Field, rows: Rows, relief: Relief, settings: Settings):
        self.name, self.field, self.relief, self.settings = name, field, relief, settings
        self.observed = observed = Observed(name, field, rows, settings, relief.rows.heights)
        self.asking = ~observed.chosen[rows.located]
        stored, network = settings.statistics, rows.points[observed.chosen]
        length = stored.detail_length_m if stored else None if settings.is_plain else detail_length(field, network)
        if not settings.is_plain:
            at_rows = with_trends(relief.rows, rows.background[rows.located], field, network, length)
            cells = with_trends(relief.cells, field.values.ravel(), field, network, length)
            self.relief = relief = dataclasses.replace(relief, rows=at_rows, cells=cells)
        places, loss = relief.rows.take(~self.asking), LOSSES[settings.loss]()
        self.stations = Stations(name, places, observed.innovations, loss, observed.noise, length)
        self.stand_in = settings.stand_in(network, field.extent)

    def analyze(self, fold_count: int | None, progress: Progress) -> dict[str, Outcome]:
        observed, count = self.observed, len(self.stations.innovations)
        folds = (
            None
            if fold_count is None
            else station_folds(observed.rows.stations, observed.chosen, fold_count)[observed.chosen]
        )
        if self.settings.statistics is None:
            progress(f"Fitting the statistics of {self.name} to {count:,} observations")
        statistics, flags = self._prepare(np.ones(count, bool))
        used = flags <= Flag.CONFIRMED
        self._warn_of_mistakes(statistics, used)
        progress(f"Analyzing {self.name} with {used.sum():,} observations")
        on_grid, increment, std = self._solve(statistics, used)
        predicted = left_out(self._problem(statistics, used), on_grid.weights)
        columns = observed.columns(increment, std, on_grid.weights, flags, predicted)
        if statistics.uses_heights:
            guessed = to_rows(self.relief.guessed, observed.rows.located) == 1
            rejected = np.isin(columns["status"], list(REJECTED.values()))
            columns["reason"][guessed & rejected] += "; it has no height, and got the grid's"
        if folds is not None:
            columns |= observed.withheld(folds, *cross_validate(self.name, folds, self._predict, progress))
        source = self.relief.source if statistics.uses_heights else "none"
        record = {**self.settings.record(), "grid_heights": source, "statistics": statistics.to_json()}
        return {self.name: Outcome(self.field, on_grid, record, columns)}

    def _predict(self, training: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Everything that depends on the values is done again: the fit and the checks too."""
        statistics, flags = self._prepare(training)
        problem = self._problem(statistics, flags <= Flag.CONFIRMED)
        optimal = left_out(problem, final_weights(problem, self._method(statistics)))
        return withheld_by(optimal, problem, self.stand_in, is_surface=True)

    def _prepare(self, training: np.ndarray) -> tuple[Statistics, np.ndarray]:
        statistics = tune(self.stations, training, self.settings, self.field.extent)
        if not self.settings.quality_control:
            return statistics, np.where(training, Flag.PASSED, Flag.UNUSED)
        return statistics, find_flags(self.stations.problem(statistics, training))

    def _is_on_grid(self, statistics: Statistics) -> bool:
        count = len(self.stations.innovations)
        is_quick = count <= EXACT_LIMIT or (count <= PLAIN_LIMIT and self.observed.valid.size <= PLAIN_LIMIT)
        return statistics.is_plain and (is_quick or bool(self.settings.method))

    def _problem(self, statistics: Statistics, used: np.ndarray) -> Problem:
        if self._is_on_grid(statistics):
            return self.stations.problem_on(self.field.grid, statistics, used)
        return self.stations.problem(statistics, used)

    def _method(self, statistics: Statistics) -> Any:
        """None leaves the choice to the library on the grid, and means direct factorizations off it."""
        is_small = not statistics.is_plain and len(self.stations.innovations) <= EXACT_LIMIT
        return self.settings.method or (OI() if is_small and self.settings.loss != "gaussian" else None)

    def _solve(self, statistics: Statistics, used: np.ndarray) -> tuple[Solved, np.ndarray, np.ndarray]:
        """The solution on the grid, and the increment and its error at the located rows."""
        method, asking, valid = self._method(statistics), self.asking, self.observed.valid
        if self._is_on_grid(statistics):
            problem = self._problem(statistics, used)
            solved = in_place_of(solve(problem, method, exact=True), problem, self.stand_in, is_surface=True)
            return solved, self.observed.sample(solved.increment), self.observed.sample(solved.std)
        others = [self.relief.rows.take(asking), self.relief.cells.take(valid.ravel())]
        problem = self.stations.problem(statistics, used, *others)
        solved = in_place_of(solve(problem, method, exact=method is not None), problem, self.stand_in, is_surface=True)
        at_rows, on_grid = np.zeros((2, len(asking))), np.full((2, *valid.shape), np.nan)
        at_rows[:, ~asking], at_rows[:, asking], on_grid[:, valid] = np.split(
            np.stack([solved.increment, solved.std]), [len(used), len(asking)], axis=1
        )
        return solved._replace(increment=on_grid[0], std=on_grid[1]), at_rows[0], at_rows[1]

    def _warn_of_mistakes(self, statistics: Statistics, used: np.ndarray) -> None:
        if statistics.uses_heights:
            if self.relief.source == "none":
                raise InputError("The statistics depend on height, but no row has one. Name its column with --height.")
            self.relief.warn_if_guessed()
        expected = np.linalg.norm([statistics.observation_std, *(scale.std for scale in statistics.scales)])
        self.observed.warn_of_mistakes(used, float(expected), is_fitted=self.settings.statistics is None)
