"""A small file of each stored format. Run this after a change of format, to add a folder for the current version."""

import contextlib
import importlib.metadata
import shlex
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import xarray as xr
from typer.testing import CliRunner

import dassim_jax as dassim
from dassim_jax.cli.commands import app

STORED = Path(__file__).with_name("stored")
COVARIANCE_ERRORS = {"surface": "2", "levels": "z=5,u=1,v=1"}
CYCLES = ["fixed", "kalman", "letkf", "4dvar"]


def command(text):
    result = CliRunner().invoke(app, shlex.split(text), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def run_cycle(name, **settings):
    """Its inputs are exact in binary, so that the file's fingerprint is the same on every machine."""
    taper = dassim.covariances.Stationary(dassim.grids.Cartesian(8, periodic=True), dassim.kernels.GaspariCohn(2.0))
    methods = None, dassim.Kalman(), dassim.LETKF(4, localization=taper), dassim.FourDVar(window=2)
    seen = dassim.Observations(np.arange(32).reshape(8, 4) % 5 / 2, dassim.operators.Entries(np.arange(0, 8, 2)), std=1)
    inputs = dassim.models.Lorenz96(), np.arange(8.0), dassim.covariances.Diagonal(1.0), seen
    return dassim.cycle(*inputs, methods[CYCLES.index(name)], key=jax.random.key(0), **settings)


def write_surface(rng):
    axes = {"lat": np.linspace(45, 50, 6), "lon": np.linspace(5, 12, 8)}
    height = 500 + 400 * np.sin(axes["lat"])[:, None] * np.cos(axes["lon"])
    arrays = {"t": (tuple(axes), 285 - height / 200, {"units": "K"}), "orog": (tuple(axes), height, {"units": "m"})}
    xr.Dataset(arrays, axes).to_netcdf("surface-background.nc")
    lat, lon, elevation = rng.uniform([45, 5, 0], [50, 12, 1500], (80, 3)).T
    t = 287 - elevation / 150 + 2 * np.sin(lat + lon) + 0.3 * rng.normal(size=80) + 30 * (np.arange(80) == 7)
    pd.DataFrame({"lat": lat, "lon": lon, "elevation": elevation, "t": t}).round(2).to_csv("surface.csv", index=False)
    outputs = "-o surface.nc --feedback surface-feedback.csv --json"
    Path("surface.json").write_text(command(f"analyze surface-background.nc surface.csv {outputs}"))


def write_levels(rng):
    grid = dassim.grids.LatLon.gaussian(8)
    harmonics = dassim.grids.Harmonics(grid, truncation=5)
    psi, chi, noise = rng.normal(size=(3, 5, 2, 36)) / 6
    (u, v), z = harmonics.winds(3e6 * psi, 1e6 * chi), 3000 + 10 * harmonics.synthesize(2 * psi + noise)
    arrays = {"u": (u, "m/s"), "v": (v, "m/s"), "z": (z, "m")}
    members = xr.Dataset(
        {
            name: (("member", "plev", "lat", "lon"), np.float32(x), {"units": units})
            for name, (x, units) in arrays.items()
        },
        {"plev": ("plev", [85000.0, 50000], {"units": "Pa"}), "lat": grid.lat, "lon": grid.lon},
    )
    members.isel(member=0).to_netcdf("levels-background.nc")
    dassim.fields.calibrate([members]).to_netcdf("calibrated-statistics.nc", engine="netcdf4")
    columns = {"lat": [50, 50, 30], "lon": [10, 10, 40], "pressure": [850, 500, 700], "z": [3010, 2990, 3020]}
    pd.DataFrame(columns | {"u": [1, 2, -1], "v": [0, -1, 1]}).to_csv("levels.csv", index=False)
    start = "analyze levels-background.nc levels.csv --observation-std z=5,u=1,v=1"
    given = "--kernel gaussian --length 2000km --vertical-length 0.5 --background-std z=15 --geostrophic 0.9"
    Path("levels.json").write_text(command(f"{start} {given} -o levels.nc --feedback levels-feedback.csv --json"))
    command(f"{start} --statistics calibrated-statistics.nc -o calibrated.nc")


def write_covariance():
    """After the other samples, on whose backgrounds it is used."""
    covariances, kernels = dassim.covariances, dassim.kernels
    region = dassim.grids.LatLon(np.linspace(45, 50, 6), np.linspace(5, 12, 8))
    cells = dassim.grids.Cartesian(region.shape)
    members = covariances.Ensemble(
        np.random.default_rng(0).normal(size=(3, 6, 8)),
        localization=covariances.Stationary(cells, kernels.GaspariCohn(2.0)),
    )
    smooth = covariances.Pairwise(region, kernels.SOAR(1e5), np.linspace(1, 2, 8))
    offset = covariances.LowRank(np.ones((1, 6, 8)))
    white = covariances.Diagonal(0.1) + covariances.Dense(0.01 * np.eye(48)).bind(np.zeros((6, 8)))
    covariances.save(covariances.Blocks({"t": smooth + offset + 0.1 * members + white}), "surface-covariance.npz")
    background = xr.load_dataset("levels-background.nc")
    calibrated = dassim.fields.covariance_of(xr.load_dataset("calibrated-statistics.nc"), background)
    globe, levels = dassim.grids.LatLon.gaussian(8), dassim.grids.Levels([850e2, 500e2])
    geostrophic = covariances.Geostrophic(
        globe, kernels.Gaussian(2e6), 10.0, levels=levels, vertical=kernels.Matern52(1.0)
    )
    covariances.save(calibrated + geostrophic, "levels-covariance.npz")
    for case in COVARIANCE_ERRORS:
        command(f"{with_saved_covariance(case)} -o {case}-given.nc")


def with_saved_covariance(case):
    given = f"--statistics {case}-covariance.npz --observation-std {COVARIANCE_ERRORS[case]}"
    return f"analyze {case}-background.nc {case}.csv {given} --quality-control"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = STORED / importlib.metadata.version("dassim-jax")
    folder.mkdir(parents=True)  # What a release stored is never written again.
    with contextlib.chdir(folder):
        write_surface(np.random.default_rng(0))
        write_levels(np.random.default_rng(0))
        write_covariance()
        for name in CYCLES:
            run_cycle(name, restart_file=f"{name}.npz", stop=4)
