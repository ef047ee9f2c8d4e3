"""The quick ensemble transform, against a singular value decomposition."""

import jax
import numpy as np
import pytest

from dassim_jax._platform import shaped_for
from dassim_jax.cycling.transforms import quick_transform_and_fits
from tests.reference import relative_error


@pytest.mark.parametrize("kind", ["cpu", "accelerator"])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-11), ("float32", 2e-4)])
def test_it_keeps_its_digits_from_no_signal_to_very_precise_observations(kind, dtype, tolerance):
    rng = np.random.default_rng(0)
    patterns = rng.normal(size=(12, 3)) @ rng.normal(size=(3, 30))
    patterns /= np.linalg.norm(patterns, 2)
    targets = rng.normal(size=(2, 30)).astype(dtype)
    with shaped_for(kind):
        solve = jax.jit(lambda signal: quick_transform_and_fits(signal, targets))
        for size in [0, *np.geomspace(1e-2, np.finfo(dtype).eps ** -0.25, 40)]:
            signal = (size * patterns).astype(dtype)
            left, values, right = np.linalg.svd(signal.astype(float), full_matrices=False)
            transform, fits = solve(signal)
            assert transform.dtype == dtype
            assert relative_error(transform, left / np.sqrt(1 + values**2) @ left.T) < tolerance
            expected = targets @ right.T * values / (1 + values**2) @ left.T
            np.testing.assert_allclose(fits, expected, atol=tolerance)
