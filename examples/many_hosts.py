"""One global analysis across several processes. Each runs this same script, and holds only its own levels.

srun python many_hosts.py                      # on a Slurm cluster
python many_hosts.py 127.0.0.1:PORT COUNT I    # by hand: the first process's address, how many, and which this is
"""

import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import dassim_jax as dassim

if address := next(iter(sys.argv[1:]), None):
    count, own = map(int, sys.argv[2:])
    jax.distributed.initialize(
        address, count, own, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
else:
    jax.distributed.initialize(cluster_detection_method="slurm")

mesh = jax.make_mesh((jax.device_count(),), ("devices",), axis_types=(AxisType.Auto,))
sharding = NamedSharding(mesh, PartitionSpec("devices"))

# Every process describes the same grid, B and positions.
grid, rng = dassim.grids.LatLon.gaussian(32), np.random.default_rng(0)
levels, m = dassim.grids.Levels(np.linspace(2e4, 9e4, 4 * mesh.size)), 100 * mesh.size
vertical = np.exp(-np.abs(np.subtract.outer(*[np.arange(levels.size)] * 2)) / 3)
kernel = dassim.kernels.Gaussian(1500e3)
covariance = dassim.covariances.Spherical(grid, kernel, vertical=vertical, variables={"t": levels.size})
points = np.column_stack([rng.uniform(-80, 80, m), rng.uniform(0, 360, m)])
soundings = dassim.operators.Probe(grid, points, levels, pressure=rng.uniform(2e4, 9e4, m)).observe("t")

# Each is asked only for the slices that its devices hold, and would read those from a file.
forecast, values = np.full((levels.size, *grid.shape), 250.0), 250 + np.sin(np.radians(points[:, 1]))
background, observed = (jax.make_array_from_callback(x.shape, sharding, x.__getitem__) for x in (forecast, values))

analysis = dassim.analyze(
    dassim.Problem({"t": background}, covariance, dassim.Observations(observed, soundings, std=0.5))
)

for shard in analysis.state["t"].addressable_shards:
    np.save(f"analysis-from-level-{shard.index[0].start or 0}.npy", shard.data)
print(f"Process {jax.process_index()} of {jax.process_count()}: {int(analysis.iterations)} iterations")
