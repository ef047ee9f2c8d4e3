"""Choose and fit a field's error model by the likelihood of its innovations."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from dassim_jax._padding import padded
from dassim_jax.calibration.fitting import without_gross_errors
from dassim_jax.calibration.maximizer import Objective, Optimum, Parameters, Prior, UnusableStart, maximize
from dassim_jax.errors import warn
from dassim_jax.fields.models.surface.stations import Stations
from dassim_jax.fields.models.surface.statistics import OFF_LENGTH, OFF_STD, Scale, Statistics
from dassim_jax.fields.network import distinct_positions, spacing
from dassim_jax.fields.settings.variable import TOO_FEW, Settings
from dassim_jax.innovations.left_out import Predictors
from dassim_jax.innovations.limits import LIKELIHOOD_NEIGHBORS
from dassim_jax.innovations.neighbor_sets import paired_sets
from dassim_jax.neighbors.pairs import PairedSets
from dassim_jax.problem import Problem
from dassim_jax.quality.background import robust_std
from dassim_jax.training import Builder, trainable

_FIRST_LENGTHS = {0: [0.4], 60: [0.1, 0.7], 4000: [0.1, 0.45, 0.8]}
"""From each number of observations on, where the scales start between the spacing (0) and the extent (1)."""

_QUICK, _THOROUGH = 512, 2048
"""The terms of the likelihood from each scale, in the search and for the last word. So the cost hardly grows."""

_TAIL = 6
"""Departures up to this many standard deviations count toward the size of the errors, rejected or not."""

_NEGLIGIBLE_SHARE = 0.01
"""Of a variance. If the tails can add no more than this, they are not looked at."""

_HALF_DISTANCE = {"exponential": 0.693, "soar": 1.678, "gaussian": 1.177}
"""The kernels to choose from, and after how many lengths each has fallen to one half."""

_FAVOR = {"exponential": 1.5, "soar": 0.0, "gaussian": -1.5}
"""In nats. Where the data hardly tell kernels apart the rougher one is taken, since a field that is assumed too smooth
costs far more than one assumed too rough (Stein, 1999)."""

_PRIOR_STD, _FIRM_PRIOR_STD = 2.0, 0.7
"""Of each parameter's logarithm around its first guess. The firmer one is for the height lengths and the
observation error, which sparse stations cannot tell from each other."""

_LEAST_NOISE = 2e-3
"""The observation error is held above about this share of its first guess, which keeps the solve sound."""


def asks_for_one_kernel(settings: Settings) -> bool:
    """A length or a std that is given can only describe a model of one kernel and nothing else."""
    return bool(settings.length or settings.background_std)


def tune(stations: Stations, used: np.ndarray, settings: Settings, extent: float, predictors: Predictors) -> Statistics:
    """Fit what the settings leave open to the used stations. `extent` is the size of the grid, in metres."""
    if used.sum() < TOO_FEW or not robust_std(stations.innovations[used]):
        return _defaults(stations.innovations[used], settings, extent)
    guess = _first_guess(stations, used, settings, extent)
    innovations = padded(stations.innovations)
    used = padded(used, False)
    search = _Search(stations, used, settings, guess)
    kept = used
    if settings.quality_control or settings.loss != "gaussian":
        kept = without_gross_errors(stations.problem(search.statistics, used), search.refit, predictors)[1]
    else:
        search.refit(used)
    if not robust_std(innovations[kept]):
        return _defaults(innovations[used], settings, extent)
    if settings.kernel is None:
        search.choose_kernels(kept)
    statistics = search.finish(kept)
    most_added = np.sum(kept != used) * _TAIL**2 / kept.sum()
    if most_added < _NEGLIGIBLE_SHARE or settings.background_std or settings.observation_std:
        return statistics
    # Real errors have heavy tails. Cutting those off steadies the fit, but leaves it too confident.
    residual, std = predictors.of(stations.problem(search.statistics, kept))(kept)
    ratio = np.abs(residual / std)
    return statistics.times(float(np.sqrt(np.mean(ratio[used & (ratio < _TAIL)] ** 2) / np.mean(ratio[kept] ** 2))))


def _defaults(innovations: np.ndarray, settings: Settings, extent: float) -> Statistics:
    middle = np.median(innovations)
    std = float(np.hypot(middle, 1.4826 * np.median(np.abs(innovations - middle)))) or 1.0
    background_std = settings.background_std or (2 * settings.observation_std if settings.observation_std else std)
    scale = Scale(settings.kernel or "soar", settings.length or extent / 20, background_std)
    statistics = Statistics((scale,), settings.observation_std or background_std / 2)
    warn(
        f"The statistics cannot be fitted to {len(innovations)} observations: that takes {TOO_FEW}, whose departures "
        f"from the background vary by more than a few outliers. These defaults stand in: --kernel {scale.kernel} "
        f"--length {scale.length_m / 1e3:.3g}km --background-std {scale.std:.3g} --observation-std "
        f"{statistics.observation_std:.3g}. Give better ones if you know them."
    )
    return statistics


def _first_guess(stations: Stations, used: np.ndarray, settings: Settings, extent: float) -> Statistics:
    """Lengths between the stations' spacing and their extent, and the innovations' spread shared among the terms."""
    d, places = stations.innovations[used], stations.places.take(used)
    positions = distinct_positions(places.points)
    step = extent / 100
    if len(positions) > 2:
        step = spacing(positions)
        extent = float(np.linalg.norm(positions.std(axis=0)))
    kernel, std = settings.kernel or "soar", robust_std(d) / 2
    count = 0 if asks_for_one_kernel(settings) else len(d)
    threshold = max(least for least in _FIRST_LENGTHS if least <= count)
    shares = _FIRST_LENGTHS[threshold]
    lengths = [step ** (1 - share) * extent**share for share in shares]
    noise = settings.observation_std or std
    if asks_for_one_kernel(settings):
        return Statistics((Scale(kernel, settings.length or lengths[0], settings.background_std or 2 * std),), noise)
    relief, mismatch, detail = (float(np.std(x)) for x in (places.heights, places.above_terrain, places.detail))
    return Statistics(
        tuple(Scale(kernel, length, std, 2 * relief if relief > 1 else None) for length in lengths),
        noise,
        offset_std=float(np.hypot(np.median(d), std)),
        height_slope_std=std / relief if relief > 1 else None,
        terrain_slope_std=std / mismatch if mismatch > 1 else None,
        detail_std=min(0.5, std / detail) if detail > 1e-3 * std else None,
        detail_length_m=stations.detail_length,
    )


class _Search:
    """The best model so far. All its variants have the same shapes, and so share one compiled likelihood."""

    def __init__(self, stations: Stations, used: np.ndarray, settings: Settings, guess: Statistics):
        self.settings = settings
        self.statistics = guess
        self._problem = functools.lru_cache(2)(functools.partial(stations.problem, used=used))
        self.prior = _prior_around(self._split(guess)[0])
        self.optimum = Optimum(self.prior.center, -np.inf, None, False)
        problem = self._problem(guess)
        self.quick = self.thorough = paired_sets(problem, LIKELIHOOD_NEIGHBORS, per_scale=_THOROUGH)
        if len(used) > 2 * _THOROUGH:
            self.quick = paired_sets(problem, LIKELIHOOD_NEIGHBORS, per_scale=_QUICK)

    def refit(self, kept: np.ndarray) -> Problem:
        self.statistics, self.optimum = self._fit(self.statistics, kept, self.quick, 0.2)
        return self._problem(self.statistics)

    def choose_kernels(self, kept: np.ndarray) -> None:
        """For each scale in turn, try a kernel that is rougher than SOAR, and a smoother one unless that gained."""
        for i in range(len(self.statistics.scales)):
            for name in ("exponential", "gaussian"):
                old = self.statistics.scales[i]
                length = self.settings.length or old.length_m * _HALF_DISTANCE[old.kernel] / _HALF_DISTANCE[name]
                trial = _with_scale(self.statistics, i, dataclasses.replace(old, kernel=name, length_m=length))
                try:
                    trial, optimum = self._fit(trial, kept, self.quick, 0.5)
                except UnusableStart:  # The observations are too precise for so smooth a kernel.
                    continue
                if optimum.value + _FAVOR[name] > self.optimum.value + _FAVOR[old.kernel]:
                    self.statistics, self.optimum = trial, optimum
                    break

    def finish(self, kept: np.ndarray) -> Statistics:
        """Refine the values, then switch off each term that does not earn one nat for each of its parameters."""
        best, optimum = self._fit(self.statistics, kept, self.thorough, 0.1)
        if not optimum.converged:
            warn("The fit of the statistics stopped short of the best values.")
        value = self._likelihood(best, kept)
        for index in range(len(list(_simplifications(best)))):
            trial, saved = list(_simplifications(best))[index]
            if any(x.std > OFF_STD for x in trial.scales) and (other := self._likelihood(trial, kept)) > value - saved:
                best, value = trial, other
        shortest_first = sorted(best.scales, key=lambda scale: (scale.std == OFF_STD, scale.length_m))
        return dataclasses.replace(best, scales=tuple(shortest_first))

    def _split(self, statistics: Statistics) -> tuple[Parameters, Builder]:
        settings = self.settings

        def fitted(problem: Any) -> list[Any]:
            parts = problem.covariance.parts
            scales = parts[: len(statistics.scales)]
            return [
                [] if settings.length else [part.kernel.length for part in scales],
                [] if settings.background_std else [part.std for part in parts],
                [] if settings.observation_std else problem.observations[0].covariance.std,
                [part.vertical for part in scales],
            ]

        problem = self._problem(statistics)
        if settings.length and settings.background_std and settings.observation_std:
            return {}, Builder(problem, ())
        parameters, build = trainable(problem, positive=fitted)
        return {name: np.asarray(value) for name, value in parameters.items()}, build

    def _likelihood(self, statistics: Statistics, kept: np.ndarray) -> float:
        parameters, build = self._split(statistics)
        return Objective(build, kept, self.quick)(parameters).value

    def _fit(
        self, statistics: Statistics, kept: np.ndarray, sets: PairedSets | None, tolerance: float
    ) -> tuple[Statistics, Optimum]:
        start, build = self._split(statistics)
        objective = Objective(build, kept, sets, self.prior)
        optimum = maximize(objective, start, tolerance=tolerance, max_iterations=100)
        problem = build(optimum.parameters)
        noise = self.settings.observation_std or problem.observations[0].covariance.std
        return statistics.read_from(problem.covariance, noise), optimum


def _prior_around(guess: Parameters) -> Prior:
    """On the logarithms of the parameters, which are named by their paths in the problem."""
    noises = [name for name in guess if name.startswith("observations")]
    firm = [name for name in guess if name in noises or "vertical" in name]
    stds = dict.fromkeys(guess, _PRIOR_STD) | dict.fromkeys(firm, _FIRM_PRIOR_STD)
    return Prior(guess, stds, {name: float(guess[name] + np.log(_LEAST_NOISE)) for name in noises})


def _simplifications(statistics: Statistics) -> Iterator[tuple[Statistics, int]]:
    """Each model with one term fewer, and how many parameters that saves."""
    for name in statistics.trends:
        if name != "offset_std":
            yield dataclasses.replace(statistics, **{name: OFF_STD}), 1
    for i, scale in enumerate(statistics.scales):
        if scale.height_length_m:
            yield _with_scale(statistics, i, dataclasses.replace(scale, height_length_m=OFF_LENGTH)), 1
        if len(statistics.scales) > 1:
            yield _with_scale(statistics, i, dataclasses.replace(scale, std=OFF_STD)), 2


def _with_scale(statistics: Statistics, index: int, scale: Scale) -> Statistics:
    return dataclasses.replace(statistics, scales=(*statistics.scales[:index], scale, *statistics.scales[index + 1 :]))
