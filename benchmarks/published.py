"""The published scores of cycling on Lorenz's models, beside ours as medians over seeds.

They are from DAPPER's suite (Raanes, Chen and Grudzien), after Sakov and Oke (2008). A score is the time mean of the
analysis's RMS error, after a burn-in. Arguments choose rows by a word of their names. Exits with 1 if one is off by
over 10%.
"""

import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from measure import describe_machine

import dassim_jax as dassim
from dassim_jax.covariances import Dense, Diagonal, Stationary
from dassim_jax.cycling import Twin, forecast
from dassim_jax.models import Lorenz63, Lorenz96

jax.config.update("jax_enable_x64", True)

SEEDS = {"Lorenz-63": 25}
"""Its particle filters lose the truth for a while in some runs, so a median of five is noisy. The others take five."""


class Setup(NamedTuple):
    name: str
    model: Any
    start: np.ndarray
    start_std: float
    observation_std: float
    cycles: int
    burn_in: int


LORENZ96 = Setup("Lorenz-96", Lorenz96(step=0.05), np.eye(40)[0], 0.001**0.5, 1.0, 10_000, 400)
SPARSE96 = LORENZ96._replace(name="Lorenz-96, every 0.2", model=Lorenz96(steps=4), cycles=2000, burn_in=100)
LORENZ63 = Setup("Lorenz-63", Lorenz63(steps=25), np.array([1.509, -1.531, 25.46]), 2**0.5, 2**0.5, 4000, 64)
CIRCLE = dassim.grids.Cartesian(40, periodic=True)


class Row(NamedTuple):
    setup: Setup
    name: str
    published: float
    method: Any = None
    covariance: Callable[[jax.Array], dassim.Covariance] | None = None
    """B from the climate's covariance. The default is the start's error."""
    forgets: bool = False
    """Whether every forecast is the climate's mean."""


def scaled(share: float) -> Callable:
    return lambda climate: Dense(share * climate)


def plain(variance: float) -> Callable:
    return lambda _: Diagonal(variance**0.5)


def rows() -> list[Row]:
    taper = Stationary(CIRCLE, dassim.kernels.GaspariCohn(7.3))
    return [
        Row(LORENZ96, "climatology", 3.6, dassim.Nudging(0.0), forgets=True),
        Row(LORENZ96, "OI", 0.95, dassim.OI(), scaled(1.0), forgets=True),
        Row(LORENZ96, "3D-Var", 0.41, None, scaled(0.02)),
        Row(LORENZ96, "extended Kalman", 0.24, dassim.Kalman(inflation=10 ** (0.05 / 2))),
        Row(LORENZ96, "perturbed observations", 0.22, dassim.EnKF(40, inflation=1.06)),
        Row(LORENZ96, "ETKF", 0.18, dassim.ETKF(24, inflation=1.013, rotate=True)),
        Row(LORENZ96, "LETKF", 0.22, dassim.LETKF(7, inflation=1.04, rotate=True, localization=taper)),
        Row(SPARSE96, "4D-Var, window 1", 0.46, dassim.FourDVar(window=1), plain(0.2)),
        Row(SPARSE96, "4D-Var, window 2", 0.39, dassim.FourDVar(window=2, shift=1), plain(0.1)),
        Row(SPARSE96, "4D-Var, window 4", 0.37, dassim.FourDVar(window=4, shift=1), plain(0.02)),
        Row(SPARSE96, "iterative smoother", 0.31, dassim.IEnKF(20, window=4, inflation=1.06, rotate=True)),
        Row(LORENZ63, "3D-Var", 1.04, None, scaled(0.1)),
        Row(LORENZ63, "extended Kalman", 0.92, dassim.Kalman(inflation=180 ** (0.25 / 2))),
        Row(LORENZ63, "ETKF", 0.60, dassim.ETKF(10, inflation=1.02, rotate=True)),
        Row(LORENZ63, "particles, 100", 0.38, dassim.ParticleFilter(100, bandwidth=2.4, threshold=0.3)),
        Row(LORENZ63, "particles, 800", 0.28, dassim.ParticleFilter(800, bandwidth=0.9, threshold=0.2)),
    ]


def score(row: Row, seed: int, cycles: int | None = None) -> float:
    """The climate comes from a free run of its own, so that no method sees the truth."""
    setup, size = row.setup, len(row.setup.start)
    for_start, for_twin, for_method = jax.random.split(jax.random.key(seed), 3)
    climate = forecast(setup.model, setup.start, 10_000)[setup.burn_in :]
    network = dassim.Observations(np.zeros(size), dassim.operators.Entries(np.arange(size)), std=setup.observation_std)
    start = setup.start + setup.start_std * jax.random.normal(for_start, (size,))
    twin = Twin(setup.model, start, network, times=cycles or setup.cycles, key=for_twin)
    covariance = Diagonal(setup.start_std) if row.covariance is None else row.covariance(jnp.cov(climate.T))
    mean = climate.mean(axis=0)
    model, background = ((lambda _: mean), mean) if row.forgets else (setup.model, setup.start)
    run = dassim.cycle(model, background, covariance, twin.observations, row.method, key=for_method, keep=twin.scores())
    return float(run.kept.mean(burn_in=setup.burn_in).error)


def main() -> int:
    print(describe_machine(), end="\n\n")
    print("| setup | method | published | median | range | first run | later runs |\n" + "| --- " * 7 + "|")
    met = True
    for row in rows():
        if sys.argv[1:] and not any(word in f"{row.setup.name} {row.name}" for word in sys.argv[1:]):
            continue
        scores, times = [], [time.perf_counter()]
        for seed in range(SEEDS.get(row.setup.name, 5)):
            scores.append(score(row, seed))
            times.append(time.perf_counter())
        first, *later = np.diff(times)
        print(
            f"| {row.setup.name} | {row.name} | {row.published} | {np.median(scores):.3f} | {min(scores):.2f} to "
            f"{max(scores):.2f} | {first:.1f} s | {np.median(later):.1f} s |",
            flush=True,
        )
        met &= abs(np.median(scores) / row.published - 1) <= 0.1
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
