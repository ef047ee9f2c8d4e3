"""Four virtual devices against one: the answer, its gradient, and what the compiled program holds and sends."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import dassim_jax as dassim
from dassim_jax import Observations, Problem, analyze
from dassim_jax.covariances import AnalyticBalance, Blocks, Ensemble, Multivariate, Spherical, Stationary
from dassim_jax.grids import Cartesian, LatLon, Levels
from dassim_jax.kernels import GaspariCohn, Gaussian
from tests.reference import only_some, relative_error


@pytest.fixture
def mesh():
    return jax.make_mesh((4,), ("devices",), axis_types=(AxisType.Auto,))


def regional(rng, method=None):
    """Each case is a function of the sharded state, the observed values and a length, with such arguments."""
    grid = Cartesian((256, 192))
    stations = grid.interpolator(rng.uniform(0, 190, (100, 2)))

    def run(background, values, length):
        covariance = Stationary(grid, Gaussian(length), padding=1.25)
        return analyze(Problem(background, covariance, Observations(values, stations, std=0.5)), method).state

    return run, (rng.normal(size=grid.shape), rng.normal(size=100), 5.0)


def batch(rng):
    run, (background, _, length) = regional(rng)
    return jax.vmap(run, (0, 0, None)), (rng.normal(size=(8, *background.shape)), rng.normal(size=(8, 100)), length)


def globe(rng, method=None, count=16, names="t", by_wavenumber=False):
    grid, levels = LatLon.gaussian(64), Levels(np.linspace(2e4, 9e4, count))
    vertical = np.exp(-np.abs(np.subtract.outer(*[np.arange(count)] * 2)) / 3)
    points = np.column_stack([rng.uniform(-80, 80, 100), rng.uniform(0, 360, 100)])
    soundings = dassim.operators.Probe(grid, points, levels, pressure=rng.uniform(2e4, 9e4, 100)).observe(names[0])

    def run(background, values, length):
        def part(std):
            if by_wavenumber:
                spectrum = jnp.exp(-np.arange(44) * length / 6e6)[:, None, None] * vertical / 30
                return Spherical(grid, std=std, spectrum=spectrum)
            return Spherical(grid, Gaussian(length), std, vertical=vertical, truncation=43)

        covariance = Blocks({"t": part(1.0)})
        if "u" in names:
            unbalanced = Blocks({"psi": part(1e6), "chi": part(5e5), "t": part(1.0)})
            covariance = Multivariate(grid, unbalanced, AnalyticBalance(levels))
        return analyze(Problem(background, covariance, Observations(values, soundings, std=0.5)), method).state

    return run, ({name: rng.normal(size=(count, *grid.shape)) for name in names}, rng.normal(size=100), 1.5e6)


def ensemble(rng):
    grid = Cartesian((64, 64))
    stations = grid.interpolator(rng.uniform(0, 63, (100, 2)), variable="a")

    def run(members, values, length):
        covariance = Ensemble(members, localization=Stationary(grid, GaspariCohn(length)))
        problem = Problem(covariance.mean, covariance, Observations(values, stations, std=0.5))
        return analyze(problem, dassim.LETKF(neighbors=12)).covariance.members

    return run, ({name: rng.normal(size=(8, *grid.shape)) for name in "ab"}, rng.normal(size=100), 5.0)


FIRST, SECOND = P("devices"), P(None, "devices")
CASES = {
    "regional": (regional, FIRST),
    "global": (globe, FIRST),
    "batch": (batch, FIRST),
    "LETKF by place": (ensemble, SECOND),
    "LETKF by member": (ensemble, FIRST),
    "multivariate by row": (lambda rng: globe(rng, count=17, names="uvt"), SECOND),
    "multivariate": (lambda rng: globe(rng, names="uvt"), FIRST),
    "non-separable": (lambda rng: globe(rng, by_wavenumber=True), FIRST),
    "global Incremental": (lambda rng: globe(rng, dassim.Incremental(rtol=1e-10)), FIRST),
    "regional ThreeDVar": (lambda rng: regional(rng, dassim.ThreeDVar(rtol=1e-9)), FIRST),
}


def prepared(name, mesh):
    make, spec = CASES[name]
    run, arguments = make(np.random.default_rng(0))
    shardings = [NamedSharding(mesh, own) for own in (spec, FIRST, P())]
    return run, arguments, list(map(jax.device_put, arguments, shardings))


def largest_gathered_in_a_loop(program):
    """The most entries that a device receives from one all-gather or all-reduce."""
    found = re.findall(r"= (.*?) all-(?:gather|reduce)\(.*op_name=\"[^\"]*while", program.as_text())
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(found))
    return max((math.prod(map(int, shape.split(","))) for shape in shapes), default=0)


def assert_same(found, expected, tolerance):
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert relative_error(a, b) < tolerance


@pytest.mark.parametrize("name", only_some(CASES, range(5)))
def test_the_answer_is_that_of_one_device_in_less_memory_and_with_no_gather(name, mesh):
    run, arguments, sharded = prepared(name, mesh)
    one, four = (jax.jit(run).lower(*x).compile() for x in (arguments, sharded))
    found = four(*sharded)
    assert_same(found, one(*arguments), 1e-7)
    for leaf, given in zip(*map(jax.tree.leaves, (found, sharded[0])), strict=True):
        assert leaf.sharding.is_equivalent_to(given.sharding, leaf.ndim)
    assert largest_gathered_in_a_loop(four) < given.size / 4
    before, after = (
        about.temp_size_in_bytes + about.argument_size_in_bytes + about.output_size_in_bytes
        for about in (one.memory_analysis(), four.memory_analysis())
    )
    assert after < 0.62 * before


def test_a_gather_would_be_seen(mesh):
    state = jax.device_put(np.ones((64, 64)), NamedSharding(mesh, FIRST))
    program = jax.jit(lambda x: jax.lax.fori_loop(0, 3, lambda _, x: x @ x.T, x)).lower(state).compile()
    assert largest_gathered_in_a_loop(program) >= state.size


@pytest.mark.parametrize("name", only_some(CASES, [1, 3]))
def test_the_gradient_is_that_of_one_device(name, mesh):
    run, arguments, sharded = prepared(name, mesh)
    gradient = jax.jit(jax.grad(lambda *x: sum(jnp.sum(jnp.sin(y)) for y in jax.tree.leaves(run(*x))), (0, 1, 2)))
    assert_same(gradient(*sharded), gradient(*arguments), 1e-6)


@pytest.mark.exhaustive
def test_a_whole_problem_can_be_sharded_and_analyzed_with_no_jit(mesh):
    rng, grid = np.random.default_rng(0), Cartesian((16, 24))
    points, values = rng.uniform(0, 15, (400, 2)), rng.normal(size=400)

    def run(place):
        stations = Observations(place(values), grid.interpolator(place(points)), std=place(np.ones(400)))
        return analyze(Problem(place(np.zeros(grid.shape)), Stationary(grid, Gaussian(2.0)), stations))

    found = run(lambda x: jax.device_put(x, NamedSharding(mesh, FIRST)))
    assert_same(found.state, run(jnp.asarray).state, 1e-7)
    assert all(x.sharding.spec == FIRST for x in (found.state, found.increment, found.weights[0]))


@pytest.mark.parametrize("name", only_some(["regional", "global", "LETKF by member"], [0]))
def test_a_jit_may_capture_sharded_arrays(name, mesh):
    run, arguments, sharded = prepared(name, mesh)
    assert_same(jax.jit(lambda length: run(*sharded[:2], length))(arguments[2]), jax.jit(run)(*arguments), 1e-7)


@pytest.mark.exhaustive
def test_a_batch_can_be_divided_by_shard_map(mesh):
    run, arguments, sharded = prepared("batch", mesh)
    divided = jax.shard_map(run, mesh=mesh, in_specs=(FIRST, FIRST, P()), out_specs=FIRST, check_vma=False)
    assert_same(jax.jit(divided)(*sharded), jax.jit(run)(*arguments), 1e-7)


@pytest.mark.parametrize("count", [1, 4])
def test_explicit_axes_are_refused_with_the_remedy(count):
    mesh = jax.make_mesh((count,), ("devices",), axis_types=(AxisType.Explicit,), devices=jax.devices()[:count])
    background = jax.device_put(np.zeros(8), NamedSharding(mesh, FIRST))
    with pytest.raises(dassim.InputError, match=r"AxisType\.Auto"):
        analyze(Problem(background, dassim.covariances.Diagonal(1.0), Observations(np.ones(8), jnp.sin, std=1.0)))
