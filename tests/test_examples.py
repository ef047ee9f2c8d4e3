"""The examples run as a user would run them: in JAX's default precision.

Each examples/NAME.py has a test called `test_NAME`, which runs it and checks what it prints.
"""

import inspect
import runpy
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import matplotlib.image
import numpy as np
import pytest

from tests.devices import test_hosts
from tests.printed import number, numbers

EXAMPLES = Path(__file__).parents[1] / "examples"


class Output(NamedTuple):
    """What an example printed, and the variables that it left."""

    printed: str
    names: dict


@pytest.fixture
def run(request, tmp_path, monkeypatch, capsys):
    """A function that runs the example after which the test is named, with the given command-line arguments.

    Unless it is given `picture=False`, it checks that the example has drawn something in NAME.png.
    """
    name = request.node.originalname.removeprefix("test_")
    monkeypatch.chdir(tmp_path)

    def run_example(*arguments, picture=True):
        with jax.enable_x64(False), mock.patch.object(sys, "argv", [name, *arguments]):
            names = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        if picture:
            assert matplotlib.image.imread(f"{name}.png").std() > 0.05
        return Output(capsys.readouterr().out, names)

    return run_example


@pytest.fixture
def real_data(data, monkeypatch):
    """Give the examples the absolute path of the real cases, since they run in another folder."""
    monkeypatch.setenv("DASSIM_DATA", str(data))


def test_every_example_has_a_test():
    tests = globals() | {"test_many_hosts": test_hosts.test_many_hosts}
    scripts = sorted(EXAMPLES.glob("*.py"))
    assert scripts
    for script in scripts:
        name = f"test_{script.stem}"
        advice = f"Give tests/test_examples.py a `{name}(run)` that asserts something about `run().printed`."
        assert name in tests, f"examples/{script.name} has no test. {advice}"
        assert "assert" in inspect.getsource(tests[name]), f"The test of examples/{script.name} is empty. {advice}"


def test_ten_lines(run):
    printed = run(picture=False).printed
    iterations, error = numbers(printed, "PSAS converged in {} iterations; RMS error {}")
    assert iterations < 20
    assert error < 0.15


@pytest.mark.exhaustive
def test_single_observation(run):
    """It prints nothing, so the increment that it draws is checked."""
    increment = run().names["increments"]["Gaussian, 50 km"]
    np.testing.assert_allclose(increment[40], 0.8 * np.exp(-(np.linspace(-4, 4, 81) ** 2) / 2), atol=1e-5)


@pytest.mark.exhaustive
def test_irradiance(run):
    before, after = numbers(run().printed, "RMS error {} K before and {} K after; Incremental converged")
    assert after < before / 3


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimized", "real_data")
def test_learn_statistics(run):
    before, after = numbers(run("10").printed, "training never used: {} K before, {} K after")
    assert before > 2.25
    assert after <= 2.12


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimized", "real_data")
def test_train_on_files(run):
    before, after, by_command = numbers(run("10").printed, "unseen stations: {} K before, {} K after, {} K by command")
    assert after < 0.95 * before
    assert by_command == pytest.approx(after, abs=0.003)


@pytest.mark.exhaustive
def test_thermal_wind(run):
    """North of the observation and above it, the wind is westerly in the north and easterly in the south.

    It prints nothing, so the increments that it draws are checked.
    """
    north, south = run().names["increments"].values()
    assert north["u"][5, 13, 60] > 0.3 > -0.3 > north["u"][1, 13, 60]
    assert south["u"][5, 43, 60] < -0.3 < 0.3 < south["u"][1, 43, 60]
    np.testing.assert_allclose(south["v"], -north["v"][:, ::-1], atol=1e-3)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("real_data")
def test_retrievals(run):
    printed = run("24").printed
    assert "24 of 24 retrievals converged." in printed
    assert number(printed, "the error of t (K) falls to {}") < 0.7
    assert number(printed, "the error of ln q falls to {}") < 0.7


@pytest.mark.exhaustive
def test_neural_operator(run):
    printed = run("40").printed
    before, after = numbers(printed, "unseen cases: {} before and {} after, with 100% converged")
    best = number(printed, "With the true response: {}")
    assert after < 1.05 * best < 0.9 * before


@pytest.mark.exhaustive
def test_sensor_placement(run):
    printed = run("40").printed
    placed = number(printed, "RMS error {} after descent")
    median, best = numbers(printed, "the median has {} and the best {}")
    assert placed < best < median


@pytest.mark.exhaustive
def test_advection(run):
    printed = run().printed
    fixed = np.array([number(printed, f"{count:2} stations, fixed B: {{}}") for count in (20, 5, 1)])
    kalman = np.array([number(printed, f"{count:2} stations, Kalman filter: {{}}") for count in (20, 5, 1)])
    np.testing.assert_array_less(kalman, 0.85 * fixed)
    assert kalman[0] < kalman[1] < kalman[2]


@pytest.mark.exhaustive
def test_minimizers(run):
    printed = run().printed
    in_the_state = {"steepest-descent": "iteration limit", "nonlinear-cg": "converged", "lbfgs": "converged"}
    for name, reason in in_the_state.items():
        plain = number(printed, f"{name} in the state x: {reason} after {{}} iterations")
        transformed = number(printed, f"{name} in the control variable w: converged after {{}} iterations")
        assert transformed < plain / 10, name


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimized")
def test_learn_forcing(run):
    assert number(run().printed, "The forcing went from 6 to {}.") == pytest.approx(8, abs=0.1)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimized")
def test_twin(run):
    """With a small ensemble, the hybrid beats both of its parts."""
    printed = run().printed
    static = number(printed, "3D-Var: {}")
    ensemble = number(printed, "LETKF: {}")
    assert number(printed, "hybrid: {}") < 0.97 * min(static, ensemble)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimized", "real_data")
def test_hourly(run):
    printed = run().printed
    for name in ("temperature", "mslp"):
        first_guess, analysis = numbers(printed, name + ": first guess {}, analysis {}")
        assert analysis < 0.93 * first_guess, name
    count, weight = numbers(printed, "The {} gross errors have weights of at most {}.")
    assert count > 300
    assert weight < 1e-3
