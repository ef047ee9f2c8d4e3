"""What the models share whose B is complete beforehand: only its scale and the observation errors can be fitted."""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from dassim_jax._arrays import is_traced
from dassim_jax.calibration import fit_scales
from dassim_jax.covariances.covariance import Covariance
from dassim_jax.errors import InputError, warn
from dassim_jax.fields.inputs.gathering import Inputs, settings_for
from dassim_jax.fields.inputs.observed import Observed
from dassim_jax.fields.models.gridded import Change, GriddedState, OnGrid, padded_observations
from dassim_jax.fields.models.interface import ErrorModel
from dassim_jax.fields.models.wording import with_units
from dassim_jax.fields.settings.request import Request, plain_number
from dassim_jax.fields.settings.variable import TOO_FEW
from dassim_jax.problem import Problem
from dassim_jax.quality import Flag
from dassim_jax.quality.background import fails_background, robust_std, widened_std


class Sizes(NamedTuple):
    """The statistics that a whole B leaves open."""

    scale: float
    """The factor on B's variances."""
    observation_stds: list[float]
    """One for each observed variable."""


class WholeModel(ErrorModel[Sizes]):
    """Its state is the fields themselves, on their grid.

    Args:
        inputs: The background and the tables.
        request: What the user asked for.
        state: The fields that B describes.
        covariance: B.
    """

    record_type: ClassVar[type]
    """The named tuple of what an analysis file keeps of B."""

    def __init__(self, inputs: Inputs, request: Request, state: GriddedState, covariance: Covariance):
        fields = {name: variable.arrangement.field for name, variable in state.variables.items()}
        self.scale = _scale(request.scale)
        """None if it is fitted."""
        rows = {name: inputs.rows(fields[name]) for name in inputs.observed_names if name in fields}
        settings = {name: settings_for(request, fields[name], own) for name, own in rows.items()}
        self._is_fitted = self.scale is None or not all(own.observation_std for own in settings.values())
        observed = [
            Observed(fields[name], own, settings[name].checking_by_default(self._is_fitted))
            for name, own in rows.items()
        ]
        super().__init__(observed, fields)
        self.state = state
        self.covariance = covariance
        self.sums = [state.sums(own) for own in observed]

    @abc.abstractmethod
    def background_variance(self, observed: Observed) -> np.ndarray:
        """About the variance of the background's error at a variable's chosen rows, with B unscaled."""

    @abc.abstractmethod
    def noise_shape(self, observed: Observed) -> np.ndarray:
        """Each chosen row's factor on a variable's observation error."""

    @property
    def is_fitted(self) -> bool:
        return self._is_fitted

    @property
    def problem_units(self) -> np.ndarray:
        return np.array([sums.unit for sums in self.sums])[self.variable]

    def fit(self, training: np.ndarray) -> Sizes:
        """By maximum likelihood, from the observations that pass the background check."""
        guess, can_fit = self._first_guess(training)
        used = self._passing(guess, training)
        free = []
        for i, observed in enumerate(self.observed):
            count = int(np.sum(used[self.variable == i]))
            free.append(can_fit[i] and count > TOO_FEW / 2)
            if observed.settings.observation_std is None and not free[i]:
                warn(
                    f"The observation error of {observed.name} cannot be fitted to {count} observations: that takes "
                    f"{TOO_FEW}, which vary. The background's stands in: --observation-std "
                    f"{observed.name}={guess.observation_stds[i]:.3g}."
                )
        fits_scale = self.scale is None and used.sum() >= TOO_FEW
        if self.scale is None and not fits_scale:
            warn(f"The scale cannot be fitted to under {TOO_FEW} observations. It stays at 1.")
        if not fits_scale and not any(free):
            return guess
        found = fit_scales(self._by_variable(guess, used), scale_background=bool(fits_scale), scale_observations=free)
        return Sizes(
            guess.scale * found.background, np.multiply(guess.observation_stds, np.sqrt(found.observations)).tolist()
        )

    def check(self, statistics: Sizes, training: np.ndarray) -> np.ndarray:
        if self.predicts_left_out:
            return super().check(statistics, training)
        passing = self._passing(self._first_guess(training)[0], training)
        return np.select([passing, training], [Flag.PASSED, Flag.BACKGROUND], Flag.UNUSED)

    def problem(self, statistics: Sizes, used: np.ndarray) -> Problem:
        return self.map_problem(statistics, used)

    def map_problem(self, statistics: Sizes, used: np.ndarray) -> Problem:
        observations = padded_observations(self.sums, self.observation_stds(statistics), used)
        return Problem(self.state.background(), _scaled(self.covariance, statistics.scale), observations)

    def to_fields(self, statistics: Sizes, state: PyTree, std: PyTree) -> dict[str, Change]:
        return self.state.changes(state, std, self.observed)

    def on_grid(self, statistics: Sizes, used: np.ndarray) -> OnGrid:
        kept = [used[self.variable == i] for i in range(len(self.observed))]
        sums = [self.state.sums(observed, own) for observed, own in zip(self.observed, kept, strict=True)]
        stds = [std[own] for std, own in zip(self.observation_stds(statistics), kept, strict=True)]
        return OnGrid(self.state, lambda: _scaled(self.covariance_for_user(), statistics.scale), sums, stds)

    def covariance_for_user(self) -> Covariance:
        """B as `prepare` hands it on, in JAX's present precision."""
        return in_present_precision(self.covariance)

    def observation_stds(self, statistics: Sizes) -> list[np.ndarray]:
        """For each variable, the error of each of its observations."""
        return [
            std * self.noise_shape(own) for std, own in zip(statistics.observation_stds, self.observed, strict=True)
        ]

    def expected_std(self, statistics: Sizes) -> np.ndarray:
        background = np.concatenate([self.background_variance(observed) for observed in self.observed])
        return np.sqrt(statistics.scale * background + np.concatenate(self.observation_stds(statistics)) ** 2)

    def sizes_record(self, statistics: Sizes, name: str) -> dict[str, float]:
        """The scale, and the observation error of a field that has observations."""
        stds = {own.name: std for own, std in zip(self.observed, statistics.observation_stds, strict=True)}
        if name not in stds:
            return {"scale": statistics.scale}
        return {"scale": statistics.scale, "observation_std": stds[name]}

    @classmethod
    def from_record(cls, statistics: Any) -> Any:
        try:
            return cls.record_type(**statistics)
        except TypeError as error:
            raise InputError(f"The statistics are not those of an analysis with a {cls.name} B ({error}).") from error

    def _by_variable(self, statistics: Sizes, used: np.ndarray) -> Problem:
        """`problem` with one type of observation for each variable, so that each one's error can be scaled."""
        if len(self.observed) == 1:
            return self.problem(statistics, used)
        stds = self.observation_stds(statistics)
        groups = [padded_observations([sums], [stds[i]], used[self.variable == i]) for i, sums in enumerate(self.sums)]
        return Problem(self.state.background(), _scaled(self.covariance, statistics.scale), groups)

    def _first_guess(self, training: np.ndarray) -> tuple[Sizes, list[bool]]:
        """The given sizes, with guesses for the others, and which observation errors can be fitted."""
        stds = []
        can_fit = []
        for i, observed in enumerate(self.observed):
            given = observed.settings.observation_std
            d = (observed.innovations / self.noise_shape(observed))[training[self.variable == i]]
            can_fit.append(given is None and len(d) >= TOO_FEW and robust_std(d) > 0)
            if can_fit[i]:
                stds.append(robust_std(d) / 2)
            else:
                stds.append(given or float(np.sqrt(np.mean(self.background_variance(observed)))) or 1.0)
        return Sizes(self.scale or 1.0, stds), can_fit

    def _passing(self, guess: Sizes, training: np.ndarray) -> np.ndarray:
        """The observations in `training` that pass the background check, if the checks are on."""
        passing = training.copy()
        expected = self.expected_std(guess)
        for i, observed in enumerate(self.observed):
            own = self.variable == i
            if observed.settings.quality_control and training[own].any():
                std = widened_std(observed.innovations, expected[own], training[own])
                passing[own] &= ~fails_background(observed.innovations, std)
        return passing


def refuse_other_statistics(request: Request, what: str) -> None:
    """A whole B leaves no room for the settings of kernels. `what` names it, with its verb."""
    if request.describes_background:
        raise InputError(
            f"{what} the whole of B, so --kernel, --length, --vertical-length, --background-std and --geostrophic "
            "cannot change it. Use --scale for its size."
        )


def relative_stds(variances: np.ndarray) -> np.ndarray:
    """Factors on an observation error that follow these variances of the background, around 1."""
    if not variances.any():
        return np.ones(len(variances))
    return np.sqrt(np.maximum(variances / variances.mean(), 1e-12))


def describe_observation_std(std: float | None, units: str) -> list[str]:
    """The lines about the observation error of a field, which has none if it was not observed."""
    return [] if std is None else [with_units(std, units, ".3g")]


def in_present_precision(covariance: Covariance) -> Covariance:
    """With its known arrays in no higher precision than JAX is set to now."""

    def convert(leaf: Any) -> Any:
        if not eqx.is_array(leaf) or is_traced(leaf) or leaf.dtype == jax.dtypes.canonicalize_dtype(leaf.dtype):
            return leaf
        return jnp.asarray(np.asarray(leaf))

    return jax.tree.map(convert, covariance)


def _scaled(covariance: Covariance, scale: float) -> Covariance:
    return covariance if scale == 1 else scale * covariance


def _scale(given: float | str | None) -> float | None:
    if str(given).lower() == "fit":
        return None
    scale = plain_number(1.0 if given is None else given, "scale")
    if not 0 < scale < math.inf:
        raise InputError(f"--scale is {given}. Give a positive number, or fit.")
    return scale
