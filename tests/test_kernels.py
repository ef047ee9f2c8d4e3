import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dassim_jax as dassim
from tests.reference import PROFILES

every_kernel = pytest.mark.parametrize("name", PROFILES)


@every_kernel
def test_follows_its_formula(name):
    distance = np.linspace(0, 12, 97)
    np.testing.assert_allclose(getattr(dassim.kernels, name)(3.0)(distance), PROFILES[name](distance / 3), atol=1e-14)


@every_kernel
def test_docstring_gives_the_value_at_one_length(name):
    kind = getattr(dassim.kernels, name)
    assert f"{float(kind(2.0)(2.0)):.2f}" in kind.__doc__


@every_kernel
@given(seed=st.integers(0, 2**32 - 1), length=st.floats(0.05, 5))
def test_is_positive_semidefinite_in_space(name, seed, length):
    points = np.random.default_rng(seed).uniform(size=(3, 25))
    matrix = getattr(dassim.kernels, name)(length).across(list(points[:, :, None] - points[:, None]))
    assert np.linalg.eigvalsh(matrix).min() > -1e-12


@every_kernel
def test_gradients_are_zero_at_zero_distance(name):
    assert jax.grad(lambda length, r: getattr(dassim.kernels, name)(length)(r), (0, 1))(2.0, 0.0) == (0, 0)


@pytest.mark.parametrize("length", [0, -1.0, np.nan, np.inf, [[1.0]], "25km"])
def test_refuses_a_bad_length(length):
    with pytest.raises(dassim.InputError, match="length"):
        dassim.kernels.Gaussian(length)
