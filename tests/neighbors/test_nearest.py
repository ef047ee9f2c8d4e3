import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dassim_jax.neighbors.nearest import nearest


@given(st.integers(0, 99), st.integers(8, 30), st.sampled_from([np.inf, 9.0]), st.booleans())
def test_targets_that_share_a_search_find_their_own_nearest(seed, count, radius, has_ties):
    sources = np.random.default_rng(seed).uniform(0, 60, (200, 2)).round(0 if has_ties else 9)
    targets = np.indices((45, 61)).reshape(2, -1).T.astype(float)
    gaps, indices = nearest(KDTree(sources), targets, count, radius)
    distances = cdist(targets, sources)
    expected = np.sort(np.where(distances <= radius, distances, np.inf))[:, :count]
    np.testing.assert_allclose(gaps, expected, rtol=1e-12)
    padded = np.pad(distances, [(0, 0), (0, 1)], constant_values=np.inf)
    np.testing.assert_allclose(np.take_along_axis(padded, indices, 1), expected, rtol=1e-12)
