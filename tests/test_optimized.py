"""The library with XLA's optimizations on, as users run it. Most other tests switch them off, to compile faster."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import dassim_jax as dassim
from tests.cycling import linear
from tests.reference import blue, cells, interpolation_matrix, kernel_matrix, relative_error

SHAPE = (24, 20)
LENGTH = 2.0
STD = 0.5

rng = np.random.default_rng(0)
POINTS = rng.uniform(0, 19, (300, 2))
VALUES = rng.normal(size=300)
VALUES[2] = np.nan

# So few observations are solved for directly, and so many by iteration.
FEW = 6
MANY = 300


def library_analysis(length, count):
    """The analysis of the first `count` observations by the automatic choice."""
    grid = dassim.grids.Cartesian(SHAPE)
    covariance = dassim.covariances.Stationary(grid, dassim.kernels.SOAR(length))
    stations = dassim.Observations(VALUES[:count], grid.interpolator(POINTS[:count]), std=STD)
    return dassim.analyze(dassim.Problem(np.zeros(SHAPE), covariance, stations))


def dense_analysis(length, count):
    """The state that `library_analysis` should find, from dense NumPy."""
    b = kernel_matrix("SOAR", cells(SHAPE), cells(SHAPE), length)
    h = interpolation_matrix(SHAPE, POINTS[:count])
    state, _ = blue(np.zeros(len(b)), b, h, STD**2 * np.eye(count), VALUES[:count])
    return state


def save_results(path):
    """Compute two analyses, a gradient and a cycle, and write them to an .npz file."""
    results = {"is_optimized": not jax.config.read("jax_disable_most_optimizations")}
    for count in (FEW, MANY):
        analysis = library_analysis(LENGTH, count)
        results[f"method {count}"] = analysis.method
        results[f"state {count}"] = analysis.state

    def energy(length):
        return (library_analysis(length, MANY).state ** 2).sum()

    results["gradient"] = jax.jit(jax.grad(energy))(LENGTH)
    covariance = dassim.covariances.Dense(linear.B)
    run = dassim.cycle(linear.model, linear.START, covariance, linear.series(), dassim.Kalman())
    results["cycle"] = run.kept
    np.savez(path, **results)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """What `save_results` finds in a new process with JAX's defaults: float32, one device, and no XLA_FLAGS."""
    path = tmp_path_factory.mktemp("optimized") / "results.npz"
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}
    environment["JAX_PLATFORMS"] = "cpu"
    script = "import sys; from tests.test_optimized import save_results; save_results(sys.argv[1])"
    command = [sys.executable, "-c", script, path]
    subprocess.run(command, cwd=Path(__file__).parents[1], env=environment, check=True, timeout=300)
    with np.load(path) as stored:
        assert stored["is_optimized"]
        return dict(stored)


def test_the_automatic_choice_a_gradient_and_a_cycle_match_dense_numpy(results):
    """These share one test so that parallel workers do not each start the process."""
    for count, method in [(FEW, "OI"), (MANY, "PSAS")]:
        assert results[f"method {count}"] == method
        assert results[f"state {count}"].dtype == "float32"
        assert relative_error(results[f"state {count}"], dense_analysis(LENGTH, count)) < 1e-3, method

    step = 1e-4
    ahead = np.sum(dense_analysis(LENGTH + step, MANY) ** 2)
    behind = np.sum(dense_analysis(LENGTH - step, MANY) ** 2)
    assert results["gradient"] == pytest.approx((ahead - behind) / (2 * step), rel=5e-3)

    states, _ = linear.kalman()
    np.testing.assert_allclose(results["cycle"], states, atol=1e-4)


def test_switching_optimizations_on_drops_the_programs_compiled_without_them(optimizations, compilations):
    double = jax.jit(lambda x: 2 * x)
    double(1.0)
    with optimizations.switched_on(), compilations() as first:
        assert not jax.config.read("jax_disable_most_optimizations")
        double(1.0)
    with optimizations.switched_on(), compilations() as second:
        double(1.0)
    assert len(first) == 1
    assert not second

    triple = jax.jit(lambda x: 3 * x)
    triple(1.0)
    with optimizations.switched_on(), compilations() as third:
        triple(1.0)
    assert len(third) == 1
    assert jax.config.read("jax_disable_most_optimizations")
