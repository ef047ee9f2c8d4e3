import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dassim_jax as dassim
from dassim_jax.covariances import Stationary
from dassim_jax.training import pad, trainable
from tests.reference import blue, cells, interpolation_matrix, kernel_matrix, only_some

GRID = dassim.grids.Cartesian(20)


def make_problem(points, values, length=2.0, std=1.0, mask=None):
    stations = dassim.Observations(values, GRID.interpolator(points), std=0.5, mask=mask)
    return dassim.Problem(jnp.zeros(20), Stationary(GRID, dassim.kernels.SOAR(length), std, padding=8), stations)


PROBLEM = make_problem([3.5, 9.2], [1.0, -1.0])


def test_the_default_parameters_are_the_statistics():
    parameters, build = trainable(PROBLEM)
    assert jax.tree.map(lambda x: float(np.exp(x)), parameters) == pytest.approx(
        {"covariance.kernel.length": 2, "covariance.std": 1, "observations.0.covariance.std": 0.5}
    )
    assert eqx.tree_equal(build(parameters), PROBLEM, rtol=1e-12)
    assert "covariance.std" not in trainable(make_problem([1.0], [1.0], std=np.ones(20)))[0]
    assert "covariance.std" not in trainable(PROBLEM, fixed=lambda p: p.covariance.std)[0]


def test_a_network_is_selected_whole():
    model = {"network": eqx.nn.MLP(2, 2, 3, 1, key=jax.random.key(0)), "noise": 0.3}
    parameters, build = trainable(model, positive=lambda m: m["noise"], free=lambda m: m["network"])
    assert len(parameters) == 5
    zeroed = build(jax.tree.map(jnp.zeros_like, parameters))
    assert (zeroed["noise"], zeroed["network"](jnp.ones(2)).tolist()) == (1, [0, 0])


def test_huge_steps_keep_a_length_positive_freeze_the_rest_and_compile_once(compilations):
    parameters, build = trainable(PROBLEM, positive=lambda p: p.covariance.kernel)
    optimizer = optax.adam(1.5)

    @jax.jit
    def step(parameters, state, build):
        gradient = jax.grad(lambda x: dassim.analyze(build(x)).state[0] ** 2)(parameters)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(parameters, updates), state

    carry = step(parameters, optimizer.init(parameters), build)
    with compilations() as names:
        parameters, _ = step(*carry, build)
    assert not names
    trained = build(parameters)
    assert 0 < trained.covariance.kernel.length < 0.5
    assert eqx.tree_equal(trained.observations, PROBLEM.observations)


@pytest.mark.parametrize(
    ("selectors", "message"),
    [
        ({"positive": lambda p: p.background}, "background is not positive"),
        ({"free": lambda p: p.covariance.length}, "selector failed"),
        ({"free": lambda p: p.covariance.grid}, "something other"),
        ({"fixed": lambda p: p}, "nothing to train"),
    ],
)
def test_a_bad_selection_is_explained(selectors, message):
    with pytest.raises(dassim.InputError, match=message):
        trainable(PROBLEM, **selectors)


@given(st.lists(st.integers(0, 4), min_size=1, max_size=4), st.integers(4, 6))
def test_padding_loses_nothing(counts, size):
    cases = [{"x": i + np.arange(2.0 * count).reshape(count, 2)} for i, count in enumerate(counts)]
    batch, mask = pad(cases, size=size)
    assert batch["x"].shape == (len(counts), size, 2)
    for case, rows, kept in zip(cases, np.asarray(batch["x"]), mask, strict=True):
        np.testing.assert_array_equal(rows[kept], case["x"])


def test_padding_refuses_to_drop_or_misalign_rows():
    with pytest.raises(dassim.InputError, match="3 observations, but size is 2"):
        pad([np.zeros(3)], size=2)
    with pytest.raises(dassim.InputError, match="case 0 differ in length"):
        pad([(np.zeros(3), np.zeros(2))])


@pytest.mark.parametrize(
    "method", only_some([dassim.Incremental(), dassim.PSAS()], quick=[1]), ids=["Incremental", "PSAS"]
)
def test_a_padded_batch_has_each_members_own_gradient(method):
    rng = np.random.default_rng(0)
    cases = [(rng.uniform(0, 19, count), rng.normal(size=count)) for count in (7, 0, 3)]

    def loss(length, case, mask):
        return jnp.sum(dassim.analyze(make_problem(*case, length, mask=mask), method).state ** 2)

    def dense_loss(length, points, values):
        b, h = kernel_matrix("SOAR", cells((20,)), cells((20,)), length), interpolation_matrix((20,), points[:, None])
        return np.sum(blue(np.zeros(20), b, h, np.eye(len(values)) / 4, values)[0] ** 2)

    actual = jax.jit(jax.vmap(jax.grad(loss), (None, 0, 0)))(2.0, *pad(cases))
    expected = [(dense_loss(2.00001, *case) - dense_loss(1.99999, *case)) / 2e-5 for case in cases]
    np.testing.assert_allclose(actual, expected, rtol=1e-4)


@given(st.integers(0, 10**7))
def test_padded_sizes_hold_their_rows_with_little_to_spare(count):
    size = dassim.training.padded_size(count)
    assert count <= size <= max(64, 2 * count if count <= 512 else 1.5 * count)
    assert dassim.training.padded_size(size) == size


def test_padded_sizes_are_few():
    sizes = sorted({dassim.training.padded_size(count) for count in range(0, 5000)})
    assert sizes == [64, 128, 256, 512, 768, 1024, 1536, 2048, 3072, 4096, 6144]
    with pytest.raises(dassim.InputError, match="count"):
        dassim.training.padded_size(-1)


def test_another_count_of_the_same_padded_size_compiles_nothing(compilations):
    def analyze_any(count):
        points = np.linspace(1, 18, count)
        (points, values), mask = pad([(points, np.sin(points))], size=dassim.training.padded_size(count))
        return dassim.analyze(make_problem(points[0], values[0], mask=mask[0]))

    assert analyze_any(30).converged
    with compilations() as names:
        assert analyze_any(41).converged
    assert names == []
