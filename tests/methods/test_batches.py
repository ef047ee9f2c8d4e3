"""Batches, as training uses them, never hang. On the CPU, two batched LAPACK calls at once can wait for each other."""

import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax import cycling

SIZE, BATCH, CALLS = 300, 8, 50
RNG = np.random.default_rng(0)
GRID = dassim.grids.Cartesian(SIZE)
POINTS = RNG.uniform(0, SIZE - 1, 40)
VALUES = RNG.normal(size=40)


def dense_problem(factor):
    covariance = dassim.covariances.Dense(factor @ factor.T)
    return dassim.Problem(
        jnp.zeros(len(factor)), covariance, dassim.Observations(VALUES, GRID.interpolator(POINTS), std=1.0)
    )


def kernel_problem(factor):
    covariance = dassim.covariances.Pairwise(GRID, dassim.kernels.SOAR(3.0), jnp.diag(factor))
    return dassim.Problem(jnp.zeros(SIZE), covariance, dassim.Observations(VALUES, GRID.interpolator(POINTS), std=1.0))


def state(make_method, factor, make_problem=dense_problem):
    return jnp.sum(dassim.analyze(make_problem(factor), make_method()).state ** 2)


def variance(factor):
    problem = dense_problem(factor)
    return jnp.sum(dassim.posterior(problem, dassim.analyze(problem)).variance())


def seeded(kind, **settings):
    return lambda: kind(20, key=jax.random.key(0), **settings)


METHODS = {
    "auto": lambda: None,
    "OI": dassim.OI,
    "PSAS": dassim.PSAS,
    "Incremental": dassim.Incremental,
    "ThreeDVar": dassim.ThreeDVar,
    "Unrolled": lambda: dassim.Unrolled(max_iterations=5),
    "LocalOI": lambda: dassim.LocalOI(neighbors=4),
    "Cressman": lambda: dassim.Cressman([10.0]),
    "Barnes": lambda: dassim.Barnes(5.0),
    "Kalman": dassim.Kalman,
    "ETKF": seeded(cycling.ETKF, rotate=True),
    "EnKF": seeded(cycling.EnKF),
    "LETKF": lambda: cycling.LETKF(
        5,
        localization=dassim.covariances.Pairwise(GRID, dassim.kernels.GaspariCohn(5.0)),
        neighbors=4,
        key=jax.random.key(0),
    ),
    "MLEF": seeded(cycling.MLEF),
    "Hybrid": lambda: cycling.Hybrid(seeded(cycling.ETKF)(), dassim.covariances.Diagonal(1.0)),
    "ParticleFilter": seeded(cycling.ParticleFilter),
}
LOSSES = {
    **{name: functools.partial(state, method) for name, method in METHODS.items()},
    "Tiled": functools.partial(state, dassim.Tiled, make_problem=kernel_problem),
    "posterior": variance,
    "likelihood": lambda factor: dassim.diagnostics.log_likelihood(dense_problem(factor)),
}


def factors():
    return jnp.asarray(np.eye(SIZE) + 0.02 * np.random.default_rng(1).normal(size=(BATCH, SIZE, SIZE)))


def batched_lapack_calls(program):
    """Those whose first matrix has a third axis."""
    return re.findall(r"custom_call @(lapack_\w+).*? : \(tensor<\d+x\d+x\d+x", program.lower(factors()).as_text())


def test_the_search_finds_the_batched_calls_of_jax_itself():
    assert len(batched_lapack_calls(jax.jit(jax.vmap(jnp.linalg.qr)))) == 2


@pytest.mark.parametrize("name", ["auto", "Kalman", "ETKF"])
def test_a_batched_gradient_holds_no_batched_lapack_call(name):
    assert not batched_lapack_calls(jax.jit(jax.vmap(jax.value_and_grad(LOSSES[name]))))


def call_repeatedly(names):
    """Run each loss and its gradient on a batch, and print its name once all the calls have returned."""
    for name in names:
        for function in (LOSSES[name], jax.grad(LOSSES[name])):
            program, batch = jax.jit(jax.vmap(function)), factors()
            for _ in range(CALLS):
                assert np.isfinite(program(batch)).all(), name
        print(name, flush=True)


@pytest.mark.exhaustive
@pytest.mark.parametrize("names", [list(LOSSES)[start::3] for start in range(3)], ids=" ".join)
def test_fifty_batched_calls_return_on_one_device(names):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}
    script = "import sys; from tests.methods.test_batches import call_repeatedly; call_repeatedly(sys.argv[1:])"
    finished = subprocess.run(
        [sys.executable, "-c", script, *names],
        cwd=Path(__file__).parents[2],
        env=environment | {"JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert finished.stdout.split() == names, finished.stderr
