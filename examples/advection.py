"""A wave carried around a circle, as its observations thin out: a fixed B beside the Kalman filter.

The filter's covariance moves with the flow, so it knows where the errors are once the stations no longer cover them.
Writes advection.png.
"""

import jax
import numpy as np
from matplotlib.figure import Figure

import dassim_jax as dassim

grid, model, times = dassim.grids.Cartesian(100, periodic=True), dassim.models.Advection(speed=1.0), 150
shape = dassim.covariances.Stationary(grid, dassim.kernels.Gaussian(4.0))
model_error, for_start, for_twin = 0.05**2 * shape, *jax.random.split(jax.random.key(0))

# One compiled cycle serves every network, since NaN marks the stations that are not there.
stations, counts = np.arange(0.0, 100, 5), [20, 5, 1]
figure, errors = Figure(figsize=(12, 6.5), layout="constrained"), {}
for count, (top, bottom) in zip(counts, figure.subplots(2, 3, sharey="row").T, strict=True):
    present = np.arange(20) % (20 // count) == 0
    network = dassim.Observations(np.where(present, 0, np.nan), grid.interpolator(stations), std=0.3)
    twin = dassim.cycling.Twin(
        model, shape.sample(for_start), network, times=times, model_error=model_error, key=for_twin
    )
    top.plot(twin.truth[-1], color="black", label="truth")
    top.plot(stations, twin.observations[-1][0].values, "o", color="black", markersize=4, label="observations")
    for name, method in {"fixed B": None, "Kalman filter": dassim.Kalman()}.items():
        # The fixed B suits the full network. The filter starts from the true uncertainty.
        covariance = shape if method else 0.15**2 * shape
        run = dassim.cycle(
            model, np.zeros(100), covariance, twin.observations, method, model_error=model_error, keep=twin.scores()
        )
        errors[count, name] = float(run.kept.mean().error)
        top.plot(run.state, label=name)
        bottom.plot(run.kept.error, label=f"{name}: {errors[count, name]:.2f}")
    bottom.plot(run.kept.spread, ":", color="C1", label="what the filter expects")
    top.set(title=f"{count} station{'s' * (count > 1)}: the last analysis", xlabel="cell")
    bottom.set(xlabel="cycle", ylabel="RMS error", ylim=(0, 1.2))
    bottom.legend()
figure.legend(*top.get_legend_handles_labels(), loc="outside upper center", ncols=4)
figure.savefig("advection.png", dpi=110)
print(*(f"{count:2} stations, {name}: {error:.3f}" for (count, name), error in errors.items()), sep="\n")
