import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from dassim_jax.grids import Curvilinear, LatLon, Unstructured


def unproject(i, j):
    """A polar stereographic grid of 21 × 31 cells of about 1°, which holds the pole and the seam."""
    x, y = (np.asarray(j) - 12.3) / 115, (np.asarray(i) - 8.6) / 115
    return np.stack([90 - 2 * np.degrees(np.arctan(np.hypot(x, y))), np.degrees(np.arctan2(y, x))], axis=-1)


INDICES = np.indices((21, 31)).astype(float)
GRID = Curvilinear(*np.moveaxis(unproject(*INDICES), -1, 0))


@given(st.floats(-3, 23), st.floats(-3, 33))
@example(i=10.5, j=20.5)  # Inside.
@example(i=-2.0, j=20.5)  # Outside.
def test_it_finds_any_point_among_its_cells(i, j):
    point = unproject([i, 8.6], [j, 12.3])
    found = GRID.interpolator(point, allow_outside=True)(INDICES)
    np.testing.assert_allclose(found[:, 1], [8.6, 12.3], atol=2e-3)
    if 0 <= i <= 20 and 0 <= j <= 30:
        np.testing.assert_allclose(found[:, 0], [i, j], atol=2e-3)
    elif not (-0.05 < i < 20.05 and -0.05 < j < 30.05):
        assert np.isnan(found[:, 0]).all()


def test_the_far_side_and_missing_positions_are_outside():
    assert not GRID.contains([[-85.0, 0.0], [0.0, 0.0], [np.nan, 3.0], [95.0, 0.0]]).any()


def test_traced_points_give_the_value_and_its_slope():
    point, field = unproject([3.4], [20.2]), INDICES[0] + 2 * INDICES[1]
    value, slope = jax.jit(jax.value_and_grad(lambda point: GRID.interpolator(point)(field)[0]))(point)
    assert value == pytest.approx(43.8, abs=5e-3)
    step = unproject([3.5], [20.3]) - point
    assert np.sum(slope * step) == pytest.approx(0.3, rel=0.02)


def test_areas_add_up():
    sphere = 4 * np.pi * 6_371_000**2
    assert LatLon(np.linspace(90, -90, 13), np.linspace(0, 360, 25)).areas().sum() == pytest.approx(sphere)
    assert GRID.areas()[9, 12] == pytest.approx((2 * 6_371_000 / 115) ** 2, rel=1e-3)


def test_a_grid_whose_ends_meet_wraps_around():
    lat, lon = np.meshgrid([-10.0, 0, 10], np.arange(0, 360, 10), indexing="ij")
    assert Curvilinear(lat, lon + lat / 10).interpolator([[0.0, 355.0]])(lon) == pytest.approx(175)


def test_a_mesh_interpolates_within_its_triangles_and_not_across_a_bay():
    cells = unproject(*INDICES[:, (INDICES[0] < 6) | (np.abs(INDICES[1] - 15) > 8)])
    mesh, points = Unstructured(*cells.T), unproject([2.3, 12.5, 0, 15, -2], [15.1, 3.2, 0, 15, 15])
    field = np.cos(np.radians(cells[:, 0])) * np.sin(np.radians(cells[:, 1]))
    expected = np.cos(np.radians(points[:, 0])) * np.sin(np.radians(points[:, 1])) * [1, 1, 1, np.nan, np.nan]
    np.testing.assert_allclose(mesh.interpolator(points, allow_outside=True)(field), expected, atol=1e-4)
    np.testing.assert_allclose(jax.jit(lambda x: mesh.interpolator(x, neighbors=0)(field))(points), expected, atol=1e-4)
