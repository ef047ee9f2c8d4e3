"""Fields on levels, with statistics from kernels."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import dassim_jax as dassim
from dassim_jax import fields
from dassim_jax.cli.commands import app
from dassim_jax.fields.network import station_folds, station_numbers
from tests.reference import chord_matrix

GIVEN = {"kernel": "gaussian", "length": "300km", "background_std": 2.0, "observation_std": 2.0}


@pytest.fixture
def background():
    axes = {"lon": np.arange(5.0), "level": ("level", [850, 500, 300], {"units": "millibars"}), "lat": [50.0, 49, 48]}
    return xr.Dataset({"t": (("lon", "level", "lat"), np.full((5, 3, 3), 250.0))}, axes)


@pytest.mark.parametrize(("column", "unit"), [("pressure", 1), ("pressure", 100), ("Pressure (kPa)", 0.1)])
def test_one_observation_between_levels(background, column, unit):
    table = pd.DataFrame({"lat": 49.0, "lon": 2.0, column: unit * np.array([600, 100, np.nan]), "t": 254.0})
    result = fields.analyze(background, table, vertical_length=0.4, **GIVEN)
    chords = chord_matrix(np.array([[48.0, 4.0]]), np.array([[49.0, 2.0]]))[0]
    correlation = np.exp(-((chords / 300e3) ** 2 + (np.log(background["level"].values / 600) / 0.4) ** 2) / 2)
    np.testing.assert_allclose(result.dataset["t"][4, :, 2], 250 + 2 * correlation)
    np.testing.assert_allclose(result.dataset["t_std"][4, :, 2] ** 2, 4 - 2 * correlation**2)
    assert result.feedback["status"].tolist() == ["used", "outside the levels", "no pressure"]


def test_a_single_level_takes_only_its_own_rows_and_humidity_stays_positive(background):
    table = pd.DataFrame({"lat": 49.0, "lon": 2.0, "pressure": [500, 850, 300], "q": -10.0})
    result = fields.analyze((background.sel(level=500) / 250).rename(t="q"), table, **GIVEN)
    assert result.feedback["status"].tolist() == ["used", "outside the levels", "outside the levels"]
    assert 0 < result.dataset["q"].min() < 0.01


def test_soundings_are_refused_for_a_level_that_does_not_say_which_it_is(background):
    table = pd.DataFrame({"lat": 49.0, "lon": 2.0, "pressure": [500, 850], "t": [250, 280]})
    with pytest.raises(dassim.InputError, match="does not say which level"):
        fields.analyze(background.sel(level=500, drop=True), table, **GIVEN)


@pytest.mark.exhaustive
def test_hybrid_levels_from_grib(data):
    forecast = fields.read_background(data / "columns/model-levels.grib").isel(latitude=slice(3), longitude=slice(3))
    a, b = forecast["t"].attrs["GRIB_pv"].reshape(2, -1)[:, 99:101].mean(axis=1)
    row = {"lat": 79.5, "lon": 331.5, "pressure": a + b * np.exp(float(forecast["lnsp"][1, 1]))}
    table = pd.DataFrame([row | {"t": float(forecast["t"][99, 1, 1]) + 2}])
    increment = fields.analyze(forecast, table, vertical_length=0.1, **GIVEN).dataset["t_increment"]
    assert increment[99, 1, 1] == increment.max() == pytest.approx(1, abs=1e-4)


def test_a_stations_rows_share_a_fold_though_it_drifts():
    points = np.array([[1, 0], [2, 359], [1.1, 0], [2, -1], [3, 0], [4, 0]])
    stations = station_numbers(points, np.array(["b", "a", "b", "", "", "c"]))
    assert station_folds(stations, np.arange(6) < 5, 3).tolist() == [0, 1, 0, 1, 2, -1]


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimized")
def test_real_radiosondes_through_the_command(data, tmp_path):
    inputs = [str(data / "upper-air" / name) for name in ("forecast.nc", "soundings.csv")]
    settings = "--kernel gaussian --length 500km --background-std 15 --observation-std z=10,u=3 --observation-std v=3"
    rest = f"--variable z --variable u --variable v --geostrophic 0.9 --cross-validate 66 --json -o {tmp_path}/a.nc"
    run = CliRunner().invoke(app, ["analyze", *inputs, *settings.split(), *rest.split()], catch_exceptions=False)
    height = json.loads(run.stdout)["variables"]["z"]
    assert height["background"]["rms"] == pytest.approx(18.79, abs=0.005)
    assert height["cross_validation"]["rms"] == pytest.approx(16.29, abs=0.01)


def test_a_coupled_analysis_in_other_units_with_stored_statistics(background):
    flat, table = 0 * background["t"], pd.DataFrame({"lat": [49.0], "lon": 2.0, "p": 500, "z (m)": 20.0})

    def coupled(height, wind, **options):
        arrays = {"z": flat.assign_attrs(units=height)} | dict.fromkeys("uv", flat.assign_attrs(units=wind))
        return fields.analyze(xr.Dataset(arrays), table, **options)

    first = coupled("m", "m/s", geostrophic=0.9, **GIVEN)
    sizes = dict.fromkeys(["background_std", "observation_std"], 2 * 9.80665)
    other = coupled("m2 s-2", "knots", geostrophic=0.9, **GIVEN | sizes).dataset
    assert first.dataset["v"].max() > 0.5
    np.testing.assert_allclose(other["v"] * 1852 / 3600, first.dataset["v"], atol=1e-9)
    np.testing.assert_allclose(other["z_std"], 9.80665 * first.dataset["z_std"])
    xr.testing.assert_allclose(coupled("m", "m/s", statistics=first.dataset).dataset, first.dataset)
    assert fields.plot_maps(first).axes[0].get_title() == "z at 500 hPa: background"


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimized")
def test_the_fit_tells_a_soundings_own_error_from_the_forecasts(background):
    rng, pressure = np.random.default_rng(0), np.array([850, 700, 500, 400, 300])
    points, depth = rng.uniform([48, 0], [50, 4], (60, 2)), np.subtract.outer(*[np.log(pressure)] * 2)
    b = np.kron(np.exp(-((chord_matrix(points, points) / 50e3) ** 2) / 2), np.exp(-((depth / 0.3) ** 2) / 2))
    truth = rng.multivariate_normal(np.zeros(300), 4 * b, method="eigh")
    values = 250 + truth + np.repeat(rng.normal(size=60), 5) + 0.3 * rng.normal(size=300) + 30 * (np.arange(300) == 7)
    table = pd.DataFrame(np.repeat(points, 5, axis=0), columns=["lat", "lon"]).assign(p=np.tile(pressure, 60), t=values)
    result = fields.analyze(background, table, kernel="gaussian")
    found = fields.summarize(result)["variables"]["t"]
    assert found["not_used"] == {"failed background check": 1}
    wanted = {"length_m": 50e3, "vertical_length": 0.3, "sounding_std": 1}
    assert {key: found["statistics"][key] for key in wanted} == pytest.approx(wanted, rel=0.3)
    assert np.std(result.feedback["analysis"] - 250 - truth) < 0.6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observation_std": ["t=1,u=3"]}, "names 'u'"),
        ({"observation_std": "1,5"}, "decimal point"),
        ({"geostrophic": 0.9}, "a height and both winds"),
        ({"scale": 2}, "dassim calibrate"),
        ({"table": pd.DataFrame({"lat": [49], "lon": [2], "t": [1]})}, "no column 'pressure'"),
        ({"table": pd.DataFrame({"lat": [49], "lon": [2], "p": [925], "t": [1]})}, "at 850 to 300 hPa"),
    ],
)
def test_bad_input_names_its_cause(background, options, message):
    table = pd.DataFrame({"lat": [49], "lon": [2], "p": [500], "t": [1]})
    with pytest.raises(dassim.InputError, match=message):
        fields.analyze(background, **{"table": table} | GIVEN | options)
