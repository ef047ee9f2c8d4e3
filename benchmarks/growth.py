"""Time and memory at a tenth, one and ten times the usual size, and with clustered observations, in float64.

Lengths stay the same in cells, and n and m grow together. Each case is a new process, and is timed from building its
grid to the state. Give names such as `regional` to run only those.
"""

import math
import sys
from collections.abc import Callable

import numpy as np
import spherical
from measure import alone, clusters, describe_machine, publish

import dassim_jax as dassim


def scattered(count: int, clustered: bool) -> tuple[np.ndarray, np.ndarray]:
    """Points in the unit square, and values there that are as rough as noise: the hardest ones for CG."""
    rng = np.random.default_rng(0)
    return clusters(rng, count) if clustered else rng.uniform(size=(count, 2)), rng.normal(size=count)


def regional(factor: float, clustered: bool) -> Callable[[], dassim.Problem]:
    size, (points, values) = round(1000 * factor**0.5), scattered(round(20_000 * factor), clustered)

    def build() -> dassim.Problem:
        grid = dassim.grids.Cartesian((size, size))
        stations = dassim.Observations(values, grid.interpolator((size - 1) * points), std=0.5)
        covariance = dassim.covariances.Stationary(grid, dassim.kernels.Gaussian(10.0))
        return dassim.Problem(np.zeros(grid.shape), covariance, stations)

    return build


def curvilinear(factor: float, clustered: bool) -> Callable[[], dassim.Problem]:
    """A turned and sheared grid with cells of about 2.5 km, on which the kernel is evaluated between points."""
    size, (points, values) = round(316 * factor**0.5), scattered(round(2000 * factor), clustered)

    def place(unit: np.ndarray) -> np.ndarray:
        a, b = np.moveaxis(unit - 0.5, -1, 0) * size * 0.0225
        return np.stack([0.8 * a + 0.6 * b, 0.8 * b - 0.6 * a + 0.002 * b**2], axis=-1)

    def build() -> dassim.Problem:
        grid = dassim.grids.Curvilinear(*np.moveaxis(place(np.indices((size, size)).T / (size - 1)), -1, 0))
        stations = dassim.Observations(values, grid.interpolator(place(0.001 + 0.998 * points)), std=0.5)
        covariance = dassim.covariances.Pairwise(grid, dassim.kernels.Gaussian(25e3))
        return dassim.Problem(np.zeros(grid.shape), covariance, stations)

    return build


def globe(factor: float, clustered: bool) -> Callable[[], dassim.Problem]:
    """It keeps its 136 levels."""
    rows = {0.1: 60, 1: 192, 10: 600}[factor]
    case = spherical.make_case(rows, count=round(100_000 * factor), clustered=clustered)
    return lambda: spherical.make_problem(case)


def analysis(make: Callable, factor: float, clustered: bool) -> Callable[[], str]:
    build = make(factor, clustered)

    def run() -> str:
        problem = build()
        found = dassim.analyze(problem)
        assert found.converged
        n, m = math.prod(problem.covariance._layout.shapes[0]), problem.observations[0].size
        return f"{n:,} | {m:,}{', clustered' * clustered} | {found.method} | {int(found.iterations)}"

    return run


def main(names: list[str]) -> None:
    print(describe_machine(), end="\n\n")
    rows = []
    for name, make in {"regional": regional, "global": globe, "curvilinear": curvilinear}.items():
        for factor, clustered in [(0.1, False), (1, False), (10, False), (1, True)] * (name in names or not names):
            (about, first, warm), memory = alone(analysis, make, factor, clustered, repeats=1 if factor > 1 else 3)
            rows.append(f"{name} | {about} | {warm:.3g} s | {first - warm:.0f} s | {memory:.1f} GB")
            print(rows[-1], flush=True)
    if not names:
        publish("growth", "grid | n | m | method | iterations | time | compiling | peak memory", rows)


if __name__ == "__main__":
    main(sys.argv[1:])
