"""Pictures of an analysis."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dassim_jax.fields.analysis import Result
from dassim_jax.fields.case import REJECTED
from dassim_jax.fields.recognition import Field
from dassim_jax.fields.screening import USED, positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH = 12
_MOST_DOTS = 20_000


def plot(result: Result) -> "Figure":
    """For each variable, maps of the background, the increment with the stations, the analysis and its error."""
    from matplotlib.figure import Figure  # It is slow to import, and most runs draw nothing.

    names = list(result.feedback["variable"].unique())
    grid = Field.of(result.dataset, names[0]).grid
    # A degree of longitude is shorter than one of latitude, except on a map of the whole globe.
    aspect = 1 / max(np.cos(np.radians(grid.lat.mean())), 0.25)
    height = np.clip(0.8 * _WIDTH * aspect * np.ptp(grid.lat) / np.ptp(grid.lon), 3, 11) + 1
    figure = Figure(figsize=(_WIDTH, height * len(names)), dpi=120, layout="compressed")
    panels = figure.subplots(2 * len(names), 2, sharex=True, sharey=True, squeeze=False)
    for name, four in zip(names, panels.reshape(-1, 4), strict=True):
        _plot_variable(figure, four, result, name, aspect)
    return figure


def _plot_variable(figure: "Figure", panels: np.ndarray, result: Result, name: str, aspect: float) -> None:
    field = Field.of(result.dataset, name)
    grid, analysis, increment = field.grid, field.values, Field.of(result.dataset, f"{name}_increment").values
    background, units = analysis - increment, str(field.source.attrs.get("units", ""))
    rows = result.feedback.loc[result.feedback["variable"] == name]
    points, rejected = (positions(rows.loc[rows["status"].isin(kind)]) for kind in ([USED], list(REJECTED.values())))

    def draw(axes: "Axes", title: str, values: np.ndarray, **colors: Any) -> None:
        mesh = axes.pcolormesh(
            np.sort(grid.lon), grid.lat, values[:, np.argsort(grid.lon)], shading="nearest", rasterized=True, **colors
        )
        figure.colorbar(mesh, ax=axes, pad=0.02).set_label(units, parse_math=False)
        axes.set_title(f"{name}: {title}", parse_math=False)
        axes.set_aspect(aspect)
        axes.xaxis.set_major_formatter(lambda lon, _: _degrees(180 - (180 - lon) % 360, "WE"))
        axes.yaxis.set_major_formatter(lambda lat, _: _degrees(lat, "SN"))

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
        Field.of(result.dataset, f"{name}_std").values,
        cmap="magma_r",
        vmin=0,
    )

    def mark(points: np.ndarray, **style: Any) -> None:
        lon = points[:, 1] - 360 * np.round((points[:, 1] - (grid.lon.min() + grid.lon.max()) / 2) / 360)
        panels[1].scatter(lon, points[:, 0], **style)

    if len(points) <= _MOST_DOTS:
        mark(points, s=np.clip(2500 / len(points), 0.3, 12), color="black", linewidths=0)
    if len(rejected):
        size = np.clip(2500 / len(rejected), 1, 25)
        mark(rejected, s=size, marker="x", color="green", linewidths=size**0.5 / 5, label=f"{len(rejected):,} rejected")
        panels[1].legend(loc="lower left", markerscale=5 / size**0.5)


def _degrees(angle: float, sides: str) -> str:
    return f"{abs(angle):.6g}°{'' if round(angle, 6) in (0, 180) else sides[int(angle > 0)]}"
