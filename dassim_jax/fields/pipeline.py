"""Fit, check, solve, cross-validate and report: the steps of an analysis of files, for any error model."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from dassim_jax._padding import padded
from dassim_jax.errors import warn
from dassim_jax.fields.models.gridded import Change
from dassim_jax.fields.models.interface import ErrorModel
from dassim_jax.fields.network import station_folds
from dassim_jax.fields.outputs.feedback import Judgment, Prediction, feedback_columns, withheld_columns
from dassim_jax.fields.outputs.result import Outcome
from dassim_jax.fields.settings.approximations import describe_method
from dassim_jax.fields.settings.variable import Progress
from dassim_jax.fields.solving import Solved, converged, final_weights, in_place_of, solve, weights_of
from dassim_jax.methods import Tiled
from dassim_jax.problem import Problem
from dassim_jax.quality import Flag


class Screened(NamedTuple):
    """A model's statistics, and what the checks made of its observations under those."""

    statistics: Any
    flags: np.ndarray

    @property
    def used(self) -> np.ndarray:
        return self.flags <= Flag.CONFIRMED


class CrossValidation(NamedTuple):
    """Each observation's fold, and its prediction from the other folds."""

    folds: np.ndarray
    withheld: Prediction


def run(model: ErrorModel, fold_count: int | None, progress: Progress) -> dict[str, Outcome]:
    """The outcome for each of a model's fields."""
    folds = folds_of(model, fold_count)
    screened = screen_all(model, progress)
    progress(f"Analyzing {model.label} with {screened.used.sum():,} observations")
    solved = solve_map(model, screened)
    changes = model.to_fields(screened.statistics, solved.state, solved.std)
    validation = cross_validate(model, folds, progress)
    progress(f"Judging the analysis of {model.label}")
    return report(model, screened, solved, changes, validation)


def screen_all(model: ErrorModel, progress: Progress) -> Screened:
    """Fit to all the observations, check them, and warn of what looks like a slip."""
    count = len(model.variable)
    if model.is_fitted:
        progress(f"Fitting the statistics of {model.label} to {count:,} observations")
    elif model.settings.quality_control:
        progress(f"Checking {count:,} observations of {model.label}")
    screened = fit_and_check(model, np.ones(count, bool))
    model.warn_of_mistakes(screened.statistics, screened.used)
    return screened


def fit_and_check(model: ErrorModel, training: np.ndarray) -> Screened:
    """The statistics of the observations in `training`, and which of those pass."""
    statistics = model.fit(training)
    if not model.settings.quality_control:
        return Screened(statistics, np.where(training, Flag.PASSED, Flag.UNUSED))
    return Screened(statistics, model.check(statistics, training))


def solve_map(model: ErrorModel, screened: Screened) -> Solved:
    """The optimal analysis, or that of the approximate method which the user asked for, with its own error."""
    problem = model.map_problem(screened.statistics, screened.used)
    optimal = solve(problem, model.method(screened.statistics))
    method = model.approximate_method
    if method is None:
        return optimal
    analysis = converged(model.for_approximate_method(problem), method)
    record = {"method": describe_method(method), "iterations": int(analysis.iterations), "status": analysis.reason}
    return in_place_of(optimal, analysis.state, weights_of(analysis), record)


def folds_of(model: ErrorModel, count: int | None) -> np.ndarray | None:
    """Each observation's fold, if a cross-validation was asked for."""
    if count is None:
        return None
    is_chosen = np.any([observed.chosen for observed in model.observed], axis=0)
    by_row = station_folds(model.observed[0].rows.stations, is_chosen, count)
    return np.concatenate([by_row[observed.chosen] for observed in model.observed])


def cross_validate(model: ErrorModel, folds: np.ndarray | None, progress: Progress) -> CrossValidation | None:
    """Predict each fold from the others. All that depends on the values is done again: the fit and the checks too."""
    if folds is None:
        return None
    count = int(folds.max()) + 1
    residual = np.zeros(len(folds))
    std = np.zeros(len(folds)) if model.predicts_left_out else None
    for fold in range(count):
        progress(f"Cross-validating {model.label}, fold {fold + 1} of {count}")
        withheld = folds == fold
        with warnings.catch_warnings(record=True) as caught:
            prediction = _predict_withheld(model, ~withheld)
        for warning in caught:
            warn(f"In fold {fold + 1} of the cross-validation: {warning.message}")
        residual[withheld] = prediction.residual[withheld]
        if std is not None and prediction.std is not None:
            std[withheld] = prediction.std[withheld]
    return CrossValidation(folds, _in_field_units(model, Prediction(residual, std)))


def report(
    model: ErrorModel,
    screened: Screened,
    solved: Solved,
    changes: Mapping[str, Change],
    validation: CrossValidation | None,
) -> dict[str, Outcome]:
    """Each field with its record, and with its columns of the feedback if it was observed."""
    statistics = screened.statistics
    shared = {"model": model.name, **model.settings.record()}
    count = len(model.variable)
    left_out = None
    if model.predicts_left_out:
        prediction = _left_out(model, model.problem(statistics, screened.used), padded(solved.weights[:count], 0))
        left_out = _in_field_units(model, prediction)
    else:
        shared["chi_squared_ratio"] = solved.misfit_ratio
    judgment = Judgment(screened.flags, solved.weights[:count], model.rejection_notes(statistics), left_out)
    columns = {}
    for i, observed in enumerate(model.observed):
        own = model.variable == i
        if not own.any():
            continue
        change = changes[observed.name]
        increment = model.bounded(change.increment_at_rows, observed.rows.background[observed.rows.located])
        columns[observed.name] = feedback_columns(observed, increment, change.std_at_rows, judgment.take(own))
        if validation is not None:
            columns[observed.name] |= withheld_columns(observed, validation.folds[own], validation.withheld.take(own))
    outcomes = {}
    for name, field in model.fields.items():
        increment = model.bounded(changes[name].increment, field.values)
        record = shared | model.to_record(statistics, name) | solved.record
        outcomes[name] = Outcome(field, increment, changes[name].std, record, columns.get(name, {}))
    return outcomes


def _predict_withheld(model: ErrorModel, training: np.ndarray) -> Prediction:
    """Each observation's departure from the analysis of those in `training`, in the problem's units."""
    screened = fit_and_check(model, training)
    problem = model.problem(screened.statistics, screened.used)
    method = model.method(screened.statistics)
    if model.predicts_left_out:
        weights = final_weights(problem, None if isinstance(method, Tiled) else method)
        optimal = _left_out(model, problem, weights)
    else:
        optimal = Prediction(_departures(model, problem, converged(problem, method).state), None)
    if model.approximate_method is None:
        return optimal
    approximate = converged(model.for_approximate_method(problem), model.approximate_method)
    residual = _departures(model, problem, approximate.state)
    if optimal.std is None:
        return Prediction(residual, None)
    return Prediction(residual, np.hypot(optimal.std, residual - optimal.residual))


def _left_out(model: ErrorModel, problem: Problem, weights: np.ndarray) -> Prediction:
    """Each of the model's observations from the others, at the weights of all the problem's."""
    residual, std = model.predictors.of(problem)(weights)
    return Prediction(residual[: len(model.variable)], std[: len(model.variable)])


def _departures(model: ErrorModel, problem: Problem, state: PyTree) -> np.ndarray:
    departures = [np.asarray(group.values) - np.asarray(group.predict(state)) for group in problem.observations]
    return np.concatenate(departures)[: len(model.variable)]


def _in_field_units(model: ErrorModel, prediction: Prediction) -> Prediction:
    std = None if prediction.std is None else prediction.std * model.problem_units
    return Prediction(prediction.residual * model.problem_units, std)
