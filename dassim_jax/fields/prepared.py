"""Files as a `Problem`, and the way back from any analysis of it to the usual result."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from dassim_jax._arrays import all_finite, is_traced, replace
from dassim_jax._derivatives import stop_gradient
from dassim_jax._layout import Layout
from dassim_jax.analysis import Analysis
from dassim_jax.covariances import Blocks
from dassim_jax.errors import AnalysisError, InputError
from dassim_jax.fields import pipeline
from dassim_jax.fields.formats import computed_with
from dassim_jax.fields.inputs.gathering import Inputs
from dassim_jax.fields.models.gridded import OnGrid, default_method
from dassim_jax.fields.models.interface import ErrorModel
from dassim_jax.fields.outputs.assembly import result_of
from dassim_jax.fields.outputs.result import Outcome, Result
from dassim_jax.fields.settings.request import working_in
from dassim_jax.fields.settings.variable import Progress
from dassim_jax.fields.solving import in_place_of, method_record, solve, weights_of
from dassim_jax.grids import Grid, Levels
from dassim_jax.operators.weighted import WeightedSums
from dassim_jax.problem import Problem, abstract_state, layout_of
from dassim_jax.solvers import Status


class Part(NamedTuple):
    """One model after its fit and its checks."""

    model: ErrorModel
    screened: pipeline.Screened
    on_grid: OnGrid
    folds: np.ndarray | None


class Prepared:
    """What `prepare` returns.

    Attributes:
        grid: The horizontal grid of the first field, in the background's own order of axes. Where that has longitude
            before latitude it is a `grids.Curvilinear`, since a `grids.LatLon` has latitude first.
        levels: That field's `grids.Levels`, or None if it has none.
        problem: The problem on that grid, with one `Observations` for each variable, of the rows that passed. The
            state of one field is its array, and that of several is a dict.
        rows: For each of the problem's `Observations`, the number of each value's row in the table, counted from 0.
    """

    grid: Grid
    levels: Levels | None
    problem: Problem
    rows: tuple[np.ndarray, ...]

    def __init__(self, _inputs: Inputs, _parts: Sequence[Part], _precision: str, _progress: Progress):
        self._inputs = _inputs
        self._parts = _parts
        self._precision = _precision
        self._progress = _progress
        arrangement = next(iter(_parts[0].on_grid.state.variables.values())).arrangement
        self.grid = arrangement.grid()
        self.levels = arrangement.field.levels
        self.problem = _joined({part.model.label: part.on_grid.problem(_precision) for part in _parts})
        self.rows = tuple(sums.rows for part in _parts for sums in part.on_grid.sums)

    def result(self, analysis: Analysis) -> Result:
        """The analysis file and the feedback table for an analysis of `problem`, by any method.

        The analysis may also be of that problem with other statistics, such as trained ones. Its error is judged by
        the prepared statistics: it is that of their optimal analysis, plus the squared difference between the two.
        A cross-validation is that of the prepared statistics too. The file records the analysis's own status.

        Raises:
            InputError: The analysis is not shaped like the problem's, or is traced.
            AnalysisError: The analysis failed.
        """
        self._require_usable(analysis)
        states = jax.device_get(analysis.state)
        if len(self._parts) == 1:
            states = {self._parts[0].model.label: states}
        cuts = np.cumsum([part.screened.used.sum() for part in self._parts])[:-1]
        record = method_record(analysis)
        outcomes = {}
        with working_in(self._precision):
            for part, weights in zip(self._parts, np.split(weights_of(analysis), cuts), strict=True):
                outcomes |= self._outcomes(part, states[part.model.label], weights, record)
        return result_of(self._inputs, outcomes, _computing_of(analysis))

    def _outcomes(self, part: Part, state: PyTree, weights: np.ndarray, record: dict[str, Any]) -> dict[str, Outcome]:
        model = part.model
        problem = stop_gradient(part.on_grid.padded_problem())
        optimal = solve(problem, default_method(problem))
        all_weights = np.zeros(len(model.variable))
        all_weights[part.screened.used] = weights
        solved = in_place_of(optimal, state, all_weights, record)
        changes = part.on_grid.state.changes(solved.state, solved.std, model.observed)
        validation = pipeline.cross_validate(model, part.folds, self._progress)
        return pipeline.report(model, part.screened, solved, changes, validation)

    def _require_usable(self, analysis: Analysis) -> None:
        if not isinstance(analysis, Analysis):
            raise InputError(
                f"result takes what dassim.analyze(prepared.problem) returns, not {type(analysis).__name__}."
            )
        if is_traced(analysis):
            raise InputError("result makes files, and runs outside jit and grad. Inside them, use analysis.state.")
        values = tuple(group.values for group in self.problem.observations)
        expected = Layout.of((abstract_state(self.problem), values))
        found = Layout.of((analysis.state, analysis.weights))
        if not found.matches(expected):
            raise InputError(
                f"This analysis has a state and observations of shapes {found}, and the prepared problem {expected}. "
                "Give a single analysis of prepared.problem. To leave observations out of it, mask them."
            )
        is_sound = analysis.status in (Status.CONVERGED, Status.ITERATION_LIMIT, Status.STALLED, Status.LINEARIZED)
        if not (is_sound and all_finite(analysis.state)):
            raise AnalysisError(f"This analysis failed ({analysis.reason}). Run it with check=True to learn why.")


def _computing_of(analysis: Analysis) -> dict[str, str]:
    """The state's own precision and device, which may differ from those that the problem was prepared with."""
    field = jax.tree.leaves(analysis.state)[0]
    if not isinstance(field, jax.Array):
        return computed_with(field.dtype.name)
    return computed_with(field.dtype.name, min(field.devices(), key=lambda device: device.id))


def _joined(problems: Mapping[str, Problem]) -> Problem:
    """Independent problems as one, whose state is a dict of theirs."""
    if len(problems) == 1:
        return next(iter(problems.values()))
    sizes = {label: layout_of(problem).size for label, problem in problems.items()}
    groups = []
    for label, problem in problems.items():
        start = sum(size for other, size in sizes.items() if other < label)  # JAX sorts a dict by its keys.
        for group in problem.observations:
            assert isinstance(group.operator, WeightedSums)
            groups.append(replace(group, operator=group.operator.shifted(start)))
    background = {label: problem.background for label, problem in problems.items()}
    return Problem(background, Blocks({label: problem.covariance for label, problem in problems.items()}), groups)
