import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist

import dassim_jax as dassim
from dassim_jax.quality import duplicates, superob, thin


@given(st.integers(0, 1000), st.floats(0.01, 2))
def test_thinned_points_are_apart_and_cover_the_rest(seed, distance):
    points = np.random.default_rng(seed).random((80, 2))
    kept = thin(points, distance)
    assert kept[0]
    assert (pdist(points[kept]) > distance).all()
    assert (cdist(points, points[kept]).min(axis=1) <= distance).all()


@given(st.integers(0, 1000), st.floats(0.01, 2))
def test_superobs_keep_a_linear_field_and_count_every_value(seed, distance):
    points = np.random.default_rng(seed).random((80, 2))
    found = superob(points, np.append(np.nan, points[1:] @ [2, -3]), distance)
    np.testing.assert_allclose(found.values, found.points @ [2, -3], atol=1e-12)
    assert (found.groups[0], found.counts.sum()) == (-1, 79)
    np.testing.assert_array_equal(np.bincount(found.groups[1:]), found.counts)


def test_the_sphere_has_no_seam():
    points = [[10, 355], [10, -5], [10, -5], [0, 179.9], [0, -179.9]]
    assert duplicates(points, [1, 1, 2, 3, 3], sphere=True).tolist() == [False, True, False, False, False]
    found = superob(points[3:], [1, 2], 50e3, sphere=True)
    np.testing.assert_allclose([*np.abs(found.points[0]), *found.values], [0, 180, 1.5], atol=1e-9)


def test_bad_input():
    with pytest.raises(dassim.InputError, match="no position"):
        thin([[0, np.nan]], 1.0)
    with pytest.raises(dassim.InputError, match="one row for each"):
        superob([[0, 0]], [1, 2], 1.0)
