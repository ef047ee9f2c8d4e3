import equinox as eqx
import jax
import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax import operators
from dassim_jax.grids import Cartesian, LatLon, Levels
from dassim_jax.operators import AreaMean, Probe

GRID, POINTS = Cartesian((3, 4)), np.array([[0.5, 1.25], [2.0, 3.0], [1.5, 0.0]])
Y, X = np.indices((3, 4))
HYBRID = Levels.hybrid([0, 2e4, 1e4, 0], [0, 0, 0.5, 1], interfaces=True)
run = eqx.filter_jit(lambda operator, state: operator(state))


@pytest.mark.parametrize("pressure", [[850e2, 500e2, 200e2], [200e2, 500e2, 850e2]])
def test_pressure_levels_are_linear_in_log_pressure(pressure):
    state, at = {"t": np.log(pressure)[:, None, None] + Y + 2 * X, "ps": 1.0 * X}, np.array([600e2, 850e2, 200e2])
    probe = Probe(GRID, POINTS, Levels(pressure), pressure=at)
    np.testing.assert_allclose(run(probe.observe("t"), state), np.log(at) + POINTS @ [1, 2])
    converted = probe.observe(lambda a, p, ps, b=0, c=0: a - np.float64(2) * ps + p + b + c, a="t", b=[1, 2, 3])
    np.testing.assert_allclose(run(converted, state), np.log(at) + POINTS[:, 0] + at + [1, 2, 3])


@pytest.mark.parametrize("fixed", [False, True])
def test_hybrid_levels_follow_the_ground(fixed):
    state = {"t": np.array([220.0, 250, 280])[:, None, None] + 0 * X, "ps": 9e4 + 1e3 * X}
    given = {"surface_pressure": state["ps"]} if fixed else {}
    probe = Probe(GRID, POINTS, HYBRID, pressure=[500e2, 920e2, 1100e2], allow_outside=True, **given)
    ground = 9e4 + 1250
    expected = np.interp(np.log(500e2), np.log([1.5e4 + 0.25 * ground, 5e3 + 0.75 * ground]), [250, 280])
    np.testing.assert_allclose(run(probe.observe("t"), state), [expected, 280, np.nan])
    assert run(Probe.contains.__get__(probe), state).tolist() == [True, True, False]
    gradient = jax.jit(jax.grad(lambda state: probe.observe("t")(state)[0]))(state)
    assert gradient["ps"].sum() == 0 if fixed else gradient["ps"].sum() < 0


def test_heights_are_given_or_hydrostatic():
    heights = np.array([100.0, 1000, 4000])[:, None, None] + 50 * Y
    probe = Probe(GRID, POINTS, height=[600, 4100, 175], level_heights=heights)
    np.testing.assert_allclose(run(probe.observe("w"), {"w": 2 * heights}), [1200, 8200, 350])
    isothermal = {"t": np.full((3, 3, 4), 250.0), "ps": 9e4 + 0 * X}
    probe = Probe(GRID, POINTS, HYBRID, height=6000.0, surface_height=1000.0)
    np.testing.assert_allclose(run(probe.observe("p"), isothermal), 9e4 * np.exp(-5000 * 9.80665 / 287.05 / 250))


def test_a_layer_mean_is_the_integral_of_the_profile():
    pressure, t = np.array([900e2, 600e2, 300e2]), np.array([280.0, 270, 220])
    top, bottom = np.array([500e2, 100e2, 650e2]), np.array([850e2, 1000e2, 700e2])
    operator = Probe(GRID, POINTS, Levels(pressure)).observe(operators.layer_mean, values="t", top=top, bottom=bottom)
    fine = top + (bottom - top) * (np.arange(20_000)[:, None] + 0.5) / 20_000
    expected = np.interp(np.log(fine), np.log(pressure[::-1]), t[::-1]).mean(axis=0)
    np.testing.assert_allclose(run(operator, {"t": t[:, None, None] + 0 * X}), expected, rtol=1e-8)


def test_area_means_weigh_by_area_and_wrap():
    globe = LatLon(np.arange(-89, 90, 2), range(0, 360, 2))
    sine = np.sin(np.radians(globe.points()[..., 0]))
    np.testing.assert_allclose(AreaMean(globe, [sine > 0, sine > -2])(sine), [0.5, 0], atol=1e-4)
    cosine = np.cos(np.radians(globe.points()[..., 1]))
    assert AreaMean.around(globe, [[0, 359]], 300e3)(np.stack([cosine, sine])).ravel() == pytest.approx(
        [1, 0], abs=1e-3
    )
    assert AreaMean.around(Cartesian(10, periodic=True), [0.0], 1.5)(np.arange(10.0)) == pytest.approx(10 / 3)


LEVELS = Levels([850e2, 500e2])


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: Probe(GRID, POINTS, LEVELS, pressure=700.0), "at 700 Pa, where they reach from 85000 to 50000"),
        (lambda: Probe(GRID, POINTS, pressure=700e2), "need `levels`"),
        (lambda: Probe(GRID, POINTS, LEVELS, pressure=[700e2] * 2), "one for each point"),
        (lambda: Probe(GRID, POINTS, LEVELS, pressure=700e2).observe("t")({"t": np.ones((3, 3, 4))}), r"\(2, 3, 4\)"),
        (lambda: Probe(GRID, POINTS).observe(operators.wind_speed)({"u": 1.0 * X}), "needs 'v'"),
        (lambda: Probe(GRID, POINTS).observe(operators.wind_speed, w="w"), "no parameter 'w'"),
        (lambda: AreaMean.around(GRID, POINTS, 0.1), "Region 0 holds no cell"),
        (lambda: Levels([500e2, 850e2, 700e2]), "rise or fall"),
    ],
)
def test_bad_input_names_its_cause(act, message):
    with pytest.raises(dassim.InputError, match=message):
        act()
