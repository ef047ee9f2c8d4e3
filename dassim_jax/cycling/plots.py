"""Pictures of a twin experiment."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np

from dassim_jax.cycling.scores import Scores
from dassim_jax.errors import InputError
from dassim_jax.grids.grid import pick

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 100


def plot_scores(
    scores: Scores | Mapping[str, Scores], *, burn_in: int = 0, variable: Hashable | None = None
) -> "Figure":
    """The error and spread and χ² over time, the rank histogram, and the forecast error by lead time.

    Args:
        scores: `run.kept` of a twin experiment, or a mapping from labels to several.
        burn_in: The cycles that the histogram and the forecast error leave out.
        variable: The one to draw, of a state that has several.
    """
    from matplotlib.figure import Figure  # It is slow to import, and most runs draw nothing.

    figure = Figure(figsize=(11, 7), dpi=120, layout="constrained")
    (errors, fit), (ranks, leads) = figure.subplots(2, 2)
    for i, (label, whole) in enumerate((scores if isinstance(scores, Mapping) else {"analysis": scores}).items()):
        own, color = _one_variable(whole, variable), f"C{i}"
        mean = own.mean(burn_in)
        errors.plot(*_in_blocks(own.error), color=color, label=f"{label}: {mean.error:.3g}")
        if own.spread is not None:
            errors.plot(*_in_blocks(own.spread), color=color, linestyle=":")
        fit.plot(*_in_blocks(own.chi_squared), color=color)
        if mean.ranks is not None:
            ranks.stairs(
                mean.ranks * len(mean.ranks), np.linspace(0, 1, len(mean.ranks) + 1), color=color, baseline=None
            )
        leads.plot(mean.forecast_error, color=color, marker="o")
    errors.set(title="Analysis error, and dotted the spread", xlabel="cycle", ylabel="RMS")
    errors.legend()
    fit.set(title="χ² for each observation", xlabel="cycle", ylabel="2J / m")
    ranks.set(
        title="The truth among the forecast's members",
        xlabel="share of members below it",
        ylabel="frequency over expected",
    )
    leads.set(title="Forecast error", xlabel="lead time, in cycles", ylabel="RMS")
    leads.locator_params(axis="x", integer=True, min_n_ticks=1)
    for axes in (fit, ranks):
        axes.axhline(1, color="0.4", linewidth=0.8)
    for axes in (errors, fit):
        if axes.dataLim.ymax > 30 * axes.dataLim.ymin > 0:
            axes.set_yscale("log")
    for axes in figure.axes:
        if axes.get_yscale() == "linear":
            axes.set_ylim(0, 1.1 * max(axes.dataLim.ymax, axes.get_ylim()[1]))
    return figure


def _one_variable(scores: Scores, variable: Hashable | None) -> Scores:
    if not isinstance(scores, Scores) or scores.chi_squared.ndim != 1:
        raise InputError("Give run.kept of one cycle with keep=twin.scores(), before its mean is taken.")
    parts = {name: pick(x, variable) for name, x in scores._asdict().items() if name != "chi_squared" and x is not None}
    if not jax.tree_util.all_leaves([parts["error"]]):
        raise InputError(
            f"The state has several variables: {jax.tree.structure(parts['error'])}. Name one as variable=..."
        )
    return scores._replace(**parts)


def _in_blocks(values: jax.Array) -> tuple[np.ndarray, np.ndarray]:
    """Means over blocks of time, so that a long run stays legible."""
    blocks = np.array_split(np.arange(len(values)), min(len(values), _MOST_POINTS))
    known = np.ma.masked_invalid(np.asarray(values))
    return np.array([x.mean() for x in blocks]), np.array(
        [np.ma.filled(known[x].mean(), np.nan) if known[x].count() else np.nan for x in blocks]
    )
