"""Cycle the global 3D-Var with Dinosaur, a spectral primitive-equation model, at T21 with 8 levels.

The model and its own state class plug in as they are. The truth is a Held-Suarez climate, and soundings of the wind and
the temperature observe it every 6 hours. A first cycle with an analytic B gives the forecasts from which the NMC method
calibrates a second. The surface pressure is never observed. Writes dinosaur.png, and exits with 1 unless every
variable's error is under half a free run's.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from dinosaur import (
    coordinate_systems,
    held_suarez,
    primitive_equations,
    primitive_equations_states,
    scales,
    sigma_coordinates,
    spherical_harmonic,
    time_integration,
    xarray_utils,
)
from measure import describe_machine

import dassim_jax as dassim
from dassim_jax.covariances import AnalyticBalance, Blocks, Mapped, Multivariate, Spherical
from dassim_jax.cycling import Twin, forecast
from dassim_jax.kernels import Gaussian

SPIN_UP, TRAINING, SCORED, BURN_IN = 360, 80, 60, 20
"""In cycles of 6 hours."""
STATIONS, ERRORS = 150, {"u": 2.0, "v": 2.0, "t": 1.0}

UNITS, SPECS = scales.units, primitive_equations.PrimitiveEquationsSpecs.from_si()
SPECTRAL = spherical_harmonic.Grid.T21()
COORDS = coordinate_systems.CoordinateSystem(SPECTRAL, sigma_coordinates.SigmaCoordinates.equidistant(8))
SPEED, KELVIN, PASCAL = (SPECS.nondimensionalize(1.0 * unit) for unit in (UNITS.m / UNITS.s, UNITS.degK, UNITS.Pa))
GLOBE = dassim.grids.LatLon(np.degrees(SPECTRAL.latitudes), np.degrees(SPECTRAL.longitudes))
LEVELS = dassim.grids.Levels.hybrid(np.zeros(8), COORDS.vertical.centers)
REFERENCE = 288.0


def make_model():
    """Six hours of Dinosaur, and a state at rest."""
    at_rest, extras = primitive_equations_states.isothermal_rest_atmosphere(
        COORDS, SPECS, tref=REFERENCE * UNITS.degK, p1=5e3 * UNITS.Pa
    )
    reference, dt = extras[xarray_utils.REF_TEMP_KEY], SPECS.nondimensionalize(45 * UNITS.minute)
    dynamics = primitive_equations.PrimitiveEquations(reference, np.zeros(SPECTRAL.modal_shape), COORDS, SPECS)
    equations = time_integration.compose_equations([dynamics, held_suarez.HeldSuarezForcing(COORDS, SPECS, reference)])
    diffusion = time_integration.horizontal_diffusion_step_filter(
        SPECTRAL, dt, SPECS.nondimensionalize(12 * UNITS.hour), order=4
    )
    step = time_integration.step_with_filters(time_integration.imex_rk_sil3(equations, dt), [diffusion])
    return time_integration.repeated(step, 8), at_rest(jax.random.key(0))


def to_fields(state):
    """In SI units, with shape (levels, latitudes, longitudes)."""
    u, v = spherical_harmonic.vor_div_to_uv_nodal(SPECTRAL, state.vorticity, state.divergence)
    t, log_ps = SPECTRAL.to_nodal(state.temperature_variation), SPECTRAL.to_nodal(state.log_surface_pressure)[0]
    fields = {"u": u / SPEED, "v": v / SPEED, "t": REFERENCE + t / KELVIN, "ps": jnp.exp(log_ps) / PASCAL}
    return {name: field.mT for name, field in fields.items()}


def to_increment(fields):
    """The linear map from an increment of those fields to one of the model's state."""
    u, v, t, ps = (fields[name].mT for name in ("u", "v", "t", "ps"))
    scalars = (SPECTRAL.clip_wavenumbers(SPECTRAL.to_modal(x)) for x in (KELVIN * t, ps[None] / 1e5))
    return primitive_equations.State(
        *spherical_harmonic.uv_nodal_to_vor_div_modal(SPECTRAL, SPEED * u, SPEED * v), *scalars
    )


def soundings():
    """At random places, on five pressures."""
    rng, pressures = np.random.default_rng(0), np.array([850, 700, 500, 300, 150]) * 100.0
    places = np.column_stack([np.degrees(np.arcsin(rng.uniform(-1, 1, STATIONS))), rng.uniform(0, 360, STATIONS)])
    probe = dassim.operators.Probe(GLOBE, np.repeat(places, 5, 0), LEVELS, pressure=np.tile(pressures, STATIONS))

    def operator(state):
        fields = to_fields(state)
        return {name: probe.observe(name)(fields) for name in ERRORS}

    return dassim.Observations(dict.fromkeys(ERRORS, np.zeros(5 * STATIONS)), operator, std=ERRORS)


def analytic_covariance():
    log_p, kernel = np.log(LEVELS.nominal), Gaussian(1000e3)
    vertical = dassim.kernels.SOAR(0.5)(log_p[:, None] - log_p)
    blocks = {
        name: Spherical(GLOBE, kernel, std, vertical=vertical) for name, std in [("psi", 1e6), ("chi", 2e5), ("t", 0.3)]
    }
    return Multivariate(GLOBE, Blocks(blocks | {"ps": Spherical(GLOBE, kernel, 30.0)}), AnalyticBalance(LEVELS))


def nmc_covariance(model, analyses):
    """From forecasts of 48 and of 24 hours that are valid at one time."""

    def after_one_and_two_days(analysis):
        states = forecast(model, analysis, 8)
        return [to_fields(at(states, steps)) for steps in (4, 8)]

    one, two = jax.device_get(jax.lax.map(after_one_and_two_days, analyses))
    pairs = ((at(two, k), at(one, k + 4)) for k in range(len(one["u"]) - 4))
    return dassim.calibration.from_samples(GLOBE, dassim.calibration.Pairs(pairs), truncation=21)


def at(states, index):
    return jax.tree.map(lambda x: x[index], states)


def main() -> int:
    print(describe_machine(), end="\n\n")
    (model, at_rest), start = make_model(), time.perf_counter()
    climate = forecast(model, at_rest, SPIN_UP)
    # The first forecast is 25 days older than the truth, and so knows only the climate.
    background, truth = at(climate, -101), at(climate, -1)
    twin = Twin(model, truth, soundings(), times=TRAINING + SCORED, key=jax.random.key(1))
    keep, method = twin.scores(of=to_fields), dassim.Incremental(rtol=1e-3)

    def cycle(covariance, observations, method=method, **options):
        began = time.perf_counter()
        run = dassim.cycle(model, background, Mapped(covariance, to_increment), observations, method, **options)
        print(
            f"{len(run.status)} cycles of {run.iterations.mean():.0f} iterations in {time.perf_counter() - began:.0f} s"
        )
        return run

    analytic, later = analytic_covariance(), twin.observations[TRAINING:]
    training = cycle(analytic, twin.observations[:TRAINING])
    calibrated = nmc_covariance(model, at(training.kept, slice(TRAINING // 2, None)))
    no_gain = dassim.Nudging(lambda _: jax.tree.map(jnp.zeros_like, background))
    scores = {
        "free run": at(cycle(analytic, twin.observations, no_gain, keep=keep).kept, slice(TRAINING, None)),
        "analytic B": cycle(analytic, later, keep=keep, resume=training).kept,
        "NMC B": cycle(calibrated, later, keep=keep, resume=training).kept,
    }
    errors = {name: x.mean(burn_in=BURN_IN).error for name, x in scores.items()}
    print("\n| RMS error | u, m/s | v, m/s | t, K | ps, Pa | 2J / m |\n" + "| --- " * 6 + "|")
    for name, error in errors.items():
        figures = [*(error[x] for x in ("u", "v", "t", "ps")), scores[name].mean(burn_in=BURN_IN).chi_squared]
        print(f"| {name} |", *(f"{x:.3g} |" for x in figures))
    print(f"\n{time.perf_counter() - start:.0f} s in all.")
    dassim.cycling.plot_scores(scores, burn_in=BURN_IN, variable="ps").savefig("dinosaur.png")
    return 0 if all(errors["NMC B"][name] < errors["free run"][name] / 2 for name in errors["NMC B"]) else 1


if __name__ == "__main__":
    sys.exit(main())
