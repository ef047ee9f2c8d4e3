import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax.covariances import Blocks, Dense, Diagonal, Stationary
from tests.cycling.linear import START, VALUES, B, H, Q, model, series
from tests.reference import blue, interpolation_matrix, kernel_matrix, only_some

KEY = jax.random.key(0)
ONES = dassim.Observations(np.ones(3), 1.0, std=1.0)


def persistence(state):
    return state


@pytest.mark.parametrize(
    ("method", "expected"),
    only_some(
        [
            (None, [0.5, 0.75, 0.875]),
            (dassim.Kalman(), [1 / 2, 2 / 3, 3 / 4]),
            (dassim.Nudging(0.5), [0.5, 0.75, 0.875]),
            *((method, [0.5, 0.75, 0.875]) for method in (dassim.ThreeDVar(), dassim.PSAS(), dassim.LocalOI())),
        ],
        quick=[0, 1, 2],
    ),
)
def test_persistence(method, expected):
    run = dassim.cycle(persistence, 0.0, Diagonal(1.0), ONES, method)
    np.testing.assert_allclose(run.kept, expected)
    assert run.state == run.kept[-1]


@pytest.mark.parametrize("form", ["interpolators", "closures"])
def test_observations_change_in_number_and_place(form):
    grid, rng = dassim.grids.Cartesian(20), np.random.default_rng(0)
    points = [rng.uniform(0, 19, (count, 1)) for count in (3, 0, 12, 1, 3)]
    values, matrices = [rng.normal(size=len(x)) for x in points], [interpolation_matrix((20,), x) for x in points]
    operators = [
        grid.interpolator(x) if form == "interpolators" else lambda s, h=h: h @ s
        for x, h in zip(points, matrices, strict=True)
    ]
    total = dassim.Observations([1.0], lambda x: jnp.mean(x)[None], std=0.1)
    times = [
        (dassim.Observations(y, h, std=0.5), total if len(y) == 1 else None)
        for y, h in zip(values, operators, strict=True)
    ]
    run = dassim.cycle(
        lambda x: jnp.roll(x, 1), np.zeros(20), Stationary(grid, dassim.kernels.SOAR(2.0)), [*times, None]
    )
    x, b = np.zeros(20), kernel_matrix("SOAR", grid.points(), grid.points(), 2.0)
    for found, y, h in zip(run.kept, [*values, values[1]], [*matrices, matrices[1]], strict=True):
        r = np.full(len(y), 0.25)
        if len(y) == 1:
            y, h, r = np.append(y, 1), np.vstack([h, np.full(20, 0.05)]), np.append(r, 0.01)
        x = blue(x, b, h, np.diag(r), y)[0]
        np.testing.assert_allclose(found, x, atol=1e-6)
        x = np.roll(x, 1)


def test_a_pytree_with_forcing_and_a_logarithm():
    def step(state, source):
        return {"q": state["q"] * source, "t": state["t"] + source}

    observations = dassim.Observations([[1.0], [np.nan], [3.0]], lambda x: jnp.log(x["q"]), std=[[1.0], [1.0], [0.5]])
    covariance = Blocks({"log_q": Diagonal(np.ones(1)), "t": Diagonal(np.ones(2))})
    run = dassim.cycle(step, {"q": np.ones(1), "t": np.zeros(2)}, covariance, observations, forcing=[np.e, 1.0])
    np.testing.assert_allclose(np.log(run.kept["q"][:, 0]), [0.5, 1.5, 2.7])
    np.testing.assert_allclose(run.state["t"], np.e + 1)


@pytest.mark.parametrize("method", only_some([dassim.EnKF(6, key=KEY), dassim.FourDVar(window=3, shift=2)], quick=[0]))
def test_it_stops_and_resumes_to_the_same_result(method, tmp_path, capsys):
    def run(observations=None, **options):
        return dassim.cycle(model, START, Dense(B), observations or series(), method, model_error=Dense(Q), **options)

    whole, path = run(), tmp_path / "run.npz"
    part = run(restart_file=path, progress=lambda done, total: done >= 2)
    assert (len(part.kept), part.finished) == (2, False)
    for resumed in run(resume=part, progress=True), run(restart_file=path), run(restart_file=path):
        np.testing.assert_allclose(resumed.kept, whole.kept, rtol=1e-12)
    assert capsys.readouterr().err.endswith("Cycle 6 of 6\n")
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(dassim.InputError, match="other inputs"):
        run(series(VALUES + 1), restart_file=path)
    with pytest.raises(dassim.InputError, match="other inputs or settings"):
        dassim.cycle(lambda x: -model(x), START, Dense(B), series(), method, model_error=Dense(Q), restart_file=path)
    with pytest.raises(dassim.InputError, match="stopped at 2 of 6"):
        run(series()[2:], resume=part)


@pytest.mark.parametrize(
    "method", only_some([dassim.ETKF(3, rotate=True, key=KEY), dassim.IEnKF(3, window=2, key=KEY)], quick=[])
)
def test_it_goes_on_with_the_next_observations(method):
    first = dassim.cycle(model, START, Dense(B), series()[:3], method)
    second = dassim.cycle(model, START, Dense(B), series()[3:], method, resume=first)
    whole = dassim.cycle(model, START, Dense(B), series(), method, stop=5)
    with pytest.raises(dassim.InputError, match="overlap of windows"):
        dassim.cycle(model, START, Dense(B), series()[3:], dassim.IEnKF(3, window=3, key=KEY), resume=first)
    np.testing.assert_allclose(np.vstack([first.kept, second.kept])[:5], whole.kept, rtol=1e-12)


def test_new_values_compile_nothing_and_batches_agree(compilations):
    def run(factor, start=START):
        return dassim.cycle(
            lambda x: factor * x, start, Dense(B), dassim.Observations(VALUES, H, std=factor), dassim.Kalman()
        )

    factors = [jnp.array(0.9), jnp.array(1.1)]
    run(factors[0])
    with compilations() as compiled:
        single = run(factors[1])
    assert not compiled
    np.testing.assert_allclose(jax.vmap(run)(jnp.stack(factors)).kept[1], single.kept)


def test_memory_does_not_grow_with_the_run():
    def temporaries(times):
        def run(values):
            observations = dassim.Observations(values, lambda x: x[:1], std=1.0)
            return dassim.cycle(
                jnp.sin, jnp.zeros(10_000), Diagonal(1.0), observations, dassim.Nudging(), keep=lambda s: s.state[0]
            )

        return jax.jit(run).lower(np.zeros((times, 1))).compile().memory_analysis().temp_size_in_bytes

    assert temporaries(1000) < 10 * 8 * 10_000


def test_a_failed_time_is_reported_and_costs_only_itself():
    observations = dassim.Observations(np.array([1.0, np.inf, 1.0]), 1.0, std=1.0)
    with pytest.raises(
        dassim.AnalysisError, match="1 of 3 analyses failed, the first at time 1: non finite input"
    ) as caught:
        dassim.cycle(persistence, 0.0, Diagonal(1.0), observations)
    np.testing.assert_allclose(caught.value.run.kept, [0.5, 0.5, 0.75])


def test_the_background_check():
    observations = dassim.Observations(np.array([1.0, 8.0, np.inf, 7.5]), 1.0, std=1.0)
    np.testing.assert_allclose(
        dassim.cycle(persistence, 0.0, Diagonal(1.0), observations, background_limit=5).kept, [0.5, 0.5, 0.5, 4]
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": np.eye(4)}, "must be a function"),
        ({"model": lambda x: x[:2]}, "model returns shape"),
        ({"model": np.tanh}, "cannot be traced"),
        ({"observations": dassim.Observations(VALUES[0], H, std=1.0)}, "no axis of time"),
        ({"observations": [None, dassim.Observations(np.ones(2), H, std=1.0)]}, "at time 1 returns shape"),
        ({"observations": []}, "no observations"),
        ({"model": lambda x, f: x + f, "forcing": np.ones(3)}, "forcing has 3 entries"),
        ({"model_error": np.eye(4)}, "model error must be a Covariance"),
        ({"model_error": Dense(-Q)}, "model error is not positive"),
        ({"model_error": Dense(Q), "method": dassim.IEnKF(5)}, "takes the model as perfect"),
        ({"method": dassim.ETKF}, "must be an instance"),
        ({"method": dassim.ETKF(3), "key": 0}, "needs one key"),
    ],
)
def test_mistakes(changes, message):
    arguments = {"model": model, "background": START, "covariance": Dense(B), "observations": series()}
    with pytest.raises(dassim.InputError, match=message):
        dassim.cycle(**arguments | changes)
