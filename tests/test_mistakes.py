"""The usual slips of a newcomer each get a message that leads to the fix."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import dassim_jax as dassim
from dassim_jax import covariances, grids, kernels
from dassim_jax.fields.inputs.region import region_grid

RNG = np.random.default_rng(0)
PLANE, POINTS = grids.Cartesian((20, 30), 2.5e3), RNG.uniform(0, [45e3, 72e3], (12, 2))
REGION, PLACES = (
    grids.LatLon(np.linspace(45, 55, 21), np.linspace(-5, 20, 26)),
    RNG.uniform([45, -5], [55, 20], (30, 2)),
)


def problem(covariance=None, background=None, operator=None):
    covariance = covariance or covariances.Stationary(PLANE, kernels.Gaussian(10e3))
    observations = dassim.Observations(np.arange(1.0, 13), operator or PLANE.interpolator(POINTS), std=0.3)
    return dassim.Problem(np.zeros(PLANE.shape) if background is None else background, covariance, observations)


def own_covariance(**methods):
    return type("Mine", (dassim.Covariance,), methods | {"__module__": __name__})()


def in_place(state):
    state[0] = 0


def cycled(times, keep):
    network, model = dassim.Observations(np.zeros(4), lambda x: x, std=1.0), dassim.models.Lorenz96()
    twin = dassim.cycling.Twin(model, np.arange(4.0), network, times=3, key=jax.random.key(0))
    return dassim.cycle(model, np.ones(4), covariances.Diagonal(1.0), [network] * times, keep=keep(twin))


class InNumpy(kernels.Kernel):
    def profile(self, r):
        return np.exp(-r)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: problem(background=np.zeros((30, 20))), "Transpose the state"),
        (lambda: problem(background=np.zeros(600)), "Reshape the state"),
        (lambda: dassim.Observations(PLANE.interpolator(POINTS), np.ones(12), std=1), "values first"),
        (lambda: REGION.interpolator(PLACES[:, ::-1]), r"swapped: give them in the order \(latitude, longitude\)"),
        (lambda: PLANE.interpolator(POINTS[:, ::-1]), "swapped: give them in the order of the grid's axes"),
        (lambda: PLANE.interpolator(1e3 * POINTS), "is the grid in km"),
        (lambda: PLANE.interpolator(POINTS + 50e3), r"grid\.contains"),
        (lambda: problem(operator=lambda x: np.exp(x[0, :12])), "with jax.numpy in place of numpy"),
        (lambda: problem(operator=lambda x: None), "returns nothing"),
        (lambda: problem(operator=in_place), r"Write x = x\.at"),
        (lambda: problem(operator=lambda x, t: x), "Bind its other arguments"),
        (lambda: problem(operator=dassim.models.Lorenz96), "an instance in place of the class"),
        (lambda: problem(own_covariance(mv=lambda _, x: np.asarray(x))), r"Mine\.mv cannot be traced"),
        (lambda: problem(own_covariance(mv=lambda _, x: x.ravel())), r"Mine\.mv returns shape \(600,\)"),
        (lambda: problem(2 * own_covariance(sqrt=lambda _, w: w)), r"Mine\.sqrt returns shape \(600,\)"),
        (lambda: problem(own_covariance(sqrt=lambda _, w: w.reshape(5, 5))), "which `control_size` sets"),
        (lambda: problem(own_covariance(sqrt=lambda _, w: jnp.sin(w).reshape(20, 30))), "must be linear"),
        (lambda: problem(own_covariance(sqrt=lambda _, w: (w / w.std()).reshape(20, 30))), "must be linear"),
        (lambda: problem(kernels.Gaussian(10e3)), "Put a kernel on a grid"),
        (lambda: problem({"t": covariances.Diagonal(1.0)}), "in covariances.Blocks"),
        (lambda: problem().covariance.sample(0), "one key, and not 0"),
        (lambda: REGION.interpolator(pd.DataFrame({"Lon": [50.0], "Lat": [10.0]})), "latitude first"),
        (lambda: dassim.posterior(dassim.analyze(problem()), problem()), "Problem first"),
        (lambda: cycled(3, lambda twin: twin.scores), r"keep=twin\.scores\(\)"),
        (lambda: covariances.Pairwise(PLANE, InNumpy(10e3)), r"InNumpy\.profile cannot be traced"),
    ],
)
def test_a_slip_is_refused_with_its_remedy(slip, message):
    with pytest.raises(dassim.InputError, match=message):
        slip()


@pytest.mark.parametrize(
    ("build", "metres"),
    [
        (lambda kernel: covariances.Stationary(PLANE, kernel), 10e3),
        (lambda kernel: covariances.Pairwise(PLANE, kernel), 10e3),
        (lambda kernel: covariances.Pairwise(POINTS, kernel), 10e3),
        (lambda kernel: covariances.Pairwise(REGION, kernel), 200e3),
        (lambda kernel: covariances.Pairwise(PLACES, kernel, sphere=True), 200e3),
        (lambda kernel: covariances.Geostrophic(REGION, kernel), 500e3),
    ],
)
def test_a_length_in_kilometres_warns_at_the_users_line(build, metres):
    build(kernels.Gaussian(metres))
    with pytest.warns(UserWarning, match="Give the length in") as caught:
        build(kernels.Gaussian(metres / 1e3))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: covariances.Stationary(grids.Cartesian((20, 30), 2.5), kernels.Gaussian(10e3)), "cells move as one"),
        (lambda: covariances.Pairwise(PLACES, kernels.SOAR(150e3)), "need sphere=True"),
        (lambda: PLANE.interpolator(POINTS / 1e3), "multiply them by 1,000"),
        (lambda: problem(own_covariance(mv=lambda _, x: jnp.cumsum(x, 0))), "linear and symmetric"),
        (lambda: problem(own_covariance(sqrt=lambda _, w: w.reshape(20, 30) + 1)), "is not 0 at 0"),
        (lambda: problem(own_covariance(sqrt=lambda _, w: 2 * w.reshape(20, 30), mv=lambda _, x: 2 * x)), "differs"),
        (lambda: dassim.ETKF(20, inflation=0.05), "For 5% more, give 1.05"),
        (lambda: dassim.LETKF(9, localization=covariances.Stationary(PLANE, kernels.SOAR(9e3), 0.5)), "Leave its std"),
        (lambda: cycled(5, lambda twin: twin.scores()), "ends after 3 of these 5 times"),
        (lambda: region_grid("35,60,30,0", 1), "WEST and EAST swapped"),
    ],
)
def test_a_doubtful_input_warns_with_its_remedy(slip, message):
    with pytest.warns(UserWarning, match=message):
        slip()


@pytest.mark.parametrize("base", [dassim.Covariance, kernels.SOAR, dassim.losses.Huber, dassim.PSAS])
def test_a_field_that_was_never_declared_is_named(base):
    class Mine(base):
        def __init__(self):
            self.width = 1.0

    with pytest.raises(AttributeError, match=r"Mine has no field `width`\. Declare it"):
        Mine()


def test_a_changed_field_points_to_a_copy():
    with pytest.raises(AttributeError, match="Make a new one"):
        kernels.Gaussian(1.0).length = 2.0


def test_a_map_of_rain_that_dips_below_zero_warns():
    table = pd.DataFrame({"lat": PLACES[:, 0], "lon": PLACES[:, 1], "rain": np.where(PLACES[:, 1] > 12, 20.0, 0)})
    statistics = {"kernel": "gaussian", "length": "300km", "background_std": 10, "observation_std": 0.5}
    with pytest.warns(UserWarning, match="No observation of rain is negative"):
        result = dassim.fields.analyze(None, table, region="45,55,-5,20", resolution=1, **statistics)
    assert result.dataset["rain"].min() < 0


def test_a_whole_number_in_a_real_field_is_trained_and_a_count_is_not():
    class Mine(dassim.Covariance):
        length: float
        passes: int

    parameters, build = dassim.training.trainable([2 * Mine(3, 4)], fixed=lambda model: model[0].factor)
    assert build.values(parameters) == {"0.covariance.length": pytest.approx(3)}


@pytest.mark.parametrize("method", [dassim.Cressman, dassim.Barnes, lambda radius: dassim.LocalOI(radius=radius)])
def test_a_radius_in_kilometres_warns(method):
    dassim.analyze(problem(), method(20e3))
    with pytest.warns(UserWarning, match="reaches the nearest cells"):
        dassim.analyze(problem(), method(20.0))


def test_an_integer_background_is_analyzed_as_floats():
    whole, real = (dassim.analyze(problem(background=np.ones(PLANE.shape, kind))) for kind in (int, float))
    assert jnp.issubdtype(whole.state.dtype, jnp.floating)
    jax.tree.map(np.testing.assert_allclose, whole.state, real.state)
