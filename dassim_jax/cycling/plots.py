"""Pictures of a twin experiment."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np

from dassim_jax.cycling.scores import Scores
from dassim_jax.errors import InputError
from dassim_jax.grids.variables import pick

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 100
_LABELS = {
    "errors": ("Analysis error", "cycle", "RMS"),
    "fit": ("χ² for each observation", "cycle", "2J / m"),
    "ranks": ("The truth among the forecast's members", "share of members below it", "frequency over expected"),
    "leads": ("Forecast error", "lead time, in cycles", "RMS"),
}


def plot_scores(
    scores: Scores | Mapping[str, Scores], *, burn_in: int = 0, variable: Hashable | None = None
) -> "Figure":
    """The error and spread and χ² over time. Where the scores have them, the rank histogram and errors by lead time.

    Args:
        scores: `run.kept` of a twin experiment, or a mapping from labels to several.
        burn_in: The cycles that the histogram and the forecast error leave out.
        variable: The one to draw, of a state that has several.
    """
    from matplotlib.figure import Figure  # It is slow to import, and most runs draw nothing.

    runs = {
        label: _one_variable(x, variable)
        for label, x in (scores if isinstance(scores, Mapping) else {"analysis": scores}).items()
    }
    has = {"ranks": any(x.ranks is not None for x in runs.values())}
    has["leads"] = any(x.forecast_error.shape[1] > 1 for x in runs.values())
    rows = [["errors", "fit"], ([name for name in has if has[name]] * 2)[:2]][: 1 + any(has.values())]
    figure = Figure(figsize=(11, 3.5 * len(rows)), dpi=120, layout="constrained")
    panels = figure.subplot_mosaic(rows)  # type: ignore
    for i, (label, own) in enumerate(runs.items()):
        mean, color = own.mean(burn_in=burn_in), f"C{i}"
        panels["errors"].plot(*_in_blocks(own.error), color=color, label=f"{label}: {mean.error:.3g}")
        if own.spread is not None:
            panels["errors"].plot(*_in_blocks(own.spread), color=color, linestyle=":", label="its spread")
        panels["fit"].plot(*_in_blocks(own.chi_squared), color=color)
        if mean.ranks is not None:
            edges = np.linspace(0, 1, len(mean.ranks) + 1)
            panels["ranks"].stairs(mean.ranks * len(mean.ranks), edges, color=color, baseline=None)
        if has["leads"]:
            panels["leads"].plot(mean.forecast_error, color=color, marker="o")
            panels["leads"].locator_params(axis="x", integer=True)
    for name, axes in panels.items():
        axes.set(**dict(zip(("title", "xlabel", "ylabel"), _LABELS[name], strict=True)))
        if name in ("errors", "fit") and axes.dataLim.ymax > 30 * axes.dataLim.ymin > 0:
            axes.set_yscale("log")
        else:
            axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
        if name in ("fit", "ranks"):
            axes.axhline(1, color="0.4", linewidth=0.8)
    panels["errors"].legend(ncols=2, fontsize="small")
    return figure


def _one_variable(scores: Scores, variable: Hashable | None) -> Scores:
    if not isinstance(scores, Scores) or scores.chi_squared.ndim != 1:
        raise InputError("Give run.kept of one cycle with keep=twin.scores(), before its mean is taken.")
    parts = {name: pick(x, variable) for name, x in scores._asdict().items() if name != "chi_squared" and x is not None}
    if not jax.tree_util.all_leaves([parts["error"]]):
        names = [jax.tree_util.keystr(path, simple=True) for path, _ in jax.tree.leaves_with_path(parts["error"])]
        raise InputError(f"The state has several variables: {', '.join(names)}. Name one as variable=...")
    return scores._replace(**parts)


def _in_blocks(values: jax.Array) -> tuple[np.ndarray, np.ndarray]:
    """Means over blocks of time, so that a long run stays legible."""
    blocks = np.array_split(np.arange(len(values)), min(len(values), _MOST_POINTS))
    known = np.ma.masked_invalid(np.asarray(values))
    return np.array([x.mean() for x in blocks]), np.array(
        [np.ma.filled(known[x].mean(), np.nan) if known[x].count() else np.nan for x in blocks]
    )
