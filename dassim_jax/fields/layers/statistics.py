"""The error model of fields on levels: a horizontal kernel times the same one in ln p, with or without geostrophy."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import is_traced
from dassim_jax.covariances import Covariance, Geostrophic, Pairwise
from dassim_jax.covariances.covariance import pointwise_form
from dassim_jax.covariances.pointwise import Pointwise, entry_features
from dassim_jax.errors import InputError
from dassim_jax.fields.kernels import KERNELS, named_kernel
from dassim_jax.grids.stencil import Stencil
from dassim_jax.kernels import Kernel
from dassim_jax.losses import Loss
from dassim_jax.observations import Observations
from dassim_jax.operators import Entries
from dassim_jax.problem import Problem

_NO_DEPTH = 1e-5
"""The vertical length that stands for none."""


@dataclasses.dataclass(frozen=True)
class Layered:
    """One variable's statistics, as they are stored. A geostrophic wind takes all of B but its std from the height."""

    kernel: str
    length_m: float
    vertical_length: float
    background_std: float | None
    observation_std: float | None
    """None for a variable that was not observed."""
    coupling: float | None
    pressure_pa: list[float]
    background_profile: list[float]
    """A factor on the std at each of those pressures."""
    observation_profile: list[float]
    sounding_std: float | None = None
    """A further observation error that one station's rows share, with the correlation exp(−Δ ln p / length)."""
    sounding_length: float | None = None

    def factors(self, profile: list[float], pressure: np.ndarray) -> np.ndarray:
        order = np.argsort(self.pressure_pa)
        return np.interp(np.log(pressure), np.log(self.pressure_pa)[order], np.array(profile)[order])

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> "Layered":
        try:
            found = cls(**record)
            profiles = np.array([found.pressure_pa, found.background_profile, found.observation_profile], float)
            values = [
                found.length_m,
                *(
                    x or 1
                    for x in (found.observation_std, found.background_std, found.sounding_std, found.sounding_length)
                ),
                *profiles.ravel(),
            ]
            is_sound = found.kernel in KERNELS and all(0 < x < np.inf for x in values) and found.vertical_length >= 0
        except (TypeError, ValueError) as error:
            raise InputError(f"The statistics are not those of an analysis on levels ({error}). Fit them.") from error
        if not is_sound:
            raise InputError("The statistics need a known kernel, and positive numbers throughout.")
        return found


class Model(eqx.Module):
    """A group's statistics as arrays, so that a fit can change them inside one compiled program."""

    kernel: Kernel
    vertical: Kernel
    std: ArrayLike
    noise: list[ArrayLike]
    """Each variable's observation error."""
    shared: list[tuple[ArrayLike, ArrayLike] | None]
    """And the std and length of the part that a sounding shares."""
    coupling: ArrayLike | None
    profile: ArrayLike
    wind_std: ArrayLike | None
    noise_profile: ArrayLike


class Soundings(eqx.Module):
    """The observations of one variable, or of u, v and z. The state is the increment at `points` and `pressure`."""

    points: np.ndarray
    pressure: np.ndarray
    variable: np.ndarray
    """For each observation, the number of its variable."""
    place: np.ndarray
    """And of its point."""
    station: np.ndarray
    """And of its station."""
    noise: np.ndarray
    """And its own factor on the error."""
    innovations: np.ndarray
    loss: Loss
    units: np.ndarray
    """For each variable, one of the state's units in its own. A geopotential has to become metres of height."""

    def model(self, statistics: list[Layered]) -> Model:
        own = statistics[-1]
        wind = statistics[0].background_std if len(statistics) > 1 else None
        profiles = np.array([x.factors(x.observation_profile, self.pressure[self.place]) for x in statistics])
        return Model(
            named_kernel(own.kernel, own.length_m),
            named_kernel(own.kernel, own.vertical_length or _NO_DEPTH),
            np.asarray(own.background_std, float),
            [np.asarray(x.observation_std, float) for x in statistics],
            [
                (np.asarray(x.sounding_std), np.asarray(x.sounding_length)) if x.sounding_std else None
                for x in statistics
            ],
            None if own.coupling is None else np.asarray(own.coupling, float),
            own.factors(own.background_profile, self.pressure),
            None if wind is None else np.asarray(wind / self.units[0]),
            profiles[self.variable, np.arange(len(self.place))] * self.noise,
        )

    def problem(self, model: Model, used: ArrayLike | None, *, preconditioned: bool = False) -> Problem:
        covariance = self._covariance(model)
        if any(model.shared):
            covariance = covariance + self._shared_errors(model, covariance._layout.size)
        points = None
        if preconditioned and (form := pointwise_form(covariance)) is not None:
            points = np.asarray(form.coordinates(entry_features(form, self.entries, covariance._layout.dtype)))
        units = self.units[self.variable]
        std = jnp.stack(model.noise)[self.variable] * model.noise_profile / units
        operator = Entries(self.entries, points=points)
        observations = Observations(self.innovations / units, operator, std=std, mask=used, loss=self.loss)
        zeros = np.zeros(len(self.points))
        return Problem(zeros if model.coupling is None else dict.fromkeys("uvz", zeros), covariance, observations)

    @property
    def entries(self) -> Any:
        return self.variable * len(self.points) + self.place

    def _shared_errors(self, model: Model, size: int) -> "_SharedErrors":
        std, length = jnp.array([part or (0.0, 1.0) for part in model.shared])[self.variable].T
        depth = jnp.log(self.pressure[self.place]) / length
        values = [
            self.station * len(model.shared) + self.variable,
            depth,
            std * model.noise_profile / self.units[self.variable],
        ]
        return _SharedErrors(*(jnp.zeros(size).at[self.entries].set(x) for x in values))

    def _covariance(self, model: Model) -> Covariance:
        std = model.std * model.profile / self.units[-1]
        if model.coupling is None:
            heights = (jnp if is_traced(self.pressure) else np).log(self.pressure)
            return Pairwise(self.points, model.kernel, std, sphere=True, heights=heights, vertical=model.vertical)
        settings = {"coupling": model.coupling, "wind_std": model.wind_std, "vertical": model.vertical}
        return Geostrophic(self.points, model.kernel, std, levels=self.pressure, **settings)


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
