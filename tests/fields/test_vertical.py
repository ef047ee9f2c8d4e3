"""The vertical coordinate is one replaceable part: a new kind needs no change anywhere else."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dassim_jax import fields
from dassim_jax.fields.inputs import vertical
from dassim_jax.fields.inputs.pressure_levels import PressureLevels
from dassim_jax.fields.inputs.vertical_kinds import VERTICALS
from dassim_jax.fields.planning import MODELS
from dassim_jax.grids import Levels


def as_pressure(floor):
    return 1e5 * np.exp(-np.asarray(floor) / 10)


class Floors(vertical.Vertical):
    """A coordinate that starts at 0 and goes below it. Ten floors are as deep as one unit of ln p."""

    name = "floor"
    record_key = "floors"
    length_unit = "floors"

    def __init__(self, values):
        self.values = values

    @classmethod
    def along(cls, dataset, source, dimension, read_map):
        return cls(dataset["floor"].values) if dimension == "floor" else None

    @classmethod
    def of_rows(cls, reports):
        table = reports.tables[0].table
        return table["floor"].to_numpy(float) if "floor" in table else None

    @property
    def nominal(self):
        return self.values

    def position(self, levels):
        return levels

    def interpolation(self, grid, points, levels, with_neighbors):
        same = PressureLevels(Levels(as_pressure(self.values)), lambda: None)
        return same.interpolation(grid, points, as_pressure(levels), with_neighbors)

    def describe_level(self, number):
        return f"on floor {self.values[number]:g}"


@pytest.fixture
def _floors_are_known():
    VERTICALS.append(Floors)
    yield
    VERTICALS.remove(Floors)


@pytest.mark.usefixtures("_floors_are_known")
def test_a_new_coordinate_is_analyzed_stored_described_and_drawn():
    rng = np.random.default_rng(0)
    floors = np.array([-2.0, 0, 3])
    axes = {"floor": floors, "lat": np.arange(40.0, 45), "lon": np.arange(6.0)}
    dataset = xr.Dataset({"t": (tuple(axes), 280 + rng.normal(size=(3, 5, 6)), {"units": "K"})}, axes)
    table = pd.DataFrame(rng.uniform([40, 0, -2, 279], [44, 5, 3, 282], (12, 4)), columns=["lat", "lon", "floor", "t"])
    table.loc[[0, 1], "floor"] = np.nan, 7
    flags = {"kernel": "soar", "length": "150km", "background_std": 1.0, "observation_std": 0.5}
    result = fields.analyze(dataset, table, variable="t", vertical_length=3, **flags)

    on_pressure = dataset.rename(floor="plev").assign_coords(plev=("plev", as_pressure(floors), {"units": "Pa"}))
    rows = table.assign(pressure_Pa=as_pressure(table["floor"])).drop(columns="floor")
    expected = fields.analyze(on_pressure, rows, vertical_length=0.3, **flags)
    np.testing.assert_allclose(result.dataset["t"], expected.dataset["t"], atol=1e-9)
    assert result.feedback["status"][:3].tolist() == ["no floor", "outside the levels", "used"]
    assert result.feedback["read_floor"][1] == 7

    again = fields.analyze(dataset, table, variable="t", statistics=result.dataset)
    xr.testing.assert_allclose(again.dataset, result.dataset)
    summary = fields.summarize(result)["variables"]["t"]
    assert summary["statistics"]["floors"] == pytest.approx(floors)
    assert "3 in floors" in MODELS[summary["model"]].describe(summary, "K").background[0]
    titles = [text.get_text() for text in fields.plot_maps(result).findobj(lambda x: hasattr(x, "get_text"))]
    assert any("on floor" in title for title in titles)
