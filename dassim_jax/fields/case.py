"""The analysis of one variable: its statistics, its checks, its increment, and what became of each row."""

import warnings
from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dassim_jax import quality
from dassim_jax._constants import EARTH_RADIUS
from dassim_jax.covariances.covariance import FACTOR_LIMIT
from dassim_jax.diagnostics.innovations import EXACT_LIMIT
from dassim_jax.errors import InputError
from dassim_jax.fields.heights import Relief
from dassim_jax.fields.recognition import Field
from dassim_jax.fields.screening import REASONS, USED, Rows
from dassim_jax.fields.settings import LOSSES, Settings
from dassim_jax.fields.solving import Solved, final_weights, left_out, solve
from dassim_jax.fields.stations import Stations
from dassim_jax.fields.statistics import Statistics
from dassim_jax.fields.tuning import tune
from dassim_jax.grids.points import cartesian
from dassim_jax.methods import OI, PSAS
from dassim_jax.problem import Problem
from dassim_jax.quality import Flag
from dassim_jax.quality.checks import find_flags, spread

PLAIN_LIMIT = 20_000
"""With plain statistics, the analysis is exact up to this many observations."""

REJECTED = {Flag.BACKGROUND: "failed background check", Flag.NEIGHBORS: "failed neighbor check"}


class Outcome(NamedTuple):
    statistics: Statistics
    grid: Solved
    """With the increment and std on the grid."""
    columns: dict[str, Any]


class Case:
    """Rows that have a position are `located`. Those among them that may be assimilated are the `stations`."""

    def __init__(self, name: str, field: Field, rows: Rows, relief: Relief, settings: Settings):
        self.name, self.field, self.rows, self.relief, self.settings = name, field, rows, relief, settings
        self.valid = np.isfinite(field.values)
        self.sample = field.grid.interpolator(rows.points[rows.located], neighbors=0)
        self.background = self._to_rows(self.sample(np.where(self.valid, field.values, self._mean)), rows.located)
        self.status = self._without_repeats(rows.status.astype(object))
        self.chosen = self.status == USED
        innovations = (rows.values - self.background)[self.chosen]
        places = relief.rows.take(self.chosen[rows.located])
        self.stations = Stations(name, places, innovations, LOSSES[settings.loss]())
        self.extent = float(np.linalg.norm(np.ptp(cartesian(relief.cells.points, sphere=True), axis=0)))

    def analyze(self, progress: Callable[[str], object]) -> Outcome:
        count = len(self.stations.innovations)
        if self.settings.statistics is None:
            progress(f"Fitting the statistics of {self.name} to {count:,} observations")
        statistics, flags = self._prepare(np.ones(count, bool))
        used = flags <= Flag.CONFIRMED
        self._warn_of_mistakes(statistics, used)
        progress(f"Analyzing {self.name} with {used.sum():,} observations")
        on_grid, increment, std = self._solve(statistics, used)
        residual, expected = left_out(self._problem(statistics, used), on_grid.weights)
        status = self.status.copy()
        status[self.chosen] = [REJECTED.get(flag, USED) for flag in flags]
        reason = np.array([REASONS.get(text, "") for text in status], object)
        reason[self.chosen] = _explain(flags, self.stations.innovations, residual, expected)
        if statistics.uses_heights:
            guessed = self._to_rows(self.relief.guessed, self.rows.located) == 1
            reason[guessed & np.isin(status, list(REJECTED.values()))] += "; it has no height, and got the grid's"
        columns = {
            "variable": self.name,
            "observed": self.rows.values,
            "background": self.background,
            "analysis": self.background + self._to_rows(increment, self.rows.located),
            "analysis_std": self._to_rows(std, self.rows.located),
            "status": status,
            "reason": reason,
            "weight": np.nan_to_num(self._to_rows(on_grid.weights, self.chosen)),
            "left_out_analysis": self.rows.values - self._to_rows(residual, self.chosen),
            "left_out_std": self._to_rows(expected, self.chosen),
        }
        return Outcome(statistics, on_grid, columns)

    def folds(self, count: int) -> np.ndarray:
        total = len(self.stations.innovations)
        if not isinstance(count, Integral) or not 2 <= count <= total:
            raise InputError(
                f"--cross-validate is {count}. Give from 2 folds to one for each of the {total} usable rows."
            )
        return np.arange(total) % count

    def cross_validate(self, folds: np.ndarray, progress: Callable[[str], object]) -> dict[str, Any]:
        """Everything that depends on the values is done again without each fold: the fit and the checks too."""
        found = np.zeros((2, len(folds)))
        for fold in range(folds.max() + 1):
            progress(f"Cross-validating {self.name}, fold {fold + 1} of {folds.max() + 1}")
            with warnings.catch_warnings(record=True) as caught:
                statistics, flags = self._prepare(folds != fold)
            for warning in caught:
                warnings.warn(f"In fold {fold + 1} of the cross-validation: {warning.message}", stacklevel=3)
            problem = self._problem(statistics, flags <= Flag.CONFIRMED)
            found = np.where(folds == fold, left_out(problem, final_weights(problem, self._method(statistics))), found)
        return {
            "fold": pd.array(self._to_rows(folds, self.chosen), "Int64"),
            "withheld_analysis": self.rows.values - self._to_rows(found[0], self.chosen),
            "withheld_std": self._to_rows(found[1], self.chosen),
        }

    @property
    def _mean(self) -> float:
        return float(np.mean(self.field.values, where=self.valid))

    def _without_repeats(self, status: np.ndarray) -> np.ndarray:
        rows, heights = self.rows, self._to_rows(self.relief.rows.heights, self.rows.located)
        if self.settings.quality_control:
            left = np.flatnonzero(status == USED)
            same = np.column_stack([rows.values, heights])[left]
            status[left[quality.duplicates(rows.points[left], same, sphere=True)]] = "duplicate"
        if self.settings.thin:
            left = np.flatnonzero(status == USED)
            status[left[~quality.thin(rows.points[left], self.settings.thin, sphere=True)]] = "thinned"
        return status

    def _prepare(self, training: np.ndarray) -> tuple[Statistics, np.ndarray]:
        statistics = tune(self.stations, training, self.settings, self.extent)
        if not self.settings.quality_control:
            return statistics, np.where(training, Flag.PASSED, Flag.UNUSED)
        return statistics, find_flags(self.stations.problem(statistics, training))

    def _is_on_grid(self, statistics: Statistics) -> bool:
        return statistics.is_plain and (len(self.stations.innovations) <= PLAIN_LIMIT or bool(self.settings.method))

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
        method, asking, shape = self._method(statistics), ~self.chosen[self.rows.located], self.field.grid.shape
        if method is not None and not isinstance(method, PSAS) and self.valid.size + len(asking) > FACTOR_LIMIT:
            raise InputError(
                f"That method needs a factor of B, which is formed for up to {FACTOR_LIMIT:,} cells and rows. This "
                f"grid has {self.valid.size:,} cells. Use --method psas or oi, which give the same answer."
            )
        if self._is_on_grid(statistics):
            solved = solve(self._problem(statistics, used), method, exact=True)
            return solved, np.asarray(self.sample(solved.increment)), np.asarray(self.sample(solved.std))
        others = [self.relief.rows.take(asking), self.relief.cells.take(self.valid.ravel())]
        solved = solve(self.stations.problem(statistics, used, *others), method, exact=method is not None)
        at_rows, on_grid = np.zeros((2, len(asking))), np.full((2, *shape), np.nan)
        at_rows[:, ~asking], at_rows[:, asking], on_grid[:, self.valid] = np.split(
            np.stack([solved.increment, solved.std]), [len(used), len(asking)], axis=1
        )
        return solved._replace(increment=on_grid[0], std=on_grid[1]), at_rows[0], at_rows[1]

    def _to_rows(self, values: Any, where: np.ndarray) -> np.ndarray:
        result = np.full(len(where), np.nan)
        result[where] = values
        return result

    def _warn_of_mistakes(self, statistics: Statistics, used: np.ndarray) -> None:
        d, length = self.stations.innovations, self.settings.length
        spacing = EARTH_RADIUS * np.radians(np.abs(np.diff(self.field.grid.lat)).mean())
        if statistics.uses_heights:
            if self.relief.source == "none":
                raise InputError("The statistics depend on height, but no row has one. Name its column with --height.")
            self.relief.warn_if_guessed()
        if length and length < spacing / 4:
            warnings.warn(
                f"The length, {length / 1e3:g} km, is far below the grid's spacing, {spacing / 1e3:.3g} km, so each "
                "observation changes only the cells beside it. Check its unit.",
                stacklevel=4,
            )
        expected = np.linalg.norm([statistics.observation_std, *(scale.std for scale in statistics.scales)])
        if self.settings.statistics is None or self.settings.quality_control:
            if np.ptp(self.field.values[self.valid]) and abs(np.median(d)) > 15 * spread(d) > 0:
                warnings.warn(
                    f"The observations of {self.name} differ from the background by {np.median(d):+.4g} throughout. "
                    "Check that they are in its units.",
                    stacklevel=4,
                )
        elif (far := int(np.sum(np.abs(d[used]) > 15 * expected))) and self.settings.loss == "gaussian":
            warnings.warn(
                f"{far:,} of {used.sum():,} observations of {self.name} are over 15 standard deviations from the "
                f"background, by up to {np.abs(d).max():.4g}, and are used as they are. Check their units and "
                "missing-value codes, or try --quality-control.",
                stacklevel=4,
            )
        if not used.any():
            raise InputError(
                f"Every observation of {self.name} failed the checks. Check their units and the statistics, or "
                "give --no-quality-control."
            )


def _explain(flags: np.ndarray, innovations: np.ndarray, residual: np.ndarray, std: np.ndarray) -> np.ndarray:
    reasons = np.full(len(flags), "", object)
    reasons[flags == Flag.CONFIRMED] = "an extreme that its neighbors confirm"
    for i in np.flatnonzero(np.isin(flags, list(REJECTED))):
        reasons[i] = (
            f"{innovations[i]:+.4g} from the background and {residual[i]:+.4g} from what its neighbors predict, "
            f"which is {abs(residual[i]) / std[i]:.1f} standard deviations"
        )
    return reasons
