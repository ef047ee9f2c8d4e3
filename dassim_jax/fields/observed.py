"""One variable's rows: which may be assimilated, and what the feedback says of each."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dassim_jax import quality
from dassim_jax.errors import InputError, warn
from dassim_jax.fields.field import Field
from dassim_jax.fields.screening import REASONS, USED, Rows
from dassim_jax.fields.settings import Settings
from dassim_jax.fields.solving import Solved
from dassim_jax.quality import Flag

REJECTED = {Flag.BACKGROUND: "failed background check", Flag.NEIGHBORS: "failed neighbor check"}

Progress = Callable[[str], object]


class Outcome(NamedTuple):
    """The analysis of one variable."""

    field: Field
    grid: Solved
    """With the increment and std on the grid."""
    record: dict[str, Any]
    """The statistics and the settings."""
    columns: dict[str, Any]
    """Those of the feedback. There are none for a variable that was not observed."""


class Observed:
    """Rows that have a position are `located`. Those among them that may be assimilated are `chosen`."""

    def __init__(self, name: str, field: Field, rows: Rows, settings: Settings, heights: np.ndarray | None = None):
        self.name, self.field, self.rows, self.settings = name, field, rows, settings
        self.valid, self.background = np.isfinite(field.values), rows.background
        self.sample = field.sampler(rows.points[rows.located], rows.pressure[rows.located])
        self.status = self._without_repeats(rows.pressure if heights is None else to_rows(heights, rows.located))
        self.chosen = self.status == USED
        self.innovations = (rows.values - self.background)[self.chosen]
        self.noise = np.nan_to_num(rows.errors[self.chosen] / (settings.observation_std or 1), nan=1)
        """Each chosen row's own factor on the observation error."""

    def nearest_level(self) -> np.ndarray:
        """Each located row's."""
        numbers = np.arange(self.valid.size).reshape(self.valid.shape) // np.prod(self.field.grid.shape)
        return np.rint(self.sample(numbers.astype(float))).astype(int)

    def columns(
        self,
        increment: np.ndarray,
        std: np.ndarray,
        weights: np.ndarray,
        flags: np.ndarray,
        left_out: tuple[np.ndarray, np.ndarray] | None,
    ) -> dict[str, Any]:
        """The feedback, from the increment and std at the located rows, and the rest at the chosen ones."""
        status = self.status.copy()
        status[self.chosen] = [REJECTED.get(flag, USED) for flag in flags]
        reason = np.array([REASONS.get(text, "") for text in status], object)
        reason[self.chosen] = _explain(flags, self.innovations, left_out)
        return {
            "variable": self.name,
            "observed": self.rows.values,
            "background": self.background,
            "analysis": self.background + to_rows(increment, self.rows.located),
            "analysis_std": to_rows(std, self.rows.located),
            "status": status,
            "reason": reason,
            "weight": np.nan_to_num(to_rows(weights, self.chosen)),
            **({} if left_out is None else self._predictions("left_out", *left_out)),
            "read_latitude": self.rows.points[:, 0],
            "read_longitude": self.rows.points[:, 1],
            **({} if self.field.levels is None else {"read_pressure": self.rows.pressure}),
            **({} if np.isnat(self.rows.times).all() else {"read_time": self.rows.times}),
        }

    def withheld(self, folds: np.ndarray, residual: np.ndarray, std: np.ndarray | None = None) -> dict[str, Any]:
        """The columns of a cross-validation, from values at the chosen rows."""
        return {"fold": pd.array(to_rows(folds, self.chosen), "Int64"), **self._predictions("withheld", residual, std)}

    def warn_of_mistakes(self, used: np.ndarray, expected: np.ndarray | float, *, is_fitted: bool) -> None:
        """`expected` is the std of the innovations."""
        d, length, spacing = self.innovations, self.settings.length, float(np.sqrt(np.median(self.field.grid.areas())))
        if length and length < spacing / 4:
            warn(
                f"The length, {length / 1e3:g} km, is far below the grid's spacing, {spacing / 1e3:.3g} km, so each "
                "observation changes only the cells beside it. Check its unit."
            )
        is_guarded = is_fitted or self.settings.quality_control or self.settings.loss != "gaussian"
        if not is_guarded and (far := int(np.sum((np.abs(d) > 15 * expected * np.maximum(self.noise, 1))[used]))):
            warn(
                f"{far:,} of {used.sum():,} observations of {self.name} are over 15 standard deviations from the "
                f"background, by up to {np.abs(d).max():.4g}, and are used as they are. Check their units and "
                "missing-value codes, or try --quality-control."
            )
        if not used.any():
            raise InputError(
                f"Every observation of {self.name} failed the checks. Check their units and the statistics, or "
                "give --no-quality-control."
            )

    def _predictions(self, prefix: str, residual: np.ndarray, std: np.ndarray | None) -> dict[str, np.ndarray]:
        analysis = {f"{prefix}_analysis": self.rows.values - to_rows(residual, self.chosen)}
        return analysis if std is None else {**analysis, f"{prefix}_std": to_rows(std, self.chosen)}

    def _without_repeats(self, vertical: np.ndarray) -> np.ndarray:
        rows, status = self.rows, self.rows.status.astype(object)
        if self.settings.quality_control:
            left = np.flatnonzero(status == USED)
            same = np.column_stack([rows.values, vertical])[left]
            status[left[quality.duplicates(rows.points[left], same, sphere=True)]] = "duplicate"
        if self.settings.thin:
            levels = to_rows(self.nearest_level(), rows.located)
            for level in np.unique(levels[status == USED]):
                left = np.flatnonzero((status == USED) & (levels == level))
                status[left[~quality.thin(rows.points[left], self.settings.thin, sphere=True)]] = "thinned"
        return status


def cross_validate(
    name: str, folds: np.ndarray, predict: Callable[[np.ndarray], Any], progress: Progress
) -> np.ndarray:
    """Gather `predict(training rows)` over the rows that each fold withholds."""
    found = np.zeros(len(folds))
    for fold in range(folds.max() + 1):
        progress(f"Cross-validating {name}, fold {fold + 1} of {folds.max() + 1}")
        with warnings.catch_warnings(record=True) as caught:
            found = np.where(folds == fold, predict(folds != fold), found)
        for warning in caught:
            warn(f"In fold {fold + 1} of the cross-validation: {warning.message}")
    return found


def to_rows(values: Any, where: np.ndarray) -> np.ndarray:
    result = np.full(len(where), np.nan)
    result[where] = values
    return result


def _explain(flags: np.ndarray, innovations: np.ndarray, left_out: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray:
    reasons = np.full(len(flags), "", object)
    reasons[flags == Flag.CONFIRMED] = "an extreme that its neighbors confirm"
    for i in np.flatnonzero(np.isin(flags, list(REJECTED))):
        reasons[i] = f"{innovations[i]:+.4g} from the background"
        if left_out is not None:
            residual, std = (values[i] for values in left_out)
            reasons[i] += (
                f" and {residual:+.4g} from what its neighbors predict, which is {abs(residual) / std:.1f} standard "
                "deviations"
            )
    return reasons
