"""Small simulated cases whose fitted results are pinned. Run this file to pin them anew, after a change that is meant.

The stored files of a release only repeat given statistics. These cases fit, check and cross-validate, so that a
change of structure cannot change an answer unseen. They use public names alone, and so run under any release.
"""

import json
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import xarray as xr

import dassim_jax as dassim

FOLDER = Path(__file__).with_name("pinned")
REGION = {"lat": np.linspace(50, 44, 7), "lon": np.linspace(2, 12, 9)}
HECTOPASCALS = np.array([850.0, 700, 500, 300])
SAMPLE_SIZE = 40
"""How many values of each column and field are kept."""

TWO_SCALES = {
    "scales": [
        {"kernel": "soar", "length_m": 40e3, "std": 1.0, "height_length_m": 800.0},
        {"kernel": "gaussian", "length_m": 300e3, "std": 1.5},
    ],
    "offset_std": 1.0,
    "height_slope_std": 5e-3,
    "observation_std": 0.3,
}


def waves(rng, lat, lon, degrees):
    """A smooth random field of unit variance, with a Gaussian correlation over this many degrees."""
    phases = np.column_stack([lat, lon]) @ rng.normal(size=(2, 100)) / degrees
    return np.cos(phases + rng.uniform(0, 2 * np.pi, 100)).sum(axis=1) / np.sqrt(50)


def surface(count):
    """Hills, a masked corner, two gross errors, a duplicate, and three rows that only ask for the analysis."""
    rng = np.random.default_rng(0)
    ground = 500 + 400 * np.sin(REGION["lat"])[:, None] * np.cos(REGION["lon"])
    forecast = 285 - ground / 200
    forecast[0, 0] = np.nan
    arrays = {"t": (tuple(REGION), forecast, {"units": "K"}), "orog": (tuple(REGION), ground, {"units": "m"})}
    lat, lon, elevation = rng.uniform([44, 2, 0], [50, 12, 1500], (count, 3)).T
    t = 286 - elevation / 170 + 1.5 * waves(rng, lat, lon, 2.0) + 0.3 * rng.normal(size=count)
    t[[7, 31]] += [25, -12]
    t[[3, 4, 5]] = np.nan
    table = pd.DataFrame({"lat": lat, "lon": lon, "elevation": elevation, "t": t})
    table.iloc[-1] = table.iloc[-2]
    return xr.Dataset(arrays, REGION), table


def soundings():
    """Height, wind and humidity at 30 stations on four levels, with one gross error."""
    rng = np.random.default_rng(1)
    shape = (len(HECTOPASCALS), 7, 9)
    heights = 8000 * np.log(1013 / HECTOPASCALS)
    humidity = 8e-3 * (HECTOPASCALS / 1000) ** 3
    profiles = {"z": (heights, "m"), "u": (5 + 0 * heights, "m/s"), "v": (0 * heights, "m/s"), "q": (humidity, "1")}
    arrays = {
        name: (("level", *REGION), np.broadcast_to(profile[:, None, None], shape), {"units": units})
        for name, (profile, units) in profiles.items()
    }
    background = xr.Dataset(arrays, {"level": ("level", HECTOPASCALS, {"units": "hPa"}), **REGION})
    lat, lon = np.repeat(rng.uniform([44, 2], [50, 12], (30, 2)), 4, axis=0).T
    level = np.tile(np.arange(4), 30)
    table = pd.DataFrame({"lat": lat, "lon": lon, "pressure": HECTOPASCALS[level]})
    for name, size in {"z": 15, "u": 4, "v": 4, "q": 0.3 * humidity[level]}.items():
        error = waves(rng, lat + 0.7 * level, lon, 2.0) + 0.3 * rng.normal(size=len(table))
        table[name] = profiles[name][0][level] + size * error
    table.loc[9, "z"] += 300
    return background, table


def globe():
    """Calibrated statistics of two variables, and 80 reports of each with one gross error."""
    rng = np.random.default_rng(2)
    grid = dassim.grids.LatLon.gaussian(8)
    harmonics = dassim.grids.Harmonics(grid, truncation=5)
    shared, own = np.asarray(harmonics.synthesize(rng.normal(size=(2, 7, 2, 36)) / 6))
    dims = ("member", "plev", "lat", "lon")
    arrays = {"z": (dims, 3000 + 20 * shared, {"units": "m"}), "t": (dims, 260 + shared + own, {"units": "K"})}
    axes = {"plev": ("plev", [85000.0, 50000], {"units": "Pa"}), "lat": grid.lat, "lon": grid.lon}
    members = xr.Dataset(arrays, axes)
    level, row, column = np.unravel_index(rng.choice(2 * 8 * 16, 80, replace=False), (2, 8, 16))
    table = pd.DataFrame({"lat": grid.lat[row], "lon": grid.lon[column], "pressure": np.array([850, 500])[level]})
    for name, noise in {"z": 4, "t": 0.3}.items():
        table[name] = members[name].values[0, level, row, column] + noise * rng.normal(size=80)
    table.loc[5, "t"] += 40
    return members.isel(member=1), table, dassim.fields.calibrate(members.isel(member=slice(2, None)))


def analyze_globe(**settings):
    background, table, statistics = globe()
    return dassim.fields.analyze(background, table, statistics=statistics, **settings)


def analyze_surface(count=90, **settings):
    return dassim.fields.analyze(*surface(count), **settings)


def analyze_soundings(**settings):
    return dassim.fields.analyze(*soundings(), **settings)


CASES = {
    "surface": lambda: analyze_surface(cross_validate=2),
    "surface-robust": lambda: analyze_surface(loss="student-t", quality_control=False, cross_validate=2),
    "surface-one-kernel": lambda: analyze_surface(length="150km", loss="huber", cross_validate=2),
    "surface-cressman": lambda: analyze_surface(statistics=TWO_SCALES, method="cressman", cross_validate=2),
    "tiles": lambda: analyze_surface(4200, statistics=TWO_SCALES),
    "tiles-robust": lambda: analyze_surface(4200, statistics=TWO_SCALES, loss="student-t", cross_validate=2),
    "levels": lambda: analyze_soundings(variable="z", cross_validate=2),
    "levels-robust": lambda: analyze_soundings(variable="q", kernel="soar", loss="huber", cross_validate=2),
    "geostrophic": lambda: analyze_soundings(variable=["u", "v", "z"], geostrophic=0.8, cross_validate=2),
    "calibrated": lambda: analyze_globe(scale="fit", cross_validate=2),
    "calibrated-robust": lambda: analyze_globe(observation_std="z=4,t=0.3", loss="student-t", method="oi"),
}


def digest(result):
    """The summary, the rows that were set aside, and evenly spaced values of every field and numeric column."""

    def some(values):
        flat = np.asarray(values, float).ravel()
        chosen = flat[np.linspace(0, flat.size - 1, SAMPLE_SIZE).astype(int)]
        return [None if np.isnan(value) else float(f"{value:.8g}") for value in chosen]

    feedback = result.feedback
    added = feedback.columns[feedback.columns.get_loc("observed") :]
    numeric = [name for name in added if feedback[name].dtype.kind in "fi"]
    summary = dassim.fields.summarize(result)
    del summary["device"], summary["precision"]
    for figures in summary["variables"].values():
        figures.pop("gradient_norm", None)  # Its last entries are rounding errors.
    return {
        "summary": summary,
        "set_aside": {str(row): status for row, status in feedback["status"].items() if status != "used"},
        "fields": {str(name): some(array) for name, array in result.dataset.data_vars.items()},
        "columns": {
            f"{variable} {name}": some(rows[name].astype(float))
            for variable, rows in feedback.groupby("variable")
            for name in numeric
        },
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("error")
    FOLDER.mkdir(exist_ok=True)
    for case in sys.argv[1:] or CASES:
        parts = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in digest(CASES[case]()).items()]
        (FOLDER / f"{case}.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")
