"""One variable's rows, and which of them may be assimilated."""

from typing import Any

import numpy as np

from dassim_jax import quality
from dassim_jax.errors import InputError, warn
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.inputs.screening import USED, Rows
from dassim_jax.fields.inputs.vertical import Interpolation
from dassim_jax.fields.settings.variable import Settings


class Observed:
    """Rows that have a position are `located`. Those among them that may be assimilated are `chosen`."""

    def __init__(self, field: Field, rows: Rows, settings: Settings, heights: np.ndarray | None = None):
        """`heights` are those of the located rows, on a surface. Rows at different heights are no duplicates."""
        self.name = field.name
        self.field = field
        self.rows = rows
        self.settings = settings
        self.valid = np.isfinite(field.values)
        self.sample = field.sampler(rows.points[rows.located], rows.level[rows.located])
        """Interpolates an array that is shaped like the field to the located rows."""
        self.status = self._without_repeats(rows.level if heights is None else to_rows(heights, rows.located))
        self.chosen = self.status == USED
        self.innovations = (rows.values - rows.background)[self.chosen]
        self.noise = np.nan_to_num(rows.errors[self.chosen] / (settings.observation_std or 1), nan=1)
        """Each chosen row's own factor on the observation error."""

    def at_chosen(self, values: np.ndarray) -> np.ndarray:
        """Interpolate an array that is shaped like the field to the chosen rows."""
        return self.sample(values)[self.chosen[self.rows.located]]

    def interpolation(self, among: np.ndarray, *, with_neighbors: bool = False) -> Interpolation:
        """From the field's values to those `among` the chosen rows."""
        rows = np.flatnonzero(self.chosen)[among]
        return self.field.interpolation(self.rows.points[rows], self.rows.level[rows], with_neighbors=with_neighbors)

    def nearest_level(self) -> np.ndarray:
        """The number of the level that is nearest to each located row."""
        numbers = np.arange(self.valid.size).reshape(self.valid.shape) // np.prod(self.field.grid.shape)
        return np.rint(self.sample(numbers.astype(float))).astype(int)

    def warn_of_mistakes(self, used: np.ndarray, expected: np.ndarray | float, *, is_fitted: bool) -> None:
        """Of a length or of values that look like slips. `expected` is the std of the innovations."""
        d = self.innovations
        length = self.settings.length
        spacing = self.field.spacing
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


def to_rows(values: Any, where: np.ndarray) -> np.ndarray:
    """One value for each row of the table: these `where` it is true, and NaN elsewhere."""
    result = np.full(len(where), np.nan)
    result[where] = values
    return result
