"""Whole jobs with no settings, each a new process, beside GPBoost and beside the first release.

    python benchmarks/scaling.py [stations] [pixels] [grid] [million]

Each run reads, fits, checks, analyzes and writes the map with its error. The default is every case, and then the table
in the manual is rewritten. `stations` needs DASSIM_DATA. Exits with 1 if a target is missed.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import gpboost_job
import numpy as np
import pandas as pd
import scenes
import xarray as xr
from measure import at_revision, in_new_process, publish

FIRST_RELEASE = "21a58a1"
FOLDS = 5
HEADER = "job | time | peak memory | error | beside | its time | its error | ratio"


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float = np.nan
    memory: float = np.nan
    """The peak, in GB."""


class Row(NamedTuple):
    job: str
    ours: Cost
    error: str
    peer: str = ""
    theirs: Cost | None = None
    their_error: str = ""
    target: float = 0

    @property
    def ratio(self) -> float:
        return np.inf if self.theirs is None else self.theirs.seconds / self.ours.seconds

    def __str__(self) -> str:
        memory = "" if np.isnan(self.ours.memory) else f"{self.ours.memory:.1f} GB"
        cells = [self.job, f"{self.ours.seconds:.1f} s", memory, self.error, self.peer]
        if self.theirs is None:
            return " | ".join([*cells, "", "", ""])
        return " | ".join([*cells, f"{self.theirs.seconds:.1f} s", self.their_error, f"{self.ratio:.1f}×"])


def process(folder: Path, *arguments: object, cache: Path | str = "") -> Cost:
    """Run Python with these arguments."""
    command = [sys.executable, *map(str, arguments)]
    environment = os.environ | {"DASSIM_CACHE": str(cache)}
    start = time.perf_counter()
    with subprocess.Popen(
        command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as job:
        _, status, usage = os.wait4(job.pid, 0)
    if status:
        sys.exit(f"This failed: {' '.join(command)}")
    memory = usage.ru_maxrss * (1024 if sys.platform == "linux" else 1) / 1e9
    print(
        f"  {time.perf_counter() - start:.1f} s: {' '.join(Path(word).name for word in command[1:])}", file=sys.stderr
    )
    return Cost(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, memory)


def dassim(folder: Path, background: Path, table: Path, cache: Path | None = None) -> Cost:
    """The command, by default with an empty cache. It writes analysis.nc."""
    arguments = "-m", "dassim_jax.cli", "analyze", background, table, "-o", "analysis.nc"
    return process(folder, *arguments, cache=cache or tempfile.mkdtemp(dir=folder))


def released(folder: Path, background: Path, table: Path) -> Cost:
    with at_revision(FIRST_RELEASE):
        return dassim(folder, background, table)


def gpboost(folder: Path, background: Path, table: Path, approximation: str) -> Cost:
    return process(folder, gpboost_job.__file__, background, table, "analysis.nc", approximation)


def median(costs: list[Cost]) -> Cost:
    return Cost(*map(statistics.median, zip(*costs, strict=True)))


def second_call(background: Path, table: Path) -> Cost:
    """`fields.analyze` with fewer rows than a call before it."""
    from dassim_jax import fields

    warnings.simplefilter("ignore")
    forecast = fields.read_background(background)
    rows = fields.read_observations(table)
    fields.analyze(forecast, rows)
    start = time.perf_counter()
    fields.analyze(forecast, rows.drop(rows.index[::20]))
    return Cost(time.perf_counter() - start)


def cross_validated(background: Path, table: Path) -> str:
    from dassim_jax import fields

    warnings.simplefilter("ignore")
    result = fields.analyze(fields.read_background(background), fields.read_observations(table), cross_validate=FOLDS)
    return f"{fields.summarize(result)['variables']['t2m']['cross_validation']['rms']:.3f} K"


def cross_validated_gpboost(background: Path, table: Path, approximation: str) -> str:
    """Row k of those with a value is in fold k mod 5."""
    rows = pd.read_csv(table).dropna()
    d = gpboost_job.innovations(xr.load_dataset(background)["t2m"].squeeze(), rows)
    errors = np.zeros(len(rows))
    for fold in range(FOLDS):
        out = np.arange(len(rows)) % FOLDS == fold
        errors[out] = gpboost_job.predict(rows[~out], d[~out], rows[out], approximation, with_noise=True)[0] - d[out]
    return f"{rms(errors):.3f} K"


def stations(folder: Path) -> Iterator[Row]:
    if "DASSIM_DATA" not in os.environ:
        print("Skipped the real stations: set DASSIM_DATA to the folder of real cases; see docs/performance.md.")
        return
    case = Path(os.environ["DASSIM_DATA"]).resolve() / "surface-temperature"
    background = case / "forecast.nc"
    table = case / "stations.csv"
    cache = Path(tempfile.mkdtemp(dir=folder))
    dassim(folder, background, table, cache)
    costs: dict[str, list[Cost]] = {"warm": [], "none": [], "vecchia": [], "empty": [], "released": []}
    for step in (40, 50, 60):  # In turns, and each time with a number of rows that the cache has not seen.
        fewer = folder / "fewer.csv"
        rows = pd.read_csv(table)
        rows.drop(rows.index[::step]).to_csv(fewer, index=False)
        costs["warm"].append(dassim(folder, background, fewer, cache))
        costs["none"].append(gpboost(folder, background, fewer, "none"))
        costs["vecchia"].append(gpboost(folder, background, fewer, "vecchia"))
        costs["empty"].append(dassim(folder, background, table))
        costs["released"].append(released(folder, background, table))
    cost = {name: median(own) for name, own in costs.items()}
    second = in_new_process(second_call, background, table)
    with at_revision(FIRST_RELEASE):
        old_second = in_new_process(second_call, background, table)
    error = in_new_process(cross_validated, background, table)
    job = "`surface-temperature`, warm cache"
    for approximation, name, target in [("none", "GPBoost", 1.3), ("vecchia", "GPBoost with Vecchia", 0)]:
        their_error = cross_validated_gpboost(background, table, approximation)
        yield Row(job, cost["warm"], error, name, cost[approximation], their_error, target)
    yield Row("the same, empty cache", cost["empty"], error, "0.1.0", cost["released"], target=2)
    yield Row("a second `fields.analyze`", second, error, "0.1.0", old_second, target=6)


def errors_of(folder: Path, scene: scenes.Scene) -> str:
    """Of the last analysis: under clear sky, under any cloud, and the actual error over the stated one."""
    analysis = xr.load_dataset(folder / "analysis.nc")
    error = analysis["lst"].values - scene.truth
    parts = [error[where] for where in (scene.is_clear, ~scene.is_clear) if where.any()]
    return " and ".join(f"{rms(part):.3f}" for part in parts) + f" K, {rms(error / analysis['lst_std'].values):.2f}"


def pixels(folder: Path) -> Iterator[Row]:
    scene = scenes.pixels(folder, 100_000)
    ours = dassim(folder, scene.background, scene.table)
    error = errors_of(folder, scene)
    theirs = released(folder, scene.background, scene.table)
    yield Row("100,000 pixels", ours, error, "0.1.0", theirs, errors_of(folder, scene), 3)
    theirs = gpboost(folder, scene.background, scene.table, "vecchia")
    yield Row("100,000 pixels", ours, error, "GPBoost with Vecchia", theirs, errors_of(folder, scene))


def grid(folder: Path) -> Iterator[Row]:
    scene = scenes.large_grid(folder)
    ours = dassim(folder, scene.background, scene.table)
    error = errors_of(folder, scene)
    theirs = released(folder, scene.background, scene.table)
    old_error = errors_of(folder, scene)
    yield Row("2000 × 2000 cells", ours, error, "0.1.0", theirs, old_error)
    ours, theirs = (cost._replace(seconds=cost.cpu_seconds) for cost in (ours, theirs))
    yield Row("the same in CPU time", ours, error, "0.1.0", theirs, old_error, 3)


def million(folder: Path) -> Iterator[Row]:
    scene = scenes.pixels(folder, 1_000_000, (1000, 1500))
    ours = dassim(folder, scene.background, scene.table)
    yield Row("1,000,000 pixels", ours, errors_of(folder, scene))


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


CASES: dict[str, Callable[[Path], Iterator[Row]]] = {case.__name__: case for case in (stations, pixels, grid, million)}


def main(names: list[str]) -> int:
    rows = []
    print(HEADER)
    with tempfile.TemporaryDirectory() as folder:
        for name in names or CASES:
            for row in CASES[name](Path(folder)):
                print(row, flush=True)
                rows.append(row)
    if not names:
        publish("jobs", HEADER, [str(row) for row in rows])
    missed = [row.job for row in rows if row.ratio < row.target]
    if missed:
        print(f"Under its target: {'; '.join(missed)}")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
