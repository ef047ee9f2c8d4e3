"""Every built-in covariance comes back from its file as the same matrix, and no file runs code."""

import json
import zipfile

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dassim_jax as dassim
from dassim_jax import covariances, kernels
from dassim_jax.covariances import Blocks, Diagonal, Geostrophic, Pairwise, Spherical, Stationary, load, save
from dassim_jax.grids import Cartesian, LatLon, Levels
from tests.reference import random_covariance

RNG = np.random.default_rng(0)
PLANE = Cartesian((4, 5), (2e5, 3e5), origin=(1e5, -2e5))
REGION = LatLon([90, 60, 50], [170, 180, 190, 200])
GLOBE = LatLon.gaussian(6)
LEVELS = Levels([850e2, 500e2])
SPECTRUM = np.stack([random_covariance(RNG, 3) for _ in range(4)])


def multivariate(balance):
    layered = {"spectrum": [1.0, 0.5, 0.2], "vertical": [[1, 0.5], [0.5, 1]]}
    blocks = Blocks({"psi": Spherical(GLOBE, std=1e6, **layered), "t": Spherical(GLOBE, **layered)})
    return covariances.Multivariate(GLOBE, blocks, balance)


CASES = {
    "Diagonal": lambda: Diagonal({"a": 2.0, "b": np.arange(1.0, 4)}).bind({"a": np.zeros(2), "b": np.zeros(3)}),
    "Dense": lambda: covariances.Dense(random_covariance(RNG, 6)).bind(np.zeros((2, 3))),
    "Stationary": lambda: Stationary(PLANE, kernels.Matern52([3e5, 4e5]), RNG.uniform(1, 2, (4, 5)), padding=3),
    "Pairwise": lambda: Pairwise(
        REGION, kernels.SOAR(9e5), heights=RNG.random((3, 4)), vertical=kernels.Exponential(1)
    ),
    "Spherical": lambda: Spherical(GLOBE, spectrum=SPECTRUM, variables={"t": 2, "ps": None}, std={"t": 1.0, "ps": 9.0}),
    "Spherical of a kernel": lambda: Spherical(GLOBE, kernels.Gaussian(6e6)),
    "Geostrophic": lambda: Geostrophic(REGION, kernels.Gaussian(9e5), levels=LEVELS, vertical=kernels.SOAR(0.5)),
    "Geostrophic on a plane": lambda: Geostrophic(PLANE, kernels.SOAR(4e5), wind_std=2.0, latitude=-40),
    "Geostrophic at points": lambda: Geostrophic(
        [[50, 5], [52, 9]], kernels.SOAR(4e5), levels=[7e4, 5e4], vertical=kernels.SOAR(0.5)
    ),
    "Multivariate": lambda: multivariate(covariances.AnalyticBalance(LEVELS, density=1.1)),
    "RegressedBalance": lambda: multivariate(covariances.RegressedBalance([-30, 30], {"t": RNG.random((2, 2, 2))})),
    "Ensemble": lambda: covariances.Ensemble(
        {"t": RNG.normal(size=(3, 2, 4, 5))},
        localization=Stationary(PLANE, kernels.GaspariCohn(5e5)),
        weights=[1, 2, 3],
    ),
    "Sum": lambda: (
        0.5 * Stationary(PLANE, kernels.Gaussian(3e5)) + covariances.LowRank(np.ones((1, 4, 5))) + Diagonal(0.1)
    ),
    "Blocks": lambda: Blocks([Diagonal([1.0, 2.0]), covariances.Dense(random_covariance(RNG, 3))]).bind(np.zeros(5)),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "b.npz"


@pytest.mark.parametrize("name", CASES)
def test_it_comes_back_as_the_same_matrix(name, path):
    original = CASES[name]()
    save(original, path)
    loaded = load(path)
    state = jax.tree.map(lambda leaf: RNG.normal(size=leaf.shape), original._layout.abstract)
    assert type(loaded) is type(original)
    assert loaded.control_size == original.control_size
    expected, found = jax.jit(lambda: (original.mv(state), loaded.mv(state)))()
    for one, other in zip(jax.tree.leaves(expected), jax.tree.leaves(found), strict=True):
        np.testing.assert_allclose(other, one, atol=1e-9 * np.abs(one).max())


def test_every_public_covariance_and_kernel_is_among_the_cases_but_mapped(path):
    named = ""
    for make in CASES.values():
        save(make(), path)
        with np.load(path) as archive:
            named += archive["dassim_covariance"].item()
    classes = [name for name in [*covariances.__all__, *kernels.__all__] if name[0].isupper()]
    assert {name for name in classes if f'"{name}"' not in named} == {"Covariance", "Kernel", "Mapped", "Pointwise"}


@given(st.lists(st.floats(0, 1e30), min_size=1, max_size=4), st.text(max_size=5))
def test_numbers_and_names_are_kept_exactly(tmp_path_factory, stds, name):
    path = tmp_path_factory.mktemp("saved") / "any name"
    save(Blocks({name: Diagonal(np.array(stds))}), path)
    assert load(path).blocks[name].std.tolist() == stds


class Cauchy(kernels.Kernel):
    def profile(self, r):
        return 1 / (1 + r**2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Diagonal(1.0) + covariances.Mapped(Diagonal([1.0]), lambda x: x), "Mapped, .*tree_serialise_leaves"),
        (lambda: Stationary(PLANE, Cauchy(3e5)), "Cauchy, which is code"),
        (lambda: Stationary(PLANE, kernels.SOAR(3e5), np.nan), "not finite"),
        (lambda: covariances.Dense([[1, 2], [2, 1]]), "no covariance"),
    ],
)
def test_what_cannot_be_kept_is_refused_and_leaves_the_earlier_file(make, message, path):
    path.write_text("earlier")
    with pytest.raises(dassim.InputError, match=message):
        save(make(), path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"dassim_format_version": 2}, "format version 2, .* Upgrade"),
        ({"dassim_covariance": json.dumps({"class": "Path", "arguments": {}})}, "unknown class 'Path'"),
        ({"dassim_covariance": json.dumps({"class": "Diagonal", "arguments": {"size": 1}})}, "damaged"),
        ({"dassim_covariance": "[1]"}, "must be a Covariance"),
        ({"array_0": np.array([print], object)}, "damaged .*allow_pickle"),
    ],
)
def test_a_changed_file_is_refused(members, message, path):
    save(Diagonal([1.0, 2.0]), path)
    with np.load(path) as archive:
        members = dict(archive) | members
    np.savez(path, **members)
    with pytest.raises(dassim.InputError, match=message):
        load(path)


def test_other_files_are_refused(path):
    with pytest.raises(dassim.InputError, match="does not exist"):
        load(path)
    zipfile.ZipFile(path, "w").close()
    with pytest.raises(dassim.InputError, match="not a saved covariance"):
        load(path)
    save(Diagonal([1.0, 2.0]), path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(dassim.InputError, match="cut short"):
        load(path)


def test_anomalies_that_training_left_with_a_mean_are_kept(path):
    ensemble = covariances.Ensemble(RNG.normal(size=(4, 6)))
    trained = eqx.tree_at(lambda x: x.anomalies, ensemble, ensemble.anomalies + 1)
    save(trained, path)
    np.testing.assert_array_equal(load(path).variance(), trained.variance())
