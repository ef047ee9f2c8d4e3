"""Real reports with no settings. benchmarks/accuracy.py adds a peer, and gross errors."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dassim_jax import fields

pytestmark = [pytest.mark.usefixtures("optimized"), pytest.mark.filterwarnings("ignore:The background has no terrain")]


def test_surface_temperature(data):
    background = fields.read_background(data / "surface-temperature/forecast.nc")
    result = fields.analyze(background, pd.read_csv(data / "surface-temperature/stations.csv"), cross_validate=5)
    summary = fields.summarize(result)["variables"]["t2m"]
    assert summary["used"] > 0.99 * 1471
    assert summary["cross_validation"]["rms"] <= 1.62
    assert 0.92 <= summary["cross_validation"]["within_95_percent"] <= 0.98


def test_hourly_pressure_as_it_came(data):
    table = pd.read_csv(data / "hourly/reports.csv").query("time == '1995-03-18T13:00'").reset_index()
    axes = {"lat": np.linspace(15, 75, 31), "lon": np.linspace(-170, -50, 61)}
    result = fields.analyze(xr.DataArray(np.full((31, 61), 1013.0), axes, name="mslp"), table)
    status = result.feedback["status"]
    assert set(status[table["mslp"] == 0]) == {"failed background check", "duplicate"}
    assert set(status[table["lat"].isna()]) == {"no position"}
    assert 990 < result.dataset["mslp"].min() < result.dataset["mslp"].max() < 1040
    assert fields.summarize(result)["variables"]["mslp"]["left_out"]["rms"] < 1.1
