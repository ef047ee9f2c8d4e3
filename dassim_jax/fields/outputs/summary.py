"""The few figures that tell how an analysis went."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from dassim_jax.fields.formats import FORMAT_VERSION, recorded, recorded_computing
from dassim_jax.fields.inputs.screening import USED
from dassim_jax.fields.outputs.feedback import REJECTED
from dassim_jax.fields.outputs.result import Result

_TOO_FEW = 10
_UNDECIDED = "There are too few observations to tell whether the statistics fit the data."


def summarize(result: Result) -> dict[str, Any]:
    """For each variable: the rows used and not, the fit before and after, and the settings. It is plain JSON.

    It also names the "device" and the "precision" of the analysis.
    """
    groups = result.feedback.groupby("variable", sort=False)
    observed = {str(name): _summarize(result, str(name), rows) for name, rows in groups}
    others = [str(name) for name, array in result.dataset.data_vars.items() if "dassim_statistics" in array.attrs]
    unobserved = {name: recorded(result.dataset, name) for name in others if name not in observed}
    summary = {"dassim_format_version": FORMAT_VERSION, **recorded_computing(result.dataset), "variables": observed}
    return summary | ({"unobserved": unobserved} if unobserved else {})


def _summarize(result: Result, name: str, rows: pd.DataFrame) -> dict[str, Any]:
    used = rows.loc[rows["status"] == USED]
    summary = {
        "rows": len(rows),
        "used": len(used),
        "not_used": dict(Counter(status for status in rows["status"] if status != USED).most_common()),
        "background": _fit(used, "background"),
        "analysis": _fit(used, "analysis"),
        **recorded(result.dataset, name),
    }
    if "left_out_analysis" not in rows or rows["left_out_analysis"].isna().to_numpy().all():
        summary["verdict"] = _joint_verdict(
            summary["chi_squared_ratio"], int(np.sum(result.feedback["status"] == USED))
        )
    else:
        rejected = int(np.isin(rows["status"], list(REJECTED.values())).sum())
        summary["left_out"] = _score(used, "left_out")
        summary["verdict"] = _verdict(summary["left_out"], len(used), rejected)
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
    if f"{prefix}_std" not in rows:
        return _fit(rows, f"{prefix}_analysis")
    ratio = np.abs(np.asarray((rows["observed"] - rows[f"{prefix}_analysis"]) / rows[f"{prefix}_std"]))
    return {
        **_fit(rows, f"{prefix}_analysis"),
        "actual_over_expected": float(np.sqrt(np.mean(ratio**2))),
        "within_95_percent": float(np.mean(ratio <= 1.96)),
    }


def _joint_verdict(ratio: float, used: int) -> str:
    if used < _TOO_FEW:
        return _UNDECIDED
    evidence = f"over all variables, 2J is {ratio:.2f} times its expectation."
    if abs(np.log(max(ratio, 1e-300))) / 2 <= np.log(_slack(used)):
        return f"The statistics fit the data: {evidence}"
    wrong = "understated" if ratio > 1 else "overstated"
    return f"The statistics do not fit the data, and the errors are {wrong}: {evidence} Try --scale fit."


def _slack(used: int) -> float:
    """By what factor the errors' size may be off without comment."""
    return max(1.25, np.exp(3 / np.sqrt(2 * used)))


def _verdict(score: dict[str, float], used: int, rejected: int) -> str:
    if used < _TOO_FEW:
        return _UNDECIDED
    ratio, slack = score["actual_over_expected"], _slack(used)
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
