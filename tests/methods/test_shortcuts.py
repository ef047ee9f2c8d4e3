"""The cheaper products of large problems, switched on for small ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax import Observations, Problem, analyze
from dassim_jax.covariances import Blocks, Geostrophic, Pairwise, Spherical, Stationary
from dassim_jax.grids import Cartesian, LatLon
from dassim_jax.grids.stencil import Stencil
from dassim_jax.innovations import limits
from dassim_jax.kernels import SOAR, Exponential, GaspariCohn, Gaussian
from tests.reference import (
    blue,
    cells,
    interpolation_matrix,
    kernel_matrix,
    only_some,
    random_covariance,
    relative_error,
)

RNG = np.random.default_rng(0)
SPECTRUM = np.exp(-np.arange(9) / 2) / 9
VERTICAL = random_covariance(RNG, 3)
POLES = LatLon(lat=np.linspace(90, -90, 13), lon=np.linspace(-180, 180, 25))
SPHERICAL = {
    "named variables": lambda: Spherical(
        POLES,
        spectrum=SPECTRUM[:, None, None] * np.array([random_covariance(RNG, 3) for _ in SPECTRUM]),
        std={"t": RNG.uniform(1, 2, (2, *POLES.shape)), "ps": 3.0},
        variables={"t": 2, "ps": None},
    ),
    "two bands": lambda: Spherical(LatLon.gaussian(66), SOAR(1e6), vertical=VERTICAL, truncation=64),
    "a region": lambda: Spherical(LatLon(lat=np.arange(10, 60, 5), lon=np.arange(0, 70, 7)), spectrum=SPECTRUM),
    "composed": lambda: Blocks(
        {
            "a": 2 * Spherical(POLES, spectrum=SPECTRUM) + Spherical(POLES, Gaussian(3e6)),
            "b": Spherical(POLES, Gaussian(4e6)),
        }
    ),
}


@pytest.mark.parametrize("name", only_some(SPHERICAL, [0, 1]))
def test_a_product_ring_by_ring_is_the_one_through_the_fields(name):
    covariance = SPHERICAL[name]()
    size, vector = covariance._layout.size, RNG.normal(size=200)
    indices, weights = RNG.integers(size, size=(200, 3)), RNG.uniform(-1, 1, (200, 3)).round(1)
    found = jax.jit(lambda b, h, x: b._interpolated(h).product(x))(covariance, Stencil(indices, weights), vector)
    state = covariance._layout.unravel(np.bincount(indices.ravel(), (weights * vector[:, None]).ravel(), size))
    flat = np.concatenate([np.ravel(x) for x in jax.tree.leaves(jax.jit(dassim.Covariance.mv)(covariance, state))])
    assert relative_error(found, np.sum(flat[indices] * weights, axis=1)) < 1e-12


@pytest.mark.parametrize("periodic", [(False, True), (True, False)])
def test_a_product_through_knots_is_close_across_a_seam_and_at_whole_cells(periodic):
    grid, end = Cartesian((96, 120), periodic=periodic), np.add((95, 119), periodic)
    points = np.vstack([RNG.uniform(0, end, (149, 2)), RNG.integers(0, 95, (100, 2)) / 2, (95, 119)])
    covariance, vector = Stationary(grid, Gaussian(9.0), RNG.uniform(1, 1.1, grid.shape)), RNG.normal(size=250)
    sample = grid.interpolator(points)

    @jax.jit
    def both(vector):
        exact = sample(covariance.mv(jax.vjp(sample, jnp.zeros(grid.shape))[1](vector)[0]))
        return covariance._interpolated(sample._located()[0]).product(vector), exact

    assert 0 < relative_error(*both(vector)) < 5e-4


@pytest.mark.parametrize(("length", "unit"), [(8.0, 1.0), (1.0, 1.0), (8.0, 1e25), (8.0, 1e-25)])
def test_the_answer_is_exact_whether_the_rough_product_is_good_or_bad(length, unit, monkeypatch):
    monkeypatch.setattr(limits, "SHORTCUT_FROM", 0)
    monkeypatch.setattr(limits, "SINGLE_PRECISION_FROM", 0)
    grid, points, values = Cartesian((64, 65)), RNG.uniform(0, 63, (300, 2)), RNG.normal(size=300)
    covariance = Stationary(grid, Gaussian(length), unit)
    stations = Observations(unit * values, grid.interpolator(points), std=unit / 2)
    found = analyze(Problem(np.zeros(grid.shape), covariance, stations), dassim.PSAS(rtol=1e-10))
    assert found.iterations < 45
    h = interpolation_matrix(grid.shape, points)
    cross = kernel_matrix("Gaussian", cells(grid.shape), cells(grid.shape), length) @ h.T
    assert relative_error(found.state / unit, cross @ np.linalg.solve(h @ cross + np.eye(300) / 4, values)) < 1e-8


def test_a_vague_offset_does_not_spoil_a_large_preconditioner(monkeypatch):
    monkeypatch.setattr(limits, "SINGLE_PRECISION_FROM", 0)
    grid, points = Cartesian((40, 41)), np.random.default_rng(1).uniform(0, 39, (300, 2))
    covariance = Stationary(grid, SOAR(5.0)) + dassim.covariances.LowRank(np.ones((1, *grid.shape)), 1e3)
    stations = Observations(np.sin(points[:, 0] / 5), grid.interpolator(points), std=0.1)
    assert analyze(Problem(np.zeros(grid.shape), covariance, stations), dassim.PSAS()).iterations < 40


@pytest.mark.exhaustive
def test_a_spectrum_is_preconditioned_as_well_as_its_kernel(monkeypatch):
    monkeypatch.setattr(limits, "SHORTCUT_FROM", 0)
    grid = LatLon.gaussian(48)
    kernel, points = Spherical(grid, SOAR(1e6)), RNG.uniform((-80, 0), (80, 360), (600, 2))
    stations = Observations(RNG.normal(size=600), grid.interpolator(points), std=0.3)
    first, second = (
        analyze(Problem(np.zeros(grid.shape), covariance, stations))
        for covariance in (kernel, Spherical(grid, spectrum=4 * kernel._spectrum, std=0.5))
    )
    assert relative_error(second.state, first.state) < 1e-4
    assert second.iterations <= first.iterations + 3 < 35


def test_crowded_observations_take_few_iterations():
    grid, values = Cartesian((24, 24)), RNG.normal(size=1500)
    points = np.vstack([RNG.uniform(0, 23, (100, 2)), 12 + RNG.normal(size=(1400, 2))])
    stations = Observations(values, grid.interpolator(points), std=0.5)
    found = analyze(Problem(np.zeros(grid.shape), Stationary(grid, SOAR(6.0)), stations), dassim.PSAS())
    b, h = kernel_matrix("SOAR", cells(grid.shape), cells(grid.shape), 6.0), interpolation_matrix(grid.shape, points)
    assert relative_error(found.state, blue(np.zeros(len(b)), b, h, np.eye(1500) / 4, values)[0]) < 1e-4
    assert found.iterations <= 25


PLACES = RNG.uniform(0, 40, (1500, 2))
NEAR = {
    "a sum": lambda length: Pairwise(PLACES, Gaussian(length)) + 2 * Pairwise(PLACES, GaspariCohn([1.0, 5.0])),
    "blocks": lambda length: Blocks([Pairwise(PLACES, Exponential(length / 9)), Pairwise(PLACES[:99], Gaussian(4.0))]),
    "geostrophic": lambda length: Geostrophic(PLACES[:500] + 10, Gaussian(1e5 * length), 10.0),
}


@pytest.mark.parametrize("name", only_some(NEAR, [0]))
def test_leaving_far_pairs_out_changes_neither_a_product_nor_its_gradient(name, monkeypatch):
    layout = NEAR[name](1.0)._layout
    state = layout.unravel(RNG.normal(size=layout.size))

    def run(length, state):
        product = jnp.concatenate(jax.tree.leaves(NEAR[name](length).mv(state)))
        return jnp.sum(product**2), product

    (_, expected), slopes = jax.jit(jax.value_and_grad(run, (0, 1), has_aux=True))(1.0, state)
    monkeypatch.setattr("dassim_jax._platform._MANY_PAIRS", 0)
    own, _ = jax.jit(jax.grad(lambda *x: run(*x), (0, 1), has_aux=True))(1.0, state)
    _, found = jax.jit(lambda *x: run(*x))(1.0, state)
    assert 0 < relative_error(found, expected) < 1e-12
    assert all(relative_error(a, b) < 1e-8 for a, b in zip(*map(jax.tree.leaves, (own, slopes)), strict=True))


def test_a_product_without_far_pairs_can_be_transposed_and_batched(monkeypatch):
    monkeypatch.setattr("dassim_jax._platform._MANY_PAIRS", 0)
    covariance, states = Pairwise(PLACES, Gaussian(1.0)), RNG.normal(size=(2, len(PLACES)))
    (found,) = jax.jit(jax.vmap(jax.linear_transpose(covariance.mv, states[0])))(states)
    assert relative_error(found, states @ kernel_matrix("Gaussian", PLACES, PLACES, 1.0)) < 1e-8


def test_a_kernel_with_its_own_distance_keeps_all_its_pairs(monkeypatch):
    class Stretched(Gaussian):
        def across(self, offsets):
            return super().across([offset / 30 for offset in offsets])

    monkeypatch.setattr("dassim_jax._platform._MANY_PAIRS", 0)
    found = Pairwise(PLACES, Stretched(0.5)).mv(np.ones(len(PLACES)))
    assert relative_error(found, kernel_matrix("Gaussian", PLACES, PLACES, 15.0).sum(axis=1)) < 1e-12


def test_far_pairs_are_not_evaluated(monkeypatch):
    monkeypatch.setattr("dassim_jax._platform._MANY_PAIRS", 0)
    covariance = Pairwise(np.arange(5000.0), Gaussian(2.0))
    spoiled = np.isnan(covariance.mv(np.where(np.arange(5000) == 2500, np.nan, 1)))
    assert spoiled[2490:2510].all()
    assert spoiled.sum() <= 1024
