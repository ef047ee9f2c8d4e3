"""The accelerator's variant of each program, run on the CPU: its answers and gradients, and that it is another one."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import dassim_jax as dassim
from dassim_jax import Observations, Problem, analyze, shaped_for
from dassim_jax._blocks import map_rows, sum_of_squares
from dassim_jax._layout import Layout
from dassim_jax._platform import platform
from dassim_jax.covariances import Dense, Ensemble, Spherical, Stationary
from dassim_jax.covariances.stacked import Stacked
from dassim_jax.grids import Cartesian, LatLon
from dassim_jax.innovations import limits
from dassim_jax.kernels import GaspariCohn, Gaussian
from dassim_jax.solvers.elimination import solve_each
from dassim_jax.solvers.polar import polar
from tests.reference import only_some, random_covariance, relative_error


def lowered(function, *arguments, backend="cuda"):
    program = jax.export.export(jax.jit(function), platforms=[backend])(*arguments).mlir_module()
    return re.sub(r"loc\(.*", "", program)


def loop_count(function, *arguments, backend="cuda"):
    return lowered(function, *arguments, backend=backend).count("stablehlo.while")


def test_the_default_follows_the_device_and_its_memory(monkeypatch):
    assert not platform().is_accelerator
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 6e9})
    monkeypatch.setattr("dassim_jax._platform.default_device", lambda: card)
    assert platform() == (True, 6e9)
    with shaped_for("cpu"):
        assert not platform().is_accelerator


def test_a_program_is_traced_again_for_another_platform():
    entries = jax.jit(lambda: platform().block_entries)
    with shaped_for("accelerator", memory=6400):
        assert entries() == 100
    assert entries() == 2**20


@pytest.mark.parametrize(("kind", "memory"), [("gpu", 1e9), ("accelerator", 0), ("accelerator", "16GB")])
def test_what_is_no_platform_is_refused(kind, memory):
    with pytest.raises(dassim.InputError, match=r'"accelerator"|16e9'), shaped_for(kind, memory=memory):
        pass


@pytest.mark.parametrize(("memory", "loops"), [(1, 1), (3 * 2 * 3 * 80, 1), (1e9, 0)], ids=["one", "three", "all"])
def test_rows_go_in_batches_that_fit(memory, loops):
    """The function holds two of its arrays of 40 bytes at once. It gets three times that, from half the memory."""
    rows = np.random.default_rng(0).normal(size=(7, 5))

    def function(row):
        return jax.lax.neg(jax.lax.sin(jax.lax.neg(jax.lax.neg(row))))

    def squares(rows):
        return sum_of_squares(function, rows, Layout.array((5,), rows.dtype))

    with shaped_for("accelerator", memory=memory):
        np.testing.assert_allclose(map_rows(function, jnp.asarray(rows)), -np.sin(rows))
        np.testing.assert_allclose(jax.jit(squares)(rows), np.sum(np.sin(rows) ** 2, axis=0))
        np.testing.assert_allclose(jax.jit(jax.grad(lambda x: squares(x).sum()))(rows), np.sin(2 * rows))
        program = lowered(lambda x: map_rows(function, x), rows)
    assert program.count("stablehlo.while") == loops
    assert ("tensor<2x3x5xf64>" in program) == (memory == 1440)


def test_small_systems_are_factored_in_one_batch_and_a_singular_one_gives_nan():
    rng = np.random.default_rng(0)
    matrices = np.array([random_covariance(rng, 7), random_covariance(rng, 7), np.ones((7, 7)) + 3e-16 * np.eye(7)])
    rhs = rng.normal(size=(3, 7))

    def solve(matrices, rhs):
        return solve_each(lambda *part: matrices.transpose(1, 2, 0)[part], rhs.T).T

    with shaped_for("accelerator"):
        found = jax.jit(solve)(matrices, rhs)
        slope = jax.jit(jax.grad(lambda x: solve(x * matrices[:2], rhs[:2]).sum()))(1.0)
        assert loop_count(solve, matrices, rhs) == 0
    expected = np.linalg.solve(matrices[:2], rhs[:2, :, None])[..., 0]
    np.testing.assert_allclose(found[:2], expected)
    assert slope == pytest.approx(-expected.sum())
    assert np.isnan(found[2]).all()


def test_polar_factors_that_finish_early_stay_as_they_are():
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(3, 8, 4)) * np.array([np.geomspace(1, top, 4) for top in (1, 30, 1e5)])[:, None]
    change = rng.normal(size=matrices.shape)

    def expected(step):
        return np.array([scipy.linalg.polar(x)[0] for x in matrices + step * change])

    with shaped_for("accelerator"):
        found, slope = jax.jit(lambda x: jax.jvp(jax.vmap(lambda m: polar(m, 1.0)), (x,), (change,)))(matrices)
    np.testing.assert_allclose(found, expected(0), atol=1e-9)
    np.testing.assert_allclose(slope, (expected(1e-4) - expected(-1e-4)) / 2e-4, atol=1e-5)


class Factored(dassim.Covariance):
    """A user's class that calls LAPACK itself."""

    matrix: jax.Array

    def sqrt(self, control):
        return jnp.linalg.cholesky(self.matrix) @ control


def test_a_users_factorizations_are_batched_for_a_gpu_and_never_on_a_cpu():
    matrices = np.array([random_covariance(np.random.default_rng(seed), 3) for seed in range(5)])

    def log_det(matrices):
        blocks = jax.vmap(lambda x: Factored(x).bind(jnp.zeros(3)))(matrices)
        return Stacked(blocks, 5, varies=True)._whitener(jnp.ones(15, bool)).log_det

    with shaped_for("accelerator"):
        value, slope = jax.jit(jax.value_and_grad(log_det))(matrices)
        assert loop_count(log_det, matrices) == 0
        calls = [line for line in lowered(log_det, matrices, backend="cpu").splitlines() if "@lapack" in line]
    assert calls
    assert not any("tensor<5x" in line for line in calls)
    assert value == pytest.approx(np.linalg.slogdet(matrices)[1].sum())
    np.testing.assert_allclose(slope, np.linalg.inv(matrices), atol=1e-10)


PLANE = Cartesian((12, 14))
RNG = np.random.default_rng(0)
POINTS = RNG.uniform(0, 11, (30, 2))
VALUES = RNG.normal(size=30)
MEMBERS = RNG.normal(size=(6, *PLANE.shape))
SPECTRUM = np.array([np.exp(-n / 2) / 9 * random_covariance(RNG, 2) for n in range(5)])
NOISE = random_covariance(RNG, 30)


def on_plane(scale):
    stations = Observations(VALUES, PLANE.interpolator(POINTS), std=0.5)
    return Problem(np.zeros(PLANE.shape), Stationary(PLANE, Gaussian(2 * scale)), stations)


def on_globe(scale):
    grid = LatLon.gaussian(12)
    stations = Observations(VALUES, grid.interpolator(POINTS * (12, 30) - (60, 0)), std=0.5)
    problem = Problem(np.zeros(grid.shape), Spherical(grid, Gaussian(3e6 * scale), truncation=10), stations)
    return analyze(problem, dassim.PSAS(rtol=1e-11)).state


def spectral_root(scale):
    covariance = Spherical(LatLon.gaussian(6), spectrum=SPECTRUM + scale * np.eye(2) / 50)
    return covariance.is_valid() * covariance.sample(jax.random.key(0))


def letkf(scale):
    ensemble = Ensemble(scale * MEMBERS, localization=Stationary(PLANE, GaspariCohn(3.0)))
    problem = Problem(np.zeros(PLANE.shape), ensemble, on_plane(1.0).observations)
    return analyze(problem, dassim.LETKF(neighbors=8)).covariance.members


def exact_variance(scale):
    stations = Observations(VALUES, lambda x: jnp.cumsum(x.ravel())[:150:5], covariance=Dense(NOISE))
    problem = Problem(np.zeros(PLANE.shape), on_plane(scale).covariance, stations)
    return dassim.posterior(problem, analyze(problem, dassim.OI()), variance="exact").variance()


CASES = {
    "spectral root": spectral_root,
    "global": on_globe,
    "local OI": lambda scale: analyze(on_plane(scale), dassim.LocalOI(neighbors=6)).state,
    "LETKF": letkf,
    "exact variance": exact_variance,
}


@pytest.mark.parametrize("name", only_some(CASES, [0]))
def test_both_variants_give_the_same_answer_and_gradient(name, monkeypatch):
    monkeypatch.setattr(limits, "SHORTCUT_FROM", 0)

    def score(scale):
        answer = CASES[name](scale)
        return jnp.sum(jnp.sin(answer)), answer

    programs = []
    results = []
    for kind in ("cpu", "accelerator"):
        with shaped_for(kind, memory=2e6):
            program = jax.jit(jax.grad(score, has_aux=True)).lower(1.0)
        programs.append(program.as_text())
        results.append(program.compile()(1.0))
    (expected_slope, expected), (slope, found) = results
    assert programs[0] != programs[1]
    assert relative_error(found, expected) < 1e-9
    assert slope == pytest.approx(float(expected_slope), rel=1e-7)
