"""Analyses with no settings, on a simulated landscape whose statistics are known."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dassim_jax as dassim
from dassim_jax import fields
from dassim_jax.innovations import limits
from tests.reference import PROFILES, blue, chord_matrix, only_some

pytestmark = pytest.mark.usefixtures("optimized")

COUNT, ASKED = 640, 100
AXES = {"lat": np.linspace(40, 50, 21), "lon": np.linspace(0, 14, 29)}
CELLS = np.stack(np.meshgrid(*AXES.values(), indexing="ij"), axis=-1).reshape(-1, 2)
TRUE = {"scales": [{"kernel": "soar", "length_m": 80e3, "std": 2.0}], "height_slope_std": 6e-3, "observation_std": 0.4}


def ground(points):
    return 700 * (1 + np.sin(2 * points[:, 0]) * np.cos(1.5 * points[:, 1]))


def on_grid(values, name, units):
    return xr.DataArray(np.reshape(values, (21, 29)), AXES, name=name, attrs={"units": units})


rng = np.random.default_rng(0)
POINTS = np.vstack([rng.uniform([40, 0], [50, 14], (COUNT, 2)), CELLS])
HEIGHTS = ground(POINTS) + np.append(rng.uniform(0, 300, COUNT), np.zeros(len(CELLS)))
ACROSS = 4 * PROFILES["SOAR"](chord_matrix(POINTS, POINTS) / 80e3)
TRUTH = 280 + np.linalg.cholesky(ACROSS) @ rng.normal(size=len(POINTS)) - 6e-3 * HEIGHTS
BACKGROUND, TERRAIN = on_grid(np.full(len(CELLS), 280.0), "t", "K"), on_grid(ground(CELLS), "orog", "m")
VALUES = np.where(np.arange(COUNT) < ASKED, np.nan, TRUTH[:COUNT] + 0.4 * rng.normal(size=COUNT))
TABLE = pd.DataFrame({"lat": POINTS[:COUNT, 0], "lon": POINTS[:COUNT, 1], "Elevation": HEIGHTS[:COUNT], "t": VALUES})
BEST, ERROR = blue(
    np.full(len(POINTS), 280.0),
    ACROSS + 6e-3**2 * np.outer(HEIGHTS, HEIGHTS),
    np.eye(COUNT, len(POINTS)),
    0.16 * np.eye(COUNT),
    VALUES,
)
BEST_STD = np.sqrt(np.diag(ERROR))


def everywhere(result):
    """The analysis and its error at the rows, then on the grid."""
    pairs = [("analysis", "t"), ("analysis_std", "t_std")]
    return [np.append(result.feedback[column], result.dataset[name]) for column, name in pairs]


def rms(values):
    return np.sqrt(np.mean(values**2))


def summary_of(result):
    return fields.summarize(result)["variables"]["t"]


@functools.cache
def first_fit():
    return fields.analyze(BACKGROUND, TABLE, terrain=TERRAIN)


@pytest.fixture
def fitted(optimized):
    return first_fit()


def test_the_fit_is_nearly_as_good_as_knowing_the_statistics(fitted):
    (analysis, std), summary = everywhere(fitted), summary_of(fitted)
    assert rms(analysis - TRUTH) < 1.03 * rms(BEST - TRUTH)
    assert np.mean(std / BEST_STD) == pytest.approx(1, abs=0.1)
    assert summary["statistics"]["observation_std"] == pytest.approx(0.4, rel=0.15)
    assert (summary["not_used"], summary["grid_heights"]) == ({"no value": ASKED}, "terrain")
    assert summary["verdict"].startswith("The statistics fit the data:")


def test_a_later_run_takes_the_fitted_statistics(fitted, tmp_path):
    fitted.dataset.to_netcdf(tmp_path / "a.nc")
    for stored in (fields.read_statistics(tmp_path / "a.nc"), json.loads(json.dumps(fields.summarize(fitted)))):
        xr.testing.assert_identical(fields.analyze(BACKGROUND, TABLE, terrain=TERRAIN, statistics=stored)[0], fitted[0])


@pytest.mark.exhaustive
def test_the_fit_is_free_of_units(fitted):
    scaled = fields.analyze(1e-6 * BACKGROUND, TABLE.assign(t=1e-6 * VALUES), terrain=TERRAIN)
    np.testing.assert_allclose(1e6 * np.array(everywhere(scaled)), everywhere(fitted), atol=0.01)


@pytest.mark.exhaustive
def test_gross_errors_are_named_and_cost_little(fitted):
    bad = (np.arange(COUNT) % 20 == 0) & ~np.isnan(VALUES)
    table = TABLE.assign(t=VALUES + bad * np.resize([-10, 30, -20], COUNT))
    table.loc[COUNT - 1] = table.loc[COUNT - 2]
    result = fields.analyze(BACKGROUND, table, terrain=TERRAIN)
    status = result.feedback["status"]
    np.testing.assert_array_equal(status.str.startswith("failed"), bad)
    assert status.iloc[-1] == "duplicate"
    np.testing.assert_array_equal(result.feedback["weight"], status == "used")
    assert result.feedback["reason"][bad].str.contains("standard deviations").all()
    assert rms((everywhere(result)[0] - TRUTH)[COUNT:]) < 1.06 * rms((BEST - TRUTH)[COUNT:])


@pytest.mark.exhaustive
def test_cross_validation_repeats_the_fit_without_each_fold():
    inputs = {"length": "80km", "kernel": "soar", "cross_validate": 2}
    table, spoiled = TABLE[-50:], np.arange(50) % 2 == 0
    first, second = (
        fields.analyze(BACKGROUND, table.assign(t=table["t"] + shift * spoiled), **inputs).feedback for shift in (0, 5)
    )
    for column in ("withheld_analysis", "withheld_std"):
        np.testing.assert_allclose(first[column][spoiled], second[column][spoiled])
        assert np.all(np.abs(first[column] - second[column])[~spoiled] > 1e-9)


@pytest.mark.exhaustive
def test_a_true_extreme_survives():
    storm = (chord_matrix(POINTS[:COUNT], np.array([[45.0, 7]]))[:, 0] < 70e3) & ~np.isnan(VALUES)
    result = fields.analyze(BACKGROUND, TABLE.assign(t=VALUES + 12 * storm), terrain=TERRAIN)
    assert set(result.feedback["status"][storm]) == {"used"}
    assert result.dataset["t"].sel(lat=45, lon=7) > TRUTH[COUNT:].reshape(21, 29)[10, 14] + 9


@pytest.mark.exhaustive
def test_equal_values_and_a_code_fall_back_on_defaults():
    table = TABLE.assign(t=np.where(np.arange(COUNT) == 200, -555.5, 280.0))[170:220]
    with pytest.warns(UserWarning, match="These defaults stand in"):
        result = fields.analyze(BACKGROUND, table, length="80km", kernel="soar")
    assert result.feedback["status"][30] == "failed background check"
    np.testing.assert_allclose(result.dataset["t"], 280)


@pytest.mark.exhaustive
def test_what_is_given_stays_fixed():
    with pytest.warns(UserWarning, match="heights were interpolated"):
        found = summary_of(fields.analyze(BACKGROUND, TABLE, kernel="soar", observation_std=0.7))["statistics"]
    assert (found["observation_std"], {scale["kernel"] for scale in found["scales"]}) == (0.7, {"soar"})
    level = TABLE.assign(t=VALUES + 6e-3 * HEIGHTS[:COUNT])
    (scale,) = summary_of(fields.analyze(BACKGROUND, level, length="80km"))["statistics"]["scales"]
    assert scale == {"kernel": "soar", "length_m": 80e3, "std": pytest.approx(2, rel=0.1)}


@pytest.mark.parametrize(
    "inputs",
    only_some(
        [
            {"dataset": BACKGROUND, "terrain": TERRAIN},
            {"dataset": BACKGROUND, "terrain": on_grid(9.80665 * ground(CELLS), "z", "m**2 s**-2")[::-1]},
            {"dataset": xr.merge([BACKGROUND, TERRAIN])},
            {"dataset": BACKGROUND, "terrain": TERRAIN, "method": "psas"},
        ],
        quick=[0, 1, 2],
    ),
    ids=["terrain", "geopotential", "in the background", "psas"],
)
def test_rows_use_their_own_heights_and_cells_the_terrains(inputs):
    result = fields.analyze(table=TABLE, statistics=TRUE, **inputs)
    np.testing.assert_allclose(everywhere(result), [BEST, BEST_STD], atol=1e-3)


def test_tiles_come_close_to_the_exact_analysis(monkeypatch):
    monkeypatch.setattr(limits, "_EXACT_WORK", 0)
    monkeypatch.setattr(limits, "TILE_NEIGHBORS", 384)
    result = fields.analyze(BACKGROUND, TABLE, terrain=TERRAIN, statistics=TRUE)
    analysis, std = everywhere(result)
    assert summary_of(result)["method"] == "tiles"
    assert 0 < rms((analysis - BEST) / BEST_STD) < 0.05
    assert 1 - 1e-6 < np.min(std / BEST_STD) < np.max(std / BEST_STD) < 1.05


@pytest.mark.exhaustive
def test_reweighting_by_tiles_agrees_with_the_exact_minimum(monkeypatch):
    bad = (np.arange(COUNT) % 50 == 0) & ~np.isnan(VALUES)
    inputs = {"table": TABLE.assign(t=VALUES + 15 * bad), "terrain": TERRAIN, "statistics": TRUE, "loss": "student-t"}
    exact = fields.analyze(BACKGROUND, **inputs)
    assert np.median(exact.feedback["weight"][bad]) < 0.05
    monkeypatch.setattr(limits, "EXACT_LIMIT", 100)
    assert rms(everywhere(fields.analyze(BACKGROUND, **inputs))[0] - everywhere(exact)[0]) < 0.03


@pytest.mark.parametrize(("factor", "word"), [(0.5, "understated"), (2, "overstated")])
def test_the_verdict_tells_wrong_statistics(factor, word):
    wrong = TRUE | {"scales": [TRUE["scales"][0] | {"std": 2 * factor}], "observation_std": 0.4 * factor}
    assert word in summary_of(fields.analyze(BACKGROUND, TABLE, terrain=TERRAIN, statistics=wrong))["verdict"]


def test_thinned_rows_stay_in_the_feedback():
    feedback = fields.analyze(BACKGROUND, TABLE, terrain=TERRAIN, statistics=TRUE, thin="60km").feedback
    used = POINTS[:COUNT][feedback["status"] == "used"]
    assert set(feedback["status"]) == {"no value", "thinned", "used"}
    assert np.min(chord_matrix(used, used) + 1e9 * np.eye(len(used))) > 60e3
    assert feedback["analysis"].notna().all()


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"terrain": TERRAIN[:10]}, "Extend it"),
        ({"terrain": (10 * TERRAIN).assign_attrs(units="m")}, "Check its units"),
        ({"height": "none"}, "--height"),
        ({"statistics": {"scales": [], "observation_std": 1}}, "one or more scales"),
        ({"statistics": {"variables": {"t": {"units": "Pa", "statistics": TRUE}}}}, "are in Pa"),
        ({"statistics": xr.Dataset(attrs={"dassim_format_version": 2})}, "Upgrade"),
    ],
)
def test_bad_input_names_its_cause(inputs, message):
    with pytest.raises(dassim.InputError, match=message):
        fields.analyze(BACKGROUND, TABLE, **{"statistics": TRUE} | inputs)


@pytest.mark.exhaustive
def test_the_backgrounds_false_detail_is_removed_near_the_stations_and_nothing_changes_far_away():
    axes = {"lat": np.linspace(40, 50, 21), "lon": np.linspace(0, 100, 201)}
    noise = xr.DataArray(np.random.default_rng(0).normal(size=(21, 201)), axes, name="t")
    statistics = {"scales": [{"kernel": "soar", "length_m": 80e3, "std": 0.01}], "observation_std": 0.3}
    statistics |= {"offset_std": 3.0, "detail_std": 1.0, "detail_length_m": 300e3}
    result = fields.analyze(noise, TABLE.assign(t=2.0), statistics=statistics).dataset
    assert rms(result["t"][2:-2, :25] - 2) < 0.3
    assert not result["t_increment"][:, 100:].round(6).any()
