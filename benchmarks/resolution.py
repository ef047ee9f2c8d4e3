"""Low-resolution increments beside full ones: the regional case, and one product with the global B, in float64."""

import globe
import jax
import numpy as np
import regional
from measure import describe_machine, race

import dassim_jax as dassim


def main() -> None:
    print(describe_machine(), end="\n\n")
    problem = regional.make_problem(regional.make_case("Gaussian"))
    methods = {f"`Incremental(coarsening={x})`": dassim.Incremental(coarsening=x) for x in (1, 4)}
    timings = race({name: lambda method=method: dassim.analyze(problem, method) for name, method in methods.items()}, 3)
    full = next(iter(timings.values()))
    print("| regional | time | ratio | first call | increment differs by |\n| --- | --- | --- | --- | --- |")
    for name, (analysis, first, warm) in timings.items():
        difference = np.linalg.norm(analysis.increment - full.result.increment) / np.linalg.norm(full.result.increment)
        print(f"| {name} | {warm:.2f} s | {full.warm / warm:.1f}× | {first:.0f} s | {difference:.2%} |")

    grid = dassim.grids.LatLon.gaussian(192)
    covariance, product = globe.make_covariance(grid), jax.jit(dassim.Covariance.mv)
    state, coarse = jax.device_put(covariance._layout.zeros()), {x: covariance.coarsened(x) for x in (1, 2, 3)}
    timings = race({f"`coarsened({x})`": lambda b=b: product(b, state) for x, b in coarse.items()}, 5)
    full = next(iter(timings.values()))
    print("\n| global B | one product | ratio | first call |\n| --- | --- | --- | --- |")
    for name, (_, first, warm) in timings.items():
        print(f"| {name} | {warm:.2f} s | {full.warm / warm:.1f}× | {first:.0f} s |")


if __name__ == "__main__":
    main()
