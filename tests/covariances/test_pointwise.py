"""A user's own `Pointwise` covariance gets what the built-in kernels get, and its slips are named."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax import Observations, Problem, analyze
from dassim_jax.covariances import Blocks, LowRank, Pointwise, Stationary
from dassim_jax.grids import Cartesian
from dassim_jax.kernels import Gaussian
from tests.reference import cells, kernel_matrix, relative_error

RNG = np.random.default_rng(0)
GRID = Cartesian((30, 32), spacing=2.0)
POINTS = RNG.uniform(0, 58, (500, 2))
VALUES = np.sin(POINTS[:, 0] / 6) * np.cos(POINTS[:, 1] / 7) + 0.2 * RNG.normal(size=500)


class Own(dassim.Covariance, Pointwise):
    """It defines no product, and ignores the weights' sum, as a user would."""

    length: float
    std: float

    def features(self, stencil):
        return stencil.apply(jnp.asarray(cells(GRID.shape, 2.0).T)).transpose(*range(1, stencil.indices.ndim), 0)

    def between(self, a, b):
        return self.std**2 * jnp.exp(-jnp.sum((a - b) ** 2, axis=-1) / (2 * self.length**2))

    def coordinates(self, features):
        return features / self.length

    def reach(self):
        return 7.8


def make(covariance, dtype=float):
    return Problem(np.zeros(GRID.shape, dtype), covariance, Observations(VALUES, GRID.interpolator(POINTS), std=0.2))


def test_its_product_variance_and_matrix_follow(monkeypatch):
    matrix = 4 * kernel_matrix("Gaussian", cells(GRID.shape, 2.0), cells(GRID.shape, 2.0), 3.0)
    own, field = Own(3.0, 2.0).bind(np.zeros(GRID.shape)), RNG.normal(size=GRID.shape)
    np.testing.assert_allclose(own.variance(), 4)
    np.testing.assert_allclose(own.to_dense(), matrix, atol=1e-12)
    monkeypatch.setattr("dassim_jax._platform._MANY_PAIRS", 0)
    assert relative_error(own.mv(field), matrix @ field.ravel()) < 1e-11


@pytest.mark.parametrize(
    "method", [dassim.PSAS(), dassim.Tiled(neighbors=128), dassim.LocalOI(), dassim.LocalOI(radius=5.0)]
)
def test_each_fast_path_gives_what_it_gives_for_the_built_in_kernel(method):
    own = analyze(make(Own(6.0, 1.0)), method)
    built_in = analyze(make(Stationary(GRID, Gaussian(6.0))), method)
    assert relative_error(own.state, built_in.state) < 1e-5
    assert own.iterations <= 1.5 * built_in.iterations < 45


@pytest.mark.exhaustive
def test_it_follows_a_background_in_single_precision():
    single = analyze(make(Own(6.0, 1.0), "float32"))
    assert single.state.dtype == "float32"
    assert relative_error(single.state, analyze(make(Stationary(GRID, Gaussian(6.0)))).state) < 1e-3


@pytest.mark.exhaustive
def test_in_blocks_and_sums_the_variables_stay_independent():
    def solve(make_one):
        offset = LowRank(np.ones((1, *GRID.shape)))
        covariance = Blocks({"a": make_one(6.0, 1.0) + offset, "b": 0.5 * make_one(3.0, 2.0)})
        groups = [Observations(VALUES, GRID.interpolator(POINTS, variable=key), std=0.2) for key in "ab"]
        return analyze(Problem(dict.fromkeys("ab", np.zeros(GRID.shape)), covariance, groups))

    own = solve(Own)
    built_in = solve(lambda length, std: Stationary(GRID, Gaussian(length), std))
    assert relative_error(jax.tree.leaves(own.state), jax.tree.leaves(built_in.state)) < 1e-5
    assert own.iterations <= 1.5 * built_in.iterations


@pytest.mark.exhaustive
def test_it_is_fitted_by_the_likelihood_of_linear_cost():
    own = dassim.calibration.fit(make(Own(12.0, 2.0)), neighbors=20, robust=False)
    built_in = dassim.calibration.fit(make(Stationary(GRID, Gaussian(12.0), 2.0)), neighbors=20, robust=False)
    np.testing.assert_allclose(list(own.parameters.values()), list(built_in.parameters.values()), rtol=0.02)


def test_a_product_that_disagrees_draws_a_warning():
    class Disagreeing(Own):
        def mv(self, field):
            return Stationary(GRID, Gaussian(1.2 * self.length)).mv(field)

    with pytest.warns(UserWarning, match="between differs"):
        make(Disagreeing(6.0, 1.0))


@pytest.mark.parametrize(
    ("name", "slip"),
    [
        ("features", lambda self, stencil: (Own.features(self, stencil), jnp.ones(()))),
        ("between", lambda self, a, b: jnp.sum((a - b) ** 2)),
        ("coordinates", lambda self, features: features.T),
    ],
)
def test_a_wrong_shape_names_its_method(name, slip):
    slipped = type("Slipped", (Own,), {name: slip, "__module__": __name__})
    with pytest.raises(dassim.InputError, match=f"Slipped.{name} returns"):
        make(slipped(6.0, 1.0))
