"""Five minimizers on one analysis, with and without the control-variable transform x = xb + L w.

Without it the cost holds B⁻¹, whose condition number is far larger than that of the Hessian in w. Each of
Newton's steps is a whole linear solve. Writes minimizers.png.
"""

import jax
import numpy as np
import optax
from matplotlib.figure import Figure

import dassim_jax as dassim

rng, grid = np.random.default_rng(0), dassim.grids.Cartesian(100)
points = rng.uniform(0, 99, 20)
minimizers = {name: name for name in ["steepest-descent", "nonlinear-cg", "lbfgs", "newton"]} | {
    "Adam": optax.adam(0.03)
}
figure, iterations = Figure(figsize=(11, 4.5), layout="constrained"), {}

with jax.enable_x64(True):
    background, covariance = np.zeros(100), dassim.covariances.Pairwise(grid, dassim.kernels.SOAR(4.0))
    stations = dassim.Observations(np.sin(points / 8), grid.interpolator(points), std=0.5)
    # The same cost in x: the background is one more observation, whose error covariance is B.
    as_observation = dassim.Observations(background, lambda x: x, covariance=covariance)
    problems = {
        "in the state x": dassim.Problem(background, None, [stations, as_observation]),
        "in the control variable w": dassim.Problem(background, covariance, stations),
    }
    for axes, (title, problem) in zip(figure.subplots(1, 2, sharey=True), problems.items(), strict=True):
        for name, minimizer in minimizers.items():
            analysis = dassim.analyze(problem, dassim.ThreeDVar(minimizer=minimizer, max_iterations=2000), check=False)
            count = iterations[title, name] = int(analysis.iterations)
            norms = analysis.history.gradient_norm
            axes.plot(
                np.asarray(norms)[: count + 1] / norms[0],
                label=f"{name}: {count}{'' if analysis.converged else ', not done'}",
            )
            print(f"{name} {title}: {analysis.reason} after {count} iterations")
        axes.set(
            title=f"Minimizing {title}",
            xlabel="iteration",
            xscale="symlog",
            yscale="log",
            xlim=(0, 2000),
            ylim=(1e-7, 30),
        )
        axes.legend(loc="lower center" if problem.covariance is None else "upper right")
figure.axes[0].set_ylabel("gradient's norm, over the first")
figure.savefig("minimizers.png", dpi=110)
