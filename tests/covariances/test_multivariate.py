import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax.covariances import AnalyticBalance, Blocks, Multivariate, RegressedBalance, Spherical
from dassim_jax.covariances.balance import linear_balance
from dassim_jax.grids import Harmonics, LatLon, Levels
from dassim_jax.operators import Probe
from tests.reference import random_covariance, relative_error

GRID, LEVELS, RNG = LatLon.gaussian(8), Levels([900e2, 400e2]), np.random.default_rng(0)
OMEGA, RADIUS = 7.292115e-5, 6_371_000


def test_linear_balance_solves_its_equation():
    """∇·(f ∇ψ) is the vorticity of f times the wind."""
    harmonics, f = Harmonics(GRID), 2 * OMEGA * np.sin(np.radians(GRID.lat))[:, None]
    psi = RNG.normal(size=64) * (harmonics.wavenumbers[0] < 6)
    u, v = harmonics.winds(psi, 0 * psi)
    assert relative_error(linear_balance(harmonics, psi)[1:], harmonics.potentials(f * u, f * v)[0][1:]) < 1e-12


def test_the_analytic_balance_of_a_sheared_solid_rotation():
    """u = U cos φ goes with Φ = −Ω a U sin² φ and a constant."""
    unbalanced = {name: np.zeros((2, 8, 16)) for name in ("psi", "t", "z")} | {"ps": np.zeros((8, 16))}
    patterns = unbalanced | {
        "psi": -RADIUS * np.array([10, 30])[:, None, None] * np.sin(np.radians(GRID.points()[..., 0]))
    }
    blocks = Blocks({name: dassim.covariances.LowRank(x[None]) for name, x in patterns.items()})
    state = jax.jit(lambda b: b.sqrt(np.ones(4)))(Multivariate(GRID, blocks, AnalyticBalance(LEVELS)))
    shape = -OMEGA * RADIUS * (np.sin(np.radians(GRID.lat)) ** 2 + 1 / 3)
    np.testing.assert_allclose(state["u"][1, :, 0], 30 * np.cos(np.radians(GRID.lat)))
    np.testing.assert_allclose(state["z"][1, :, 0], 30 * shape / 9.80665)
    np.testing.assert_allclose(state["ps"][:, 0], 1.225 * 10 * shape)
    np.testing.assert_allclose(state["t"][0, :, 0], 20 * shape / 287.05 / np.log(900 / 400))


def build(spectra, coefficients):
    stds = {"psi": 4e6, "chi": 2e6, "t": 1.0, "log_q": 1.0}
    blocks = Blocks({"all": Spherical(GRID, spectrum=spectra, std=stds, variables=dict.fromkeys(stds, 2))})
    balance = RegressedBalance([-45, 45], {"chi": 0.2 * coefficients[0], "t": 2e-7 * coefficients[1]})
    return Multivariate(GRID, blocks, balance)


@pytest.mark.exhaustive
def test_gradients_of_the_error_with_respect_to_the_spectra_and_the_balance():
    """Humidity is observed far below the background, and stays positive."""
    spectra, coefficients = np.array([random_covariance(RNG, 8) / 25 for _ in range(5)]), RNG.normal(size=(2, 2, 2, 2))
    background = {name: np.full((2, 8, 16), value) for name, value in {"u": 9.0, "v": 0, "t": 260, "q": 1e-3}.items()}
    probe = Probe(GRID, RNG.uniform([-80, 0], [80, 360], (12, 2)), LEVELS, pressure=RNG.uniform(400e2, 900e2, 12))
    observations = [
        dassim.Observations(RNG.normal(9, 1, 12), probe.observe(dassim.operators.wind_speed), std=1.0),
        dassim.Observations(RNG.normal(260, 1, 12), probe.observe("t"), std=1.0),
        dassim.Observations(np.full(12, -1e-4), probe.observe("q"), std=5e-4),
    ]

    @jax.jit
    def along(spectra, coefficients, directions):
        def error(spectra, coefficients):
            problem = dassim.Problem(background, build(spectra, coefficients), observations)
            state = dassim.analyze(problem, dassim.ThreeDVar(rtol=1e-11)).state
            return jnp.mean((state["t"] - 261) ** 2 + (state["v"] - 1) ** 2 + 1e3 * state["q"]), state["q"]

        (value, q), gradients = jax.value_and_grad(error, (0, 1), has_aux=True)(spectra, coefficients)
        return value, q, jax.tree.map(jnp.vdot, gradients, directions)

    directions = np.array([random_covariance(RNG, 8) / 25 for _ in range(5)]), RNG.normal(size=coefficients.shape)
    _, q, slopes = along(spectra, coefficients, directions)
    assert 0 < q.min() < 5e-4
    for i, slope in enumerate(slopes):
        a, b = (1e-4 * (i == j) * directions[j] for j in range(2))
        above, below = (along(spectra + sign * a, coefficients + sign * b, directions)[0] for sign in (1, -1))
        assert float(slope) == pytest.approx(float(above - below) / 2e-4, rel=1e-5)


def test_the_estimated_variance_of_the_wind():
    grid, n = LatLon.gaussian(32), np.arange(32)
    spectrum = np.exp(-(n**2) / 200)
    variance = Multivariate(
        grid, Blocks({"psi": Spherical(grid, spectrum=spectrum), "t": Spherical(grid, spectrum=spectrum)})
    ).variance()
    expected = np.sum((2 * n + 1) * spectrum * n * (n + 1)) / RADIUS**2 / 2
    np.testing.assert_allclose(variance["u"][4:-4], expected, rtol=0.1)


FIELD = Spherical(GRID, spectrum=[1.0, 1.0], vertical=np.eye(2))


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: Multivariate(GRID, Blocks({"u": FIELD, "v": FIELD})), "'psi' and 'chi' in place"),
        (lambda: Multivariate(GRID, Blocks({"psi": FIELD}), AnalyticBalance(Levels([5e4]))), "1 levels"),
        (lambda: Multivariate(GRID, Blocks({"psi": FIELD}), RegressedBalance([0], {"t": np.ones((1, 2, 2))})), "'t'"),
        (lambda: dassim.Problem({"q": np.zeros((2, 8, 16))}, Blocks({"log_q": FIELD})), "256 of its values"),
    ],
)
def test_bad_input_names_its_cause(act, message):
    with pytest.raises(dassim.InputError, match=message):
        act()
