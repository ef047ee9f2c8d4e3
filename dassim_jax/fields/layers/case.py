"""The analysis of a variable on levels, or of the height and the wind together, from kernels."""

import dataclasses

import numpy as np

from dassim_jax.errors import InputError, warn
from dassim_jax.fields.approximations import in_place_of, withheld_by
from dassim_jax.fields.layers.statistics import Layered, Soundings
from dassim_jax.fields.layers.tuning import LayerTuner
from dassim_jax.fields.network import station_folds
from dassim_jax.fields.observed import Observed, Outcome, Progress, cross_validate
from dassim_jax.fields.recognition.units import in_units
from dassim_jax.fields.settings import LOSSES
from dassim_jax.fields.solving import final_weights, left_out, solve
from dassim_jax.innovations.departures import with_mask
from dassim_jax.quality import Flag
from dassim_jax.quality.background import BACKGROUND_LIMIT, robust_std
from dassim_jax.quality.checks import find_flags


class LayerCase:
    """The state is the increment at the table's rows, and for the final analysis at the grid's cells too.

    Args:
        group: One variable, or with a `coupling` u, v and the height, in that order.
        coupling: The geostrophic one.
        positive: Whether the variable is a humidity.
    """

    def __init__(self, group: list[Observed], coupling: float | None = None, *, positive: bool = False):
        self.group, self.positive, self.settings = group, positive, group[-1].settings
        self.name, self.field = ", ".join(observed.name for observed in group), group[-1].field
        self.located = np.any([observed.rows.located for observed in group], axis=0)
        places, rows = np.cumsum(self.located) - 1, group[-1].rows
        pressure = rows.pressure.copy()
        if self.settings.vertical_length == 0 and self.field.levels is not None:
            for observed in group:
                pressure[observed.rows.located] = self.field.levels.nominal[observed.nearest_level()]
            if not np.allclose(pressure, rows.pressure, 0.01, equal_nan=True):
                warn(
                    f"Each level of {self.name} is analyzed alone, with the rows that are nearest to it. To spread "
                    "those between levels smoothly, give a --vertical-length such as 0.2."
                )
        place = np.concatenate([places[observed.chosen] for observed in group])
        self.soundings = Soundings(
            rows.points[self.located],
            pressure[self.located],
            np.repeat(np.arange(len(group)), [len(observed.innovations) for observed in group]),
            place,
            rows.stations[self.located][place],
            np.concatenate([observed.noise for observed in group]),
            np.concatenate([observed.innovations for observed in group]),
            LOSSES[self.settings.loss](),
            np.ones(1) if coupling is None else np.array(list(map(_one_in_own_units, group, ["m/s", "m/s", "m"]))),
        )
        self.tune = LayerTuner(group, self.soundings, coupling, relative=positive)
        self.stand_in = self.settings.stand_in(self.soundings.points[place], self.field.extent)

    def analyze(self, fold_count: int | None, progress: Progress) -> dict[str, Outcome]:
        soundings, folds = self.soundings, None
        if fold_count is not None:
            by_row = station_folds(
                self.group[0].rows.stations, np.any([observed.chosen for observed in self.group], axis=0), fold_count
            )
            folds = by_row[self.located][soundings.place]
        if self.tune.is_fitted:
            progress(f"Fitting the statistics of {self.name} to {len(soundings.place):,} observations")
        statistics, flags = self._prepare(np.ones(len(soundings.place), bool))
        used = flags <= Flag.CONFIRMED
        progress(f"Analyzing {self.name} with {used.sum():,} observations")
        whole, method = self._with_cells(), self.settings.method
        problem = whole.problem(whole.model(statistics), used, preconditioned=method is not None)
        solved = in_place_of(solve(problem, method, exact=method is not None), problem, self.stand_in, is_surface=False)
        predicted = np.array(left_out(soundings.problem(soundings.model(statistics), used), solved.weights))
        withheld = None if folds is None else cross_validate(self.name, folds, self._predict, progress)
        outcomes = {}
        fields = np.stack([solved.increment, solved.std]).reshape(2, len(self.group), -1).swapaxes(0, 1)
        for i, (observed, both, own_statistics) in enumerate(zip(self.group, fields, statistics, strict=True)):
            own, count = soundings.variable == i, len(soundings.points)
            _, at_rows, on_grid = np.split(both * soundings.units[i], [count, 2 * count], axis=1)
            increment, std = at_rows[:, observed.rows.located[self.located]]
            residual, expected = predicted[:, own] * soundings.units[i]
            if own.any():
                observed.warn_of_mistakes(used[own], self._expected(statistics)[own], is_fitted=self.tune.is_fitted)
            increment = self._bounded(increment, observed.background[observed.rows.located])
            columns = observed.columns(increment, std, solved.weights[own], flags[own], (residual, expected))
            if folds is not None and withheld is not None:
                columns |= observed.withheld(folds[own], *withheld[:, own] * soundings.units[i])
            increment, std = on_grid.reshape(2, *observed.field.shape)
            grid = solved._replace(increment=self._bounded(increment, observed.field.values), std=std)
            stored = dataclasses.asdict(own_statistics) | ({} if own.any() else {"observation_std": None})
            record = {**self.settings.record(), "statistics": stored}
            outcomes[observed.name] = Outcome(observed.field, grid, record, columns if own.any() else {})
        return outcomes

    def _predict(self, training: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        statistics, flags = self._prepare(training)
        problem = self.soundings.problem(self.soundings.model(statistics), flags <= Flag.CONFIRMED)
        optimal = left_out(problem, final_weights(problem, self.settings.method))
        return withheld_by(optimal, problem, self.stand_in, is_surface=False)

    def _prepare(self, training: np.ndarray) -> tuple[list[Layered], np.ndarray]:
        """Fit without the outliers, check, and if that changes which are kept, do both again."""
        flags = np.where(training, Flag.PASSED, Flag.UNUSED)
        if not self.settings.quality_control and (self.settings.loss == "gaussian" or not self.tune.is_fitted):
            return self.tune(training), flags
        kept = training & ~self._outliers(training)
        statistics = self.tune(kept)
        checked = self._check(statistics, training)
        if self.tune.is_fitted and np.any((checked <= Flag.CONFIRMED) != kept):
            statistics = self.tune(checked <= Flag.CONFIRMED)
            checked = self._check(statistics, training)
        return statistics, checked if self.settings.quality_control else flags

    def _outliers(self, training: np.ndarray) -> np.ndarray:
        scaled = self.soundings.innovations / self._expected(self.tune.first_guess("soar", training))
        return np.abs(scaled) > BACKGROUND_LIMIT * max(robust_std(scaled[training]), 1)

    def _check(self, statistics: list[Layered], training: np.ndarray) -> np.ndarray:
        """Each variable by itself, since only its own kind can confirm a departure."""
        problem, variable = self.soundings.problem(self.soundings.model(statistics), training), self.soundings.variable
        return np.min([find_flags(with_mask(problem, training & (variable == i))) for i in np.unique(variable)], axis=0)

    def _expected(self, statistics: list[Layered]) -> np.ndarray:
        """The std of each innovation."""
        soundings = self.soundings
        problem = soundings.problem(soundings.model(statistics), None)
        (group,), covariance = problem.observations, problem.covariance
        assert covariance is not None
        return (
            np.sqrt(group.operator(covariance.variance()) + group.covariance.variance())
            * soundings.units[soundings.variable]
        )

    def _with_cells(self) -> Soundings:
        """After the observed entries come the rows again, free of their soundings' errors, and then the cells."""
        field, own = self.field, self.soundings
        cells = np.broadcast_to(field.grid.points(), (*field.shape, 2)).reshape(-1, 2)
        pressure = field.pressures()
        if self.settings.vertical_length == 0 and field.levels is not None:
            pressure = np.broadcast_to(field.levels.nominal.reshape(-1, *[1] * len(field.grid.shape)), field.shape)
        return dataclasses.replace(
            own,
            points=np.vstack([own.points, own.points, cells]),
            pressure=np.append(np.tile(own.pressure, 2), pressure),
        )

    def _bounded(self, increment: np.ndarray, background: np.ndarray) -> np.ndarray:
        """A humidity falls by a factor, which is the same to first order, and so stays positive."""
        if not self.positive:
            return increment
        base = np.maximum(background, 0)
        return np.where(
            increment < 0, base * np.expm1(np.minimum(increment, 0) / np.where(base > 0, base, 1)), increment
        )


def _one_in_own_units(observed: Observed, unit: str) -> float:
    field = observed.field
    is_geopotential = field.source.attrs.get("standard_name") == "geopotential"
    if (one := in_units(1.0, unit, field.units or "m2 s-2" * is_geopotential)) is None:
        raise InputError(f"{observed.name} is in {field.units!r}, which is not like {unit}. Give --background-units.")
    return float(one)
