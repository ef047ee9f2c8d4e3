"""The fast transform against the plain one, ducc0, and closed forms."""

import ducc0
import jax
import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax.grids import Harmonics, LatLon
from tests.reference import relative_error

RADIUS = 6_371_000
GRIDS = {
    "gaussian": (LatLon.gaussian(12), 11),
    "gaussian, rounded, rising, from -180": (LatLon(LatLon.gaussian(9).lat[::-1].round(3), range(-180, 180, 18)), 8),
    "poles, seam twice": (LatLon(np.linspace(90, -90, 13), np.linspace(30, 390, 25)), 11),
    "half steps, westward, odd": (LatLon(np.arange(-81, 90, 18), -np.arange(21) * 360 / 21), 9),
    "poles left off": (LatLon(np.arange(-75, 90, 15), range(0, 360, 15)), 10),
    "one pole": (LatLon(np.arange(90, -90, -15), range(0, 360, 15)), 11),
}


def ducc(grid, harmonics, fields, spin):
    """Its harmonics are complex and orthonormal, with the Condon-Shortley sign."""
    top, lat = harmonics.truncation, grid.lat if grid.shape[0] != 9 else LatLon.gaussian(9).lat[::-1]
    m, n = np.array([(m, n) for m in range(top + 1) for n in range(m, top + 1)]).T
    alm = np.array([np.where(m, (c[n * n + n + m] - 1j * c[n * n + n - m]) / 2**0.5, c[n * n + n]) for c in fields])
    alm *= (-1.0) ** m * np.sqrt(4 * np.pi) * (np.sqrt(n * (n + 1)) / RADIUS if spin else 1)
    places = np.radians(np.stack(np.meshgrid(90 - lat, grid.lon % 360, indexing="ij"), axis=-1)).reshape(-1, 2)
    return ducc0.sht.synthesis_general(alm=alm, spin=spin, lmax=top, loc=places, epsilon=1e-12).reshape(-1, *grid.shape)


@jax.jit
def there_and_back(harmonics, psi, chi):
    field, (u, v) = harmonics.synthesize(psi), harmonics.winds(psi, chi)
    return field, u, v, harmonics.analyze(field), *harmonics.potentials(u, v)


@pytest.mark.parametrize(
    ("name", "reference"), [*((name, False) for name in GRIDS), ("gaussian", True), ("poles, seam twice", True)]
)
def test_transforms_match_ducc0_and_invert(name, reference):
    grid, truncation = GRIDS[name]
    harmonics = Harmonics(grid, reference=reference)
    assert harmonics.truncation == truncation
    psi, chi = np.random.default_rng(0).normal(size=(2, harmonics.size))
    field, u, v, again, psi_again, chi_again = there_and_back(harmonics, psi, chi)
    south, east = ducc(grid, harmonics, [chi, psi], 1)
    assert relative_error(field, ducc(grid, harmonics, [psi], 0)) < 1e-10
    assert relative_error([u, v], [east, -south]) < 1e-10
    assert relative_error(again, psi) < 1e-12
    assert relative_error([psi_again[1:], chi_again[1:]], [psi[1:], chi[1:]]) < 1e-12


def test_fast_and_plain_agree_in_float32_after_truncation():
    grid, psi = GRIDS["poles, seam twice"][0], np.random.default_rng(0).normal(size=(2, 3, 49)).astype("float32")
    fast, plain = Harmonics(grid)._truncated(6), Harmonics(grid, truncation=6, reference=True)
    for a, b in zip(there_and_back(fast, psi, psi[::-1]), there_and_back(plain, psi, psi[::-1]), strict=True):
        assert a.dtype == "float32"
        assert relative_error(a, b) < 1e-5


def test_solid_rotation_on_a_regional_grid():
    harmonics = Harmonics(LatLon([10, 20, 35], [350, 0, 20]), truncation=2)
    psi = -20 * RADIUS / 3**0.5 * np.eye(9)[2]
    u, v = harmonics.winds(psi, 0 * psi)
    np.testing.assert_allclose(u.T, np.tile(20 * np.cos(np.radians([10, 20, 35])), (3, 1)))
    np.testing.assert_allclose(v, 0, atol=1e-12)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: Harmonics(LatLon.gaussian(8), truncation=8), "up to 7"),
        (lambda: Harmonics(dassim.grids.Cartesian((4, 4))), "LatLon"),
        (lambda: Harmonics(LatLon.gaussian(8)).analyze(np.zeros((16, 8))), r"ends in \(8, 16\)"),
        (lambda: Harmonics(LatLon(range(-60, 61, 10), range(0, 360, 10))).analyze(np.zeros((13, 36))), "global"),
    ],
)
def test_bad_input_names_its_cause(act, message):
    with pytest.raises(dassim.InputError, match=message):
        act()
