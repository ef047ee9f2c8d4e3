"""One observation shows the shape of B: the increment is the kernel, scaled by σb² / (σb² + σo²).

Writes single_observation.png.
"""

import numpy as np
from matplotlib.figure import Figure

import dassim_jax as dassim

grid = dassim.grids.Cartesian(shape=(81, 81), spacing=5.0, origin=-200.0)  # kilometres
station = dassim.Observations([1.0], grid.interpolator([[0.0, 0.0]]), std=0.5)
kernels = {
    "Gaussian, 50 km": dassim.kernels.Gaussian(50.0),
    "Exponential, 50 km": dassim.kernels.Exponential(50.0),
    "Gaspari-Cohn, 40 by 90 km": dassim.kernels.GaspariCohn([40.0, 90.0]),
}

figure = Figure(figsize=(11, 6.8), layout="constrained")
panels = figure.subplots(2, len(kernels), sharex=True, sharey=True)
y, x = np.moveaxis(grid.points(), -1, 0)
increments = {}
for (title, kernel), (top, bottom) in zip(kernels.items(), panels.T, strict=True):
    problem = dassim.Problem(np.zeros(grid.shape), dassim.covariances.Stationary(grid, kernel, std=1.0), station)
    analysis = dassim.analyze(problem)
    increments[title] = analysis.increment
    upper = top.pcolormesh(x, y, analysis.increment, cmap="Reds", vmin=0, vmax=0.8)
    lower = bottom.pcolormesh(x, y, np.sqrt(dassim.posterior(problem, analysis).variance()), vmin=0.4, vmax=1)
    top.set(title=title, aspect=1)
    bottom.set(xlabel="km", aspect=1)
figure.colorbar(upper, ax=panels[0], label="increment")
figure.colorbar(lower, ax=panels[1], label="analysis error (standard deviation)")
figure.savefig("single_observation.png", dpi=110)
