"""Pictures of an analysis."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dassim_jax.fields.analysis import Result
from dassim_jax.fields.canvas import Degrees, Projected
from dassim_jax.fields.field import Field
from dassim_jax.fields.observed import REJECTED
from dassim_jax.fields.screening import USED, positions
from dassim_jax.fields.vertical import pressure_column, row_pressures
from dassim_jax.grids import LatLon

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH = 12
_MOST_DOTS = 20_000


def plot(result: Result) -> "Figure":
    """For each observed variable, maps of the background, the increment with the stations, the analysis and its error.

    Of several levels, it shows the one with the most observations. A projected grid is drawn in its projection.
    """
    from matplotlib.figure import Figure  # It is slow to import, and most runs draw nothing.

    names = list(result.feedback["variable"].unique())
    grid = Field.of(result.dataset, names[0]).grid
    canvas = Degrees(grid) if isinstance(grid, LatLon) else Projected(grid)
    height = np.clip(0.8 * _WIDTH * canvas.tallness, 3, 11) + 1
    figure = Figure(figsize=(_WIDTH, height * len(names)), dpi=120, layout="compressed")
    panels = figure.subplots(2 * len(names), 2, sharex=True, sharey=True, squeeze=False)
    for name, four in zip(names, panels.reshape(-1, 4), strict=True):
        _plot_variable(figure, four, result, name, canvas)
    return figure


def _busiest_level(field: Field, rows: pd.DataFrame) -> tuple[Any, str, pd.DataFrame]:
    """Its index, its name, and its rows. Of several that are about as busy, it is the nearest to 500 hPa."""
    column = pressure_column(rows.iloc[:, : list(rows.columns).index("variable")], [field.source.name])
    if field.levels is None or column is None:
        return ..., "", rows
    nominal = field.levels.nominal
    nearest = np.argmin(np.abs(np.log(np.fmax(row_pressures(rows, column), 1)[:, None] / nominal)), axis=1)
    counts = np.bincount(nearest[np.asarray(rows["status"] == USED)], minlength=len(nominal))
    level = np.argmin(np.where(counts >= 0.8 * counts.max(), np.abs(nominal - 500e2), np.inf))
    name = f" {'near' if field.levels.is_hybrid else 'at'} {nominal[level] / 100:.4g} hPa"
    return level, name, rows.loc[nearest == level]


def _plot_variable(
    figure: "Figure", panels: np.ndarray, result: Result, name: str, canvas: Degrees | Projected
) -> None:
    field = Field.of(result.dataset, name)
    level, where, rows = _busiest_level(field, result.feedback.loc[result.feedback["variable"] == name])
    analysis, increment, std = (field.values_of(result.dataset[name + x])[level] for x in ("", "_increment", "_std"))
    background = analysis - increment
    points, rejected = (positions(rows.loc[rows["status"].isin(kind)]) for kind in ([USED], list(REJECTED.values())))

    def draw(axes: "Axes", title: str, values: np.ndarray, **colors: Any) -> None:
        figure.colorbar(canvas.draw(axes, values, **colors), ax=axes, pad=0.02).set_label(field.units, parse_math=False)
        axes.set_title(f"{name}{where}: {title}", parse_math=False)

    shared = {
        "cmap": "viridis",
        "vmin": np.nanmin([background, analysis]),
        "vmax": np.nanmax([background, analysis]),
    }
    reach = np.nanmax(np.abs(increment)) or 1
    draw(panels[0], "background", background, **shared)
    draw(
        panels[1],
        f"increment, and {len(points):,} stations",
        increment,
        cmap="RdBu_r",
        vmin=-reach,
        vmax=reach,
    )
    draw(panels[2], "analysis", analysis, **shared)
    draw(
        panels[3],
        "analysis error (standard deviation)",
        std,
        cmap="magma_r",
        vmin=0,
    )

    def mark(points: np.ndarray, **style: Any) -> None:
        panels[1].scatter(*canvas.place(points), **style)

    if 0 < len(points) <= _MOST_DOTS:
        mark(points, s=np.clip(2500 / len(points), 0.3, 12), color="black", linewidths=0)
    if len(rejected):
        size = np.clip(2500 / len(rejected), 1, 25)
        mark(rejected, s=size, marker="x", color="green", linewidths=size**0.5 / 5, label=f"{len(rejected):,} rejected")
        panels[1].legend(loc="lower left", markerscale=5 / size**0.5)
