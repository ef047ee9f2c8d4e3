"""What each device holds and receives in the global linear analysis, read from the compiled program. Nothing is timed.

The state is sharded by levels, and all that has an entry for each observation by those. The devices are virtual CPUs,
unless JAX finds 8 others.
"""

import re

import jax
import numpy as np
import spherical
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from measure import publish

import dassim_jax as dassim

jax.config.update("jax_num_cpu_devices", 8)

LEVELS, COUNT = 128, 100_000


def traffic(program: str) -> dict[str, float]:
    """The MB that one device has after each kind of collective, in one iteration of CG."""
    found = re.findall(r"= (.*?) (all-gather|all-reduce|all-to-all)\(.*op_name=\"[^\"]*while/body/while", program)
    totals = dict.fromkeys(["all-to-all", "all-gather", "all-reduce"], 0.0)
    for result, kind in found:
        for bits, shape in re.findall(r"[a-z](\d+)\[([\d,]+)\]", result):
            totals[kind] += int(bits) * np.prod([int(n) for n in shape.split(",")]) / 8e6
    return totals


def main() -> None:
    problem, rows = spherical.make_problem(spherical.make_case(levels=LEVELS, count=COUNT)), []
    for count in (1, 2, 4, 8):
        mesh = jax.make_mesh((count,), ("devices",), (AxisType.Auto,), devices=jax.devices()[:count])

        def place(leaf: jax.Array, mesh: jax.sharding.Mesh = mesh) -> jax.Array:
            is_large = leaf.shape[:1] == (COUNT,) or leaf.shape == problem.background["t"].shape
            return jax.device_put(leaf, NamedSharding(mesh, PartitionSpec(*["devices"] * is_large)))

        program = jax.jit(dassim.analyze).lower(jax.tree.map(place, problem)).compile()
        about = program.memory_analysis()
        sizes = about.argument_size_in_bytes + about.output_size_in_bytes, about.temp_size_in_bytes
        cells = [f"{x / 1e6:.0f} MB" for x in sizes] + [f"{x:.1f} MB" for x in traffic(program.as_text()).values()]
        rows.append(" | ".join([str(count), *cells]))
        print(rows[-1], flush=True)
    publish("sharded", "devices | arguments and results | temporaries | all-to-all | all-gather | all-reduce", rows)


if __name__ == "__main__":
    main()
