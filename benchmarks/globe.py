"""The global multivariate 3D-Var at ten million unknowns: T127, u, v, t and q on 34 hybrid levels, and ps.

The background error is drawn from B, and the observations are simulated with their stated errors, so the χ² test
has to pass. Everything is timed from a cold start, in one process. Exits with 1 if a target is missed.
"""

import argparse
import sys
import time

import jax
import numpy as np
from measure import compile_time, describe_machine, own_peak_memory

import dassim_jax as dassim
from dassim_jax import operators
from dassim_jax.covariances import AnalyticBalance, Blocks, Multivariate, RegressedBalance, Spherical
from dassim_jax.grids import LatLon, Levels

TRUNCATION, COUNT = 127, 34
ETA = np.linspace(0.02, 0.995, COUNT)
LEVELS = Levels.hybrid(101_325 * (ETA - ETA**2), ETA**2)
SOUNDER = operators.Sounder(
    wavenumber=[670, 690, 705, 720, 735, 750, 1400, 1500],
    peak_pressure=[80e2, 200e2, 350e2, 500e2, 700e2, 900e2, 3000e2, 3000e2],
    absorption=[0, 0, 0, 0, 0, 0, 0.3, 2.0],
    brightness=True,
)


def make_background(grid: LatLon) -> dict[str, np.ndarray]:
    """Jets, a lapse rate under a stratosphere, and humidity that falls with height."""
    (lat, lon), eta = np.radians(grid.points()).transpose(2, 0, 1), ETA[:, None, None]
    return {
        "u": 5 + 30 * np.sin(2 * lat) ** 2 * (1 - eta) + 0 * lon,
        "v": 8 * np.cos(lat) * np.sin(5 * lon) * (1.2 - eta),
        "t": np.maximum((300 - 45 * np.sin(lat) ** 2) * eta**0.19, 212),
        "q": 3e-6 + 0.016 * np.exp(-2.8 * np.sin(lat) ** 2) * eta**3.5,
        "ps": 101_000 + 1500 * np.cos(lat) * np.cos(4 * lon) * np.sin(2 * lat),
    }


def make_covariance(grid: LatLon) -> Multivariate:
    """Non-separable spectra, stds that vary with latitude, and a level-to-level balance in 18 bands."""
    n, log_p = np.arange(TRUNCATION + 1), np.log(LEVELS.nominal)
    depth = 0.15 + 0.45 / (1 + n / 20)  # Broad structures are deep.
    vertical = np.exp(-(np.abs(log_p[:, None] - log_p) ** 1.9) / depth[:, None, None] ** 1.9 / 2)
    storminess = 0.8 + 0.4 * np.sin(2 * np.radians(grid.lat[:, None])) ** 2

    def block(std: float, length: float, power: int, levels: bool = True) -> Spherical:
        spectrum = (1 + n * (n + 1) * (length / 6.371e6) ** 2 / (2 * power)) ** -power
        spectrum /= np.sum((2 * n + 1) * spectrum)
        return Spherical(
            grid, std=std * storminess, spectrum=spectrum[:, None, None] * vertical if levels else spectrum
        )

    unbalanced = {
        "psi": block(8e5, 600e3, 4),
        "chi": block(4e5, 700e3, 4),
        "t": block(0.6, 300e3, 3),
        "log_q": block(0.15, 250e3, 3),
        "ps": block(60.0, 500e3, 3, levels=False),
    }
    bands = np.arange(-85, 90, 10)
    coriolis = 1.458e-4 * np.sin(np.radians(bands))[:, None, None]
    parts = AnalyticBalance(LEVELS)._hydrostatic(np.eye(COUNT)[:, None], {"t": (COUNT, 1, COUNT), "ps": (1, COUNT)})
    friction = -2e3 * coriolis * np.diag(ETA**8)
    balance = {"chi": friction, "t": coriolis * parts["t"][:, 0], "ps": coriolis[:, 0] * parts["ps"]}
    return Multivariate(grid, Blocks(unbalanced), RegressedBalance(bands, balance))


def make_observations(grid: LatLon, background: dict, truth: dict) -> list[dassim.Observations]:
    rng = np.random.default_rng(0)

    def probe(count: int, top: float | None = None) -> operators.Probe:
        points = np.column_stack([np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(0, 360, count)])
        pressure = None if top is None else rng.uniform(top, 970e2, count)
        return operators.Probe(grid, points, LEVELS, pressure=pressure, surface_pressure=background["ps"])

    winds, occultations = probe(15_000, 50e2), probe(10_000, 50e2).observe(operators.refractivity)
    kinds = {
        "u": (winds.observe("u"), 2.0),
        "v": (winds.observe("v"), 2.0),
        "t": (probe(20_000, 50e2).observe("t"), 1.0),
        "ps": (probe(5_000).observe("ps"), 80.0),
        "wind speed": (probe(5_000, 700e2).observe(operators.wind_speed), 1.5),
        "relative humidity": (probe(10_000, 300e2).observe(operators.relative_humidity), 0.1),
        "refractivity": (occultations, 0.015 * np.asarray(occultations(background))),
        "radiance": (probe(2_500).observe(SOUNDER), 0.5),
    }
    exact = jax.jit(lambda operators, x: [operator(x) for operator in operators])([h for h, _ in kinds.values()], truth)
    return [
        dassim.Observations(np.asarray(values) + std * rng.normal(size=values.shape), operator, std=std, name=name)
        for (name, (operator, std)), values in zip(kinds.items(), exact, strict=True)
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--coarsening", type=float, nargs="+", help="use Incremental, with these factors")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    print(describe_machine(), end="\n\n")

    grid = LatLon.gaussian(192)
    background, covariance = make_background(grid), make_covariance(grid)
    draw = jax.jit(lambda problem, key: problem.state(jax.random.normal(key, (problem.control_size,))))
    truth = draw(dassim.Problem(background, covariance), jax.random.key(0))
    problem = dassim.Problem(background, covariance, make_observations(grid, background, truth))
    method = dassim.Incremental(coarsening=options.coarsening) if options.coarsening else dassim.ThreeDVar()

    with compile_time() as compiling:
        start = time.perf_counter()
        analysis = jax.block_until_ready(dassim.analyze(problem, method))
        seconds = time.perf_counter() - start
    test, memory = dassim.diagnostics.chi_squared(problem, analysis), own_peak_memory()

    def error(state: dict, name: str) -> float:
        return np.sqrt(
            np.average(
                np.broadcast_to((np.asarray(state[name]) - truth[name]) ** 2, (COUNT, *grid.shape)).mean(0),
                weights=grid.areas(),
            )
        )

    ratios = {name: error(analysis.state, name) / error(background, name) for name in background}
    print(f"n = {sum(x.size for x in background.values()):,} and m = {int(test.degrees_of_freedom):,}.")
    print(f"{analysis.method} {analysis.reason} in {int(analysis.iterations)} iterations.")
    print(
        f"{seconds:.0f} s, of which {compiling.seconds:.0f} s are tracing and compiling. Peak memory {memory:.2f} GB."
    )
    print(f"2J / m = {test.posterior_penalty / test.degrees_of_freedom:.4f}, with a p-value of {test.p_value:.2f}.")
    print("Analysis error over background error:", ", ".join(f"{name} {ratio:.2f}" for name, ratio in ratios.items()))
    passed = analysis.converged and max(ratios.values()) < 1 and test.p_value > 0.01 and memory < 4
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
