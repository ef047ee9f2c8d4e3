"""The few figures that tell how an analysis went."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from dassim_jax.fields.analysis import Result
from dassim_jax.fields.screening import USED


def summarize(result: Result) -> dict[str, Any]:
    """For each variable: the rows used and not, the fit before and after, and the settings. It is plain JSON."""
    return {
        "variables": {
            str(name): _summarize(result, str(name), rows)
            for name, rows in result.feedback.groupby("variable", sort=False)
        }
    }


def _summarize(result: Result, name: str, rows: pd.DataFrame) -> dict[str, Any]:
    attributes, used = result.dataset[name].attrs, rows.loc[rows["status"] == USED]

    def fit(column: str) -> dict[str, float]:
        departure = np.asarray(used["observed"] - used[column])
        return {"rms": float(np.sqrt(np.mean(departure**2))), "mean": float(np.mean(departure))}

    def recorded(*keys: str) -> dict[str, Any]:
        return {key: np.asarray(attributes[f"dassim_{key}"]).item() for key in keys}

    summary = {
        "units": str(attributes.get("units", "")),
        "rows": len(rows),
        "used": len(used),
        "not_used": dict(Counter(status for status in rows["status"] if status != USED).most_common()),
        "background": fit("background"),
        "analysis": fit("analysis"),
        **recorded("method", "iterations", "status", "loss"),
        "statistics": recorded("kernel", "length_m", "background_std", "observation_std"),
    }
    if "withheld_analysis" in rows:
        summary["cross_validation"] = {"folds": int(used["fold"].max()) + 1, **fit("withheld_analysis")}
    return summary
