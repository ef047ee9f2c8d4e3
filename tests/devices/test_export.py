"""Every method and its gradient lowers for GPUs and TPUs, which needs no such device."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax import Observations, Problem, analyze
from dassim_jax.covariances import Spherical, Stationary
from dassim_jax.grids import Cartesian, LatLon
from dassim_jax.kernels import Gaussian
from dassim_jax.problem import lift_problem
from tests.methods.test_promises import fresh_problem

GRID = Cartesian(40, periodic=True)
KEY = jax.random.key(0)
METHODS = {
    "PSAS": dassim.PSAS,
    "OI": dassim.OI,
    "ThreeDVar": dassim.ThreeDVar,
    "Incremental": dassim.Incremental,
    "Unrolled": lambda: dassim.Unrolled(max_iterations=3),
    "LocalOI": lambda: dassim.LocalOI(neighbors=4),
    "Tiled": dassim.Tiled,
    "Cressman": lambda: dassim.Cressman(5.0),
    "Barnes": lambda: dassim.Barnes(2.0),
    "Nudging": lambda: dassim.Nudging(0.5),
    "Kalman": dassim.Kalman,
    "EnKF": lambda: dassim.EnKF(5),
    "ETKF": lambda: dassim.ETKF(5, rotate=True),
    "LETKF": lambda: dassim.LETKF(5, localization=Stationary(GRID, Gaussian(2.0)), neighbors=4),
    "MLEF": lambda: dassim.MLEF(5),
    "Hybrid": lambda: dassim.Hybrid(dassim.ETKF(5), Stationary(GRID, Gaussian(2.0))),
    "ParticleFilter": lambda: dassim.ParticleFilter(5),
    "FourDVar": lambda: dassim.FourDVar(window=2),
    "IEnKF": lambda: dassim.IEnKF(5),
}


def lowered(function, *arguments):
    program = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert not re.search(r"callback|infeed|outfeed|stablehlo\.(send|recv)", re.sub(r"loc\(.*", "", program))
    products = [line for line in program.splitlines() if "stablehlo.dot_general " in line]
    assert all("HIGHEST" in line for line in products), "A product has lowered precision."
    return program


def test_no_method_is_left_out():
    public = {name: getattr(dassim, name) for name in dassim.__all__}
    kinds = dassim.Method, dassim.FourDVar
    assert {name for name, x in public.items() if isinstance(x, type) and issubclass(x, kinds)} == {*METHODS, "Method"}


@pytest.mark.parametrize("name", METHODS)
def test_the_analysis_and_its_gradient_have_no_callback_or_lowered_precision(name):
    with jax.enable_x64(False):
        method, stations = METHODS[name](), GRID.interpolator(np.arange(0.5, 40, 2))

        def score(values, length):
            parts = jnp.arange(40.0), Stationary(GRID, Gaussian(length))
            if isinstance(method, dassim.Method):
                keyed = method._with_key(KEY) if isinstance(method, dassim.cycling.Filter) else method
                return analyze(Problem(*parts, Observations(values[0], stations, std=1.0)), keyed).state.sum()
            series = Observations(values, stations, std=1.0)
            return dassim.cycle(dassim.models.Lorenz96(), *parts, series, method, key=KEY).state.sum()

        lowered(jax.value_and_grad(score, (0, 1)), jnp.ones((2, 20)), 2.0)


def test_a_callback_would_be_seen():
    with pytest.raises((AssertionError, NotImplementedError, ValueError), match="callback"):
        lowered(lambda x: jax.pure_callback(np.sin, x, x), jnp.ones(2))


def test_a_product_at_lowered_precision_would_be_seen():
    with pytest.raises(AssertionError, match="lowered precision"):
        lowered(lambda x: x @ x, jnp.ones((2, 2), "float32"))


def large_global_problem():
    grid, points = LatLon.gaussian(384), np.random.default_rng(0).uniform(0, 80, (50, 2))
    stations = Observations(np.ones(50), grid.interpolator(points), std=1.0)
    return Problem(np.zeros(grid.shape), Spherical(grid, Gaussian(1e6), truncation=40), stations)


@pytest.mark.parametrize("make", [lambda: fresh_problem(0, (200, 200)), large_global_problem], ids=["mapped", "global"])
def test_large_arrays_are_arguments(make):
    arrays, rest = eqx.partition(lift_problem(make()), eqx.is_array)
    program = lowered(lambda arrays: analyze(eqx.combine(arrays, rest)).state, arrays)
    assert max(map(len, program.splitlines())) < 200 * 200 * 8
