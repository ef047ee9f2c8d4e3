"""Time and memory at a tenth, one and ten times the usual size, and with clustered observations, in float64.

Lengths stay the same in cells, and n and m grow together. Each case is a new process, and is timed from building its
grid to the result. It exits with 1 if ten times the size costs over 14 times as much, or a case needs over 8 GB.

Give the names of cases, such as `letkf`, or of a table, `transforms` or `near-pairs`, to run only those. A table in
the manual is replaced if all its cases ran.
"""

import math
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import spherical
from measure import clusters, compile_time, describe_machine, in_new_process, own_peak_memory, publish

import dassim_jax as dassim

jax.config.update("jax_enable_x64", True)

MOST_GROWTH = 14
"""For ten times the size. That leaves room for a sort, and for arrays that no longer fit in the cache."""

MOST_MEMORY = 8
"""In GB."""

SHORT_RUN = 1.5
"""A run of under this many seconds is timed five times."""

LONG_RUN = 30
"""A run of over this many seconds is not repeated. Its time is that of the first call, less the compiling."""


class Outcome(NamedTuple):
    """What one run computed."""

    n: int
    m: int
    method: str
    iterations: int
    result: Any


Run = Callable[[], Outcome]


def analyzed(problem: dassim.Problem, method: dassim.Method | None = None) -> Outcome:
    found = dassim.analyze(problem, method)
    assert found.converged
    n = math.prod(problem.covariance._layout.shapes[0])
    return Outcome(n, problem.observations[0].size, found.method, int(found.iterations), found)


def scattered(count: int, clustered: bool) -> tuple[np.ndarray, np.ndarray]:
    """Points in the unit square, and values there that are as rough as noise: the hardest ones for CG."""
    rng = np.random.default_rng(0)
    return clusters(rng, count) if clustered else rng.uniform(size=(count, 2)), rng.normal(size=count)


def on_square(cells: float, count: float, clustered: bool, method: dassim.Method | None = None) -> Run:
    size = round(cells**0.5)
    points, values = scattered(round(count), clustered)

    def run() -> Outcome:
        grid = dassim.grids.Cartesian((size, size))
        stations = dassim.Observations(values, grid.interpolator((size - 1) * points), std=0.5)
        covariance = dassim.covariances.Stationary(grid, dassim.kernels.Gaussian(10.0))
        return analyzed(dassim.Problem(np.zeros(grid.shape), covariance, stations), method)

    return run


def regional(factor: float, clustered: bool) -> Run:
    return on_square(1e6 * factor, 20_000 * factor, clustered)


def globe(factor: float, clustered: bool) -> Run:
    """It keeps its 136 levels."""
    rows = {0.1: 60, 1: 192, 10: 600}[factor]
    case = spherical.make_case(rows, count=round(100_000 * factor), clustered=clustered)
    return lambda: analyzed(spherical.make_problem(case))


def sheared(unit: np.ndarray, size: int) -> np.ndarray:
    """From the unit square to a turned and sheared grid on the sphere, with this many cells of 2.5 km a side."""
    a, b = np.moveaxis(unit - 0.5, -1, 0) * size * 0.0225
    return np.stack([0.8 * a + 0.6 * b, 0.8 * b - 0.6 * a + 0.002 * b**2], axis=-1)


def curvilinear(factor: float, clustered: bool) -> Run:
    """A grid on which the kernel is evaluated between points."""
    size = round(316 * factor**0.5)
    points, values = scattered(round(2000 * factor), clustered)

    def run() -> Outcome:
        grid = dassim.grids.Curvilinear(*np.moveaxis(sheared(np.indices((size, size)).T / (size - 1), size), -1, 0))
        stations = dassim.Observations(values, grid.interpolator(sheared(0.001 + 0.998 * points, size)), std=0.5)
        covariance = dassim.covariances.Pairwise(grid, dassim.kernels.Gaussian(25e3))
        return analyzed(dassim.Problem(np.zeros(grid.shape), covariance, stations))

    return run


def pairwise_product(length: jax.Array, std: jax.Array, points: jax.Array, state: jax.Array) -> jax.Array:
    return dassim.covariances.Pairwise(points, dassim.kernels.Gaussian(length), std).mv(state)


def between_points(function: Callable, name: str, factor: float, clustered: bool) -> Run:
    """Scattered points, one to a unit of area, with a length of two units. All arguments are traced."""
    count = round(100_000 * factor)
    points, state = scattered(count, clustered)
    program = jax.jit(function)
    return lambda: Outcome(count, count, name, 1, program(2.0, np.ones(count), count**0.5 * points, state))


def product(factor: float, clustered: bool) -> Run:
    return between_points(pairwise_product, "Pairwise.mv", factor, clustered)


def gradient(factor: float, clustered: bool) -> Run:
    """With respect to the length, and each point's std, position and value."""
    slopes = jax.grad(lambda *arguments: jnp.sum(pairwise_product(*arguments) ** 2), argnums=(0, 1, 2, 3))
    return between_points(slopes, "grad of Pairwise.mv", factor, clustered)


def cressman(factor: float, clustered: bool) -> Run:
    return on_square(1e5 * factor, 1e4 * factor, clustered, dassim.Cressman([12.0, 8.0, 5.0]))


def barnes(factor: float, clustered: bool) -> Run:
    return on_square(1e5 * factor, 1e4 * factor, clustered, dassim.Barnes(3.0))


def letkf(factor: float, clustered: bool) -> Run:
    """40 members. With even observations, the localization reaches about as many as a cell uses: 128."""
    size = round((1e5 * factor) ** 0.5)
    points, values = scattered(round(1e4 * factor), clustered)
    grid = dassim.grids.Cartesian((size, size))
    errors = dassim.covariances.Stationary(grid, dassim.kernels.Gaussian(5.0))
    members = jax.lax.map(errors.sample, jax.random.split(jax.random.key(0), 40))

    def run() -> Outcome:
        stations = dassim.Observations(values, grid.interpolator((size - 1) * points), std=0.5)
        localization = dassim.covariances.Stationary(grid, dassim.kernels.GaspariCohn(10.0))
        ensemble = dassim.covariances.Ensemble(members, localization=localization)
        return analyzed(dassim.Problem(ensemble.mean, ensemble, stations), dassim.LETKF())

    return run


TABLES = {
    "transforms": {"regional": regional, "global": globe},
    "near-pairs": {
        "curvilinear": curvilinear,
        "product": product,
        "gradient": gradient,
        "cressman": cressman,
        "barnes": barnes,
        "letkf": letkf,
    },
}

MARKS = {"transforms": "growth", "near-pairs": "growth-near-pairs"}
"""Where each table stands in the manual."""

SUPERLINEAR = ["global"]
"""Legendre's sums grow as n^1.5, so this case's growth is shown and not judged."""


class Measured(NamedTuple):
    outcome: Outcome
    seconds: float
    compiling: float
    memory: float


def timed(run: Run) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def measure(make: Callable[[float, bool], Run], factor: float, clustered: bool) -> Measured:
    run = make(factor, clustered)
    start = time.perf_counter()
    with compile_time() as compiling:
        outcome = jax.block_until_ready(run())._replace(result=None)
    first = time.perf_counter() - start
    seconds = first - compiling.seconds
    if seconds < LONG_RUN:
        seconds = statistics.median(timed(run) for _ in range(5 if seconds < SHORT_RUN else 1))
    return Measured(outcome, seconds, max(first - seconds, 0), own_peak_memory())


def measure_case(name: str, make: Callable[[float, bool], Run]) -> tuple[list[str], list[str]]:
    """The rows of one case, and what in them is over a limit."""
    rows = []
    failures = []
    seconds = {}
    for factor, clustered in [(0.1, False), (1, False), (10, False), (1, True)]:
        found = in_new_process(measure, make, factor, clustered)
        n, m, method, iterations, _ = found.outcome
        observations = f"{m:,}"
        growth = ""
        if clustered:
            observations += ", clustered"
        else:
            seconds[factor] = found.seconds
            if factor / 10 in seconds:
                ratio = found.seconds / seconds[factor / 10]
                growth = f"{ratio:.1f}×"
                if ratio > MOST_GROWTH and name not in SUPERLINEAR:
                    failures.append(f"{name} takes {ratio:.1f} times as long at n = {n:,} as at a tenth of that.")
        if found.memory > MOST_MEMORY:
            failures.append(f"{name} takes {found.memory:.1f} GB at n = {n:,}.")
        costs = f"{found.seconds:.3g} s | {growth} | {found.compiling:.0f} s | {found.memory:.1f} GB"
        rows.append(f"{name} | {n:,} | {observations} | {method} | {iterations} | {costs}")
        print(rows[-1], flush=True)
    return rows, failures


def main(names: list[str]) -> int:
    known = [*TABLES, *(name for cases in TABLES.values() for name in cases)]
    if unknown := [name for name in names if name not in known]:
        print(f"There is no case {unknown[0]}. Choose among {', '.join(known)}.", file=sys.stderr)
        return 2
    print(describe_machine(), end="\n\n")
    failures = []
    for table, cases in TABLES.items():
        chosen = [name for name in cases if not names or table in names or name in names]
        rows = []
        for name in chosen:
            own_rows, own_failures = measure_case(name, cases[name])
            rows += own_rows
            failures += own_failures
        if len(chosen) == len(cases):
            publish(MARKS[table], "case | n | m | method | iterations | time | growth | compiling | peak memory", rows)
    for failure in failures:
        print(failure, file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
