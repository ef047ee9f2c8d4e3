"""The feedback table: what became of each row, and the analysis there."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dassim_jax.fields.inputs.observed import Observed, to_rows
from dassim_jax.fields.inputs.reports import Reports
from dassim_jax.fields.inputs.screening import FOREIGN, REASONS, USED
from dassim_jax.quality import Flag

REJECTED = {Flag.BACKGROUND: "failed background check", Flag.NEIGHBORS: "failed neighbor check"}


class Prediction(NamedTuple):
    """How far each observation is from an analysis that did not use it."""

    residual: np.ndarray
    std: np.ndarray | None
    """What the statistics expect of the residual, where that is known."""

    def take(self, rows: np.ndarray) -> "Prediction":
        """The prediction of some of the observations."""
        return Prediction(self.residual[rows], None if self.std is None else self.std[rows])


class Judgment(NamedTuple):
    """What the checks and the analysis made of each observation."""

    flags: np.ndarray
    weights: np.ndarray
    """The share of its Gaussian weight that the loss left it."""
    notes: np.ndarray
    """Text that follows the reason, if it was rejected."""
    left_out: Prediction | None

    def take(self, rows: np.ndarray) -> "Judgment":
        """The judgment of some of the observations."""
        left_out = None if self.left_out is None else self.left_out.take(rows)
        return Judgment(self.flags[rows], self.weights[rows], self.notes[rows], left_out)


def feedback_columns(observed: Observed, increment: np.ndarray, std: np.ndarray, judgment: Judgment) -> dict[str, Any]:
    """One variable's columns, from the increment and its std at the located rows, and the judgment of the chosen."""
    rows = observed.rows
    vertical = observed.field.vertical
    status = observed.status.copy()
    status[observed.chosen] = [REJECTED.get(flag, USED) for flag in judgment.flags]
    reasons = REASONS | vertical.reasons
    reason = np.array([reasons.get(text, "") for text in status], object)
    reason = np.where(rows.details == "", reason, rows.details)
    reason[observed.chosen] = _explain(judgment, observed.innovations)
    columns = {
        "variable": observed.name,
        "observed": rows.values,
        "background": rows.background,
        "analysis": rows.background + to_rows(increment, rows.located),
        "analysis_std": to_rows(std, rows.located),
        "status": status,
        "reason": reason,
        "weight": np.nan_to_num(to_rows(judgment.weights, observed.chosen)),
    }
    if judgment.left_out is not None:
        columns |= _prediction_columns(observed, "left_out", judgment.left_out)
    columns["read_latitude"] = rows.points[:, 0]
    columns["read_longitude"] = rows.points[:, 1]
    if vertical.has_levels:
        columns[f"read_{vertical.name}"] = rows.level
    if not np.isnat(rows.times).all():
        columns["read_time"] = rows.times
    return columns


def withheld_columns(observed: Observed, folds: np.ndarray, withheld: Prediction) -> dict[str, Any]:
    """The columns of a cross-validation, from values at the chosen rows."""
    fold = pd.array(to_rows(folds, observed.chosen), "Int64")
    return {"fold": fold, **_prediction_columns(observed, "withheld", withheld)}


def feedback_table(reports: Reports, columns: list[dict[str, Any]]) -> pd.DataFrame:
    """The input rows with each variable's columns.

    A row of a long table appears once: with its own variable, or else as one that was not analyzed.
    """
    added = [name for own in columns for name in own]
    if len(reports.tables) > 1:
        added.append("file")
    echo = reports.echo(added)
    is_own = [own["status"] != FOREIGN for own in columns]
    is_own[0] |= ~np.any(is_own, axis=0)
    parts = [echo.assign(**own).loc[rows] for own, rows in zip(columns, is_own, strict=True)]
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def _prediction_columns(observed: Observed, prefix: str, prediction: Prediction) -> dict[str, np.ndarray]:
    columns = {f"{prefix}_analysis": observed.rows.values - to_rows(prediction.residual, observed.chosen)}
    if prediction.std is not None:
        columns[f"{prefix}_std"] = to_rows(prediction.std, observed.chosen)
    return columns


def _explain(judgment: Judgment, innovations: np.ndarray) -> np.ndarray:
    """The reason for each chosen row that was rejected, or that was kept against the odds."""
    reasons = np.full(len(judgment.flags), "", object)
    reasons[judgment.flags == Flag.CONFIRMED] = "an extreme that its neighbors confirm"
    left_out = judgment.left_out
    for i in np.flatnonzero(np.isin(judgment.flags, list(REJECTED))):
        reasons[i] = f"{innovations[i]:+.4g} from the background"
        if left_out is not None and left_out.std is not None:
            residual = left_out.residual[i]
            score = abs(residual) / left_out.std[i]
            reasons[i] += (
                f" and {residual:+.4g} from what its neighbors predict, which is {score:.1f} standard deviations"
            )
        reasons[i] += judgment.notes[i]
    return reasons
