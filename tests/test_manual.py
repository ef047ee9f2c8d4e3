"""The manual's code runs as a user would run it, in JAX's default precision, and gives what its page promises.

Each page with Python blocks has a function here that is marked `@expectation("its path")`. It gets the variables
that the page's code left, as attributes of `page`, and the text that it printed.
"""

import re
import textwrap
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import scipy.stats

from tests.printed import number, numbers
from tests.reference import blue, cells, chord_matrix, interpolation_matrix, kernel_matrix, relative_error

ROOT = Path(__file__).parents[1]
EXPECTATIONS = {}


def python_blocks(path):
    """The code of a page's Python blocks, in order."""
    blocks = re.findall(r"```py(?:thon)?\b[^\n]*\n(.*?)```", path.read_text(), re.DOTALL)
    return [textwrap.dedent(block) for block in blocks]


def pages_with_code():
    """The paths, from the repository's root, of the pages that have Python blocks."""
    paths = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    return [path.relative_to(ROOT).as_posix() for path in paths if python_blocks(path)]


def expectation(path):
    """Register a function as the check of what a page's code computes."""

    def register(check):
        EXPECTATIONS[path] = check
        return check

    return register


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def line_matrices(size, points, kernel, length):
    """B with unit variance on a line of `size` cells, and the H that interpolates to `points`."""
    line = cells((size,))
    return kernel_matrix(kernel, line, line, length), interpolation_matrix((size,), np.reshape(points, (-1, 1)))


@pytest.mark.parametrize("path", pages_with_code())
def test_code_in_the_manual(path, tmp_path, monkeypatch, capsys):
    """A page's blocks run in order, as one script. Each analysis that a block leaves has converged."""
    assert path in EXPECTATIONS, (
        f"{path} has Python blocks, but nothing checks what they compute. "
        f'Give tests/test_manual.py a function of (page, printed) that is marked @expectation("{path}").'
    )
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    with jax.enable_x64(False):
        for block in python_blocks(ROOT / path):
            exec(compile(block, path, "exec"), names)
            if "analysis" in names:
                assert names["analysis"].converged
        EXPECTATIONS[path](SimpleNamespace(**names), capsys.readouterr().out)


def test_every_expectation_has_its_page():
    orphans = set(EXPECTATIONS) - set(pages_with_code())
    assert not orphans, f"These pages are gone or have no Python block. Move or remove their expectations: {orphans}"


@expectation("README.md")
def check_readme(page, printed):
    truth = np.sin(page.grid.points()[..., 0] / 40e3)
    assert rms(page.analysis.state - truth) < 0.15
    assert page.variance.shape == (200, 200)
    assert 0 < page.variance.min() < np.median(page.variance) < 0.3**2
    assert page.variance.max() < 1


@expectation("docs/architecture.md")
def check_architecture(page, printed):
    """The user's method finds where the gradient of J vanishes, for the user's kernel, covariance and operator."""
    index = np.arange(20)
    cauchy = 1 / (1 + (np.subtract.outer(index, index) / 3) ** 2)
    walk = 0.09 * (np.minimum.outer(index, index) + 1)
    h = interpolation_matrix((20,), np.array([[4.5], [15.0]]))
    saturation = np.tanh(h @ page.analysis.state / 3)
    residual = np.array([1, 2]) - 3 * saturation
    expected = (cauchy + walk) @ h.T @ ((1 - saturation**2) * residual / 0.5**2)
    assert page.analysis.method == "LongMemory"
    assert relative_error(page.analysis.state, expected) < 5e-3

    b = kernel_matrix("Gaussian", cells((40, 50), 2.0), cells((40, 50), 2.0), 8.0)
    h = interpolation_matrix((40, 50), np.asarray(page.points) / 2)
    state, _ = blue(np.zeros(2000), b, h, 0.09 * np.eye(600), np.asarray(page.stations.values))
    assert relative_error(page.own.state, state) < 1e-3
    assert page.own.iterations < 25


@expectation("docs/own-statistics.md")
def check_own_statistics(page, printed):
    """The fit finds the simulated errors, and its B gives the dense answer on the files."""
    assert 0.2 < float(page.trained.observations[0].covariance.std) < 0.4
    covariance = page.trained.covariance
    places = page.prepared.grid.points().reshape(-1, 2)
    b = float(covariance.std) ** 2 * np.exp(
        -((chord_matrix(places, places) / float(covariance.kernel.length)) ** 2) / 2
    )
    h = interpolation_matrix((13, 21), np.column_stack([52 - page.lat, page.lon - 4]) * 2)
    state, _ = blue(np.full(273, 280.0), b, h, page.error_std**2 * np.eye(200), page.table["t"].to_numpy())
    np.testing.assert_allclose(page.result.dataset["t"].values.ravel(), state, atol=1e-4)
    np.testing.assert_allclose(page.first.dataset["t"], page.first_analysis.state, atol=1e-4)
    assert rms(page.result.dataset["t"] - page.truth(*np.moveaxis(page.prepared.grid.points(), -1, 0))) < 0.25
    assert float(page.again.std) == float(page.trained.covariance.std) != 1.0


@expectation("docs/classic.md")
def check_classic(page, printed):
    assert page.fit.estimate == pytest.approx({"a": 3, "k": 0.7}, rel=1e-3)
    decay = np.exp(-0.7 * page.t)
    jacobian = np.column_stack([decay, -3 * page.t * decay]) / 0.05
    np.testing.assert_allclose(page.fit.covariance, np.linalg.inv(jacobian.T @ jacobian), rtol=0.01)


@expectation("docs/covariances.md")
def check_covariances(page, printed):
    assert 1 < np.std(page.draw["z"]) < 3
    np.testing.assert_allclose(page.draw["u"], -np.diff(page.draw["z"], axis=0), atol=1e-5)

    places = cells((21, 51), 0.5) + np.array([45, -5])
    distance = chord_matrix(places, places) / 150e3
    b = 2.0**2 * (1 + distance) * np.exp(-distance)
    in_cells = (np.array([[48.9, 2.3], [52.5, 13.4]]) - [45, -5]) / 0.5
    h = interpolation_matrix((21, 51), in_cells)
    increment, _ = blue(np.zeros(len(b)), b, h, 0.5**2 * np.eye(2), np.array([1.5, -2.0]))
    assert relative_error(page.analysis.increment, increment) < 1e-3


@expectation("docs/cycling.md")
def check_cycling(page, printed):
    """The three blocks print what their comments say."""
    assert number(printed, "True {}\n") == pytest.approx(0.2, abs=0.05)
    assert number(printed, "{} (8, 40)\n") == pytest.approx(8, abs=0.2)
    assert "(100,)" in printed
    speed = -0.5 * np.sin(0.1 * np.arange(100))
    assert rms((page.run.kept["speed"] - speed)[20:]) < 0.1


@expectation("docs/devices.md")
def check_devices(page, printed):
    state = page.analysis.state
    assert len(state.devices()) == jax.device_count() > 1
    on_one_device = jax.device_put(page.background, jax.devices()[0])
    stations = page.dassim.Observations(np.asarray(page.values), page.stations.operator, std=0.5)
    alone = page.dassim.analyze(page.dassim.Problem(on_one_device, page.covariance, stations))
    assert relative_error(state, alone.state) < 1e-3
    assert relative_error(page.three.state, page.dassim.analyze(page.problem).state) < 1e-4


@expectation("docs/diagnostics.md")
def check_diagnostics(page, printed):
    b, h = line_matrices(100, page.points, "SOAR", 8.0)
    r = 0.2**2 * np.eye(20)
    state, error = blue(np.zeros(100), b, h, r, np.sin(page.points / 10))
    np.testing.assert_allclose(page.analysis.state, state, atol=1e-3)
    np.testing.assert_allclose(page.variance, np.diag(error), atol=1e-3)
    assert 0.3 < rms((page.member - state) / np.sqrt(np.diag(error))) < 2

    innovation = np.sin(page.points / 10)
    chi_squared = scipy.stats.chi2(20)
    statistic = innovation @ np.linalg.solve(h @ b @ h.T + r, innovation)
    two_sided = 2 * min(chi_squared.cdf(statistic), chi_squared.sf(statistic))
    assert float(printed) == pytest.approx(two_sided, rel=0.02)


@expectation("docs/filters.md")
def check_filters(page, printed):
    ring = cells((60,))
    static = kernel_matrix("Gaussian", ring, ring, 3.0, period=60)
    taper = kernel_matrix("GaspariCohn", ring, ring, 8.0, period=60)
    prior = np.asarray(page.ensemble.members)
    b = 0.5 * static + 0.5 * taper * np.cov(prior.T)
    h = interpolation_matrix((60,), np.array([[10.5], [40.0]]))
    values = np.array([1.0, -1.0])
    state, _ = blue(prior.mean(axis=0), b, h, 0.5**2 * np.eye(2), values)
    np.testing.assert_allclose(page.hybrid.state, state, atol=2e-3)

    assert page.members.shape == (10, 60)
    before = prior @ h.T
    after = page.members @ h.T
    np.testing.assert_array_less(after.std(axis=0), before.std(axis=0))
    np.testing.assert_array_less(abs(after.mean(axis=0) - values), abs(before.mean(axis=0) - values))


@expectation("docs/global.md")
def check_global(page, printed):
    """A temperature 1 K above the background's is drawn to, and moves the wind through the balance."""
    (temperature,) = page.probe.observe("t")(page.analysis.state)
    assert 260.5 < temperature < 261
    assert np.abs(page.analysis.increment["u"]).max() > 0.1


@expectation("docs/gradients.md")
def check_gradients(page, printed):
    """The learned length gives a better analysis than the first one, by dense NumPy."""

    def error(length):
        b, h = line_matrices(200, page.points, "Gaussian", length)
        state, _ = blue(np.zeros(200), b, h, 0.2**2 * np.eye(60), np.asarray(page.stations.values))
        return rms(state - page.truth)

    learned = float(page.build(page.parameters).covariance.kernel.length)
    assert error(learned) < 0.6 * error(3.0)


@expectation("docs/levels.md")
def check_levels(page, printed):
    state = page.state
    np.testing.assert_allclose(page.temperature(state), [270, 270], rtol=1e-5)
    np.testing.assert_allclose(page.virtual(state), [270 * 1.00061] * 2, rtol=1e-5)
    azimuth = np.radians([30, 200])
    along_the_beam = 3 * np.sin(azimuth) + 4 * np.cos(azimuth)
    np.testing.assert_allclose(page.radial(state), along_the_beam, rtol=1e-3)
    vapor_pressure = 1e-3 * np.array([700e2, 300e2]) / 0.622
    saturation = 485  # Pa, over water at 270 K.
    np.testing.assert_allclose(np.array(printed.strip("[]\n").split(), float), vapor_pressure / saturation, rtol=0.01)


@expectation("docs/methods.md")
def check_methods(page, printed):
    """The thermometer is too far from the radiometer to feel it, so each Jo is that of a single observation."""
    thermometer, radiometer = numbers(printed, "OI converged [{} {}")
    assert thermometer == pytest.approx((1 * 0.5 / (2.0**2 + 0.5**2)) ** 2 / 2, rel=0.01)
    innovation = 360 - 5.67e-8 * 280**4
    slope = 4 * 5.67e-8 * 280**3
    variance = (slope * 2.0) ** 2 + 5.0**2 + 2.0**2
    assert radiometer == pytest.approx((innovation * 2.0 / variance) ** 2 / 2, rel=0.05)  # H is not quite linear.
    assert 0 < np.linalg.norm(page.gradient) < np.inf


@expectation("docs/quality.md")
def check_quality(page, printed):
    """Only the gross error is rejected, and the other stations have no bias."""
    rejected = ~np.asarray(page.checked.problem.observations[0].used)
    assert np.flatnonzero(rejected).tolist() == [30]
    truth = np.sin(np.arange(100) / 10)
    assert rms(page.analysis.state - truth) < 0.05
    assert rms(page.field - truth) < 0.2
    np.testing.assert_allclose(page.coefficients, [0, 0], atol=0.2)


@expectation("docs/statistics.md")
def check_statistics(page, printed):
    """The fit recovers the length and the observation error that the data were drawn with."""
    expected = {"covariance.kernel.length": 8, "observations.0.covariance.std": 0.5}
    assert page.fit.parameters == pytest.approx(expected, rel=0.2)
    assert rms(page.analysis.state - page.truth) < 0.5


@expectation("docs/troubleshooting.md")
def check_troubleshooting(page, printed):
    np.testing.assert_allclose(page.analysis.increment[50::10], 0.8 * np.exp(-(np.arange(6) ** 2) / 2), atol=1e-5)
    two_sided = 2 * scipy.stats.chi2(1).cdf(1 / (2.0**2 + 1.0**2))
    assert float(printed.splitlines()[-1]) == pytest.approx(two_sided, rel=1e-3)
