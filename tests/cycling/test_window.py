import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax.covariances import Blocks, Dense, Diagonal
from dassim_jax.cycling import Twin, Window, forecast
from dassim_jax.models import Advection, Lorenz96
from tests.cycling.linear import MATRIX, START, VALUES, B, Q, kalman, model, series
from tests.reference import only_some

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("q", "method", "checkpoint"),
    only_some(
        [(None, None, False), (Q, dassim.Incremental(rtol=1e-10), True), (Q, dassim.ThreeDVar(rtol=1e-10), False)],
        quick=[0, 1],
    ),
)
def test_it_ends_at_the_kalman_filters_analysis(q, method, checkpoint):
    window = Window(
        model, START, Dense(B), series(), model_error=None if q is None else Dense(q), checkpoint=checkpoint
    )
    analysis, (states, errors) = dassim.analyze(window, method), kalman(0 * Q if q is None else q)
    np.testing.assert_allclose(window.trajectory(analysis.state)[-1], states[-1], atol=1e-8)
    if q is None:
        onward = np.linalg.matrix_power(MATRIX, 5)
        np.testing.assert_allclose(
            onward @ dassim.posterior(window, analysis).to_dense() @ onward.T, errors[-1], atol=1e-9
        )


@pytest.mark.parametrize(
    ("method", "q", "times"),
    only_some(
        [
            (dassim.FourDVar(window=4), Q, [3]),
            (dassim.FourDVar(window=8), None, [5]),
            (dassim.FourDVar(window=3, shift=2, method=dassim.Kalman()), None, [1, 3, 5]),
        ],
        quick=[0],
    ),
)
def test_a_cycle_of_windows(method, q, times):
    run = dassim.cycle(model, START, Dense(B), series(), method, model_error=None if q is None else Dense(q))
    assert len(run.kept) == len(VALUES)
    np.testing.assert_allclose(run.kept[np.array(times)], kalman(0 * Q if q is None else q)[0][times], atol=1e-6)
    np.testing.assert_array_equal(run.state, run.kept[-1])


@pytest.mark.exhaustive
def test_with_a_biased_model_the_weak_constraint_beats_the_strong():
    start, right = np.sin(np.arange(16) * np.pi / 8), Advection(speed=1.0)
    twin = Twin(right, start, dassim.Observations(np.zeros(8), lambda x: x[::2], std=0.1), times=12, key=KEY)

    def error(model_error):
        window = Window(lambda x: right(x) + 0.1, start, Diagonal(0.2), twin.observations, model_error=model_error)
        return np.sqrt(np.mean((window.trajectory(dassim.analyze(window).state) - twin.truth) ** 2))

    assert error(Diagonal(0.1)) < error(None) / 2


@pytest.mark.exhaustive
def test_a_parameter_is_estimated_with_the_state_despite_an_outlier():
    def step(state):
        return {**state, "x": Lorenz96(forcing=state["forcing"])(state["x"])}

    truth = forecast(Lorenz96(), np.arange(8.0), 110)[100:]
    clean = dassim.Observations(truth[:, :4], lambda s: s["x"][:4], std=0.1)
    spoiled = dassim.Observations(
        truth[:, 4:].at[5, 1].add(30), lambda s: s["x"][4:], std=0.1, loss=dassim.losses.StudentT()
    )
    covariance = Blocks({"x": Diagonal(1.0), "forcing": Diagonal(3.0)})
    analysis = dassim.analyze(
        Window(step, {"x": truth[0] + 0.5, "forcing": 6.0}, covariance, [clean, spoiled]), dassim.ThreeDVar()
    )
    np.testing.assert_allclose(analysis.state["forcing"], 8, atol=0.02)
    assert np.argmin(analysis.weights[0][1]) == 5 * 4 + 1


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimized")
def test_checkpointing_keeps_few_states():
    def temporaries(checkpoint):
        observations = dassim.Observations(np.zeros((400, 1)), lambda x: x[:1], std=1.0)
        window = Window(jnp.sin, np.zeros(5000), Diagonal(1.0), observations, checkpoint=checkpoint)
        compiled = jax.jit(jax.grad(window.cost)).lower(np.zeros(5000)).compile()
        return compiled.memory_analysis().temp_size_in_bytes / (8 * 5000)

    assert temporaries(True) < 80 < 400 <= temporaries(False)
