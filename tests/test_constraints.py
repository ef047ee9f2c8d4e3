import equinox as eqx
import jax
import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax.constraints import Divergence, Imbalance
from dassim_jax.covariances import AnalyticBalance, Blocks, Diagonal, Multivariate, Spherical
from dassim_jax.grids import Cartesian, Curvilinear, LatLon, Levels

RADIUS, OMEGA = 6_371_000, 7.292115e-5
REGION = LatLon(np.arange(60, 30, -1), np.arange(-20, 20))
SHEARED = Curvilinear(REGION.points()[..., 0] + 0.2 * REGION.lon, REGION.points()[..., 1] + 0.3 * REGION.lat[:, None])
BALANCE = AnalyticBalance(Levels([900e2, 400e2]))
residual = eqx.filter_jit(lambda constraint, state: constraint.residual(state))


@pytest.mark.parametrize("grid", [LatLon(np.linspace(90, -90, 13), range(0, 360, 15)), REGION, SHEARED])
def test_divergence_of_a_flow_from_pole_to_pole(grid):
    lat = np.radians(grid.points()[..., 0])
    background = {"u": np.sin(lat), "v": 0 * lat}
    found = residual(Divergence(grid, background, std=1.0), {"u": np.sin(lat) + np.cos(lat), "v": np.cos(lat)})
    np.testing.assert_allclose(RADIUS * found[1:-1, 1:-1], -2 * np.sin(lat)[1:-1, 1:-1], atol=2e-3)


def test_a_constraint_acts_as_observations_of_zero():
    grid, rng = Cartesian((4, 5), [2.0, 3.0], periodic=True), np.random.default_rng(0)
    background, y = dict.fromkeys("uv", np.zeros((4, 5))), rng.normal(size=(2, 4, 5))
    everywhere = dassim.Observations(dict(zip("uv", y, strict=True)), lambda x: x, std=1.0)
    problem = dassim.Problem(background, Diagonal(1.0), everywhere, constraints=Divergence(grid, background, std=0.1))
    east, north = ((np.roll(np.eye(n), 1, 1) - np.roll(np.eye(n), -1, 1)) / (2 * h) for n, h in [(5, 3), (4, 2)])
    divergence = np.hstack([np.kron(np.eye(4), east), np.kron(north, np.eye(5))]) / 0.1
    expected = np.linalg.solve(2 * np.eye(40) + divergence.T @ divergence, y.ravel())
    analysis = dassim.analyze(problem)
    np.testing.assert_allclose(np.ravel(list(analysis.state.values())), expected, atol=1e-5)
    assert analysis.cost.constraints == pytest.approx(np.sum((divergence @ expected) ** 2) / 2, rel=1e-4)


def test_on_the_globe_the_imbalance_is_the_unbalanced_part():
    grid = LatLon.gaussian(8)
    psi = Spherical(grid, spectrum=np.ones(6), std=1e6, vertical=np.eye(2))
    unbalanced = Blocks({"psi": psi, "chi": psi, "t": 0 * psi, "ps": Diagonal(np.zeros((8, 16)))})
    state = jax.jit(lambda b: b.sample(jax.random.key(0)))(Multivariate(grid, unbalanced, BALANCE))
    constraint = Imbalance(grid, jax.tree.map(np.zeros_like, state), BALANCE, std={"t": 0.5, "ps": 10.0})
    assert np.std(state["t"]) > 1
    assert jax.jit(constraint.__call__)(state | {"t": state["t"] + 1}) == pytest.approx(2 * 128 * 2**2 / 2)


def test_in_a_region_a_thermal_wind_is_balanced():
    lat, speeds = np.radians(SHEARED.points()[..., 0]), np.array([10.0, 30.0])[:, None, None]
    t = -OMEGA * RADIUS * np.sin(lat) ** 2 * 20 / 287.05 / np.log(900 / 400) + 0 * speeds
    state = {"u": speeds * np.cos(lat), "v": 0 * t, "t": t}
    constraint = Imbalance(SHEARED, jax.tree.map(np.zeros_like, state), BALANCE, std={"t": 1.0}, length=1e6)
    balanced, calm = (residual(constraint, x)["t"][:, 2:-2, 2:-2] for x in (state, state | {"u": 0 * t}))
    assert np.abs(balanced).max() < 0.01 * np.abs(calm).max()


def test_a_region_needs_a_length():
    with pytest.raises(dassim.InputError, match="`length`"):
        Imbalance(REGION, {}, BALANCE, std={"t": 1.0})
