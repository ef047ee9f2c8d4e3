"""The few figures that tell how an analysis went."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from dassim_jax.fields.analysis import Result
from dassim_jax.fields.case import REJECTED
from dassim_jax.fields.records import recorded
from dassim_jax.fields.screening import USED

_TOO_FEW = 10


def summarize(result: Result) -> dict[str, Any]:
    """For each variable: the rows used and not, the fit before and after, and the settings. It is plain JSON."""
    return {
        "variables": {
            str(name): _summarize(result, str(name), rows)
            for name, rows in result.feedback.groupby("variable", sort=False)
        }
    }


def _summarize(result: Result, name: str, rows: pd.DataFrame) -> dict[str, Any]:
    used = rows.loc[rows["status"] == USED]
    consistency = _score(used, "left_out")
    summary = {
        "rows": len(rows),
        "used": len(used),
        "not_used": dict(Counter(status for status in rows["status"] if status != USED).most_common()),
        "background": _fit(used, "background"),
        "analysis": _fit(used, "analysis"),
        **recorded(result.dataset, name),
        "left_out": consistency,
        "verdict": _verdict(consistency, len(used), int(np.isin(rows["status"], list(REJECTED.values())).sum())),
    }
    if "fold" in rows:
        scored = rows.dropna(subset="fold")
        summary["cross_validation"] = {
            "folds": int(np.max(np.asarray(scored["fold"], int))) + 1,
            **_score(scored, "withheld"),
            "rms_of_used": _fit(used, "withheld_analysis")["rms"],
        }
    return summary


def _fit(rows: pd.DataFrame, column: str) -> dict[str, float]:
    departure = np.asarray(rows["observed"] - rows[column])
    return {"rms": float(np.sqrt(np.mean(departure**2))), "mean": float(np.mean(departure))}


def _score(rows: pd.DataFrame, prefix: str) -> dict[str, float]:
    """The error of predictions that did not see the value, and how it compares with what they expected."""
    ratio = np.abs(np.asarray((rows["observed"] - rows[f"{prefix}_analysis"]) / rows[f"{prefix}_std"]))
    return {
        **_fit(rows, f"{prefix}_analysis"),
        "actual_over_expected": float(np.sqrt(np.mean(ratio**2))),
        "within_95_percent": float(np.mean(ratio <= 1.96)),
    }


def _verdict(score: dict[str, float], used: int, rejected: int) -> str:
    if used < _TOO_FEW:
        return "There are too few observations to tell whether the statistics fit the data."
    ratio, slack = score["actual_over_expected"], max(1.25, np.exp(3 / np.sqrt(2 * used)))
    evidence = (
        f"predicted from the others, the observations miss by {ratio:.2f} times what is expected, and "
        f"{score['within_95_percent']:.0%} lie in their 95% interval."
    )
    if ratio > slack and score["within_95_percent"] >= 0.93:
        return f"The statistics fit most of the data, but a few observations miss by far more: {evidence}"
    if not 1 / slack <= ratio <= slack:
        wrong = "understated" if ratio > 1 else "overstated"
        return f"The statistics do not fit the data, and the errors are {wrong}: {evidence}"
    if rejected > (used + rejected) / 10:
        return f"The statistics fit the data only after {rejected / (used + rejected):.0%} were rejected: {evidence}"
    return f"The statistics fit the data: {evidence}"
