import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from jax.flatten_util import ravel_pytree

import dassim_jax as dassim
from dassim_jax import kernels
from dassim_jax.covariances import Geostrophic
from dassim_jax.grids import Cartesian, Curvilinear, LatLon, Levels
from tests.reference import PROFILES, chord_matrix

dense = jax.jit(lambda covariance: covariance.to_dense())


@pytest.mark.parametrize("name", ["Gaussian", "Matern52"])
def test_full_coupling_is_the_geostrophic_wind_of_the_height(name):
    """By finite differences of the kernel, in both hemispheres."""
    points, step = np.array([[50.0, 359], [47, 3], [52, 6], [-40, 100], [-43, 97]]), 1e-2
    shifted = np.concatenate([points + shift for shift in [[step, 0], [-step, 0], [0, step], [0, -step], [0, 0]]])
    factor = 9.80665 / (2 * 7.292115e-5 * np.sin(np.radians(points[:, 0]))) / (2 * np.radians(step) * 6_371_000)
    north, east = np.diag(factor), np.diag(factor / np.cos(np.radians(points[:, 0])))
    linear = np.kron([[-1, 1, 0, 0, 0]], north), np.kron([[0, 0, 1, -1, 0]], east), np.eye(5, 25, 20)
    expected = 15**2 * np.vstack(linear) @ PROFILES[name](chord_matrix(shifted, shifted) / 600e3) @ np.vstack(linear).T
    actual = dense(Geostrophic(points, getattr(kernels, name)(600e3), 15.0, coupling=1.0))
    np.testing.assert_allclose(actual, expected, atol=2e-3)


def test_across_the_equator_the_coupling_fades_and_it_stays_a_covariance():
    grid, levels = LatLon([-30, -5, 0, 5, 30], [0, 4]), Levels([850e2, 500e2])
    covariance = Geostrophic(grid, kernels.SOAR(900e3), [[[10.0]], [[20.0]]], levels=levels, vertical=kernels.SOAR(0.5))
    matrix, state = np.asarray(dense(covariance)), np.random.default_rng(0).normal(size=(3, 2, 5, 2))
    product, variance = jax.jit(lambda b: (b.mv(dict(zip("uvz", state, strict=True))), b.variance()))(covariance)
    np.testing.assert_allclose(ravel_pytree(product)[0], matrix @ state.ravel())
    np.testing.assert_allclose(ravel_pytree(variance)[0], np.diag(matrix))
    assert np.linalg.eigvalsh(matrix).min() > 0
    east_of = np.diag(matrix.reshape(3, 2, 5, 2, 3, 2, 5, 2)[1, 0, :, 1, 2, 0, :, 0])  # v, east of a high
    assert east_of[0] > east_of[1] > 0 == east_of[2] > east_of[3] > east_of[4]


def test_one_height_observation_on_a_plane():
    grid = Cartesian((5, 5), 100e3, origin=-200e3)
    covariance = Geostrophic(grid, kernels.Gaussian(300e3), 10.0, coupling=0.5, wind_std=2.0, latitude=45.0)
    station = dassim.Observations([20.0], grid.interpolator([[0.0, 0.0]], variable="z"), std=10.0)
    increment = dassim.analyze(dassim.Problem(dict.fromkeys("uvz", np.zeros((5, 5))), covariance, station)).increment
    y, x = np.moveaxis(grid.points(), -1, 0) / 300e3
    bump = np.exp(-(x**2 + y**2) / 2)
    np.testing.assert_allclose([increment[name] for name in "uvz"], [y * bump, -x * bump, 10 * bump], atol=1e-9)


@pytest.mark.exhaustive
def test_winds_improve_the_heights_at_real_radiosondes(data):
    forecast, table = xr.load_dataset(data / "upper-air/forecast.nc"), pd.read_csv(data / "upper-air/soundings.csv")
    grid, stations = Curvilinear(forecast["lat"], forecast["lon"]), table.groupby("station").first()
    covariance = Geostrophic(grid, kernels.Gaussian(500e3), 15.0, coupling=0.9)
    operators = {name: grid.interpolator(stations[["latitude", "longitude"]].values, variable=name) for name in "zuv"}

    @jax.jit
    def withheld(background, values):
        def one(station):
            others = np.arange(len(stations)) != station
            stds = {"z": 10.0, "u": 3.0, "v": 3.0}
            groups = [dassim.Observations(values[k], operators[k], std=std, mask=others) for k, std in stds.items()]
            return dassim.diagnostics.leave_one_out(dassim.Problem(background, covariance, groups)).residual[0][station]

        return jax.lax.map(one, np.arange(len(stations)))

    errors = []
    for pressure, rows in table.groupby("pressure"):
        rows, level = rows.set_index("station").reindex(stations.index), forecast.sel(pressure=pressure)
        errors.append(withheld({k: level[k].values.astype(float) for k in "zuv"}, {k: rows[k].values for k in "zuv"}))
    assert 16.2 < np.sqrt(np.nanmean(np.square(errors))) <= 16.4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kernel": kernels.Exponential(1e5)}, "no slope"),
        ({"coupling": 1.5}, "from 0 to 1"),
        ({"points": Cartesian((3, 3))}, "latitude"),
        ({"vertical": kernels.SOAR(0.3)}, "levels"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(dassim.InputError, match=message):
        Geostrophic(**{"points": [[50.0, 0.0]], "kernel": kernels.SOAR(1e5)} | arguments)
