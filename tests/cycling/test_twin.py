import runpy
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
import scipy.integrate

import dassim_jax as dassim
from dassim_jax.covariances import Dense
from dassim_jax.cycling import Twin, forecast, plot_scores
from dassim_jax.models import Advection, Lorenz63, Lorenz96
from tests.cycling.linear import MATRIX, START, B, H, Q, R, model, series

KEY = jax.random.key(0)
PUBLISHED_SCORES = 16  # The rows of benchmarks/published.py, which is loaded only when a test needs it.


def test_the_models_solve_their_equations():
    def lorenz63(_, s):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    def lorenz96(_, x):
        return [(x[(i + 1) % 5] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(5)]

    for kind, equations, start in [(Lorenz63, lorenz63, [1.0, 2.0, 20.0]), (Lorenz96, lorenz96, [1.0, 0, 3, 2, -1])]:
        expected = scipy.integrate.solve_ivp(equations, (0, 0.5), start, rtol=1e-11, atol=1e-11).y[:, -1]
        np.testing.assert_allclose(forecast(kind(step=0.002, steps=50), start, 5)[-1], expected, atol=1e-6)
    x, k = np.arange(16), np.pi / 4
    np.testing.assert_allclose(
        Advection(speed=0.3, diffusion=0.5)(np.sin(k * x)), np.exp(-0.5 * k**2) * np.sin(k * (x - 0.3)), atol=1e-14
    )


@pytest.mark.exhaustive
def test_a_consistent_filter_has_consistent_scores():
    network = series(np.where(np.arange(3000)[:, None] % 7 == 3, np.nan, np.zeros(3)))
    twin = Twin(model, START, network, key=KEY, model_error=Dense(Q))
    values = twin.observations.inputs[1][0]
    np.testing.assert_allclose(np.ma.cov(np.ma.masked_invalid(values - twin.truth @ H.T).T), R, atol=0.1)
    assert np.isnan(values[3]).all()
    scorer = twin.scores(leads=2)
    run = dassim.cycle(
        model,
        START,
        Dense(B),
        twin.observations,
        dassim.ETKF(39),
        key=KEY,
        model_error=Dense(Q),
        keep=lambda step: (step.state, scorer(step)),
    )
    states, scores = run.kept
    np.testing.assert_allclose(scores.error, np.sqrt(np.mean((states - twin.truth) ** 2, axis=1)))
    later = np.sqrt(np.mean((states[:-2] @ (MATRIX @ MATRIX).T - twin.truth[2:]) ** 2, axis=1))
    np.testing.assert_allclose(scores.forecast_error[:, 2], np.append(later, [np.nan, np.nan]))
    mean = scores.mean(burn_in=20)
    np.testing.assert_allclose(np.mean(scores.spread**2), np.mean(scores.error**2), rtol=0.15)
    np.testing.assert_allclose(mean.chi_squared, 1, atol=0.08)
    np.testing.assert_allclose(mean.ranks.reshape(4, 10).sum(axis=1), 0.25, atol=0.03)
    assert mean.error < mean.background_error
    figure = plot_scores({"ETKF": scores}, burn_in=20)
    np.testing.assert_allclose(figure.axes[3].lines[0].get_ydata(), mean.forecast_error)


@pytest.fixture(scope="module")
def published():
    folder = Path(__file__).parents[2] / "benchmarks"
    with mock.patch.object(sys, "path", [str(folder), *sys.path]):
        return runpy.run_path(str(folder / "published.py"))


def test_no_published_score_is_left_out(published):
    assert len(published["rows"]()) == PUBLISHED_SCORES


@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize("name", ["LETKF"])
def test_short_versions_of_the_published_scores(published, name):
    """One run of 400 cycles is noisy, so it gets twice the benchmark's tolerance."""
    (row,) = [row for row in published["rows"]() if (row.setup.name, row.name) == ("Lorenz-96", name)]
    assert published["score"](row, 0, row.setup.burn_in + 400) == pytest.approx(row.published, rel=0.2)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize("number", range(PUBLISHED_SCORES))
def test_the_published_scores(published, number):
    """The benchmark's own criterion: the median of full-length runs is within 10%.

    4D-Var has a static B and never loses the truth, so one run serves. Lorenz-63 gets more seeds. Its particle filters
    lose the truth for a while in up to a quarter of their runs, so that the median of five would pass or fail with the
    machine's rounding.
    """
    row = published["rows"]()[number]
    seeds = 1 if row.name.startswith("4D-Var") else published["SEEDS"].get(row.setup.name, 5)
    scores = [published["score"](row, seed) for seed in range(seeds)]
    assert np.median(scores) == pytest.approx(row.published, rel=0.1), f"{row.setup.name}, {row.name}: {scores}"
