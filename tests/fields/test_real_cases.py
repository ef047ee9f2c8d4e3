"""Real reports with no settings. benchmarks/accuracy.py adds cross-validation, a peer, and gross errors."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dassim_jax import fields

pytestmark = [pytest.mark.usefixtures("optimized"), pytest.mark.filterwarnings("ignore:The background has no terrain")]


def test_surface_temperature_at_withheld_stations(data):
    """Of the five folds, this one is the most typical."""
    background = fields.read_background(data / "surface-temperature/forecast.nc")
    table = pd.read_csv(data / "surface-temperature/stations.csv").dropna(subset="t2m").reset_index()
    withheld = table.index % 5 == 2
    result = fields.analyze(background, table.assign(t2m=table["t2m"].mask(withheld)))
    summary, error = fields.summarize(result)["variables"]["t2m"], result.feedback["analysis"] - table["t2m"]
    expected = np.hypot(result.feedback["analysis_std"], summary["statistics"]["observation_std"])
    assert summary["used"] > 0.99 * np.sum(~withheld)
    assert np.sqrt(np.mean(error[withheld] ** 2)) <= 1.52
    assert 0.92 <= np.mean((error.abs() <= 1.96 * expected)[withheld]) <= 0.98


@pytest.mark.exhaustive
def test_hourly_pressure_as_it_came(data):
    table = pd.read_csv(data / "hourly/reports.csv").query("time == '1995-03-18T13:00'").reset_index()
    axes = {"lat": np.linspace(15, 75, 31), "lon": np.linspace(-170, -50, 61)}
    result = fields.analyze(xr.DataArray(np.full((31, 61), 1013.0), axes, name="mslp"), table)
    status = result.feedback["status"]
    assert set(status[table["mslp"] == 0]) == {"failed background check", "duplicate"}
    assert set(status[table["lat"].isna()]) == {"no position"}
    assert 990 < result.dataset["mslp"].min() < result.dataset["mslp"].max() < 1040
    assert fields.summarize(result)["variables"]["mslp"]["left_out"]["rms"] < 1.1
