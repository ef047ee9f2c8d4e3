"""The analysis of all the variables that a calibrated B describes, together."""

from collections.abc import Mapping

import numpy as np

from dassim_jax.calibration import fit_scales
from dassim_jax.calibration.spectral import Calibrated
from dassim_jax.diagnostics import chi_squared, posterior
from dassim_jax.errors import warn
from dassim_jax.fields.field import Field
from dassim_jax.fields.network import station_folds
from dassim_jax.fields.observed import Observed, Outcome, Progress, cross_validate
from dassim_jax.fields.recognition.roles import above_floor
from dassim_jax.fields.settings import LOSSES, TOO_FEW
from dassim_jax.fields.solving import Solved, converged, relative_norms
from dassim_jax.observations import Observations
from dassim_jax.problem import Problem, layout_of
from dassim_jax.quality import Flag
from dassim_jax.quality.background import BACKGROUND_LIMIT, robust_std


class CalibratedCase:
    """Fields and their observations are named by their keys in the state. A `scale` of None is fitted."""

    def __init__(
        self, found: Calibrated, fields: Mapping[str, Field], observed: Mapping[str, Observed], scale: float | None
    ):
        self.found, self.fields, self.observed, self.scale = found, fields, observed, scale
        self.settings, self.covariance = next(iter(observed.values())).settings, found.covariance()
        self.name = ", ".join(str(field.source.name) for field in fields.values())
        self.background = {key: field.values for key, field in fields.items()}
        variance = {key: np.asarray(x) for key, x in self.covariance.variance().items()}
        if "log_q" in variance:
            self.background["q"] = above_floor(self.background["q"], f"the background's {fields['q'].source.name}")
            variance["q"] = variance["log_q"] * self.background["q"] ** 2
        self.cuts = np.cumsum([len(x.innovations) for x in observed.values()])[:-1]
        self.variances = [x.sample(variance[key])[x.chosen[x.rows.located]] for key, x in observed.items()]
        self.shapes = [_noise_shape(x, variance[key], relative=key == "q") for key, x in observed.items()]
        self.operators = [
            x.field.probe(x.rows.points[x.chosen], x.rows.pressure[x.chosen]).observe(key)
            for key, x in observed.items()
        ]

    def analyze(self, fold_count: int | None, progress: Progress) -> dict[str, Outcome]:
        group, folds = list(self.observed.values()), None
        if fold_count is not None:
            by_row = station_folds(group[0].rows.stations, np.any([x.chosen for x in group], axis=0), fold_count)
            folds = np.concatenate([by_row[x.chosen] for x in group])
        count = sum(len(x.innovations) for x in group)
        if is_fitted := self.scale is None or not all(x.settings.observation_std for x in group):
            progress(f"Fitting the size of the errors to {count:,} observations")
        used, scale, noises = self._prepare(np.ones(count, bool))
        for x, kept, variance, noise, shape in zip(group, used, self.variances, noises, self.shapes, strict=True):
            x.warn_of_mistakes(kept, np.sqrt(scale * variance + (noise * shape) ** 2), is_fitted=is_fitted)
        progress(f"Analyzing {self.name} with {sum(map(np.sum, used)):,} observations")
        problem = self._problem(used, scale, noises)
        analysis = converged(problem, self.settings.method)
        progress("Estimating the analysis error")
        variance = posterior(problem, analysis, samples=64 if layout_of(problem).size < 1e6 else 16).variance()
        test = chi_squared(problem, analysis)
        shared = {
            "samples": self.found.samples,
            "truncation": len(next(iter(self.found.spectra.values()))) - 1,
            "scale": scale,
        }
        record = self.settings.record() | {"chi_squared_ratio": float(test.posterior_penalty / test.degrees_of_freedom)}
        withheld = None if folds is None else cross_validate(self.name, folds, self._predict, progress)
        outcomes = {}
        for key, field in self.fields.items():
            increment, std = np.asarray(analysis.state[key]) - field.values, np.sqrt(variance[key])
            columns, statistics = {}, shared
            if key in self.observed:
                i, x = list(self.observed).index(key), self.observed[key]
                flags, weights = np.where(used[i], Flag.PASSED, Flag.BACKGROUND), np.asarray(analysis.weights[i])
                columns = x.columns(x.sample(increment), x.sample(std), weights, flags, None)
                statistics = shared | {"observation_std": noises[i]}
                if folds is not None and withheld is not None:
                    columns |= x.withheld(np.split(folds, self.cuts)[i], np.split(withheld, self.cuts)[i])
            solved = Solved(
                increment, std, np.zeros(0), analysis.method, int(analysis.iterations), relative_norms(analysis)
            )
            outcomes[str(field.source.name)] = Outcome(field, solved, record | {"statistics": statistics}, columns)
        return outcomes

    def _predict(self, training: np.ndarray) -> np.ndarray:
        problem = self._problem(*self._prepare(training))
        state = converged(problem, self.settings.method).state
        return np.concatenate([group.values - group.predict(state) for group in problem.observations])

    def _prepare(self, training: np.ndarray) -> tuple[list[np.ndarray], float, list[float]]:
        """The rows that pass the background check, B's factor, and each variable's observation error."""
        used, noises, free = np.split(training, self.cuts), [], []
        for i, (x, variance) in enumerate(zip(self.observed.values(), self.variances, strict=True)):
            given, d = x.settings.observation_std, x.innovations / self.shapes[i]
            can_fit = given is None and used[i].sum() >= TOO_FEW and robust_std(d[used[i]]) > 0
            noises.append(given or float(robust_std(d[used[i]]) / 2 if can_fit else np.sqrt(np.mean(variance)) or 1))
            if x.settings.quality_control and used[i].any():
                scaled = x.innovations / np.sqrt((self.scale or 1) * variance + (noises[i] * self.shapes[i]) ** 2)
                used[i] = used[i] & (np.abs(scaled) <= BACKGROUND_LIMIT * max(robust_std(scaled[used[i]]), 1))
            free.append(can_fit and used[i].sum() > TOO_FEW / 2)
            if given is None and not free[i]:
                warn(
                    f"The observation error of {x.name} cannot be fitted to {used[i].sum()} observations: that takes "
                    f"{TOO_FEW}, which vary. The background's stands in: --observation-std {x.name}={noises[i]:.3g}."
                )
        fits_scale = self.scale is None and sum(map(np.sum, used)) >= TOO_FEW
        if self.scale is None and not fits_scale:
            warn(f"The scale cannot be fitted to under {TOO_FEW} observations. It stays at 1.")
        if not fits_scale and not any(free):
            return used, self.scale or 1.0, noises
        found = fit_scales(
            self._problem(used, self.scale or 1.0, noises), scale_background=fits_scale, scale_observations=free
        )
        return used, (self.scale or 1) * found.background, np.multiply(noises, np.sqrt(found.observations)).tolist()

    def _problem(self, used: list[np.ndarray], scale: float, noises: list[float]) -> Problem:
        loss, groups = LOSSES[self.settings.loss](), []
        for i, x in enumerate(self.observed.values()):
            values, std = x.rows.values[x.chosen], noises[i] * self.shapes[i]
            groups.append(Observations(values, self.operators[i], std=std, mask=used[i], loss=loss, name=x.name))
        return Problem(self.background, scale * self.covariance, groups)


def _noise_shape(observed: Observed, variance: np.ndarray, *, relative: bool) -> np.ndarray:
    """Each row's factor on the observation error.

    One that is fitted follows the background's error: by level, or cell by cell where that is relative.
    """
    if observed.settings.observation_std:
        return observed.noise
    smooth = variance if relative else np.broadcast_to(variance.mean(axis=(-2, -1), keepdims=True), variance.shape)
    own = observed.sample(smooth)[observed.chosen[observed.rows.located]]
    return np.sqrt(np.maximum(own / own.mean(), 1e-12)) if own.any() else observed.noise
