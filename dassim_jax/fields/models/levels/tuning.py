"""Fit what the settings leave open of the error model of fields on levels."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from dassim_jax._constants import EARTH_RADIUS
from dassim_jax._padding import padded
from dassim_jax.calibration.maximizer import Objective, Optimum, Parameters, Prior, maximize
from dassim_jax.errors import warn
from dassim_jax.fields.inputs.observed import Observed
from dassim_jax.fields.models.levels.soundings import Soundings
from dassim_jax.fields.models.levels.statistics import Layered
from dassim_jax.fields.network import distinct_positions
from dassim_jax.fields.settings.variable import TOO_FEW
from dassim_jax.innovations.neighbor_sets import paired_sets
from dassim_jax.problem import Problem
from dassim_jax.quality.background import robust_std
from dassim_jax.training import Builder, trainable

_KERNELS = {"soar": 1.0, "gaussian": 1.43}
"""Those to choose from, and their lengths at one half-width."""

_FIRST_DEPTH, _FIRST_SOUNDING_DEPTH = 0.2, 0.5
_PRIOR_STD = 1.5
"""Of each parameter's logarithm around its first guess."""

_CONTENDING = 3.0
"""A kernel that is this many nats behind is not tried again."""

_EXACT_LIMIT = 2048
"""Up to this many observations, the exact likelihood has the last word. On levels, Vecchia's can be 20 nats off."""

_COSTLY_FROM = 512
"""With more observations than this, the exact likelihood is approached by way of Vecchia's."""

_NEIGHBORS = 40
"""Twice those on a surface, since the levels and the variables of one sounding take many."""

_TERMS_PER_SCALE = 2048
"""Of the likelihood. They tell these few parameters to a few percent, and beyond them the cost hardly grows."""

_PER_LEVEL = 30
"""The least number of rows that a level's share of the error is judged by."""


class LevelsTuner:
    """It remembers each kernel's last optimum, from which the next fit is a few steps."""

    def __init__(
        self, group: list[Observed], soundings: Soundings, padded: Soundings, coupling: float | None, relative: bool
    ):
        self.group = group
        self.soundings = soundings
        self.padded = padded
        self.coupling = coupling
        self.relative = relative
        self.settings = group[-1].settings
        self.vertical = group[-1].field.vertical
        self.optima: dict[str, Optimum] = {}

    @property
    def is_fitted(self) -> bool:
        settings = self.settings
        given = [settings.kernel, settings.length, settings.vertical_length, settings.background_std]
        return None in [*given, *(x.settings.observation_std for x in self.group)]

    def __call__(self, used: np.ndarray) -> list[Layered]:
        kernels = list(self.optima) or ([self.settings.kernel] if self.settings.kernel else _KERNELS)
        guesses = [self.first_guess(name, used) for name in kernels]
        if not self.is_fitted:
            return guesses[0]
        if used.sum() < TOO_FEW or not robust_std(self.soundings.innovations[used]):
            guess = guesses[0][-1]
            warn(
                f"The statistics cannot be fitted to {used.sum()} observations: that takes {TOO_FEW}, which vary. "
                f"These defaults stand in: --kernel {guess.kernel} --length {guess.length_m / 1e3:.3g}km "
                f"--vertical-length {guess.vertical_length:g} --background-std {guess.background_std:.3g} "
                f"--observation-std {guess.observation_std:.3g}. Give better ones if you know them."
            )
            return guesses[0]
        best, value = max((self._fit(guess, used) for guess in guesses), key=lambda found: found[1])
        self.optima = {name: optimum for name, optimum in self.optima.items() if optimum.value > value - _CONTENDING}
        return best

    def _open(self, model: Any) -> list[Any]:
        """The parts of a model that are fitted."""
        settings, has_depth = self.settings, np.ptp(self.soundings.position) > 0
        parts = [part for part in model.shared if part is not None]
        if settings.length is None:
            parts.append(model.kernel.length)
        if settings.vertical_length is None and has_depth:
            parts.append(model.vertical.length)
        if settings.background_std is None:
            parts.append(model.std)
        for noise, observed in zip(model.noise, self.group, strict=True):
            if observed.settings.observation_std is None:
                parts.append(noise)
        return parts

    def first_guess(self, kernel: str, used: np.ndarray) -> list[Layered]:
        soundings, settings = self.soundings, self.settings
        positions = distinct_positions(soundings.points[soundings.place[used]])
        extent = np.linalg.norm(positions.std(axis=0)) if len(positions) > 2 else self.group[-1].field.extent / 4
        length = _KERNELS.get(kernel, 1.43) * min(float(extent) / len(positions) ** 0.35, EARTH_RADIUS / 6)
        depth = _FIRST_DEPTH if settings.vertical_length is None else settings.vertical_length
        guesses, has_soundings = (
            [],
            np.ptp(soundings.position) > 0 and 2 * len(set(soundings.station)) * len(self.group) < len(used),
        )
        for i, observed in enumerate(self.group):
            own, given = used & (soundings.variable == i), observed.settings
            size = self._error_by_level(observed, soundings.position[soundings.place[own]], soundings.innovations[own])
            typical = float(np.exp(np.mean(np.log(size))))
            profile, flat, is_wind = (size / typical).tolist(), [1.0] * len(size), i < len(self.group) - 1
            guesses.append(
                Layered(
                    kernel,
                    settings.length or length,
                    depth,
                    given.background_std or (None if is_wind else 0.8 * typical),
                    given.observation_std or 0.6 * typical,
                    self.coupling,
                    observed.field.vertical.nominal.tolist(),
                    flat if given.background_std or is_wind else profile,
                    flat if given.observation_std else profile,
                    *([0.4 * typical, _FIRST_SOUNDING_DEPTH] if has_soundings and not given.observation_std else []),
                )
            )
        return guesses

    def _error_by_level(self, observed: Observed, positions: np.ndarray, d: np.ndarray) -> np.ndarray:
        """For each level, the RMS of the innovations `d` near it, with outliers clipped.

        A relative error, as humidity's, follows the background's mean, also where nothing is observed.
        """
        vertical = observed.field.vertical
        values = observed.field.values
        nominal = vertical.position(vertical.nominal)
        means = np.abs(np.nan_to_num(values)).reshape(len(nominal), -1).mean(axis=1) if self.relative else 0 * nominal
        means, order = np.maximum(means, 1e-6 * means.max()) if means.any() else means + 1, np.argsort(nominal)
        d, sizes = d / np.exp(np.interp(positions, nominal[order], np.log(means[order]))), []
        for level in nominal if len(d) else []:
            gaps = np.abs(positions - level)
            near = np.abs(d[gaps <= np.sort(gaps)[min(max(_PER_LEVEL, len(d) // (2 * len(nominal))), len(d) - 1)]])
            sizes.append(np.sqrt(np.mean(np.minimum(near, 5 * np.median(near) or np.inf) ** 2)))
        sizes = np.array(sizes or [1.0])
        return means * (np.maximum(sizes, sizes.max() / 100) if sizes.any() else 1)

    def _fit(self, guess: list[Layered], used: np.ndarray) -> tuple[list[Layered], float]:
        kernel = guess[-1].kernel
        model = self.padded.arrays(guess, self.vertical)
        found, build = trainable(model, positive=self._open) if self._open(model) else ({}, Builder(model, ()))
        center = {name: np.asarray(x) for name, x in found.items()}
        prior = Prior(center, dict.fromkeys(center, _PRIOR_STD), {})
        used = padded(used, False)
        exact = Objective(_Maker(self.padded, build), used, None, prior)
        optimum = self.optima.get(kernel, Optimum(center, 0, None, False))
        if len(used) > _EXACT_LIMIT or (len(used) > _COSTLY_FROM and kernel not in self.optima):
            sets = paired_sets(self.padded.problem(model, used), _NEIGHBORS, per_scale=_TERMS_PER_SCALE)
            approach = _search(exact._replace(sets=sets), optimum)
            if len(used) > _EXACT_LIMIT or exact.is_finite_at(approach.parameters):
                optimum = approach
        if len(used) <= _EXACT_LIMIT:
            optimum = _search(exact, optimum)
        if not optimum.converged:
            warn("The fit of the statistics stopped short of the best values.")
        self.optima[kernel], fitted = optimum, build(optimum.parameters)
        shared = {"length_m": float(fitted.kernel.length)}
        shared |= {"vertical_length": float(fitted.vertical.length)} if guess[-1].vertical_length else {}
        result = []
        for own, noise, part in zip(guess, fitted.noise, fitted.shared, strict=True):
            std, length = map(float, part) if part else (None, None)
            changes = {"observation_std": float(noise), "sounding_std": std, "sounding_length": length}
            result.append(dataclasses.replace(own, **shared, **changes))
        return [*result[:-1], dataclasses.replace(result[-1], background_std=float(fitted.std))], optimum.value


def _search(objective: Objective, start: Optimum) -> Optimum:
    return maximize(
        objective, start.parameters, tolerance=0.1, max_iterations=100, inverse_hessian=start.inverse_hessian
    )


class _Maker(eqx.Module):
    soundings: Soundings
    build: Builder

    def __call__(self, parameters: Parameters) -> Problem:
        return self.soundings.problem(self.build(parameters), None)
