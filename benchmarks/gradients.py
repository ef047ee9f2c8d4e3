"""The cost of a gradient on the regional case, implicit beside unrolled, in float64.

The loss is the analysis's mean square error, and the gradient is with respect to the length, both stds, the
observed values and the background. The problem is built once, so the neighbor search pads neither side. Memory
is what the compiled program reserves for temporaries. Exits with 1 if a target is missed.
"""

import functools
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
from measure import alone, describe_machine, race
from regional import make_case, make_problem

import dassim_jax as dassim

METHODS = {
    "`PSAS(rtol=1e-3)`": dassim.PSAS(rtol=1e-3),
    "the default": None,
    "`PSAS(rtol=1e-12)`": dassim.PSAS(rtol=1e-12),
    "`Unrolled(max_iterations=15)`": dassim.Unrolled(max_iterations=15),
    "`Unrolled(max_iterations=60)`": dassim.Unrolled(max_iterations=60),
}


def prepare(name: str) -> tuple[Callable, Callable, tuple]:
    """The loss, its value and gradient, and their arguments."""
    case = make_case("Gaussian")
    parameters, build = dassim.training.trainable(
        make_problem(case, length=20e3),
        positive=lambda p: [p.covariance.kernel, p.covariance.std, p.observations[0].covariance],
        free=lambda p: [p.background, p.observations[0].values],
    )

    def loss(parameters: dict, build: Callable, truth: jax.Array) -> tuple[jax.Array, jax.Array]:
        analysis = dassim.analyze(build(parameters), METHODS[name])
        return jnp.mean((analysis.state - truth) ** 2), analysis.iterations

    both = jax.value_and_grad(loss, has_aux=True)
    return jax.jit(loss), jax.jit(both), (parameters, build, jnp.asarray(case.truth))


def one_gradient(name: str) -> Callable:
    _, both, arguments = prepare(name)
    return functools.partial(both, *arguments)


def main() -> int:
    print(describe_machine(), end="\n\n")
    print(
        "| method | iterations | analysis | with gradient | ratio | first call | temporaries | peak | ∂/∂ log length |"
    )
    print("| --- | --- | --- | --- | --- | --- | --- | --- | --- |")
    ratios, reserved = {}, {}
    for name in METHODS:
        loss, both, arguments = prepare(name)
        timings = race({"value": functools.partial(loss, *arguments), "both": functools.partial(both, *arguments)}, 5)
        value, gradient = timings["value"], timings["both"]
        ratios[name] = gradient.warm / value.warm
        reserved[name] = both.lower(*arguments).compile().memory_analysis().temp_size_in_bytes / 1e9
        print(
            f"| {name} | {value.result[1]} | {value.warm:.2f} s | {gradient.warm:.2f} s | {ratios[name]:.1f}× "
            f"| {gradient.first:.0f} s | {reserved[name]:.2f} GB | {alone(one_gradient, name, repeats=1)[1]:.1f} GB "
            f"| {gradient.result[1]['covariance.kernel.length']:.6f} |"
        )
    flat = reserved["`PSAS(rtol=1e-12)`"] <= 1.01 * reserved["`PSAS(rtol=1e-3)`"]
    return 0 if ratios["the default"] <= 3 and flat else 1


if __name__ == "__main__":
    sys.exit(main())
