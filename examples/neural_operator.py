"""Learn an instrument's unknown response: a network inside H, trained on the error of a batch of analyses.

The cases have different numbers of observations, so they are padded.

Usage: neural_operator.py [STEPS]. Writes neural_operator.png.
"""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import dassim_jax as dassim

STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 200
NOISE = 0.15

rng = np.random.default_rng(0)
grid = dassim.grids.Cartesian(64, periodic=True)
covariance = dassim.covariances.Stationary(grid, dassim.kernels.Gaussian(4.0), std=1.0)


def true_response(x):
    return 0.4 + 0.5 * x + jnp.tanh(1.5 * x)


def make_cases(count, key):
    """Truths, and 12 to 24 readings of each at random places."""
    truths = jax.vmap(covariance.sample)(jax.random.split(key, count))
    readings = []
    for truth in np.asarray(truths):
        cells = rng.choice(64, rng.integers(12, 25), replace=False)
        readings.append((cells, true_response(truth)[cells] + NOISE * rng.normal(size=len(cells))))
    return truths, *dassim.training.pad(readings)


def learned_response(network):
    return lambda x: x + jax.vmap(network)(x)


def analysis_error(response, cases):
    """The RMS error over the cases whose analysis converged, and their share. The others have no derivative."""

    def one(truth, readings, mask):
        cells, values = readings
        instrument = dassim.Observations(values, lambda x: response(x[cells]), std=NOISE, mask=mask)
        analysis = dassim.analyze(dassim.Problem(jnp.zeros(64), covariance, instrument))
        return jnp.mean((analysis.state - truth) ** 2), analysis.converged

    squares, converged = jax.vmap(one)(*cases)
    return jnp.sqrt(jnp.mean(squares, where=converged)), jnp.mean(converged)


@eqx.filter_jit
@eqx.filter_value_and_grad(has_aux=True)
def evaluate(network, cases):
    return analysis_error(learned_response(network), cases)


keys = jax.random.split(jax.random.key(0), 3)
training, unseen = make_cases(256, keys[0]), make_cases(32, keys[1])
network = eqx.nn.MLP("scalar", "scalar", 16, 1, jnp.tanh, key=keys[2])
first = network
optimizer = optax.apply_if_finite(optax.adam(optax.cosine_decay_schedule(0.05, STEPS)), 10)
state, update = optimizer.init(eqx.filter(network, eqx.is_array)), jax.jit(optimizer.update)
errors = {}
for i in range(STEPS + 1):
    if i % max(STEPS // 20, 1) == 0 or i == STEPS:
        (errors[i], converged), _ = evaluate(network, unseen)
    chosen = rng.choice(256, 32, replace=False)
    _, gradient = evaluate(network, jax.tree.map(lambda array, chosen=chosen: array[chosen], training))
    updates, state = update(gradient, state)
    network = eqx.apply_updates(network, updates)
best = jax.jit(lambda cases: analysis_error(true_response, cases)[0])(unseen)
print(
    f"RMS error on unseen cases: {errors[0]:.3f} before and {errors[STEPS]:.3f} after, with {converged:.0%} converged"
)
print(f"With the true response: {best:.3f}")

figure = Figure(figsize=(9, 3.8), layout="constrained")
curve, shape = figure.subplots(1, 2)
curve.plot(list(errors), list(errors.values()), "o-", label="with the network")
curve.axhline(best, color="black", linestyle=":", label="with the true response")
curve.set(title="Analysis error on unseen cases", xlabel="step", ylabel="RMS error")
x = jnp.linspace(-3, 3, 200)
shape.plot(x, learned_response(first)(x), "C1", label="at the start")
shape.plot(x, learned_response(network)(x), "C0", label="learned")
shape.plot(x, true_response(x), "k:", label="true")
shape.set(title="The instrument's response", xlabel="state", ylabel="reading")
curve.legend()
shape.legend()
figure.savefig("neural_operator.png", dpi=110)
