"""Methods that pass over far pairs of cells and observations give what they give when they visit all."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax._platform import shaped_for
from dassim_jax.covariances import Ensemble, Pairwise, Stationary
from dassim_jax.innovations.near_signal import NearSignal
from dassim_jax.innovations.stencils import joint_stencil
from dassim_jax.kernels import GaspariCohn, Gaussian
from tests.reference import blue, cells, interpolation_matrix, kernel_matrix, only_some, relative_error

RNG = np.random.default_rng(0)
GRID = dassim.grids.Cartesian((20, 60), periodic=(False, True))
POINTS = RNG.uniform(0, (19, 60), (1700, 2))
VALUES = np.where(RNG.uniform(size=1700) < 0.1, np.nan, RNG.normal(size=1700))
MEMBERS = RNG.normal(size=(5, *GRID.shape))


def state(covariance, method):
    stations = dassim.Observations(VALUES, GRID.interpolator(POINTS), std=0.5)
    return dassim.analyze(dassim.Problem(np.zeros(GRID.shape), covariance, stations), method).state


def letkf(length):
    return state(Ensemble(MEMBERS, localization=Stationary(GRID, GaspariCohn(length))), dassim.LETKF(neighbors=10))


CASES = {
    "Cressman": lambda length: state(None, dassim.Cressman([2 * length, length])),
    "Barnes": lambda length: state(None, dassim.Barnes(length / 2)),
    "LETKF": letkf,
    "LocalOI": lambda length: state(Stationary(GRID, Gaussian(length)), dassim.LocalOI(neighbors=5, radius=length)),
}


def with_gradient(case):
    def loss(length):
        found = case(length)
        return jnp.sum(found**2), found

    jax.clear_caches()
    return jax.jit(jax.grad(loss, has_aux=True))(1.2)


@pytest.mark.parametrize("name", only_some(CASES, []))
def test_neither_sorting_nor_the_platform_changes_an_analysis_or_its_gradient(name, monkeypatch):
    expected = with_gradient(CASES[name])
    monkeypatch.setattr("dassim_jax.cycling.ensemble_space._MANY_PLACES", 0)
    monkeypatch.setattr("dassim_jax._platform._MANY_PAIRS", 0)
    for kind in ("cpu", "accelerator"):
        with shaped_for(kind, memory=3e7):
            found = with_gradient(CASES[name])
        assert relative_error(found[0], expected[0]) < 1e-10
        assert relative_error(found[1], expected[1]) < 1e-10


def test_the_derivatives_of_pairwise_do_not_visit_far_pairs():
    """A value that is not finite spoils every pair that is visited with it."""
    points = np.arange(5000.0)
    spoiled = np.where(points == 2500, np.nan, 1)

    def product(length, std):
        return Pairwise(points, Gaussian(length), std).mv(spoiled)

    forward = jax.jit(lambda: jax.jvp(product, (2.0, np.ones(5000)), (1.0, np.ones(5000)))[1])()
    backward = jax.jit(jax.grad(lambda std: jnp.sum(product(2.0, std))))(np.ones(5000))
    for derivative in (forward, backward):
        assert 20 < np.isnan(derivative).sum() < 200


@pytest.mark.parametrize(("kind", "room"), only_some([("cpu", 2048), ("cpu", 1), ("accelerator", 1024)], [0]))
@pytest.mark.exhaustive
def test_kept_tiles_give_the_dense_analysis_and_so_does_a_lack_of_room_for_them(kind, room, monkeypatch):
    monkeypatch.setattr("dassim_jax.innovations.limits.STORED_LIMIT", 0)
    monkeypatch.setattr("dassim_jax._platform._MANY_PAIRS", 0)
    monkeypatch.setattr("dassim_jax.innovations.near_signal._ROOM", room)
    jax.clear_caches()
    grid = dassim.grids.Cartesian((24, 80))
    points = RNG.uniform(0, (23, 79), (470, 2))
    values = RNG.normal(size=470)
    stations = dassim.Observations(values, grid.interpolator(points), std=0.5)
    covariance = Pairwise(grid, Gaussian(3.0))
    problem = dassim.Problem(np.zeros(grid.shape), covariance, stations)
    with shaped_for(kind, memory=4e7):
        found = dassim.analyze(problem, dassim.PSAS(rtol=1e-10))
        assert jax.jit(lambda: NearSignal.of(covariance, joint_stencil(problem)).fits)() == (room > 1)
    b = kernel_matrix("Gaussian", cells(grid.shape, 1.0), cells(grid.shape, 1.0), 3.0)
    expected, _ = blue(np.zeros(len(b)), b, interpolation_matrix(grid.shape, points), np.eye(470) / 4, values)
    assert relative_error(found.state, expected) < 1e-8
    assert found.iterations < 30
