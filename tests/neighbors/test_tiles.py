"""Plans of overlapping tiles."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dassim_jax.neighbors.tiles import plan_tiles, with_anchors
from tests.reference import cells


@given(st.integers(1, 3), st.integers(0, 99), st.sampled_from([0, 0.3, 0.95]))
def test_shares_sum_to_one_and_no_tile_is_large_even_beside_a_crowd(dimensions, seed, crowded):
    """The crowd lies at one place, as padding does."""
    rng = np.random.default_rng(seed)
    targets = rng.uniform(size=(1500, dimensions))
    sources = rng.uniform(size=(300, dimensions)) ** 2
    targets[: int(crowded * 1500)] = sources[0]
    tiles = plan_tiles(targets, sources, size=100, room=30, count=40)
    is_real = tiles.targets >= 0
    np.testing.assert_allclose(np.bincount(tiles.targets[is_real], tiles.shares[is_real], 1500), 1)
    assert tiles.shares.min() >= 0
    assert is_real.sum(axis=1).max() <= 300
    for chosen in tiles.sources[is_real.any(axis=1)]:
        assert len(set(chosen) - {-1}) == 40


@given(st.integers(0, 99))
def test_with_no_targets_each_source_is_within_one_tile(seed):
    sources = np.random.default_rng(seed).normal(size=(400, 2)).round(1)
    tiles = plan_tiles(np.zeros((0, 2)), sources, size=0, room=20, count=60)
    np.testing.assert_array_equal(np.sort(tiles.sources[tiles.within]), np.arange(400))


def test_a_tile_fades_into_the_next_by_small_steps():
    tiles = plan_tiles(
        cells((80, 80)), np.random.default_rng(0).uniform(0, 79, (500, 2)), size=800, room=150, count=200
    )
    is_real = tiles.targets >= 0
    shares = np.zeros((len(tiles.targets), 6400))
    shares[np.nonzero(is_real)[0], tiles.targets[is_real]] = tiles.shares[is_real]
    assert is_real.any(axis=1).sum() >= 8
    for axis in (1, 2):
        assert np.abs(np.diff(shares.reshape(-1, 80, 80), axis=axis)).max() < 0.3


def test_anchors_spread_over_their_tile():
    targets = cells((60, 60))
    tiles = with_anchors(plan_tiles(targets, targets[::50], size=3600, room=72, count=72), targets, 36)
    anchors = targets[tiles.targets[0, tiles.anchors[0]]]
    assert np.linalg.norm(targets[:, None] - anchors, axis=-1).min(axis=1).max() < 11  # A lattice has 7.


@given(st.integers(0, 99))
def test_lone_peaks_become_anchors(seed):
    flat = cells((90, 90))
    peaks = np.random.default_rng(seed).choice(8100, 5, replace=False)
    heights = np.zeros(8100)
    heights[peaks] = 30 * np.arange(1, 6)
    tiles = plan_tiles(flat, flat[::200], size=8100, room=41, count=41)
    tiles = with_anchors(tiles, np.column_stack([flat, heights]), 48)
    assert set(peaks) <= set(tiles.targets[0, tiles.anchors[0]])
