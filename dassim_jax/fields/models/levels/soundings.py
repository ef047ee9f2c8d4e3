"""The observations of fields on levels as a problem for the library. The state is the increment at some places."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import is_traced
from dassim_jax._padding import padded
from dassim_jax.covariances import Covariance, Geostrophic, Pairwise
from dassim_jax.covariances.covariance import pointwise_form
from dassim_jax.covariances.pointwise import Pointwise, entry_features
from dassim_jax.fields.inputs.vertical import Vertical
from dassim_jax.fields.models.levels.statistics import Layered
from dassim_jax.fields.settings.kernels import named_kernel
from dassim_jax.grids.stencil import Stencil
from dassim_jax.kernels import Kernel
from dassim_jax.losses import Loss
from dassim_jax.observations import Observations
from dassim_jax.operators import Entries
from dassim_jax.problem import Problem

_NO_DEPTH = 1e-5
"""The vertical length that stands for none."""


class Arrays(eqx.Module):
    """A group's statistics as arrays, so that a fit can change them inside one compiled program."""

    kernel: Kernel
    vertical: Kernel
    std: ArrayLike
    noise: list[ArrayLike]
    """Each variable's observation error."""
    shared: list[tuple[ArrayLike, ArrayLike] | None]
    """For each variable, the std and length of the observation error that a sounding's rows share."""
    coupling: ArrayLike | None
    profile: ArrayLike
    wind_std: ArrayLike | None
    noise_profile: ArrayLike


class Soundings(eqx.Module):
    """The observations of one variable, or of u, v and z. The state is the increment at `points` and `position`."""

    points: np.ndarray
    position: np.ndarray
    """Each point's vertical position."""
    std_factor: np.ndarray
    """Each point's factor on the background's std, from a map that the user gave."""
    variable: np.ndarray
    """For each observation, the number of its variable."""
    place: np.ndarray
    """For each observation, the number of its point."""
    station: np.ndarray
    """For each observation, the number of its station."""
    noise: np.ndarray
    """Each observation's own factor on its variable's observation error."""
    innovations: np.ndarray
    loss: Loss
    units: np.ndarray
    """For each variable, one of the state's units in its own. A geopotential has to become metres of height."""

    def padded(self, points: int | None = None) -> "Soundings":
        """With missing observations up to their `padded_size`, and with the points padded to this many or to theirs."""
        of_points = {name: padded(getattr(self, name), size=points) for name in ("points", "position", "std_factor")}
        of_observations = {name: padded(getattr(self, name)) for name in ("variable", "place", "station", "noise")}
        return dataclasses.replace(self, innovations=padded(self.innovations, np.nan), **of_points, **of_observations)

    def arrays(
        self, statistics: list[Layered], vertical: Vertical, make_kernel: Callable[[str, float], Kernel] = named_kernel
    ) -> Arrays:
        """Each variable's statistics, with their profiles interpolated to the points and the observations."""
        own = statistics[-1]
        wind = statistics[0].background_std if len(statistics) > 1 else None
        profiles = np.array([x.factors(x.observation_profile, vertical, self.position[self.place]) for x in statistics])
        return Arrays(
            make_kernel(own.kernel, own.length_m),
            make_kernel(own.kernel, own.vertical_length or _NO_DEPTH),
            np.asarray(own.background_std, float),
            [np.asarray(x.observation_std, float) for x in statistics],
            [
                (np.asarray(x.sounding_std), np.asarray(x.sounding_length)) if x.sounding_std else None
                for x in statistics
            ],
            None if own.coupling is None else np.asarray(own.coupling, float),
            own.factors(own.background_profile, vertical, self.position) * self.std_factor,
            None if wind is None else np.asarray(wind / self.units[0]),
            profiles[self.variable, np.arange(len(self.place))] * self.noise,
        )

    def problem(self, arrays: Arrays, used: ArrayLike | None, *, preconditioned: bool = False) -> Problem:
        """In the state's units. If `preconditioned`, the neighbors that an iterative method needs are searched."""
        covariance = background_covariance(arrays, self.points, self.position, self.units[-1])
        if any(arrays.shared):
            covariance = covariance + self._shared_errors(arrays, covariance._layout.size)
        points = None
        if preconditioned and (form := pointwise_form(covariance)) is not None:
            points = np.asarray(form.coordinates(entry_features(form, self.entries, covariance._layout.dtype)))
            points = np.where(np.isnan(self.innovations)[:, None], np.nan, points)
        units = self.units[self.variable]
        std = jnp.stack(arrays.noise)[self.variable] * arrays.noise_profile / units
        operator = Entries(self.entries, points=points)
        observations = Observations(self.innovations / units, operator, std=std, mask=used, loss=self.loss)
        zeros = np.zeros(len(self.points))
        return Problem(zeros if arrays.coupling is None else dict.fromkeys("uvz", zeros), covariance, observations)

    @property
    def entries(self) -> Any:
        """Each observation's entry in the flattened state."""
        return self.variable * len(self.points) + self.place

    def _shared_errors(self, arrays: Arrays, size: int) -> "_SharedErrors":
        std, length = jnp.array([part or (0.0, 1.0) for part in arrays.shared])[self.variable].T
        depth = self.position[self.place] / length
        values = [
            self.station * len(arrays.shared) + self.variable,
            depth,
            std * arrays.noise_profile / self.units[self.variable],
        ]
        return _SharedErrors(*(jnp.zeros(size).at[self.entries].set(x) for x in values))


def background_covariance(arrays: Arrays, points: np.ndarray, position: np.ndarray, unit: Any) -> Covariance:
    """B at points and vertical positions of any shape, which `arrays.profile` has too. `unit` is the height's."""
    std = arrays.std * arrays.profile / unit
    if arrays.coupling is None:
        return Pairwise(points, arrays.kernel, std, sphere=True, heights=position, vertical=arrays.vertical)
    levels = (jnp if is_traced(position) else np).exp(position)
    return Geostrophic(
        points,
        arrays.kernel,
        std,
        coupling=arrays.coupling,
        wind_std=arrays.wind_std,
        levels=levels,
        vertical=arrays.vertical,
    )


class _SharedErrors(Covariance, Pointwise):
    """The error that a sounding's rows share. As a term of B at the observed entries, it leaves R diagonal."""

    sounding: Array
    depth: Array
    std: Array

    def variance(self) -> PyTree:
        return self._layout.unravel(self.std**2)

    def features(self, stencil: Stencil) -> PyTree:
        indices, weights = stencil
        return (
            self.sounding[indices[..., 0]],
            self.depth[indices[..., 0]],
            jnp.sum(weights * self.std[indices], axis=-1),
        )

    def between(self, a: PyTree, b: PyTree) -> Array:
        return jnp.where(a[0] == b[0], a[2] * b[2] * jnp.exp(-jnp.abs(a[1] - b[1])), 0)
