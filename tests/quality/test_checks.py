import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax.innovations import limits
from dassim_jax.quality import Flag, check
from tests.networks import network

NETWORK = network(900)


def flags_of(values):
    return np.asarray(check(NETWORK.problem(values)).flags[0])


def test_sound_data_passes():
    assert (flags_of(NETWORK.values) == Flag.PASSED).all()


@pytest.mark.parametrize("exact_limit", [100, 4096], ids=["tiles", "exact"])
def test_gross_errors_go_and_their_neighbors_stay(exact_limit, monkeypatch):
    monkeypatch.setattr(limits, "EXACT_LIMIT", exact_limit)
    values = NETWORK.values.copy()
    values[:4] = [values[0] - 7 * np.sign(values[0]), 40, -9999, np.nan]
    checked = check(NETWORK.problem(values))
    expected = [Flag.NEIGHBORS, Flag.BACKGROUND, Flag.BACKGROUND, Flag.UNUSED, *[Flag.PASSED] * 896]
    assert checked.flags[0].tolist() == expected
    np.testing.assert_array_equal(checked.problem.observations[0].used, np.arange(900) >= 4)


@pytest.mark.parametrize("size", [3, 5, 20])
def test_an_extreme_that_its_neighbors_share_survives(size):
    storm = np.argsort(np.linalg.norm(NETWORK.points - 60, axis=1))[:size]
    values = NETWORK.values + 15 * np.isin(np.arange(900), storm)
    assert (flags_of(values)[storm] <= Flag.CONFIRMED).all()
    assert flags_of(NETWORK.values + 15 * (np.arange(900) == storm[0]))[storm[0]] == Flag.BACKGROUND


@pytest.mark.parametrize("seed", range(3))
def test_common_gross_errors_do_not_confirm_each_other(seed):
    rng = np.random.default_rng(seed)
    bad = rng.random(900) < 0.1
    flags = flags_of(NETWORK.values + bad * rng.choice([-1, 1], 900) * rng.uniform(10, 30, 900))
    assert np.sum((flags > Flag.CONFIRMED) != bad) <= 1


@pytest.mark.parametrize("seed", range(3))
def test_nor_do_those_of_one_sign(seed):
    rng = np.random.default_rng(seed)
    bad = rng.random(900) < 0.15
    assert np.sum((flags_of(NETWORK.values + bad * rng.uniform(15, 35, 900)) > Flag.CONFIRMED) != bad) <= 2


def test_heavy_rain_amid_drizzle_is_no_code():
    rain = np.maximum(20 - 1.5 * np.linalg.norm(NETWORK.points - 60, axis=1), 0)
    flags = check(NETWORK.problem(rain + 0.01 * NETWORK.values, std=0.3, noise=0.1)).flags[0]
    assert flags[rain > 3].max() <= Flag.CONFIRMED


def test_a_region_that_is_rougher_than_expected_is_kept():
    rough = NETWORK.points[:, 0] < 30
    values = NETWORK.values + 2.5 * rough * np.random.default_rng(5).normal(size=900)
    assert np.sum(flags_of(values) > Flag.CONFIRMED) <= 0.02 * rough.sum()


def test_a_code_for_missing_values_is_no_extreme():
    cluster = np.argsort(np.linalg.norm(NETWORK.points - 60, axis=1))[:8]
    flags = flags_of(np.where(np.isin(np.arange(900), cluster), -999.9, NETWORK.values))
    np.testing.assert_array_equal(np.flatnonzero(flags > Flag.CONFIRMED), np.sort(cluster))


def test_observations_with_no_positions_are_checked_by_their_correlations():
    small = network(60)
    values = small.values - 8 * np.sign(small.values) * (np.arange(60) == 5)
    stations = dassim.Observations(values, lambda x: 1.0 * x, std=0.5)
    flags = check(dassim.Problem(np.zeros(60), dassim.covariances.Dense(small.signal), stations)).flags[0]
    assert np.flatnonzero(flags).tolist() == [5]
