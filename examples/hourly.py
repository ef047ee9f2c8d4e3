"""Cycle 12 hours of real surface reports with persistence, and score each hour at stations that are withheld.

The reports are as they came, from the folder that DASSIM_DATA names, and after the first hour 2% more are spoiled on
purpose. A background check and a robust loss keep those out. The argument, from 0 to 4, chooses the fifth of the
stations that is withheld. Writes hourly.png.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import dassim_jax as dassim
from dassim_jax.covariances import Blocks, Stationary
from dassim_jax.kernels import SOAR

# For each variable: the plausible values, a constant first guess, and the observation error.
VARIABLES = {"temperature": ((-60, 50), 5.0, 1.5), "mslp": ((950, 1060), 1015.0, 0.8)}

table = pd.read_csv(Path(os.environ["DASSIM_DATA"]) / "hourly/reports.csv")
table = table[table["lat"].between(15, 75) & table["lon"].between(-170, -50)].drop_duplicates(["time", "lat", "lon"])
radius, angle = 2 * 5450e3 * np.tan(np.radians(90 - table["lat"]) / 2), np.radians(table["lon"] + 105)
table = table.assign(y=-radius * np.cos(angle), x=radius * np.sin(angle))  # Polar stereographic, true at 45°N.
grid = dassim.grids.Cartesian((128, 176), spacing=60e3, origin=(-7800e3, -4800e3))
table = table[grid.contains(table[["y", "x"]].to_numpy())]
is_impossible = np.any([(table[x] < low) | (table[x] > high) for x, ((low, high), *_) in VARIABLES.items()], axis=0)
rng = np.random.default_rng(0)
table = table.assign(
    withheld=table.groupby(["lat", "lon"]).ngroup().mod(5).eq(int(sys.argv[1]) if sys.argv[1:] else 0) & ~is_impossible,
    spoiled=(rng.random(len(table)) < 0.02) & (table["time"] > table["time"].min()),
    damage=rng.choice([-1, 1], len(table)) * rng.uniform(15, 30, len(table)),
)
hours = [{name: rows.dropna(subset=name) for name in VARIABLES} for _, rows in table.groupby("time")]


def observed(name, rows):
    values, operator = (
        rows[name] + rows["spoiled"] * rows["damage"],
        grid.interpolator(rows[["y", "x"]].to_numpy(), variable=name),
    )
    loss = dassim.losses.GaussianPlusFlat()
    return dassim.Observations(
        values.to_numpy(), operator, std=VARIABLES[name][2], mask=~rows["withheld"].to_numpy(), loss=loss
    )


def errors_of(temperature, pressure):
    """Each has a std on a broad scale, and one on a narrow one."""

    def two_scales(broad, narrow):
        return Stationary(grid, SOAR(900e3), broad) + Stationary(grid, SOAR(200e3), narrow)

    return Blocks({"temperature": two_scales(*temperature), "mslp": two_scales(*pressure)})


def keep(step):
    groups = step.problem.observations
    return [
        (x.predict(step.background), x.predict(step.state), w)
        for x, w in zip(groups, step.analysis.weights, strict=True)
    ]


# The first hour starts from a constant, with the climate's errors. The others have those of an hour's change.
observations = [[observed(*item) for item in hour.items()] for hour in hours]
constant = {name: np.full(grid.shape, guess) for name, (_, guess, _) in VARIABLES.items()}
first = dassim.analyze(
    dassim.quality.background_check(dassim.Problem(constant, errors_of((15.0, 4.0), (10.0, 3.0)), observations[0]))
)
run = dassim.cycle(
    lambda state: state, first.state, errors_of((1.5, 1.0), (0.7, 0.4)), observations[1:], background_limit=5, keep=keep
)

figure, scores, gross_weights = Figure(figsize=(12, 8), layout="constrained"), {}, []
for (name, (plausible, *_)), kept, (top, bottom) in zip(
    VARIABLES.items(), run.kept, figure.subplots(2, 2).T, strict=True
):
    scores[name] = []
    for hour, *columns in zip(hours[1:], *map(np.asarray, kept), strict=True):
        rows = hour[name]
        *predictions, weights = (column[: len(rows)] for column in columns)
        is_plausible = rows[name].between(*plausible)
        scores[name].append(
            [np.sqrt(np.mean((x - rows[name])[is_plausible & rows["withheld"]] ** 2)) for x in predictions]
        )
        gross_weights += list(weights[(rows["spoiled"] | ~is_plausible) & ~rows["withheld"]])
    bottom.plot(range(13, 24), scores[name], marker="o", label=["first guess", "analysis"])
    bottom.set(xlabel="hour, UTC", ylabel="RMS error at withheld stations", ylim=0)
    bottom.legend()
    figure.colorbar(top.contourf(*grid.points().T[::-1].swapaxes(1, 2), run.state[name], 16))
    top.plot(rows["x"], rows["y"], ",", color="black")
    top.set(title=f"{name} at 23 UTC", aspect="equal", xticks=[], yticks=[])
    print("{}: first guess {:.2f}, analysis {:.2f}".format(name, *np.mean(scores[name], axis=0)))
print(f"The {len(gross_weights)} gross errors have weights of at most {max(gross_weights):.1g}.")
figure.savefig("hourly.png", dpi=110)
