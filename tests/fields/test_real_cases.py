"""Real reports with no settings. The peer's scores come from benchmarks/accuracy.py."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dassim_jax import fields

pytestmark = pytest.mark.filterwarnings("ignore:The background has no terrain")


def test_surface_temperature(data, tmp_path):
    """In a process of its own, since the tests' quick compilation makes slow programs."""
    files = [data / "surface-temperature" / name for name in ("forecast.nc", "stations.csv")]
    command = [sys.executable, "-m", "dassim_jax.cli", "analyze", *files, "-o", tmp_path / "a.nc", "--json"]
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    run = subprocess.run([*command, "--cross-validate", "5"], env=environment, capture_output=True, check=True)
    score = json.loads(run.stdout)["variables"]["t2m"]["cross_validation"]
    assert score["rms"] <= 1.62
    assert 0.92 <= score["within_95_percent"] <= 0.98


def test_corrupted_stations_are_named(data):
    background = fields.read_background(data / "surface-temperature/forecast.nc")
    table = pd.read_csv(data / "surface-temperature/stations.csv")
    rng = np.random.default_rng(0)
    bad = (rng.random(len(table)) < 0.05) & table["t2m"].notna()
    table["t2m"] += bad * rng.choice([-1, 1], len(table)) * rng.uniform(10, 30, len(table))
    rejected = fields.analyze(background, table).feedback["status"].str.startswith("failed")
    assert rejected[bad].mean() >= 0.95
    assert rejected[~bad].mean() < 0.01


def test_hourly_pressure_as_it_came(data):
    table = pd.read_csv(data / "hourly/reports.csv").query("time == '1995-03-18T13:00'").reset_index()
    axes = {"lat": np.linspace(15, 75, 31), "lon": np.linspace(-170, -50, 61)}
    result = fields.analyze(xr.DataArray(np.full((31, 61), 1013.0), axes, name="mslp"), table)
    status = result.feedback["status"]
    assert set(status[table["mslp"] == 0]) == {"failed background check", "duplicate"}
    assert set(status[table["lat"].isna()]) == {"no position"}
    assert 990 < result.dataset["mslp"].min() < result.dataset["mslp"].max() < 1040
    assert fields.summarize(result)["variables"]["mslp"]["left_out"]["rms"] < 1.1
