"""The command with no settings, from a cold start: satellite pixels with large gaps, and real stations.

The truth on 300 × 500 cells of about a kilometre has a rough and a smooth scale, and clouds hide a quarter of it.
Each run is a new process that reads, fits, checks, analyzes and writes the error map. Exits with 1 if a target is
missed. With a folder as its argument, it keeps its files there.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.fft
import xarray as xr
from measure import describe_machine

SHAPE, STEP, NOISE = (300, 500), 0.01, 0.3
AXES = {"latitude": -1.5 + STEP * np.arange(SHAPE[0]), "longitude": 20 + STEP * np.arange(SHAPE[1])}


def make_scene() -> tuple[np.ndarray, np.ndarray]:
    """The truth, and where the sky is clear."""
    rng, size = np.random.default_rng(0), 2048
    lag = np.minimum(np.arange(size), size - np.arange(size))
    r = np.hypot(lag[:, None], lag)

    def draw(covariance: np.ndarray) -> np.ndarray:
        root = np.sqrt(scipy.fft.rfft2(covariance).real.clip(0))
        return scipy.fft.irfft2(root * scipy.fft.rfft2(rng.normal(size=r.shape)))[: SHAPE[0], : SHAPE[1]]

    truth = 303 + draw(1.5**2 * np.exp(-r / 8) + 3**2 * (1 + r / 40) * np.exp(-r / 40))
    clouds = draw((1 + r / 20) * np.exp(-r / 20))
    return truth, clouds < np.quantile(clouds, 0.75)


def write_case(folder: Path, truth: np.ndarray, clear: np.ndarray, count: int) -> tuple[Path, Path]:
    rng = np.random.default_rng(1)
    i, j = np.unravel_index(np.sort(rng.choice(np.flatnonzero(clear), count, replace=False)), SHAPE)
    values = truth[i, j] + NOISE * rng.normal(size=count)
    paths = folder / "background.nc", folder / f"pixels-{count}.csv"
    xr.DataArray(np.full(SHAPE, 300.0), AXES, name="lst", attrs={"units": "K"}).to_netcdf(paths[0])
    table = pd.DataFrame({"latitude": AXES["latitude"][i], "longitude": AXES["longitude"][j], "lst": values})
    table.round(4).to_csv(paths[1], index=False)
    return paths


def run(background: Path, observations: Path, output: Path, cache: str = "") -> tuple[float, float]:
    """The seconds and the peak GB of one run of the command."""
    command = [sys.executable, "-m", "dassim_jax.cli", "analyze", background, observations, "-o", output]
    environment, start = os.environ | {"DASSIM_CACHE": cache}, time.perf_counter()
    with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"This failed: {' '.join(map(str, command))}")
    return time.perf_counter() - start, usage.ru_maxrss * (1024 if sys.platform == "linux" else 1) / 1e9


def main(folder: Path) -> int:
    print(describe_machine(), end="\n\n")
    print("| pixels | time | peak memory | error under clear sky | under cloud | actual over stated error |")
    print("| --- | --- | --- | --- | --- | --- |")
    (truth, clear), costs = make_scene(), []
    for count in (10_000, 100_000):
        output = folder / f"analysis-{count}.nc"
        seconds, memory = run(*write_case(folder, truth, clear, count), output)
        analysis = xr.load_dataset(output)
        error = analysis["lst"].values - truth
        seen, hidden, ratio = (
            np.sqrt(np.mean(x**2)) for x in (error[clear], error[~clear], error / analysis["lst_std"].values)
        )
        print(f"| {count:,} | {seconds:.0f} s | {memory:.1f} GB | {seen:.3f} K | {hidden:.3f} K | {ratio:.2f} |")
        costs.append((seconds, memory))
    growth = costs[1][0] / costs[0][0]
    print(f"\nTen times the observations take {growth:.1f} times as long.")
    if "DASSIM_DATA" in os.environ:
        case, cache = Path(os.environ["DASSIM_DATA"]) / "surface-temperature", tempfile.mkdtemp(dir=folder)
        for which in ("first", "second"):
            seconds, memory = run(case / "forecast.nc", case / "stations.csv", folder / "stations.nc", cache)
            print(f"The {which} run of surface-temperature's 1,507 stations takes {seconds:.1f} s and {memory:.1f} GB.")
    return 0 if growth <= 15 and costs[1][1] < 4 else 1


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(sys.argv[1] if len(sys.argv) > 1 else scratch)))
