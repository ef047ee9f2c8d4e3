"""The error at withheld stations with no settings, beside gridpp at the best of many settings.

gridpp's best is judged on the withheld values themselves, and it is given only plausible values. dassim gets the
table as it came, and repeats its fit in each fold. Needs DASSIM_DATA. Exits with 1 if a target is missed.
"""

import itertools
import os
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import gridpp
import numpy as np
import pandas as pd
import xarray as xr
from measure import describe_machine
from scipy.interpolate import RegularGridInterpolator

from dassim_jax import fields

FOLDS = 5
PLAUSIBLE = {"temperature": (-60, 50), "mslp": (900, 1100)}

# gridpp's horizontal and vertical lengths in metres, and its ratio of variances.
SETTINGS = list(
    itertools.product([100e3, 150e3, 250e3, 350e3, 500e3, 700e3], [400, 800, 1500, 0], [0.01, 0.03, 0.1, 0.25])
)


class Case(NamedTuple):
    background: xr.DataArray
    table: pd.DataFrame
    """With the columns latitude, longitude, elevation, and one named like the background."""
    scored: pd.DataFrame
    """The rows that are plausible, with their folds."""


def surface_temperature(folder: Path) -> Case:
    background = xr.load_dataset(folder / "surface-temperature/forecast.nc")["t2m"].squeeze()
    table = pd.read_csv(folder / "surface-temperature/stations.csv")
    scored = table.dropna(subset="t2m")
    return Case(background, table, scored.assign(fold=np.arange(len(scored)) % FOLDS))


def hourly(folder: Path, name: str, hour: int = 13) -> Case:
    """One hour's reports over a constant. A station's reports share a fold, so that none predicts itself."""
    table = pd.read_csv(folder / "hourly/reports.csv").rename(columns={"lat": "latitude", "lon": "longitude"})
    table = table[pd.to_datetime(table["time"]).dt.hour == hour]
    inside = table["latitude"].between(15, 75) & table["longitude"].between(-170, -50)
    scored = table[inside & table[name].between(*PLAUSIBLE[name])].drop_duplicates(["latitude", "longitude"])
    axes = {"latitude": np.linspace(15, 75, 61), "longitude": np.linspace(-170, -50, 121)}
    background = xr.DataArray(np.full((61, 121), scored[name].mean()), axes, name=name)
    return Case(background, table, scored.assign(fold=np.arange(len(scored)) % FOLDS))


def with_dassim(case: Case, corrupted: float = 0, seed: int = 0) -> pd.DataFrame:
    """The scored rows with the analysis there, which a row with no value asks for."""
    name, table, rng, found = case.background.name, case.table, np.random.default_rng(seed), []
    for fold in range(FOLDS):
        withheld = case.scored[case.scored["fold"] == fold]
        places = ["latitude", "longitude"]
        hidden = pd.MultiIndex.from_frame(table[places]).isin(pd.MultiIndex.from_frame(withheld[places]))
        hidden = hidden if name in PLAUSIBLE else table.index.isin(withheld.index)
        values = table[name].mask(hidden)
        spoiled = values.notna().to_numpy() & (rng.random(len(table)) < corrupted)
        values += spoiled * rng.choice([-1, 1], len(table)) * rng.uniform(10, 30, len(table))
        result = fields.analyze(case.background, table.assign(**{name: values}))
        feedback = result.feedback.set_index(table.index)
        noise = fields.summarize(result)["variables"][name]["statistics"]["observation_std"]
        found.append(
            withheld.assign(
                error=feedback["analysis"] - withheld[name],
                std=np.hypot(feedback["analysis_std"], noise),
                named=np.mean(feedback["status"][spoiled] != "used") if corrupted else np.nan,
            )
        )
    return pd.concat(found)


def with_gridpp(case: Case, length: float, height: float, ratio: float) -> np.ndarray:
    rows, grid = case.scored, case.background
    sample = RegularGridInterpolator((grid["latitude"], grid["longitude"]), grid.values.astype(float))
    background, values = sample(rows[["latitude", "longitude"]]), rows[grid.name].to_numpy()
    errors, structure = np.zeros(len(rows)), gridpp.BarnesStructure(length, height)
    for fold in range(FOLDS):
        out = rows["fold"].to_numpy() == fold
        targets, sources = (
            gridpp.Points(*rows.loc[which, ["latitude", "longitude", "elevation"]].to_numpy().T)
            for which in (out, ~out)
        )
        ratios = np.full(np.sum(~out), ratio)
        analysis = gridpp.optimal_interpolation(
            targets, background[out], sources, values[~out], ratios, background[~out], structure, 50
        )
        errors[out] = analysis - values[out]
    return errors


def originals_and_prepared(folder: Path) -> list[float]:
    """The command's own cross-validation from the untouched GRIB and BUFR, and from the files cut from those."""
    scores = []
    for background, table in [("forecast.grib", "stations.bufr"), ("forecast.nc", "stations.csv")]:
        inputs = fields.read_background(folder / background), fields.read_observations(folder / table)
        summary = fields.summarize(fields.analyze(*inputs, cross_validate=FOLDS))
        scores.append(summary["variables"]["t2m"]["cross_validation"]["rms"])
    return scores


def rms(errors: np.ndarray | pd.Series) -> float:
    return float(np.sqrt(np.mean(np.asarray(errors) ** 2)))


def main() -> int:
    if "DASSIM_DATA" not in os.environ:
        print("Skipped: set DASSIM_DATA to the folder of real cases; see docs/performance.md.")
        return 0
    warnings.filterwarnings("ignore", "The background has no terrain")
    gridpp.set_omp_threads(os.cpu_count())
    folder = Path(os.environ["DASSIM_DATA"])
    cases = {"`surface-temperature`": surface_temperature(folder)}
    cases |= {f"`hourly`, {name}": hourly(folder, name) for name in PLAUSIBLE}
    print(describe_machine(), end="\n\n")
    print("| case | stations | tuned gridpp | its settings | dassim | ratio | in their 95% interval | times |")
    print("| --- | --- | --- | --- | --- | --- | --- | --- |")
    scores, met = [], True
    for label, case in cases.items():
        start = time.perf_counter()
        peer, (length, height, ratio) = min((rms(with_gridpp(case, *setting)), setting) for setting in SETTINGS)
        middle, ours = time.perf_counter(), with_dassim(case)
        error, coverage = rms(ours["error"]), np.mean(ours["error"].abs() <= 1.96 * ours["std"])
        print(
            f"| {label} | {len(ours):,} | {peer:.3f} | {length / 1e3:g} km, {height:g} m, {ratio:g} | {error:.3f} "
            f"| {error / peer:.3f} | {coverage:.1%} | {middle - start:.0f} s and {time.perf_counter() - middle:.0f} s |"
        )
        scores.append((error, coverage))
        met &= error <= 1.02 * peer
    clean, coverage = scores[0]
    draws = [with_dassim(cases["`surface-temperature`"], corrupted=0.05, seed=seed) for seed in range(4)]
    errors, named = [rms(draw["error"]) for draw in draws], [draw["named"].mean() for draw in draws]
    print("\nWith 5% of the training stations off by 10 to 30 K:")
    for error, share in zip(errors, named, strict=True):
        print(f"- {error:.3f} K ({error - clean:+.3f}), and {share:.1%} of them rejected")
    originals, prepared = originals_and_prepared(folder / "surface-temperature")
    print(f"\n--cross-validate gives {originals:.3f} K from GRIB and BUFR, and {prepared:.3f} K from NetCDF and CSV.")
    met &= abs(originals - prepared) <= 0.05 and clean <= 1.62 and 0.92 <= coverage <= 0.98
    return 0 if met and np.mean(errors) <= clean + 0.05 and min(named) >= 0.95 else 1


if __name__ == "__main__":
    sys.exit(main())
