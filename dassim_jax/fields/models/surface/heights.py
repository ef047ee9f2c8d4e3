"""Heights above sea level, in metres, of the grid and of the rows that lack one."""

import dataclasses

import numpy as np
from scipy.spatial import KDTree

from dassim_jax._padding import padded
from dassim_jax.errors import warn
from dassim_jax.fields.models.surface.statistics import Places
from dassim_jax.grids import Grid
from dassim_jax.grids.points import cartesian
from dassim_jax.neighbors.nearest import nearest


@dataclasses.dataclass(frozen=True)
class Terrain:
    """The places of some rows and of the grid's cells, and where the cells' heights came from."""

    rows: Places
    cells: Places
    source: str
    guessed: np.ndarray
    """Which rows had no height."""

    @classmethod
    def of(cls, grid: Grid, ground: np.ndarray | None, points: np.ndarray, heights: np.ndarray, name: str) -> "Terrain":
        """A row with no height gets the grid's there. `name` says where `ground` is from."""
        cells, known = grid.points().reshape(-1, 2), np.isfinite(heights)
        if not known.any():
            ground, name = np.zeros(grid.shape), "none"
        if ground is None:
            filled, at_cells = heights.copy(), _interpolate(points[known], heights[known], cells)
            filled[~known] = _interpolate(points[known], heights[known], points[~known])
            return cls(Places.at(points, filled), Places.at(cells, at_cells), "stations", ~known)
        ground = np.maximum(ground, np.min(heights, initial=0, where=known))
        beneath = np.asarray(grid.interpolator(padded(points), neighbors=0)(ground))[: len(points)]
        filled = np.where(known, heights, beneath)
        return cls(Places.at(points, filled, filled - beneath), Places.at(cells, ground.ravel()), name, ~known)

    def warn_if_guessed(self) -> None:
        if self.source == "stations":
            warn(
                "The background has no terrain, so the stations' heights were interpolated to the grid. For a truer "
                "map in the mountains give --terrain FILE. The feedback uses each row's own height."
            )


def _interpolate(points: np.ndarray, values: np.ndarray, targets: np.ndarray, count: int = 12) -> np.ndarray:
    """Inverse-square weights that fall to zero at the farthest neighbor, so that the result has no steps."""
    gaps, near = nearest(KDTree(cartesian(points, True)), cartesian(targets, True), min(count, len(points)))
    gaps = np.maximum(gaps, 1)
    weights = (1 / gaps - 1 / (1.001 * gaps[:, -1:])) ** 2
    return np.sum(weights * values[near], axis=1) / np.sum(weights, axis=1)
