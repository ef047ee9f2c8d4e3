"""The examples and the manual's code run as a user would run them: in JAX's default precision."""

import re
import runpy
import sys
from pathlib import Path
from unittest import mock

import jax
import matplotlib.image
import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()]


@pytest.fixture(autouse=True)
def _as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64(False):
        yield


def run(name, *arguments, picture=True):
    with mock.patch.object(sys, "argv", [name, *arguments]):
        names = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert not picture or matplotlib.image.imread(f"{name}.png").std() > 0.05
    return names


def test_ten_lines():
    assert run("ten_lines", picture=False)["error"] < 0.15


@pytest.mark.exhaustive
def test_single_observation():
    increment = run("single_observation")["increments"]["Gaussian, 50 km"]
    np.testing.assert_allclose(increment[40], 0.8 * np.exp(-(np.linspace(-4, 4, 81) ** 2) / 2), atol=1e-5)


@pytest.mark.exhaustive
def test_irradiance():
    names = run("irradiance")
    assert names["after"] < names["before"] / 3


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimized")
def test_learn_statistics(data, monkeypatch):
    monkeypatch.setenv("DASSIM_DATA", str(data))
    errors = run("learn_statistics", "10")["errors"]
    assert errors[0] > 2.25
    assert errors[-1] <= 2.12


@pytest.mark.exhaustive
def test_thermal_wind():
    """North of the observation and above it, the wind is westerly in the north and easterly in the south."""
    north, south = run("thermal_wind")["increments"].values()
    assert north["u"][5, 13, 60] > 0.3 > -0.3 > north["u"][1, 13, 60]
    assert south["u"][5, 43, 60] < -0.3 < 0.3 < south["u"][1, 43, 60]
    np.testing.assert_allclose(south["v"], -north["v"][:, ::-1], atol=1e-3)


@pytest.mark.exhaustive
def test_retrievals(data, monkeypatch):
    monkeypatch.setenv("DASSIM_DATA", str(data))
    names = run("retrievals", "24")
    assert names["converged"] == 24
    assert max(names["ratios"].values()) < 0.7


@pytest.mark.exhaustive
def test_neural_operator():
    names = run("neural_operator", "40")
    assert names["errors"][40] < 1.05 * names["best"] < 0.9 * names["errors"][0]


@pytest.mark.exhaustive
def test_sensor_placement():
    names = run("sensor_placement", "40")
    assert names["placed"] < names["random"].min()


@pytest.mark.exhaustive
def test_advection():
    errors = run("advection")["errors"]
    assert all(errors[count, "Kalman filter"] < 0.85 * errors[count, "fixed B"] for count in (20, 5, 1))
    assert errors[20, "Kalman filter"] < errors[5, "Kalman filter"] < errors[1, "Kalman filter"]


@pytest.mark.exhaustive
def test_minimizers():
    counts = run("minimizers")["iterations"]
    for name in ("steepest-descent", "nonlinear-cg", "lbfgs"):
        assert counts["in the control variable w", name] < counts["in the state x", name] / 10


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimized")
def test_learn_forcing():
    assert run("learn_forcing")["forcing"] == pytest.approx(8, abs=0.1)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimized")
def test_with_a_small_ensemble_the_hybrid_beats_both_of_its_parts():
    errors = run("twin")["errors"]
    assert errors["hybrid"] < 0.97 * min(errors["3D-Var"], errors["LETKF"])


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimized")
def test_hourly(data, monkeypatch):
    monkeypatch.setenv("DASSIM_DATA", str(data))
    names = run("hourly")
    for first_guess, analysis in (np.mean(scores, axis=0) for scores in names["scores"].values()):
        assert analysis < 0.93 * first_guess
    assert len(names["gross_weights"]) > 300
    assert max(names["gross_weights"]) < 1e-3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_manual(page):
    """A page's blocks run in order, as one script, and any analysis that they leave has converged."""
    names = {"__name__": "manual"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
        assert "analysis" not in names or names["analysis"].converged
