import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.special import eval_legendre

import dassim_jax as dassim
from dassim_jax.covariances import Spherical
from dassim_jax.grids import LatLon, Levels
from dassim_jax.kernels import SOAR, Exponential, Gaussian
from tests.reference import chord_matrix, random_covariance

GLOBE = LatLon(np.linspace(90, -90, 91), np.arange(0, 360, 2))
SMALL = LatLon.gaussian(4)
RNG = np.random.default_rng(0)


def chords(grid, points):
    return chord_matrix(grid.points().reshape(-1, 2), np.reshape(points, (-1, 2)))


def series(spectrum):
    """The matrix of Σ (2n + 1) bₙ Pₙ(cos θ) over SMALL's cells, with the fields outermost."""
    cosines = 1 - (chords(SMALL, SMALL.points()) / 6_371_000) ** 2 / 2
    return sum((2 * n + 1) * np.kron(b, eval_legendre(n, cosines)) for n, b in enumerate(spectrum))


@pytest.mark.parametrize("point", [(44.0, 100.0), (90.0, 0.0), (-88.0, 358.0), (0.0, 0.0)])
def test_one_observation_gives_the_kernel(point):
    station = dassim.Observations([1.0], GLOBE.interpolator([point]), std=2.0)
    analysis = dassim.analyze(dassim.Problem(np.zeros(GLOBE.shape), Spherical(GLOBE, Gaussian(900e3), 2.0), station))
    expected = 0.5 * np.exp(-((chords(GLOBE, point) / 900e3) ** 2) / 2)
    np.testing.assert_allclose(analysis.increment.ravel(), expected.ravel(), atol=1e-8)


@pytest.mark.parametrize("kernel", [Gaussian(150e3), Gaussian(900.0), Exponential(900e3)])
def test_a_kernel_that_is_not_resolved_warns_and_keeps_its_variance(kernel):
    with pytest.warns(UserWarning, match="T89 does not resolve"):
        covariance = Spherical(GLOBE, kernel, 2.0)
    assert covariance.mv(np.eye(1, 91 * 180, 5000).reshape(91, 180)).ravel()[5000] == pytest.approx(4)


def test_a_fine_grid_is_truncated_where_the_kernel_ends():
    assert Spherical(LatLon.gaussian(256), Gaussian(300e3)).harmonics.truncation == 127


SINGULAR = np.array([np.cov(RNG.normal(size=(3, 2))) for _ in range(4)]) * np.array([0, 1, 1, 1])[:, None, None]
VERTICAL, STD = random_covariance(RNG, 2), RNG.uniform(1, 2, SMALL.shape)
CASES = {
    "a spectrum and a map": (
        lambda: Spherical(SMALL, spectrum=[0.3, 0.0, 0.1], std=STD),
        np.outer(STD, STD) * series([0.3, 0, 0.1]),
    ),
    "separable": (
        lambda: Spherical(SMALL, spectrum=[0.3, 0.2], vertical=VERTICAL),
        series([0.3 * VERTICAL, 0.2 * VERTICAL]),
    ),
    "between variables, singular": (
        lambda: Spherical(SMALL, spectrum=SINGULAR, variables={"ps": None, "t": 2}, std={"ps": 2.0, "t": 2.0}),
        4 * series(SINGULAR),
    ),
    "coarsened": (lambda: Spherical(SMALL, spectrum=SINGULAR).coarsened(2), series(SINGULAR[:2])),
}


@pytest.mark.parametrize("name", CASES)
def test_every_view_agrees_with_legendres_series(name):
    build, matrix = CASES[name]

    @jax.jit
    def views(covariance):
        root = jax.vmap(lambda control: ravel_pytree(covariance.sqrt(control))[0])(np.eye(covariance.control_size))
        return covariance.to_dense(), root.T @ root, ravel_pytree(covariance.variance())[0]

    for actual, expected in zip(views(build()), [matrix, matrix, np.diag(matrix)], strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-10)


@pytest.mark.exhaustive
def test_observations_between_levels_are_preconditioned():
    grid, levels, log_p = LatLon.gaussian(32), Levels([850e2, 500e2, 250e2]), np.log([850, 500, 250])
    points, pressure = RNG.uniform([-60, 0], [60, 360], (600, 2)), RNG.uniform(250e2, 850e2, 600)
    covariance = Spherical(grid, SOAR(1500e3), vertical=Gaussian(0.5)(log_p[:, None] - log_p))
    operator = dassim.operators.Probe(grid, points, levels, pressure=pressure).observe("t")
    soundings = dassim.Observations(RNG.normal(size=600), operator, std=0.3)
    problem = dassim.Problem({"t": np.zeros((3, 32, 64))}, dassim.covariances.Blocks({"t": covariance}), soundings)
    assert dassim.analyze(problem).iterations < 30


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one"),
        ({"spectrum": [1.0, -0.1]}, "negative"),
        ({"spectrum": np.ones(5)}, "up to 3"),
        ({"spectrum": np.ones((2, 3))}, r"\(T \+ 1, K, K\)"),
        ({"spectrum": SINGULAR, "variables": {"t": 2}}, "2 fields together"),
        ({"spectrum": [1.0], "std": np.ones((8, 4))}, "std has shape"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(dassim.InputError, match=message):
        Spherical(SMALL, **arguments)
