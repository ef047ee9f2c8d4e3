"""A batch of 1D-Var retrievals under vmap: temperature and humidity from radiances and refractivity.

The truths are real ECMWF profiles on 137 levels, from the folder that DASSIM_DATA names; the backgrounds and the
observations are simulated around them. The argument is the number of profiles. Writes retrievals.png.
"""

import os
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import dassim_jax as dassim
from dassim_jax import fields, operators
from dassim_jax.covariances import Blocks, Dense

count = int(sys.argv[1]) if len(sys.argv) > 1 else 400
forecast = fields.read_background(Path(os.environ["DASSIM_DATA"]) / "columns/model-levels.grib")
levels = dassim.grids.Levels.hybrid(*forecast["t"].attrs["GRIB_pv"].reshape(2, -1), interfaces=True)
columns = forecast.stack(column=["latitude", "longitude"]).transpose("column", ...)
columns = columns.isel(column=np.linspace(0, columns.sizes["column"] - 1, count).astype(int))
truths, surface_pressures = {name: columns[name].values for name in "tq"}, np.exp(columns["lnsp"].values)

log_p = np.log(levels.nominal)
correlation = dassim.kernels.SOAR(0.15)(log_p[:, None] - log_p)
covariance = Blocks({"t": 1.5**2 * Dense(correlation), "log_q": 0.3**2 * Dense(correlation)})
sounder = operators.Sounder(
    wavenumber=[*np.linspace(668, 750, 10), 1350, 1400, 1450, 1500],
    peak_pressure=[*np.geomspace(10e2, 1000e2, 10), *[3000e2] * 4],
    absorption=[*[0] * 10, 0.1, 0.4, 1.5, 6],
    brightness=True,
)


def retrieve(truth, surface_pressure, key):
    """One column's twin experiment."""
    keys = jax.random.split(key, 3)
    column = operators.Probe(levels=levels, surface_pressure=surface_pressure)
    rays = operators.Probe(
        levels=levels, pressure=surface_pressure * jnp.geomspace(0.03, 0.95, 30), surface_pressure=surface_pressure
    )
    radiance, refractivity = column.observe(sounder, ps=surface_pressure), rays.observe(operators.refractivity)
    observations = [
        dassim.Observations(exact + std * jax.random.normal(key, exact.shape), operator, std=std)
        for operator, key, exact, std in [
            (radiance, keys[0], radiance(truth), 0.3),
            (refractivity, keys[1], refractivity(truth), 0.005 * refractivity(truth)),
        ]
    ]
    background = dassim.Problem(truth, covariance).state(jax.random.normal(keys[2], (2 * levels.size,)))
    return background, dassim.analyze(dassim.Problem(background, covariance, observations))


backgrounds, analyses = jax.jit(jax.vmap(retrieve))(
    truths, surface_pressures, jax.random.split(jax.random.key(0), count)
)
converged = int(analyses.converged.sum())
print(f"{converged} of {count} retrievals converged.")

figure = Figure(figsize=(8, 5), layout="constrained")
panels, ratios = figure.subplots(1, 2, sharey=True), {}
for axes, (name, measure, label) in zip(panels, [("t", np.asarray, "t (K)"), ("q", np.log, "ln q")], strict=True):
    before, after = (np.mean((measure(x[name]) - measure(truths[name])) ** 2, 0) for x in (backgrounds, analyses.state))
    axes.plot(np.sqrt(before), levels.nominal / 100, label="background")
    axes.plot(np.sqrt(after), levels.nominal / 100, label="retrieval")
    axes.set(xlabel=f"RMS error of {label}", xlim=(0, None), ylim=(1013, 0))
    ratios[name] = np.sqrt(after[levels.nominal > 100e2].mean() / before[levels.nominal > 100e2].mean())
    print(f"Below 100 hPa the error of {label} falls to {ratios[name]:.2f} of the background's.")
panels[0].set_ylabel("pressure (hPa)")
panels[0].legend()
figure.savefig("retrievals.png", dpi=110)
