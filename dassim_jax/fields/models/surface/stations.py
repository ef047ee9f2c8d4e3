"""A field's observations as a problem for the library. The state is always the increment."""

import dataclasses

import numpy as np

from dassim_jax.covariances import Pairwise
from dassim_jax.fields.models.surface.statistics import Places, Statistics
from dassim_jax.fields.settings.kernels import public_kernel
from dassim_jax.grids import Grid
from dassim_jax.grids.points import cartesian
from dassim_jax.losses import Loss
from dassim_jax.observations import Observations
from dassim_jax.operators import Entries
from dassim_jax.problem import Problem


@dataclasses.dataclass(frozen=True)
class Stations:
    """Observations are left out by masks, so that every fold and every round of checks runs the same programs."""

    name: str
    places: Places
    innovations: np.ndarray
    loss: Loss
    noise: np.ndarray
    """Each one's factor on the observation error."""
    detail_length: float | None

    def problem(self, statistics: Statistics, used: np.ndarray, *others: Places) -> Problem:
        """The state is at the stations, then at the other places. Each has its own height."""
        places = self.places.followed_by(*others)
        points = cartesian(self.places.points, sphere=True) if others else None
        observations = self._observations(statistics, used, Entries(np.arange(len(used)), points=points))
        return Problem(np.zeros(len(places.points)), statistics.covariance(places), observations)

    def problem_on(
        self, grid: Grid, statistics: Statistics, used: np.ndarray, std_factor: np.ndarray | None
    ) -> Problem:
        """For plain statistics: the state is on the grid, and the stations observe its interpolation."""
        (scale,) = statistics.scales
        std = scale.std if std_factor is None else scale.std * std_factor
        covariance = Pairwise(grid, public_kernel(scale.kernel, scale.length_m), std)
        observations = self._observations(statistics, used, grid.interpolator(self.places.points))
        return Problem(np.zeros(grid.shape), covariance, observations)

    def _observations(self, statistics: Statistics, used: np.ndarray, operator: object) -> Observations:
        std = statistics.observation_std * (1 if np.all(self.noise == 1) else self.noise)
        return Observations(self.innovations, operator, std=std, mask=used, loss=self.loss, name=self.name)
