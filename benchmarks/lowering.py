"""The sequential steps and the temporaries of each main case, shaped for a CPU and for an accelerator of 16 GB.

Nothing is run or timed. The steps are read from the program that `jax.export` lowers for CUDA. The temporaries are
those that XLA reserves when it compiles the same variant for the CPU, in float64: a GPU's compiler will differ.
It exits with 1 if the accelerator's variant has a loop over blocks of more than 64 passes, or does not fit.

Give words such as `LETKF` to see only those cases, and `--loops` for where each loop is, with no compiling.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from loops import Nest, block_loops, lowered_for_cuda
from measure import publish

import dassim_jax as dassim
from dassim_jax.covariances import Ensemble, Pairwise, Spherical, Stationary
from dassim_jax.diagnostics.likelihood import log_density
from dassim_jax.grids import Cartesian, Curvilinear, LatLon
from dassim_jax.innovations.neighbor_sets import conditioning_sets
from dassim_jax.kernels import GaspariCohn, Gaussian
from dassim_jax.problem import lift_problem

MEMORY = 16e9
MOST_PASSES = 64


class Program(NamedTuple):
    """A function of arrays alone, so that no large array is a constant of the program."""

    function: Callable[[Any], Any]
    arrays: Any

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Program":
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        return cls(lambda arrays: function(*eqx.combine(arrays, rest)), arrays)

    def loops(self) -> list[Nest]:
        return block_loops(lowered_for_cuda(self.function, self.arrays))

    def temporaries(self) -> int:
        return jax.jit(self.function).lower(self.arrays).compile().memory_analysis().temp_size_in_bytes


def analysis(problem: dassim.Problem, method: dassim.Method) -> Program:
    """The analysis with a method that has first seen the positions, as `analyze` has it outside `jit`."""
    problem = lift_problem(problem)
    return Program.of(dassim.analyze, problem, method.prepared(problem))


def plane(shape: tuple[int, int], count: int) -> dassim.Problem:
    """The regional case's statistics, with observations at random places."""
    grid = Cartesian(shape)
    points = np.random.default_rng(0).uniform(size=(count, 2)) * (np.array(shape) - 1)
    stations = dassim.Observations(np.ones(count), grid.interpolator(points), std=0.5)
    return dassim.Problem(np.zeros(shape), Stationary(grid, Gaussian(10.0)), stations)


def letkf() -> Program:
    static = plane((512, 512), 26_000)
    members = np.random.default_rng(0).normal(size=(40, 512, 512))
    ensemble = Ensemble(members, localization=Stationary(Cartesian((512, 512)), GaspariCohn(6.0)))
    return analysis(dassim.Problem(static.background, ensemble, static.observations), dassim.LETKF())


def local_oi_under_jit() -> Program:
    return Program.of(dassim.analyze, lift_problem(plane((1000, 1000), 20_000)), dassim.LocalOI())


def globe() -> Program:
    rng = np.random.default_rng(0)
    grid = LatLon.gaussian(192)
    levels = np.arange(136.0)
    vertical = np.exp(-(np.subtract.outer(levels, levels) ** 2) / 32)
    covariance = Spherical(grid, Gaussian(300e3), vertical=vertical, variables={"t": 136}, truncation=127)
    points = rng.uniform([-89, 0], [89, 360], (100_000, 2))
    pressure_levels = dassim.grids.Levels(np.geomspace(2e3, 1e5, 136))
    probe = dassim.operators.Probe(grid, points, pressure_levels, pressure=rng.uniform(2e3, 1e5, 100_000))
    soundings = dassim.Observations(np.ones(100_000), probe.observe("t"), std=0.5)
    return analysis(dassim.Problem({"t": np.zeros((136, *grid.shape))}, covariance, soundings), dassim.PSAS())


def curvilinear() -> Program:
    """Turned and sheared, with cells of about 2.5 km."""

    def degrees(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 0.8 * a + 0.6 * b, 0.8 * b - 0.6 * a + 0.002 * b**2

    axis = np.linspace(-11.25, 11.25, 1000)
    grid = Curvilinear(*degrees(*np.meshgrid(axis, axis, indexing="ij")))
    points = np.column_stack(degrees(*np.random.default_rng(0).uniform(-11.2, 11.2, (2, 20_000))))
    stations = dassim.Observations(np.ones(20_000), grid.interpolator(points), std=0.5)
    return analysis(dassim.Problem(np.zeros(grid.shape), Pairwise(grid, Gaussian(25e3)), stations), dassim.PSAS())


def likelihood() -> Program:
    problem = lift_problem(plane((300, 500), 100_000))
    with_gradient = eqx.filter_value_and_grad(log_density)
    return Program.of(with_gradient, problem, None, np.ones(100_000), conditioning_sets(problem))


CASES: dict[str, Callable[[], Program]] = {
    "regional, 1000 × 1000 cells, m = 20,000": lambda: analysis(plane((1000, 1000), 20_000), dassim.PSAS()),
    "local OI of the same": lambda: analysis(plane((1000, 1000), 20_000), dassim.LocalOI()),
    "local OI of the same under `jit`": local_oi_under_jit,
    "Cressman of the same": lambda: analysis(plane((1000, 1000), 20_000), dassim.Cressman([30.0, 20.0, 10.0])),
    "`Pairwise` of the same, curvilinear": curvilinear,
    "global `Spherical`, T127, 136 levels, m = 100,000": globe,
    "LETKF, 512 × 512 cells, 40 members, m = 26,000": letkf,
    "`Tiled`, 300 × 500 cells, m = 100,000": lambda: analysis(plane((300, 500), 100_000), dassim.Tiled()),
    "the likelihood of those, with its gradient": likelihood,
}


def longest(loops: list[Nest]) -> str:
    """The longest loop of known length, and the longest of those that depend on the data."""
    known = [loop for loop in loops if not loop.depends_on_data]
    unknown = [loop for loop in loops if loop.depends_on_data]
    return " and ".join(str(max(kind)) for kind in (known, unknown) if kind) or "none"


def most_passes(loops: list[Nest]) -> int:
    return max((loop.passes for loop in loops), default=1)


def list_loops(name: str) -> None:
    for kind in ("cpu", "accelerator"):
        with dassim.shaped_for(kind, memory=MEMORY):
            print(f"{name}, {kind}:", *(f"{loop} in {loop.source}" for loop in CASES[name]().loops()), sep="\n    ")


def measured(name: str, kind: str) -> tuple[str, bool]:
    """The table's cells for one variant, and whether it keeps within the accelerator's limits."""
    with dassim.shaped_for(kind, memory=MEMORY):
        program = CASES[name]()
        loops = program.loops()
        temporaries = program.temporaries()
    steps = sum(loop.passes for loop in loops)
    is_within = most_passes(loops) <= MOST_PASSES and temporaries <= MEMORY
    return f"{steps:,} | {longest(loops)} | {temporaries / 1e9:.2f} GB", is_within


def main(arguments: list[str]) -> int:
    jax.config.update("jax_enable_x64", True)
    words = [word for word in arguments if word != "--loops"]
    names = [name for name in CASES if not words or any(word in name for word in words)]
    if "--loops" in arguments:
        for name in names:
            list_loops(name)
        return 0
    rows = []
    failures = []
    for name in names:
        for_cpu, _ = measured(name, "cpu")
        for_accelerator, is_within = measured(name, "accelerator")
        rows.append(f"{name} | {for_cpu} | {for_accelerator}")
        print(rows[-1], flush=True)
        if not is_within:
            failures.append(name)
    if not words:
        header = "case | CPU: steps | longest loop | temporaries | accelerator: steps | longest loop | temporaries"
        publish("lowering", header, rows)
    for name in failures:
        print(f"Over {MOST_PASSES} passes or {MEMORY / 1e9:.0f} GB on an accelerator: {name}")
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
