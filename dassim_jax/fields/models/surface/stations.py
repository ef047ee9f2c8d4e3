"""A field's observations as a problem for the library. The state is always the increment."""

import dataclasses

import numpy as np

from dassim_jax._padding import padded
from dassim_jax.covariances import Pairwise
from dassim_jax.fields.models.surface.statistics import Places, Statistics
from dassim_jax.fields.settings.kernels import public_kernel
from dassim_jax.grids import Grid
from dassim_jax.grids.points import cartesian
from dassim_jax.losses import Loss
from dassim_jax.observations import Observations
from dassim_jax.operators import Entries
from dassim_jax.operators.weighted import WeightedSums
from dassim_jax.problem import Problem


@dataclasses.dataclass(frozen=True)
class Stations:
    """Observations are left out by masks, so that every fold and every round of checks runs the same programs.

    A mask may cover the stations alone, or their padding too.
    """

    name: str
    places: Places
    innovations: np.ndarray
    loss: Loss
    noise: np.ndarray
    """Each one's factor on the observation error."""
    detail_length: float | None

    def problem(self, statistics: Statistics, used: np.ndarray) -> Problem:
        """The state is at the stations, each at its own height."""
        return self._problem_at(self.places.padded(), statistics, used, None)

    def problem_at(self, places: Places, statistics: Statistics, used: np.ndarray, *, preconditioned: bool) -> Problem:
        """The state is at places that begin with the stations. An iterative method wants it `preconditioned`."""
        points = padded(cartesian(self.places.points, sphere=True), np.nan) if preconditioned else None
        return self._problem_at(places, statistics, used, points)

    def problem_on(
        self,
        grid: Grid,
        operator: WeightedSums,
        statistics: Statistics,
        used: np.ndarray,
        std_factor: np.ndarray | None,
    ) -> Problem:
        """For plain statistics: the state is on the grid, and the stations observe its interpolation."""
        (scale,) = statistics.scales
        std = scale.std if std_factor is None else scale.std * std_factor
        covariance = Pairwise(grid, public_kernel(scale.kernel, scale.length_m), std)
        return Problem(np.zeros(grid.shape), covariance, self._observations(statistics, used, operator))

    def _problem_at(
        self, places: Places, statistics: Statistics, used: np.ndarray, points: np.ndarray | None
    ) -> Problem:
        operator = Entries(padded(np.arange(len(self.innovations))), points=points)
        observations = self._observations(statistics, used, operator)
        return Problem(np.zeros(len(places.points)), statistics.covariance(places), observations)

    def _observations(self, statistics: Statistics, used: np.ndarray, operator: object) -> Observations:
        std = statistics.observation_std * (1 if np.all(self.noise == 1) else padded(self.noise))
        values = padded(self.innovations, np.nan)
        return Observations(values, operator, std=std, mask=padded(used, False), loss=self.loss, name=self.name)
