"""Learn Lorenz-96's forcing by a gradient through a whole cycle of the ETKF.

The loss is the forecasts' misfit to the observations, so it needs no truth. The argument is the number of steps.
Writes learn_forcing.png.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import dassim_jax as dassim
from dassim_jax.models import Lorenz96

steps = int(sys.argv[1]) if sys.argv[1:] else 40
start = dassim.cycling.forecast(Lorenz96(), np.eye(40)[0], 500)[-1]
network = dassim.Observations(np.zeros(40), lambda x: x, std=1.0)
twin = dassim.cycling.Twin(Lorenz96(forcing=8.0), start, network, times=200, key=jax.random.key(0))


def misfit(step):
    return jnp.mean((step.problem.observations[0].values - step.background) ** 2)


@jax.jit
@jax.value_and_grad
def loss(forcing):
    method, errors = dassim.ETKF(30, inflation=1.15), dassim.covariances.Diagonal(0.5)
    return dassim.cycle(
        Lorenz96(forcing=forcing), start, errors, twin.observations, method, key=jax.random.key(1), keep=misfit
    ).kept.mean()


optimizer = optax.adam(optax.cosine_decay_schedule(0.4, steps), b1=0.5)
forcing, path = jnp.float32(6.0), []
state = optimizer.init(forcing)
for _ in range(steps):
    value, gradient = loss(forcing)
    path.append((float(forcing), float(value)))
    update, state = optimizer.update(gradient, state)
    forcing += update
print(f"The forcing went from 6 to {forcing:.3f}. The truth's is 8.")

figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2)
left.plot([x for x, _ in path], marker=".")
left.axhline(8, color="black", linestyle=":")
left.set(title="Learning the forcing", xlabel="gradient step", ylabel="F")
right.plot(*zip(*path, strict=True), marker=".")
right.set(title="The loss along the way", xlabel="F", ylabel="mean square innovation")
figure.savefig("learn_forcing.png", dpi=110)
