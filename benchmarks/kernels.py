"""The hot kernels beside what this machine can do, in float64: a large matrix product, and a pass over memory.

Each runs several times within one compiled loop, as in an analysis, so that memory is reserved only once.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import regional
from measure import describe_machine, publish, race

import dassim_jax as dassim
from dassim_jax._blocks import by_rows
from dassim_jax._compiling import CPU_OPTIONS
from dassim_jax.innovations.preconditioner import sparse_inverse
from dassim_jax.solvers.elimination import solve_each

RNG = np.random.default_rng(0)


def draw(*shape: int) -> jax.Array:
    return jnp.asarray(RNG.normal(size=shape))


def seconds(step: Callable, start: Any, *fixed: Any, count: int = 20, options: dict | None = None) -> float:
    """For one of `count` steps, each of which takes the result of the last."""
    run = jax.jit(
        lambda start, fixed: jax.lax.fori_loop(0, count, lambda _, x: step(x, *fixed), start),
        compiler_options=options if jax.default_backend() == "cpu" else None,
    )
    return race({"": lambda: run(start, fixed)}, 5)[""].warm / count


def solve_changed(rhs: jax.Array, matrices: jax.Array) -> jax.Array:
    """The matrices depend on the last step, so that no work can leave the loop."""
    return solve_each(lambda *part: matrices[part] + rhs[0] ** 2 / 1e3, rhs)


def flop_rates() -> dict[str, float]:
    """An FFT of n real numbers counts as 2.5 n log₂ n operations, a Gaussian as 30, and a solve as k³ / 3."""
    legendre = dassim.grids.Harmonics(dassim.grids.LatLon.gaussian(192), truncation=127)._legendre
    sums = [draw(len(table), 2, 96, 2, 136) for table in legendre.tables]
    pairwise = dassim.covariances.Pairwise(draw(8000, 3), dassim.kernels.Gaussian(0.02))
    matrices = jnp.eye(20)[..., None] + 1e-3 * jnp.ones(768)
    return {
        "FFTs of one ring, 272 × 384": 5 * 272 * 384 * np.log2(384)
        / seconds(lambda x: jnp.fft.irfft(jnp.fft.rfft(x)), draw(272, 384), count=200),
        "Legendre's sums, T127 with 136 fields": 4 * 272 * sum(table.size for table in legendre.tables)
        / seconds(lambda x, own: own.filtered(x, lambda y, _: y / 64), sums, legendre),
        "a kernel between 8,000² points": 30 * 8000**2
        / seconds(lambda x, b: b.mv(x), draw(8000), pairwise, count=3, options=CPU_OPTIONS),
        "local OI's solves, 768 of 20 × 20": 768 * 20**3 / 3
        / seconds(solve_changed, draw(20, 768), matrices, options=CPU_OPTIONS),
        "a step of the ETKF's polar factor, 64 × 24": 4 * 64 * 24**2
        / seconds(lambda x: x @ (1.5 * jnp.eye(24) - by_rows(x.T) @ x / 2), draw(64, 24) / 20, count=5000),
    }  # fmt: skip


def byte_rates() -> dict[str, float]:
    """A node counts as its index, its weight and its value, once each way."""
    problem = regional.make_problem(regional.make_case("Gaussian"))
    operator = problem.observations[0].operator
    inverse = jax.jit(sparse_inverse)(problem, problem.observations[0], jnp.full(regional.COUNT, 2.0))

    def there_and_back(vector: jax.Array, stencil: Any) -> jax.Array:
        return stencil.apply(*jax.linear_transpose(stencil.apply, jnp.zeros(regional.SIZE**2))(vector))

    cleared, nodes = 8 * regional.SIZE**2, 40 * regional.COUNT
    return {
        "H Hᵀ of the regional case": (cleared + 4 * nodes)
        / seconds(there_and_back, draw(regional.COUNT), operator._located()[0], count=100),
        "its preconditioner": 11 * nodes / seconds(lambda x, own: own(x), draw(regional.COUNT), inverse, count=100),
    }


def main() -> None:
    print(describe_machine(), end="\n\n")
    most_flops = 2 * 2000**3 / seconds(lambda x, a: x @ a, draw(2000, 2000), draw(2000, 2000) / 45, count=3)
    most_bytes = 16 * 2**25 / seconds(lambda x: x + 1, draw(2**25), count=40)
    rows = [
        f"{name} | {rate / 1e9:.3g} {unit} | {rate / most:.0%}"
        for unit, most, rates in [
            ("GFLOP/s", most_flops, {"a matrix product, 2000³": most_flops, **flop_rates()}),
            ("GB/s", most_bytes, {"a pass over 270 MB": most_bytes, **byte_rates()}),
        ]
        for name, rate in rates.items()
    ]
    print(*rows, sep="\n")
    publish("kernels", "kernel | rate | share of the machine's", rows)


if __name__ == "__main__":
    main()
