"""A twin experiment on Lorenz-96: three methods, between which one argument differs. Writes twin.png.

Three members are too few for the LETKF, and the hybrid beats both of its parts. Each is tuned for itself.
"""

import jax
import numpy as np

import dassim_jax as dassim
from dassim_jax.covariances import Dense, Stationary
from dassim_jax.kernels import GaspariCohn

model, grid = dassim.models.Lorenz96(), dassim.grids.Cartesian(40, periodic=True)
climate = dassim.cycling.forecast(model, np.eye(40)[0], 5000)[500:]
network = dassim.Observations(np.zeros(40), grid.interpolator(np.arange(40.0)), std=1.0)
twin = dassim.cycling.Twin(model, climate[-1], network, times=3000, key=jax.random.key(0))

static, key = Dense(0.02 * np.cov(climate.T)), jax.random.key(1)
narrow, wide = Stationary(grid, GaspariCohn(2.0)), Stationary(grid, GaspariCohn(3.0))
methods = {
    "3D-Var": None,
    "LETKF": dassim.LETKF(3, localization=narrow, inflation=1.1),
    "hybrid": dassim.Hybrid(dassim.LETKF(3, localization=wide, inflation=1.08), static, weight=0.85),
}
scores, errors = {}, {}
for name, method in methods.items():
    run = dassim.cycle(model, climate[-2], static, twin.observations, method, key=key, keep=twin.scores(leads=8))
    scores[name], errors[name] = run.kept, float(run.kept.mean(burn_in=100).error)
    print(f"{name}: {errors[name]:.3f}")
dassim.cycling.plot_scores(scores, burn_in=100).savefig("twin.png")
