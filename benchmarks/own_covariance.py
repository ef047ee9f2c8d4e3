"""The covariance that docs/architecture.md shows, beside the built-in one on the regional case.

Both analyze the case, and both are fitted to its 20,000 observations from a poor guess. It writes a table of
docs/performance.md, and exits with 1 if the user's class takes over 1.5 times the iterations.
"""

import re
import sys
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import regional
from measure import in_new_process, publish, race

import dassim_jax as dassim

MANUAL = Path(__file__).parents[1] / "docs" / "architecture.md"
BUILT_IN, OWN, OPAQUE = "`Stationary`", "the manual's `Separable`", "the same with `mv` alone"


def covariance_named(name: str, grid: dassim.grids.Cartesian, length: float, std: float) -> dassim.Covariance:
    if name == BUILT_IN:
        return dassim.covariances.Stationary(grid, dassim.kernels.Gaussian(length), std)
    names = {"dassim": dassim, "jnp": jnp, "__name__": "manual"}
    exec(re.findall(r"```python\n(class Separable.*?)```", MANUAL.read_text(), re.DOTALL)[0], names)
    own = names["Separable"](grid, length, std)
    if name == OWN:
        return own

    class Opaque(dassim.Covariance):
        def mv(self, field):
            return own.mv(field)

    return Opaque()


def measure(name: str) -> tuple[int, np.ndarray, str]:
    """The iterations, the analysis, and the table's cells."""
    case = regional.make_case("Gaussian")
    grid = dassim.grids.Cartesian((regional.SIZE, regional.SIZE), regional.SPACING)

    def problem_with(covariance: dassim.Covariance, error_std: float) -> dassim.Problem:
        stations = dassim.Observations(case.values, grid.interpolator(case.points), std=error_std)
        return dassim.Problem(case.background, covariance, stations)

    covariance = covariance_named(name, grid, regional.LENGTH, regional.BACKGROUND_STD)
    timing = race({name: lambda: dassim.analyze(problem_with(covariance, regional.OBSERVATION_STD))}, 5)[name]
    iterations = int(timing.result.iterations)
    cells = f"{name} | {iterations} | {timing.warm:.2f} s | {timing.first - timing.warm:.0f} s"
    if name == OPAQUE:
        return iterations, np.asarray(timing.result.state), f"{cells} | needs a dense matrix | "
    start = time.perf_counter()
    fitted = dassim.calibration.fit(problem_with(covariance_named(name, grid, 2 * regional.LENGTH, 2.0), 1.0))
    seconds = time.perf_counter() - start
    length, std, error_std = map(float, fitted.parameters.values())
    found = f"{length / 1e3:.2f} km, {std:.3f}, {error_std:.3f}"
    return iterations, np.asarray(timing.result.state), f"{cells} | {found} | {seconds:.0f} s"


def main() -> int:
    results = {name: in_new_process(measure, name) for name in (BUILT_IN, OWN, OPAQUE)}
    rows = [f"{cells} | {np.abs(state - results[BUILT_IN][1]).max():.0e}" for _, state, cells in results.values()]
    print("\n".join(rows))
    header = "B | iterations | time | compiling | fitted length, σb, σo | time of the fit | difference in the analysis"
    publish("own covariance", header, rows)
    return results[OWN][0] > 1.5 * results[BUILT_IN][0]


if __name__ == "__main__":
    sys.exit(main())
