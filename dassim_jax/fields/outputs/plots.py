"""Pictures of an analysis."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dassim_jax.analysis import Analysis, relative_norms
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.inputs.screening import USED
from dassim_jax.fields.outputs.canvas import Degrees, Projected, canvas_for
from dassim_jax.fields.outputs.feedback import REJECTED
from dassim_jax.fields.outputs.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_WIDTH = 12
_MOST_DOTS = 20_000


def plot(result: Result) -> "Figure":
    """For each observed variable, the four maps of `plot_maps`, and below them its innovations and convergence."""
    return _draw(result, with_charts=True)


def plot_maps(result: Result) -> "Figure":
    """For each observed variable, the background, the increment with the stations, the analysis and its error.

    Of several levels, it shows the one with the most observations. A projected grid is drawn in its projection.
    Of any other, it shows only the stations' surroundings if those are under a sixth of it.
    """
    return _draw(result, with_charts=False)


def plot_innovations(result: Result) -> "Figure":
    """For each observed variable, histograms of the used rows' departures from the background and the analysis."""
    figure = _figure(6, 3.5 * len(names := _observed(result)))
    for name, (axes,) in zip(names, figure.subplots(len(names), squeeze=False), strict=True):
        _draw_innovations(axes, result, name)
    return figure


def plot_convergence(result: Result | Analysis) -> "Figure":
    """The gradient's norm after each iteration, for a result's variables or for one `dassim.Analysis`."""
    figure = _figure(6, 3.5)
    if isinstance(result, Analysis):
        _draw_convergence(figure.subplots(), {result.method: relative_norms(result)})
    else:
        _draw_convergence(
            figure.subplots(), {k: x for name in _observed(result) for k, x in _norms(result, name).items()}
        )
    return figure


def _figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure  # It is slow to import, and most runs draw nothing.

    return Figure(figsize=(width, height), dpi=120, layout="constrained")


def _observed(result: Result) -> list[str]:
    return list(result.feedback["variable"].unique())


def _positions(rows: pd.DataFrame) -> np.ndarray:
    return np.asarray(rows[["read_latitude", "read_longitude"]], float)


def _draw(result: Result, *, with_charts: bool) -> "Figure":
    tried = result.feedback.loc[result.feedback["status"].isin([USED, *REJECTED.values()])]
    canvases = {
        name: canvas_for(Field.of(result.dataset, name).grid, _positions(tried.loc[tried["variable"] == name]))
        for name in _observed(result)
    }
    heights = [[np.clip(0.8 * _WIDTH * x.tallness, 2, 11) + 1, *[2.8] * with_charts] for x in canvases.values()]
    figure = _figure(_WIDTH, np.sum(heights))
    parts = figure.subfigures(np.size(heights), height_ratios=np.ravel(heights), squeeze=False)
    for (name, canvas), (maps, *charts) in zip(canvases.items(), parts.reshape(len(heights), -1), strict=True):
        _plot_variable(maps, maps.subplots(2, 2, sharex=True, sharey=True).ravel(), result, name, canvas)
        for left, right in (part.subplots(1, 2) for part in charts):
            _draw_innovations(left, result, name)
            _draw_convergence(right, _norms(result, name))
    return figure


def _draw_innovations(axes: "Axes", result: Result, name: str) -> None:
    rows = result.feedback.loc[(result.feedback["variable"] == name) & (result.feedback["status"] == USED)]
    departures = {key: np.asarray(rows["observed"] - rows[key]) for key in ("background", "analysis")}
    reach = np.quantile(np.abs(departures["background"]), 0.999) * 1.05 or 1
    edges = np.linspace(-reach, reach, int(np.clip(2 * np.sqrt(len(rows)), 10, 80)))
    for key, values in departures.items():
        label = f"{key}: RMS {np.sqrt(np.mean(values**2)):.3g}"
        axes.hist(values.clip(-reach, reach), edges.tolist(), histtype="stepfilled", alpha=0.5, label=label)
    axes.set_title(f"{name}: observed minus the background, and the analysis", parse_math=False)
    axes.set_xlabel(str(result.dataset[name].attrs.get("units", "")), parse_math=False)
    axes.set_ylabel("rows")
    axes.legend()


def _norms(result: Result, name: str) -> dict[str, np.ndarray]:
    attributes = result.dataset[name].attrs
    norms = attributes.get("dassim_gradient_norm")
    return {} if norms is None else {f"{name}, {attributes['dassim_method']}": np.atleast_1d(norms)}


def _draw_convergence(axes: "Axes", curves: dict[str, np.ndarray]) -> None:
    axes.set_title("convergence")
    if not curves:
        axes.set_axis_off()
        axes.text(0.5, 0.5, "Solved directly, with no iterations.", ha="center")
        return
    for label, norms in curves.items():
        axes.semilogy(np.maximum(norms, 1e-17), marker=".", label=label)
    axes.set(xlabel="iteration", ylabel="gradient norm over the first")
    axes.locator_params("x", integer=True)
    for text in axes.legend().get_texts():
        text.set_parse_math(False)


def _busiest_level(field: Field, rows: pd.DataFrame) -> tuple[Any, str, pd.DataFrame]:
    """Its index, its name, and its rows. Of several that are about as busy, it is the one that maps usually show."""
    vertical = field.vertical
    if not vertical.has_levels:
        return ..., "", rows
    with np.errstate(divide="ignore", invalid="ignore"):  # Rows with no valid level are not drawn.
        positions = vertical.position(np.asarray(rows[f"read_{vertical.name}"], float))
    nearest = np.argmin(np.abs(positions[:, None] - vertical.position(vertical.nominal)), axis=1)
    counts = np.bincount(nearest[np.asarray(rows["status"] == USED)], minlength=len(vertical.nominal))
    is_busy = counts >= 0.8 * counts.max()
    level = int(np.argmin(np.where(is_busy, np.abs(vertical.nominal - vertical.usual_level), np.inf)))
    return level, f" {vertical.describe_level(level)}", rows.loc[nearest == level]


def _plot_variable(
    figure: "SubFigure", panels: np.ndarray, result: Result, name: str, canvas: Degrees | Projected
) -> None:
    field = Field.of(result.dataset, name)
    level, where, rows = _busiest_level(field, result.feedback.loc[result.feedback["variable"] == name])
    analysis, increment, std = (
        canvas.shown(field.values_of(result.dataset[name + x])[level]) for x in ("", "_increment", "_std")
    )
    background = analysis - increment
    points, rejected = (_positions(rows.loc[rows["status"].isin(kind)]) for kind in ([USED], list(REJECTED.values())))

    def draw(axes: "Axes", title: str, values: np.ndarray, **colors: Any) -> None:
        figure.colorbar(canvas.draw(axes, values, **colors), ax=axes, pad=0.02).set_label(field.units, parse_math=False)
        axes.set_title(f"{name}{where}: {title}", parse_math=False)

    shared = {
        "cmap": "viridis",
        "vmin": np.nanmin([background, analysis]),
        "vmax": np.nanmax([background, analysis]),
    }
    reach = np.nanmax(np.abs(increment)) or 1
    draw(panels[0], "background" + ", around the stations only" * canvas.is_part, background, **shared)
    draw(panels[1], f"increment, and {len(points):,} stations", increment, cmap="RdBu_r", vmin=-reach, vmax=reach)
    draw(panels[2], "analysis", analysis, **shared)
    draw(panels[3], "analysis error (standard deviation)", std, cmap="magma_r", vmin=0)

    def mark(points: np.ndarray, **style: Any) -> None:
        panels[1].scatter(*canvas.place(points), **style)

    if 0 < len(points) <= _MOST_DOTS:
        mark(points, s=np.clip(2500 / len(points), 0.3, 12), color="black", linewidths=0)
    if len(rejected):
        size = np.clip(2500 / len(rejected), 1, 25)
        mark(rejected, s=size, marker="x", color="green", linewidths=size**0.5 / 5, label=f"{len(rejected):,} rejected")
        panels[1].legend(loc="lower left", markerscale=5 / size**0.5)
