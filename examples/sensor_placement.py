"""Move sensors downhill on the expected analysis error, and compare with placing them at random.

Usage: sensor_placement.py [STEPS]. Writes sensor_placement.png.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import dassim_jax as dassim

STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 150
COUNT, EXTENT = 12, 390.0  # kilometres

grid = dassim.grids.Cartesian(shape=(40, 40), spacing=10.0)
y, x = np.moveaxis(grid.points(), -1, 0)
storm_track = 0.4 + 1.6 * np.exp(-(((y - 0.5 * x - 100) / 70) ** 2))
covariance = dassim.covariances.Stationary(grid, dassim.kernels.Gaussian(50.0), std=storm_track)


@jax.jit
def variance(points):
    """It depends on where the sensors are, and not on what they will read."""
    sensors = dassim.Observations(jnp.zeros(COUNT), grid.interpolator(points), std=0.3)
    problem = dassim.Problem(jnp.zeros(grid.shape), covariance, sensors)
    return dassim.posterior(problem, dassim.analyze(problem)).variance()


def error(points):
    return jnp.sqrt(jnp.mean(variance(points)))


optimizer = optax.adam(optax.cosine_decay_schedule(15.0, STEPS))


@jax.jit
def step(points, state):
    updates, state = optimizer.update(jax.grad(error)(points), state)
    return jnp.clip(points + updates, 0, EXTENT), state


layouts = jnp.asarray(np.random.default_rng(0).uniform(0, EXTENT, (200, COUNT, 2)))
random = np.array([error(points) for points in layouts])
path, state = [layouts[0]], optimizer.init(layouts[0])
for _ in range(STEPS):
    points, state = step(path[-1], state)
    path.append(points)
placed = float(error(path[-1]))
print(f"RMS error {placed:.3f} after descent")
print(f"Of 200 random layouts, the median has {np.median(random):.3f} and the best {random.min():.3f}")

figure = Figure(figsize=(12.5, 3.8), layout="constrained")
before, after, scores = figure.subplots(1, 3)
for axes, points, title in [(before, path[0], "At random"), (after, path[-1], "After descent")]:
    mesh = axes.pcolormesh(x, y, np.sqrt(variance(points)), cmap="magma_r", vmin=0, vmax=2)
    axes.plot(points[:, 1], points[:, 0], "o", color="white", markeredgecolor="black")
    axes.set(title=title, xlabel="km", aspect=1)
after.plot(*np.array(path).transpose(2, 0, 1)[::-1], color="black", linewidth=0.5, zorder=1)
figure.colorbar(mesh, ax=[before, after], label="analysis error (standard deviation)")
scores.hist(random, 25, label="random layouts")
scores.axvline(placed, color="C3", label="after descent")
scores.set(xlabel="RMS error", ylabel="layouts")
scores.legend()
figure.savefig("sensor_placement.png", dpi=110)
