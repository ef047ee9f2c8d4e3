"""One warm observation in each hemisphere, analyzed with the analytic balance.

The wind turns around the warm air: against the Earth's rotation above it, and with it below. So the two
hemispheres turn opposite ways. Writes thermal_wind.png.
"""

import numpy as np
from matplotlib.figure import Figure

import dassim_jax as dassim
from dassim_jax.covariances import AnalyticBalance, Blocks, Multivariate, Spherical
from dassim_jax.kernels import Gaussian

globe = dassim.grids.LatLon(lat=np.linspace(90, -90, 61), lon=np.arange(-180, 180, 3))
pressure = np.array([1000, 850, 700, 500, 400, 300, 200]) * 100.0
levels, log_p = dassim.grids.Levels(pressure), np.log(pressure)
vertical = Gaussian(0.5)(log_p[:, None] - log_p)

unbalanced = Blocks(
    {
        "psi": Spherical(globe, Gaussian(900e3), std=2.5e6, vertical=vertical),  # winds of about 3 m/s
        "t": Spherical(globe, Gaussian(600e3), std=0.5, vertical=vertical),
    }
)
covariance = Multivariate(globe, unbalanced, AnalyticBalance(levels))
background = dict.fromkeys(["u", "v", "t"], np.zeros((levels.size, *globe.shape)))

sites = {"45°N": 45.0, "45°S": -45.0}
increments = {}
figure = Figure(figsize=(10, 7), layout="constrained")
panels = figure.subplots(2, 2, sharex=True)
for (name, lat), row in zip(sites.items(), panels, strict=True):
    probe = dassim.operators.Probe(globe, [[lat, 0.0]], levels, pressure=500e2)
    warm = dassim.Observations([1.0], probe.observe("t"), std=0.5)
    increments[name] = increment = dassim.analyze(dassim.Problem(background, covariance, warm)).increment
    for axes, level in zip(row, [5, 1], strict=True):
        colors = axes.pcolormesh(globe.lon, globe.lat, increment["t"][3], cmap="RdBu_r", vmin=-0.9, vmax=0.9)
        arrows = axes.quiver(globe.lon, globe.lat, increment["u"][level], increment["v"][level], scale=14)
        axes.set(xlim=(-36, 36), ylim=(lat - 21, lat + 21), aspect=1.2, ylabel="latitude")
        axes.set_title(f"1 K at {name}, 500 hPa: wind at {pressure[level] / 100:g} hPa")
panels[1, 0].set_xlabel("longitude")
panels[1, 1].set_xlabel("longitude")
panels[1, 1].quiverkey(arrows, 0.9, -0.12, 1, "1 m/s", labelpos="W")
figure.colorbar(colors, ax=panels, label="temperature increment at 500 hPa (K)", shrink=0.7)
figure.savefig("thermal_wind.png", dpi=110)
