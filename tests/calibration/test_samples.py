import jax
import numpy as np
import pytest
import scipy.optimize

import dassim_jax as dassim
from dassim_jax.calibration import Ensembles, Pairs, fit_scales, from_samples
from dassim_jax.covariances import Blocks, Dense, Multivariate, RegressedBalance, Spherical
from dassim_jax.grids import LatLon
from tests.reference import random_covariance, relative_error

GRID, N = LatLon.gaussian(24), np.arange(21)


def spectrum(peak, levels):
    """Unit variances, and correlations that fall with the wavenumber."""
    power = np.exp(-((N - peak) ** 2) / 30) * (N > 0)
    gaps = np.abs(np.subtract.outer(np.arange(levels), np.arange(levels)))
    return (power / np.sum((2 * N + 1) * power))[:, None, None] * (0.9 - N / 25)[:, None, None] ** gaps


def draws(covariance, count):
    return jax.device_get(jax.jit(jax.vmap(covariance.sample))(jax.random.split(jax.random.key(0), count)))


@pytest.mark.exhaustive
def test_a_multivariate_b_is_recovered_from_its_own_samples():
    bands, storminess = np.arange(-75, 90, 30), 1 + 0.3 * np.sin(np.radians(GRID.lat[:, None]))
    sine = np.sin(np.radians(bands))[:, None, None]
    balance = {
        "chi": 0.3 * sine * np.eye(3),
        "t": 1e-6 * sine * (np.eye(3, k=1) - np.eye(3)),
        "ps": 1e-4 * sine[:, 0] * [1, 0, 0],
    }
    stds = {"psi": 1e6 * storminess, "chi": 4e5, "log_q": 0.2, "t": 0.7 * storminess, "ps": 50.0}
    truth = {
        name: Spherical(GRID, spectrum=spectrum(peak, 3), std=stds[name])
        for name, peak in [("psi", 7), ("chi", 8), ("log_q", 11)]
    }
    truth["t+ps"] = Spherical(
        GRID, spectrum=spectrum(9, 4), variables={"t": 3, "ps": None}, std={k: stds[k] for k in ("t", "ps")}
    )
    errors = draws(Multivariate(GRID, Blocks(truth), RegressedBalance(bands, balance)), 150)
    members = {"q": 1e-3 * np.exp(errors.pop("log_q"))} | {name: 100 + values for name, values in errors.items()}
    order = ["u", "v", "t", "q", "ps"]
    found = from_samples(GRID, {name: members[name] for name in order}, truncation=20, band=30)
    for name, coefficients in balance.items():
        assert relative_error(found.balance.coefficients[name], coefficients) < 0.12, name
    for name, block in truth.items():
        weights = (2 * N + 1)[:, None, None]
        assert relative_error(weights * found.unbalanced.blocks[name].spectrum, weights * block.spectrum) < 0.07, name
        for actual, expected in zip(
            *map(jax.tree.leaves, (found.unbalanced.blocks[name].variance(), block.variance())), strict=True
        ):
            assert relative_error(np.sqrt(actual), np.sqrt(expected)) < 0.04, name


def test_streamed_pairs_with_a_bias_and_fewer_of_them_than_levels():
    truth = Spherical(GRID, spectrum=spectrum(9, 12), std=2.0)
    errors, weather = draws(truth, 5), np.random.default_rng(0).normal(size=(5, 1, 24, 48))
    pairs = Pairs((x + 3 + error, x + 0 * error) for x, error in zip(weather, errors, strict=True))
    found = from_samples(GRID, pairs, truncation=20, std_pattern="constant", scale=0.25)
    np.testing.assert_allclose(found.std, 1, rtol=0.1)
    assert np.linalg.eigvalsh(found.spectrum[1:]).min() > 0
    weights = (2 * N + 1)[:, None, None]
    assert relative_error(weights * found.spectrum, weights * truth.spectrum) < 0.25


def test_the_scales_maximize_the_likelihood():
    rng = np.random.default_rng(0)
    b = random_covariance(rng, 400, floor=0) @ np.eye(400, 60) @ np.eye(60, 400)
    b = b @ b.T
    d = rng.multivariate_normal(np.zeros(400), 3 * b + np.diag(np.repeat([0.2, 1.5], 200)))
    groups = [dassim.Observations(d[rows], np.eye(400)[rows], std=1.0) for rows in (slice(200), slice(200, None))]
    found = fit_scales(dassim.Problem(np.zeros(400), Dense(b), groups), scale_observations=True)

    def cost(logs):
        total = np.exp(logs[0]) * b + np.diag(np.repeat(np.exp(logs[1:]), 200))
        return d @ np.linalg.solve(total, d) + np.linalg.slogdet(total)[1]

    best = np.exp(scipy.optimize.minimize(cost, np.log([3, 0.2, 1.5]), tol=1e-2).x)
    assert [found.background, *found.observations] == pytest.approx(best, rel=0.1)
    assert found.problem.observations[1].covariance.variance()[0] == found.observations[1]


FIELD = np.ones(GRID.shape)


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ([], "no samples"),
        ([FIELD], "one member"),
        (Ensembles([[FIELD, FIELD.T]]), "Sample 2 has shape"),
        ([FIELD, np.nan * FIELD], "missing in sample 2"),
        ([{"u": FIELD}] * 2, "both 'u' and 'v'"),
        ([{"q": 0 * FIELD}] * 2, "not positive"),
    ],
)
def test_bad_input_names_its_cause(samples, message):
    with pytest.raises(dassim.InputError, match=message):
        from_samples(GRID, samples)
