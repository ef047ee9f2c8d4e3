import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import RegularGridInterpolator
from typer.testing import CliRunner

from dassim_jax import AnalysisError, covariances, grids, kernels, methods
from dassim_jax.cli.commands import app
from tests.reference import only_some

STATISTICS = "--kernel gaussian --length 100km --background-std 1.8 --observation-std 1.8"


def dassim(arguments):
    return CliRunner().invoke(app, shlex.split(arguments), catch_exceptions=False)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimized")
def test_real_stations(data, tmp_path):
    case = data / "surface-temperature"
    outputs = f"-o {tmp_path}/a.nc --feedback {tmp_path}/f.csv --plot {tmp_path}/a.png"
    run = dassim(f"analyze {case}/forecast.nc {case}/stations.csv {STATISTICS} {outputs} --cross-validate 5 --json")
    assert run.exit_code == 0
    summary = json.loads(run.stdout)["variables"]["t2m"]
    assert (summary["used"], summary["not_used"], summary["method"], summary["status"]) == (
        1471,
        {"no value": 36},
        "PSAS",
        "converged",
    )
    assert summary["background"]["rms"] == pytest.approx(2.420, abs=5e-4)
    assert 2.09 < summary["cross_validation"]["rms"] <= 2.12

    forecast, analysis = xr.load_dataset(case / "forecast.nc"), xr.load_dataset(tmp_path / "a.nc")
    xr.testing.assert_allclose(analysis["t2m"] - analysis["t2m_increment"], forecast["t2m"])
    assert 0 < analysis["t2m_std"].min() < analysis["t2m_std"].max() <= 1.8001
    assert json.loads(analysis["t2m"].attrs["dassim_statistics"]) == summary["statistics"]
    assert (summary["statistics"]["scales"][0]["length_m"], analysis["t2m_std"].attrs["units"]) == (100e3, "K")
    stations, feedback = (
        pd.read_csv(case / "stations.csv", dtype={"station": str}),
        pd.read_csv(tmp_path / "f.csv", dtype={"station": str}),
    )
    pd.testing.assert_frame_equal(feedback[stations.columns], stations)
    sample = RegularGridInterpolator(
        (analysis["latitude"], analysis["longitude"]), analysis["t2m"].values.astype(float)
    )
    np.testing.assert_allclose(feedback["analysis"], sample(stations[["latitude", "longitude"]]), atol=1e-4, rtol=0)
    assert matplotlib.image.imread(tmp_path / "a.png").std() > 0.1


def test_the_installed_demo_lowers_the_error(tmp_path):
    command = [Path(sys.executable).with_name("dassim"), "demo", "-o", tmp_path / "new"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "synthetic" in printed
    truth, analysis = (
        xr.load_dataset(tmp_path / "new" / name)["temperature"] for name in ("synthetic-truth.nc", "analysis.nc")
    )
    before, after = map(float, re.search(r"([\d.]+) K before, ([\d.]+) K after", printed).groups())
    assert after == pytest.approx(float(np.sqrt(((analysis - truth) ** 2).mean())), abs=0.005)
    assert after < before / 2
    assert (tmp_path / "new" / "analysis.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("method", only_some(["auto", "3dvar", "Incremental", "psas"], quick=[0]))
def test_the_summary_and_the_answer(method, folder):
    run = dassim(f"analyze f.nc s.csv -o out.nc {STATISTICS} --method {method}")
    assert run.exit_code == 0
    assert all(text in run.stdout for text in ("1 of 2 used; 1 outside the grid", "RMS 0.5000 [red]K", "converged"))
    assert "Analyzing" in run.stderr
    assert xr.load_dataset("out.nc")["t"][0, 0] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("none.nc s.csv", "none.nc does not exist"),
        ("f.nc none.csv", "none.csv does not exist"),
        ("s.csv f.nc", "background first"),
        ("f.nc f.nc", "is a grid"),
        ("f.nc nolat.csv", "no column 'latitude'"),
        ("f.nc s.csv --variable q", "no field 'q'"),
        ("f.nc", "--region"),
        ("f.nc s.csv --column lat", "NAME=VALUE"),
        ("f.nc s.csv --variable t=temp", "no column 'temp'"),
        ("f.nc s.csv --background-std -1", "--background-std is -1.0"),
        ("f.nc s.csv --observation-std nan", "--observation-std is nan"),
        ("f.nc s.csv --length 100", "no unit"),
        ("f.nc s.csv --length 100kg", "not a distance"),
        ("f.nc s.csv --length -5km", "positive"),
        ("f.nc s.csv --kernel cubic", "Choose one of gaussian"),
        ("f.nc s.csv --cross-validate 5", "2 folds"),
        ("f.nc s.csv --feedback s.csv", "also an input"),
        ("f.nc s.csv --feedback out.nc", "another output"),
        ("f.nc s.csv --feedback .", "is a folder"),
        ("f.nc s.csv --plot nowhere/a.png", "does not exist"),
        ("f.nc s.csv --plot a.txt", "Use .png"),
        ("f.nc s.csv --statistics f.nc", "earlier analysis of t"),
        ("f.nc s.csv --statistics s.csv", "ends in .json"),
        ("f.nc s.csv --terrain f.nc", "Give it in m"),
        ("f.nc s.csv --height z", "no single column 'z'"),
        ("f.nc s.csv --thin 5", "no unit"),
    ],
)
def test_bad_input_exits_2_and_touches_nothing(arguments, message, folder):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    run = dassim(f"analyze -o out.nc {STATISTICS} --json {arguments}")
    assert (run.exit_code, run.stdout) == (2, "")
    assert message in run.stderr
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.exhaustive
def test_too_few_observations_get_stated_defaults_that_a_later_run_can_take(folder):
    first = dassim("analyze f.nc s.csv -o out.nc --kernel soar --background-std 1 --json")
    assert first.exit_code == 0
    assert (
        "These defaults stand in: --kernel soar --length 12.4km --background-std 1 --observation-std 0.5"
        in first.stderr
    )
    Path("summary.json").write_text(first.stdout)
    for source in ("out.nc", "summary.json"):
        again = dassim(f"analyze f.nc s.csv -o again.nc --statistics {source} --json")
        assert (again.exit_code, again.stdout) == (0, first.stdout)
        assert "Warning" not in again.stderr
        assert xr.load_dataset("again.nc")["t"][0, 0] == pytest.approx(0.8)


def test_a_failed_analysis_exits_1(folder, monkeypatch):
    def fail(*_):
        raise AnalysisError("The line search failed.")

    monkeypatch.setattr(methods, "analyze", fail)
    run = dassim(f"analyze f.nc s.csv -o out.nc {STATISTICS}")
    assert (run.exit_code, Path("out.nc").read_text()) == (1, "earlier")
    assert "Error: The line search failed." in run.stderr


@pytest.mark.exhaustive
def test_a_saved_covariance_and_a_map_of_the_error(folder):
    """One row at a cell, with σb² = 4 and σo² = 1, moves it by 4/5."""
    covariances.save(covariances.Pairwise(grids.LatLon([0, 1], [0, 1, 2]), kernels.SOAR(1e5), 2.0), "b.npz")
    xr.full_like(xr.load_dataset("f.nc"), 2.0).to_netcdf("std.nc")
    for flags, words in {
        "--statistics b.npz": "a given Pairwise covariance",
        "--statistics b.npz --precision float32": "a given Pairwise covariance",
        "--kernel soar --length 100km --background-std t=std.nc": "with a map",
    }.items():
        run = dassim(f"analyze f.nc s.csv -o out.nc --observation-std 1 {flags}")
        assert words in run.stdout, run.stderr
        assert xr.load_dataset("out.nc")["t"][0, 0] == pytest.approx(0.8, rel=1e-4)
    assert "also an input" in dassim("analyze f.nc s.csv -o std.nc --background-std std.nc").stderr
    covariances.save(covariances.Diagonal(np.ones((4, 4))), "b.npz")
    run = dassim("analyze f.nc s.csv -o out.nc --statistics b.npz")
    assert (run.exit_code, "shape (4, 4)" in run.stderr) == (2, True)
