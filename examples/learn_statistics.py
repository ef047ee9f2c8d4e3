"""Learn B's length and std and the observation error from real stations, starting from a poor guess.

Each step withholds some training stations and lowers the analysis error there. The score comes from five
folds of stations that training never saw. Needs DASSIM_DATA; see docs/performance.md.

Usage: learn_statistics.py [STEPS]. Writes learn_statistics.png.
"""

import os
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import dassim_jax as dassim

STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 60

if "DASSIM_DATA" not in os.environ:
    sys.exit("Set DASSIM_DATA to the folder that holds surface-temperature; see docs/performance.md.")
folder = Path(os.environ["DASSIM_DATA"]) / "surface-temperature"
forecast = xr.load_dataset(folder / "forecast.nc")["t2m"].squeeze()
table = pd.read_csv(folder / "stations.csv").dropna(subset="t2m")
points, observed = table[["latitude", "longitude"]].to_numpy(), table["t2m"].to_numpy()
grid = dassim.grids.LatLon(forecast["latitude"], forecast["longitude"])
background = grid.interpolator(points)(forecast.values)

# The state is the temperature at the stations, which is all that the score needs.
at_stations = dassim.operators.Entries(np.arange(len(points)))
covariance = dassim.covariances.Pairwise(points, dassim.kernels.SOAR(600e3), std=0.5, sphere=True)
start, build = dassim.training.trainable(
    {"covariance": covariance, "observation_std": 4.0},
    positive=lambda model: [model["covariance"].kernel, model["covariance"].std, model["observation_std"]],
)
optimizer = optax.adam(optax.cosine_decay_schedule(0.3, STEPS), b1=0.6, b2=0.9)


@eqx.filter_jit
def analyze(parameters, used):
    model = build(parameters)
    stations = dassim.Observations(observed, at_stations, std=model["observation_std"], mask=used)
    return dassim.analyze(dassim.Problem(background, model["covariance"], stations))


def loss(parameters, used, withheld):
    analysis = analyze(parameters, used)
    error = jnp.mean((analysis.state - observed) ** 2, where=withheld)
    # The analysis depends on the ratio of the two stds alone. Asking for 2J = m sets their size.
    return jnp.log(error) + 0.02 * jnp.log(2 * analysis.cost.total / jnp.sum(used)) ** 2


@jax.jit
def step(parameters, state, used, withheld):
    updates, state = optimizer.update(jax.grad(loss)(parameters, used, withheld), state)
    return optax.apply_updates(parameters, updates), state


rng, folds = np.random.default_rng(0), np.arange(len(points)) % 5
marks = np.linspace(0, STEPS, 6).round()
paths, predicted = [], np.zeros((len(marks), len(points)))
for fold in range(5):
    training, path, state = folds != fold, [start], optimizer.init(start)
    for _ in range(STEPS):
        withheld = training & (rng.random(len(points)) < 0.3)
        parameters, state = step(path[-1], state, training & ~withheld, withheld)
        path.append(parameters)
    paths.append({name: np.exp([parameters[name] for parameters in path]) for name in start})
    for row, mark in zip(predicted, marks, strict=True):
        row[~training] = analyze(path[int(mark)], training).state[~training]
    print(f"Fold {fold}:", ", ".join(f"{name} {values[-1]:.3g}" for name, values in paths[-1].items()))
errors = np.sqrt(np.mean((predicted - observed) ** 2, axis=1))
print(f"RMS error at stations that training never used: {errors[0]:.3f} K before, {errors[-1]:.3f} K after")

figure = Figure(figsize=(11, 3.6), layout="constrained")
score, lengths, stds = figure.subplots(1, 3)
score.plot(marks, errors, "o-", label="analysis")
score.axhline(np.sqrt(np.mean((background - observed) ** 2)), color="black", linestyle=":", label="forecast alone")
for path in paths:
    lengths.semilogy(path["covariance.kernel.length"] / 1e3, "C0")
    lines = stds.plot(path["covariance.std"], "C1", path["observation_std"], "C2")
score.set(title="Error at unseen stations", xlabel="step", ylabel="K")
lengths.set(title="SOAR length in each fold", xlabel="step", ylabel="km")
stds.set(title="Standard deviations in each fold", xlabel="step", ylabel="K")
score.legend()
stds.legend(lines, ["background", "observations"])
figure.savefig("learn_statistics.png", dpi=110)
