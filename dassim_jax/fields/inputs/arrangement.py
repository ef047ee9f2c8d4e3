"""A field's values as an array of the state, whose axes may be in another order."""

import dataclasses

import numpy as np

from dassim_jax.fields.inputs.field import Field
from dassim_jax.grids import Curvilinear, Grid, LatLon


@dataclasses.dataclass(frozen=True)
class Arrangement:
    """The order and the shape that a field has in a state. A field's own values are (levels, *grid.shape)."""

    field: Field
    order: tuple[int, ...]
    """For each axis of the state, the axis of the values that it is."""
    keeps_single_level: bool = True

    @classmethod
    def as_in_file(cls, field: Field) -> "Arrangement":
        """The background's own order of axes. A level that is no dimension there comes first."""
        places = [field.source.dims.index(dim) for dim in field.axes]
        places = [-1] * (len(field.shape) - len(places)) + places
        return cls(field, tuple(np.argsort(places).tolist()))

    @classmethod
    def as_in_library(cls, field: Field) -> "Arrangement":
        """Levels, then latitude, then longitude, as `grids.LatLon` and `covariances.Spherical` have them."""
        return cls(field, tuple(range(len(field.shape))))

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the field in the state."""
        is_dropped = self.field.has_levels and self.field.shape[0] == 1 and not self.keeps_single_level
        return tuple(self.field.shape[axis] for axis in self.order if not (is_dropped and axis == 0))

    def to_state(self, values: np.ndarray) -> np.ndarray:
        """Arrange an array that is shaped like the field's values. Any further last axes stay."""
        further = values.shape[len(self.order) :]
        axes = [*self.order, *range(len(self.order), values.ndim)]
        return values.transpose(axes).reshape(*self.shape, *further)

    def from_state(self, array: np.ndarray) -> np.ndarray:
        """The inverse of `to_state`."""
        return np.reshape(array, [self.field.shape[axis] for axis in self.order]).transpose(np.argsort(self.order))

    def indices_in_state(self, indices: np.ndarray) -> np.ndarray:
        """Turn indices into the field's flattened values into indices into its flattened array in the state."""
        along_axes = np.unravel_index(indices, self.field.shape)
        sizes = [self.field.shape[axis] for axis in self.order]
        return np.ravel_multi_index([along_axes[axis] for axis in self.order], sizes)

    def cell_points(self) -> np.ndarray:
        """The (latitude, longitude) of each entry, with shape (*shape, 2)."""
        return self.to_state(np.broadcast_to(self.field.grid.points(), (*self.field.shape, 2)))

    def horizontal_points(self) -> np.ndarray:
        """The (latitude, longitude) of each cell of one level, with the horizontal axes in the state's order."""
        points = self.field.grid.points()
        return points.swapaxes(0, 1) if self._swaps_horizontal_axes else points

    def grid(self) -> Grid:
        """The horizontal grid in the state's order of axes, in JAX's present precision."""
        grid = self.field.grid
        lat, lon = np.moveaxis(self.horizontal_points(), -1, 0)
        if self._swaps_horizontal_axes:
            return Curvilinear(lat, lon)  # A LatLon always has its latitudes first.
        return grid if isinstance(grid, LatLon) else type(grid)(lat, lon)

    @property
    def _swaps_horizontal_axes(self) -> bool:
        first_horizontal = 1 if self.field.has_levels else 0
        horizontal = [axis for axis in self.order if axis >= first_horizontal]
        return horizontal != sorted(horizontal)
