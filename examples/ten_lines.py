"""A whole analysis: 500 noisy stations correct a flat first guess."""

import numpy as np

import dassim_jax as dassim

rng = np.random.default_rng(0)
grid = dassim.grids.Cartesian(shape=(200, 200), spacing=2.5e3)
points = rng.uniform(0, 490e3, (500, 2))
values = np.sin(points[:, 0] / 40e3) + 0.3 * rng.normal(size=500)
covariance = dassim.covariances.Stationary(grid, dassim.kernels.Gaussian(length=50e3), std=1.0)
stations = dassim.Observations(values, grid.interpolator(points), std=0.3)
problem = dassim.Problem(np.zeros(grid.shape), covariance, stations)
analysis = dassim.analyze(problem)
error = np.sqrt(np.mean((analysis.state - np.sin(grid.points()[..., 0] / 40e3)) ** 2))
print(f"{analysis.method} {analysis.reason} in {analysis.iterations} iterations; RMS error {error:.2f}")
