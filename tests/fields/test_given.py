"""A covariance of the user's own on files, and a map as the background's error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import dassim_jax as dassim
from dassim_jax import fields
from dassim_jax.covariances import Blocks, Dense, Diagonal, Pairwise, Stationary
from dassim_jax.innovations import limits
from dassim_jax.kernels import SOAR
from tests.fields import pinned_cases
from tests.fields.small import (
    CORRELATION,
    DATASET,
    FLAGS,
    GRID,
    LAT,
    LON,
    MASKED,
    TABLE,
    assert_same_result,
    dense_answer,
    pairwise,
)
from tests.reference import only_some

STD_MAP = 1 + np.add.outer(np.arange(8), np.arange(10) ** 2 / 10) / 8


def summary_of(result, name="t"):
    return fields.summarize(result)["variables"][name]


@pytest.mark.parametrize(
    "settings",
    only_some([{"cross_validate": 3}, {"loss": "huber", "cross_validate": 2}, {"method": "local-oi"}], quick=[0]),
)
def test_pairwise_matches_the_same_statistics_as_flags(settings):
    found = fields.analyze(MASKED, TABLE, covariance=pairwise(), observation_std=0.5, **settings)
    assert_same_result(found, fields.analyze(MASKED, TABLE, **FLAGS, **settings))
    assert summary_of(found)["model"] == "given"


class Rooted(dassim.Covariance):
    """A class with no places and no formula for its variance."""

    root: jax.Array

    def sqrt(self, control):
        return (self.root @ control).reshape(8, 10)


def test_any_class_gets_the_exact_answer_the_neighbor_check_and_cross_validation():
    own = Rooted(2 * jnp.linalg.cholesky(CORRELATION))
    found = fields.analyze(DATASET, TABLE, covariance=own, observation_std=0.5, cross_validate=2)
    np.testing.assert_allclose([found.dataset["t"], found.dataset["t_std"]], dense_answer(4 * CORRELATION), atol=2e-5)
    assert_same_result(found, fields.analyze(DATASET, TABLE, **FLAGS, cross_validate=2))
    spoiled = TABLE.assign(t=TABLE["t"] + 8 * (TABLE.index == 10))
    checked = fields.analyze(DATASET, spoiled, covariance=own)
    assert checked.feedback.query("status != 'used'")["status"].to_dict() == {
        3: "no value",
        10: "failed neighbor check",
    }
    assert 0.25 < summary_of(checked)["statistics"]["observation_std"] < 0.9


def test_a_large_one_with_no_places_is_checked_against_the_background_and_judged_by_chi_squared(monkeypatch):
    monkeypatch.setattr(limits, "DENSE_WORK", 0)
    spoiled = TABLE.assign(t=TABLE["t"] + 30 * (TABLE.index == 10))
    result = fields.analyze(
        DATASET, spoiled, Dense(400 * CORRELATION), observation_std=0.5, scale=0.01, quality_control=True
    )
    assert result.feedback["status"][10] == "failed background check"
    assert "left_out_analysis" not in result.feedback
    assert "2J is" in summary_of(result)["verdict"]


@pytest.mark.parametrize("square", [False, True])
def test_a_transposed_background_takes_b_in_its_own_order_or_in_the_librarys(square):
    dataset = DATASET.isel(lon=slice(8 if square else 10))
    expected = fields.analyze(dataset, TABLE, **FLAGS).dataset
    grid = dassim.grids.LatLon(LAT, dataset["lon"])
    transposed = dataset.transpose("lon", "time", "lat")
    for covariance in (pairwise(grid), pairwise(fields.prepare(transposed, TABLE, **FLAGS).grid)):
        found = fields.analyze(transposed, TABLE, covariance=covariance, observation_std=0.5).dataset
        xr.testing.assert_allclose(found, expected.transpose("lon", "time", "lat"), rtol=0, atol=2e-5)


@pytest.mark.exhaustive
def test_a_dict_analyzes_its_fields_together_and_a_logarithm_stays_positive():
    dataset = DATASET.assign(rain=xr.full_like(DATASET["t"], 0.1).drop_attrs(), dew=DATASET["t"] - 5)
    table = TABLE.assign(rain=np.where(TABLE["lat"] > 44, 1e-3, 0.3))
    linked = dassim.covariances.Mapped(pairwise(), lambda t: {"t": t, "dew": 0.5 * t})
    result = fields.analyze(dataset, TABLE, covariance=linked, observation_std=0.5).dataset
    np.testing.assert_allclose(result["t"], dense_answer(4 * CORRELATION)[0], atol=2e-5)
    np.testing.assert_allclose(result["dew_increment"], 0.5 * result["t_increment"], atol=1e-9)
    result = fields.analyze(dataset, table, Blocks({"log_rain": pairwise()}), variable="rain", observation_std=0.02)
    assert 0 < result.dataset["rain"].min() < 0.01
    assert result.dataset["rain"].max() > 0.25


@pytest.mark.exhaustive
def test_the_calibrated_b_gives_the_same_as_its_file():
    background, table, statistics = pinned_cases.globe()
    table = table.drop(5)  # The gross error.
    covariance = fields.covariance_of(statistics, background)
    found = fields.analyze(background, table, covariance=covariance, observation_std="z=4,t=0.3")
    expected = fields.analyze(background, table, statistics=statistics, observation_std="z=4,t=0.3")
    xr.testing.assert_allclose(found.dataset, expected.dataset, rtol=1e-6, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "settings", "message"),
    [
        (
            lambda: Stationary(dassim.grids.Cartesian((8, 9)), SOAR(2.0)),
            {},
            r"\(8, 9\), but .* 't' has shape \(8, 10\)",
        ),
        (lambda: pairwise(dassim.grids.LatLon(LAT[::-1], LON)), {}, "other places: its cells lie up to 778 km"),
        (lambda: pairwise(dassim.grids.LatLon(LAT, LON + 1)) + Diagonal(1.0), {}, "other places"),
        (lambda: Blocks({"sst": pairwise()}), {}, "describes 'sst', but the background has only"),
        (lambda: Pairwise(GRID, SOAR(1e5), np.nan), {}, "not finite"),
        (lambda: CORRELATION, {}, "covariances.Dense"),
        (lambda: Stationary(dassim.grids.Cartesian((8, 10)), SOAR(2.0)), {"method": "barnes"}, "no places there"),
        (pairwise, {"length": "50km"}, "whole of B"),
        (pairwise, {"statistics": pinned_cases.TWO_SCALES}, "only one of them"),
    ],
)
def test_a_b_that_does_not_fit_is_refused_with_the_mismatch(make, settings, message):
    with pytest.raises(dassim.InputError, match=message):
        fields.analyze(DATASET, TABLE, covariance=make(), observation_std=0.5, **settings)


@pytest.mark.parametrize(
    "given",
    [
        STD_MAP,
        xr.DataArray(STD_MAP, {"lat": LAT, "lon": LON}, attrs={"units": "degC"}).sortby("lat").T,
        {
            "t": xr.DataArray(
                1.8 * STD_MAP, {"lat": LAT, "lon": LON}, name="t_std", attrs={"units": "degF"}
            ).to_dataset()
        },
    ],
    ids=["array", "flipped and transposed", "a dataset in other units"],
)
def test_a_map_as_the_backgrounds_error(given):
    result = fields.analyze(DATASET, TABLE, **FLAGS | {"background_std": given}).dataset
    expected = dense_answer(np.outer(STD_MAP, STD_MAP) * CORRELATION)
    np.testing.assert_allclose([result["t"], result["t_std"]], expected, atol=2e-5)


def test_a_map_on_levels_scales_the_error_far_from_the_soundings():
    background, table = pinned_cases.soundings()
    std = np.linspace(5, 20, 4 * 7 * 9).reshape(4, 7, 9)
    flags = {"variable": "z", "kernel": "gaussian", "length": "40km", "observation_std": 1.0}
    result = fields.analyze(background, table[:1], background_std=std, **flags).dataset
    np.testing.assert_allclose(result["z_std"][1:], std[1:], rtol=1e-9)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (STD_MAP.T, r"shape \(10, 8\), but t has \(8, 10\)"),
        (xr.DataArray(STD_MAP, {"lat": LAT + 0.5, "lon": LON}), "lat from 40.5 to 47.5"),
        (np.where(STD_MAP > 2.8, np.nan, STD_MAP), "missing or negative in 1 cells"),
        (0 * STD_MAP, "0 throughout"),
    ],
)
def test_a_map_that_does_not_fit_is_refused(given, message):
    with pytest.raises(dassim.InputError, match=message):
        fields.analyze(DATASET, TABLE, **FLAGS | {"background_std": given})


def test_an_analysis_that_does_not_hold_its_b_cannot_pass_for_statistics():
    given = fields.analyze(DATASET, TABLE, covariance=pairwise(), observation_std=0.5)
    with pytest.raises(dassim.InputError, match="used a given covariance"):
        fields.analyze(DATASET, TABLE, statistics=given.dataset)
    mapped = fields.analyze(DATASET, TABLE, **FLAGS | {"background_std": STD_MAP})
    with pytest.raises(dassim.InputError, match="Give the map again"):
        fields.analyze(DATASET, TABLE, statistics=mapped.dataset)
    assert_same_result(fields.analyze(DATASET, TABLE, statistics=mapped.dataset, background_std=STD_MAP), mapped)


def test_a_b_for_other_levels_is_refused_but_heights_of_ones_own_are_not():
    background, table = pinned_cases.soundings()
    grid = dassim.grids.LatLon(*pinned_cases.REGION.values())
    points = np.broadcast_to(grid.points(), (4, 7, 9, 2))

    def analyze(heights):
        cells = np.broadcast_to(np.reshape(heights, (4, 1, 1)), (4, 7, 9))
        covariance = Pairwise(points, SOAR(3e5), 10.0, sphere=True, heights=cells, vertical=SOAR(1.0))
        return fields.analyze(background, table[:8], covariance, variable="z", observation_std=5.0)

    assert summary_of(analyze([1.5, 3.0, 5.5, 9.0]), "z")["used"] == 8
    for hectopascals in ([300, 500, 700, 850], [925, 700, 500, 300]):
        with pytest.raises(
            dassim.InputError, match=f"levels are at {hectopascals[0]}, .* the background's at 850, 700"
        ):
            analyze(np.log(100 * np.array(hectopascals)))
    elsewhere = dassim.covariances.Geostrophic(grid, SOAR(3e5), levels=dassim.grids.Levels([5e3, 3e3, 2e3, 1234.5]))
    with pytest.raises(dassim.InputError, match="levels are at 50, 30"):
        fields.analyze(background, table, elsewhere, variable="z", observation_std=5.0)


def test_a_map_of_the_state_can_turn_a_b_around():
    upward = Pairwise(dassim.grids.LatLon(LAT[::-1], LON), SOAR(120e3), STD_MAP[::-1])
    result = fields.analyze(DATASET, TABLE, dassim.covariances.Mapped(upward, lambda x: x[::-1]), observation_std=0.5)
    np.testing.assert_allclose(
        result.dataset["t"], dense_answer(np.outer(STD_MAP, STD_MAP) * CORRELATION)[0], atol=2e-5
    )


def test_a_map_on_a_curvilinear_grid_has_to_lie_at_its_cells():
    lat, lon = np.moveaxis(GRID.points() + 0.01 * GRID.points()[..., ::-1], -1, 0)
    places = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    dataset = xr.Dataset({"t": (("y", "x"), DATASET["t"].values[0])}, places)
    std = xr.DataArray(STD_MAP, places, ("y", "x"))
    labeled, listed = (
        fields.analyze(dataset, TABLE, **FLAGS | {"background_std": x}) for x in (std.T, STD_MAP.tolist())
    )
    assert_same_result(labeled, listed)
    with pytest.raises(dassim.InputError, match="its lat differs from the background's by up to 7"):
        fields.analyze(dataset, TABLE, **FLAGS | {"background_std": std[::-1]})
