"""Train B on real stations through the analysis, save it, and use it from the command.

Every fifth station is kept from the training and from the command, and gives the score. Needs DASSIM_DATA; see
docs/performance.md.

Usage: train_on_files.py [STEPS]. Writes trained.npz, and the command's analysis.nc, feedback.csv and picture.
"""

import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import dassim_jax as dassim
from dassim_jax.covariances import Pairwise
from dassim_jax.kernels import SOAR

STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 30

if "DASSIM_DATA" not in os.environ:
    sys.exit("Set DASSIM_DATA to the folder that holds surface-temperature; see docs/performance.md.")
folder = Path(os.environ["DASSIM_DATA"]) / "surface-temperature"
forecast = dassim.fields.read_background(folder / "forecast.nc")
table = pd.read_csv(folder / "stations.csv")

# A row with no value only asks for the analysis at its place.
is_unseen = np.arange(len(table)) % 5 == 0
training = table.assign(t2m=table["t2m"].mask(is_unseen))
training.to_csv("training.csv", index=False)

# The files become a Problem, whose B is then replaced by a poor guess with two scales.
settings = {"kernel": "soar", "length": "100km", "background_std": 2.0, "observation_std": 2.0}
prepared = dassim.fields.prepare(forecast, training, **settings)
guess = Pairwise(prepared.grid, SOAR(300e3), std=0.3) + Pairwise(prepared.grid, SOAR(1000e3), std=1.0)
problem = dassim.Problem(prepared.problem.background, guess, prepared.problem.observations)
parameters, build = dassim.training.trainable(problem)
optimizer = optax.adam(optax.cosine_decay_schedule(0.3, STEPS), b1=0.6, b2=0.9)


def loss(parameters, withheld):
    """The error at the withheld stations. The analysis depends only on the stds' ratios, so 2J = m sets their size."""
    whole = build(parameters)
    (stations,) = whole.observations
    error_std = stations.covariance.std
    used = dassim.Observations(stations.values, stations.operator, std=error_std, mask=~withheld)
    analysis = dassim.analyze(dassim.Problem(whole.background, whole.covariance, used))
    error = jnp.mean((stations.predict(analysis.state) - stations.values) ** 2, where=withheld)
    return jnp.log(error) + 0.02 * jnp.log(2 * analysis.cost.total / jnp.sum(~withheld)) ** 2


@eqx.filter_jit
def step(parameters, state, withheld):
    updates, state = optimizer.update(jax.grad(loss)(parameters, withheld), state)
    return optax.apply_updates(parameters, updates), state


def error_at_unseen(feedback):
    return np.sqrt(np.nanmean((feedback["analysis"] - table["t2m"])[is_unseen] ** 2))


rng = np.random.default_rng(0)
state = optimizer.init(parameters)
for _ in range(STEPS):
    parameters, state = step(parameters, state, rng.random(problem.observations[0].size) < 0.3)
trained = build(parameters)
dassim.covariances.save(trained.covariance, "trained.npz")
print(", ".join(f"{name} {value:.3g}" for name, value in build.values(parameters).items()))

observation_std = f"{trained.observations[0].covariance.std:.4f}"
command = ["analyze", str(folder / "forecast.nc"), "training.csv", "--statistics", "trained.npz"]
command += ["--observation-std", observation_std]
command += ["-o", "analysis.nc", "--feedback", "feedback.csv", "--plot", "train_on_files.png"]
subprocess.run([sys.executable, "-m", "dassim_jax.cli", *command], check=True)

before = error_at_unseen(prepared.result(dassim.analyze(problem)).feedback)
in_python = error_at_unseen(prepared.result(dassim.analyze(trained)).feedback)
from_command = error_at_unseen(pd.read_csv("feedback.csv"))
print(f"RMS error at unseen stations: {before:.3f} K before, {in_python:.3f} K after, {from_command:.3f} K by command")
