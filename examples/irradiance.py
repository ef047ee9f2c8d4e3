"""Temperature from radiometers that measure σT⁴. The operator is plain JAX, and no adjoint is written.

Writes irradiance.png.
"""

import jax
import numpy as np
from matplotlib.figure import Figure

import dassim_jax as dassim

STEFAN_BOLTZMANN = 5.670374e-8  # W m⁻² K⁻⁴

rng = np.random.default_rng(0)
grid = dassim.grids.Cartesian(shape=400, spacing=5.0)  # kilometres
places = rng.uniform(0, 1995, 40)
interpolate = grid.interpolator(places)


def irradiance(temperature):
    return STEFAN_BOLTZMANN * interpolate(temperature) ** 4


covariance = dassim.covariances.Stationary(grid, dassim.kernels.Matern52(200.0), std=10.0)
background = np.full(grid.shape, 280.0)
truth = background + covariance.sample(jax.random.key(1))
radiometers = dassim.Observations(irradiance(truth) + 5 * rng.normal(size=40), irradiance, std=5.0)

assert dassim.check_taylor(irradiance, background)
assert dassim.check_adjoint(irradiance, background)

problem = dassim.Problem(background, covariance, radiometers)
analysis = dassim.analyze(problem)
std = np.sqrt(dassim.posterior(problem, analysis).variance())
before, after = (np.sqrt(np.mean((state - truth) ** 2)) for state in (background, analysis.state))
print(f"RMS error {before:.2f} K before and {after:.2f} K after; {analysis.method} {analysis.reason}")

figure = Figure(figsize=(9, 4), layout="constrained")
axes, x = figure.subplots(), grid.points()[:, 0]
axes.fill_between(x, analysis.state - 2 * std, analysis.state + 2 * std, alpha=0.25, label="± 2 standard deviations")
axes.plot(x, analysis.state, label="analysis")
axes.plot(x, truth, "k", linewidth=1, label="truth")
axes.plot(x, background, "k:", label="background")
axes.plot(places, (radiometers.values / STEFAN_BOLTZMANN) ** 0.25, "C3.", label="radiometers, as temperature")
axes.set(xlabel="km", ylabel="K")
figure.legend(loc="outside upper center", ncols=5, frameon=False)
figure.savefig("irradiance.png", dpi=110)
