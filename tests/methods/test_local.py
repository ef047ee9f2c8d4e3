"""Local OI, successive corrections and nudging, against loops over the cells."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dassim_jax as dassim
from dassim_jax.covariances import Blocks, Dense, Diagonal, Geostrophic, Stationary
from dassim_jax.kernels import SOAR, Gaussian
from dassim_jax.solvers.elimination import solve_each
from tests.reference import blue, cells, interpolation_matrix, kernel_matrix, only_some, random_covariance

RNG = np.random.default_rng(0)
GRID, CELLS = dassim.grids.Cartesian((9, 11), spacing=2.0), cells((9, 11), 2.0)
POINTS, VALUES, STD = RNG.uniform(0, 16, (25, 2)), RNG.normal(size=25), RNG.uniform(0.3, 1, 25)
VALUES[4] = np.nan
H, B = interpolation_matrix((9, 11), POINTS / 2), 4 * kernel_matrix("SOAR", CELLS, CELLS, 3.0)
DISTANCE = np.where(np.isnan(VALUES), np.inf, np.linalg.norm(CELLS[:, None] - POINTS, axis=-1))


def make(points=POINTS, values=VALUES, length=3.0, covariance=None, **options):
    observations = dassim.Observations(values, GRID.interpolator(points), std=STD, **options)
    return dassim.Problem(np.zeros(GRID.shape), covariance or Stationary(GRID, SOAR(length), 2.0), observations)


def cell_by_cell(farness, count, radius=np.inf):
    found = np.zeros(len(CELLS))
    for i, own in enumerate(farness):
        near = [j for j in np.argsort(own)[:count] if DISTANCE[i, j] < radius]
        found[i] = blue(0 * found, B, H[near], np.diag(STD[near] ** 2), VALUES[near])[0][i]
    return found.reshape(GRID.shape)


@pytest.mark.parametrize(("count", "radius"), only_some([(6, 4.0), (30, 100.0), (2, None), (30, None)], quick=[0]))
def test_local_oi_with_known_and_traced_positions(count, radius, monkeypatch):
    monkeypatch.setattr("dassim_jax.methods.local_oi._SMALL", 0)
    method, expected = dassim.LocalOI(neighbors=count, radius=radius), cell_by_cell(DISTANCE, count, radius or np.inf)
    analysis = dassim.analyze(make(), method)
    np.testing.assert_allclose(analysis.state, expected, atol=1e-9)
    np.testing.assert_allclose(jax.jit(lambda x: dassim.analyze(make(x), method).state)(POINTS), expected, atol=1e-9)
    assert analysis.converged
    if count > len(VALUES):
        d = np.nan_to_num(VALUES)[np.arange(25) != 4]
        total = np.delete(np.delete(H @ B @ H.T + np.diag(STD**2), 4, 0), 4, 1)
        np.testing.assert_allclose(2 * analysis.cost.total, d @ np.linalg.solve(total, d))


def test_where_observations_outnumber_cells_no_matrix_between_them_is_kept():
    rng = np.random.default_rng(1)
    points, values = rng.uniform(0, (16, 20), (50_000, 2)), rng.normal(size=50_000)
    stations = dassim.Observations(values, GRID.interpolator(points, neighbors=0), std=0.5)
    problem = dassim.Problem(np.zeros(GRID.shape), Stationary(GRID, SOAR(3.0), 2.0), stations)
    program = jax.jit(lambda method: dassim.analyze(problem, method).state)
    method = dassim.LocalOI(neighbors=6).prepared(problem)
    assert program.lower(method).compile().memory_analysis().temp_size_in_bytes < 2e7
    for cell, found in enumerate(np.ravel(program(method))):
        near = np.argsort(np.linalg.norm(points - CELLS[cell], axis=1))[:6]
        operator = interpolation_matrix(GRID.shape, points[near] / 2)
        assert found == pytest.approx(blue(np.zeros(len(B)), B, operator, np.eye(6) / 4, values[near])[0][cell])


def test_with_products_alone_it_takes_the_most_correlated(monkeypatch):
    monkeypatch.setattr("dassim_jax._platform._CPU_BLOCK_ENTRIES", 3000)
    correlation = np.abs(B @ H.T) / np.sqrt(np.diag(H @ B @ H.T) + STD**2) * (DISTANCE < 5)
    analysis = dassim.analyze(make(covariance=Dense(B)), dassim.LocalOI(neighbors=4, radius=5.0))
    np.testing.assert_allclose(analysis.state, cell_by_cell(-correlation, 4, 5), atol=1e-9)


@pytest.mark.parametrize("case", only_some(["nonlinear", "robust"], quick=[0]))
def test_it_iterates_to_the_exact_minimum(case):
    if case == "robust":
        problem = make(values=np.where(np.arange(25) == 7, 40, VALUES), loss=dassim.losses.StudentT())
        expected = dassim.analyze(problem, dassim.OI(rtol=1e-10)).state
    else:
        observations = dassim.Observations(np.log([0.01, 0.01]), jnp.log, std=0.01)
        problem, expected = dassim.Problem(np.ones(2), Diagonal(1.0), observations), 0.01000001
    # One fewer than all of them is every one that matters, and still takes the local path.
    analysis = dassim.analyze(problem, dassim.LocalOI(neighbors=problem.observations[0].size - 1, rtol=1e-10))
    np.testing.assert_allclose(analysis.state, expected, atol=1e-8)
    assert analysis.converged


@pytest.mark.exhaustive
def test_it_is_multivariate_if_b_is():
    """A west wind alone makes the heights fall toward the north."""
    grid = dassim.grids.Cartesian((7, 7), spacing=100e3)
    winds = dassim.Observations([5.0, 5.0], grid.interpolator([[3e5, 3e5], [2e5, 4e5]], variable="u"), std=1.0)
    problem = dassim.Problem(
        dict.fromkeys("uvz", np.zeros((7, 7))), Geostrophic(grid, Gaussian(300e3), 20.0, latitude=45), winds
    )
    local, exact = (dassim.analyze(problem, method).state for method in (dassim.LocalOI(radius=350e3), dassim.OI()))
    assert local["z"][1, 3] > 3 > -3 > local["z"][5, 3]
    assert local["z"][6, 0] == 0 != exact["z"][6, 0]
    for name in "uvz":
        np.testing.assert_allclose(local[name][2:5, 2:5], exact[name][2:5, 2:5], atol=1e-9)


def by_passes(weights, damping=0.0):
    x, precision = np.zeros(len(CELLS)), ~np.isnan(VALUES) / STD**2
    for weight in weights:
        weight = weight * precision / precision[precision > 0].mean()
        x = x + weight @ np.nan_to_num(VALUES - H @ x) / np.maximum(weight.sum(axis=1) + damping, 1e-300)
    return x.reshape(GRID.shape)


def test_cressman_and_barnes():
    r = np.minimum(DISTANCE, 1e3)
    cressman = by_passes([np.maximum((radius**2 - r**2) / (radius**2 + r**2), 0) for radius in (5, 2.5)], 0.25)
    np.testing.assert_allclose(
        dassim.analyze(make(), dassim.Cressman([5, 2.5], damping=0.25)).state, cressman, atol=1e-12
    )
    barnes = by_passes([np.exp(-(r**2) / kappa) * (r**2 < 20 * kappa) for kappa in (18, 5.4, 5.4)])
    no_b = dassim.Problem(np.zeros(GRID.shape), None, make().observations)
    np.testing.assert_allclose(dassim.analyze(no_b, dassim.Barnes(3.0, passes=3)).state, barnes, atol=1e-12)


@pytest.mark.parametrize("method", only_some([dassim.LocalOI(neighbors=6), dassim.Cressman(500.0)], quick=[]))
def test_variables_stay_apart(method):
    alone, own = make(), Stationary(GRID, SOAR(3.0), 2.0)
    groups = [
        dassim.Observations(y, GRID.interpolator(POINTS, variable=name), std=STD)
        for name, y in [("a", VALUES), ("b", 100 - VALUES)]
    ]
    both = dassim.Problem(dict.fromkeys("ab", np.zeros(GRID.shape)), Blocks({"a": own, "b": own}), groups)
    np.testing.assert_allclose(dassim.analyze(both, method).state["a"], dassim.analyze(alone, method).state, atol=1e-9)


@pytest.mark.parametrize(
    "build",
    only_some(
        [lambda x: dassim.LocalOI(neighbors=5), lambda x: dassim.Barnes(x), lambda x: dassim.Nudging(x / 5)], quick=[0]
    ),
)
def test_gradients(build):
    def loss(x):
        return jnp.sum(dassim.analyze(make(values=x * VALUES[np.arange(25) % 4], length=x), build(x)).state ** 2)

    np.testing.assert_allclose(jax.grad(loss)(3.0), (loss(3.00001) - loss(2.99999)) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize(
    "operator", [dassim.operators.Entries([0, 0, 2, 3]), np.eye(4)[[0, 0, 2, 3]]], ids=["entries", "matrix"]
)
def test_nudging_closes_its_share_of_the_mean_innovation(operator):
    problem = dassim.Problem(np.ones(4), None, dassim.Observations([2.0, 4.0, 0.0, np.nan], operator, std=1.0))
    np.testing.assert_allclose(dassim.analyze(problem, dassim.Nudging(0.25)).state, [1.5, 1, 0.75, 1])


@jax.jit
def solve_stored(matrices, rhs):
    return solve_each(lambda *part: matrices[part], rhs)


@given(st.integers(0, 2**32 - 1), st.sampled_from([1, 7, 23]))
def test_elimination(seed, size):
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-4, 4, size)
    matrices = np.array([np.outer(scale, scale) * random_covariance(rng, size) for _ in range(3)])
    x = rng.normal(size=(3, size)) / scale
    found = solve_stored(matrices.transpose(1, 2, 0), np.einsum("bij,bj->ib", matrices, x))
    np.testing.assert_allclose(found.T * scale, x * scale, atol=1e-10)


def test_nudging_does_not_overshoot_a_logarithm():
    observations = dassim.Observations([1e-2], lambda x: x["q"], std=1e-3)
    analysis = dassim.analyze(
        dassim.Problem({"q": [1e-3]}, Blocks({"log_q": Diagonal(np.ones(1))}), observations), dassim.Nudging(1.0)
    )
    assert 2e-3 < analysis.state["q"][0] < 2e-2
    assert analysis.reason == "linearized"


@pytest.mark.parametrize(
    "method", only_some([dassim.LocalOI(radius=2.5), dassim.Cressman(2.5, damping=0.25)], quick=[0])
)
def test_one_observation_at_the_origin_in_float32_under_jit(method):
    line = dassim.grids.Cartesian(5)
    problem = dassim.Problem(
        np.zeros(5, "f4"), Stationary(line, SOAR(2.0)), dassim.Observations([1.0], line.interpolator([0.0]), std=0.5)
    )
    state = jax.jit(lambda problem: dassim.analyze(problem, method).state)(problem)
    assert state.dtype == "float32"
    np.testing.assert_allclose(state[::3], [0.8, 0], rtol=1e-6)


def test_mistakes():
    anywhere = dassim.Problem(np.zeros(2), Diagonal(1.0), dassim.Observations([1.0, 2.0], np.eye(2), std=1.0))
    for problem, method, message in [
        (anywhere, dassim.LocalOI(radius=1.0), "radius needs positions"),
        (anywhere, dassim.Barnes(1.0), "where the observations are"),
        (anywhere, dassim.Nudging(np.ones((3, 2))), r"shape \(2, 2\)"),
        (make(loss=dassim.losses.Huber()), dassim.Cressman(1.0), "minimizes no cost"),
    ]:
        with pytest.raises(dassim.InputError, match=message):
            dassim.analyze(problem, method)
    for build in (lambda: dassim.LocalOI(neighbors=0), lambda: dassim.LocalOI(radius=-1), lambda: dassim.Cressman([])):
        with pytest.raises(dassim.InputError, match="Give"):
            build()
