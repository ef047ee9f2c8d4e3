"""What a release stored opens whole, and what a later one stores is refused by name."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import dassim_jax as dassim
from dassim_jax.cli.commands import app
from tests.release.samples import CYCLES, STORED, command, run_cycle


@pytest.fixture(autouse=True, params=sorted(STORED.iterdir()), ids=lambda folder: folder.name)
def _in_a_copy(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "stored"))


def assert_same_analysis(path, stored):
    expected, found = xr.load_dataset(stored), xr.load_dataset(path)
    xr.testing.assert_allclose(found[list(expected)], expected, rtol=1e-6, atol=1e-4)


@pytest.mark.parametrize("suffix", ["nc", "json"])
@pytest.mark.parametrize("case", ["surface", "levels"])
def test_the_recorded_statistics_repeat_the_analysis_its_feedback_and_its_summary(case, suffix):
    outputs = "-o again.nc --feedback again.csv --json"
    summary = json.loads(command(f"analyze {case}-background.nc {case}.csv --statistics {case}.{suffix} {outputs}"))
    assert_same_analysis("again.nc", f"{case}.nc")
    feedback = pd.read_csv(f"{case}-feedback.csv")
    pd.testing.assert_frame_equal(pd.read_csv("again.csv")[feedback.columns], feedback, rtol=1e-4, atol=1e-4)
    with open(f"{case}.json") as file:
        for name, stored in json.load(file)["variables"].items():
            assert set(stored) <= set(summary["variables"][name])
            assert summary["variables"][name]["analysis"] == pytest.approx(stored["analysis"], abs=1e-4)


def test_a_stored_analysis_is_summarized_with_only_what_it_records():
    dataset = xr.load_dataset("surface.nc")
    summary = dassim.fields.summarize(dassim.fields.Result(dataset, pd.read_csv("surface-feedback.csv")))
    with open("surface.json") as file:
        assert set(summary) == set(json.load(file))


def test_calibrated_statistics_repeat_their_analysis():
    settings = "--observation-std z=5,u=1,v=1 --statistics calibrated-statistics.nc"
    command(f"analyze levels-background.nc levels.csv {settings} -o again.nc")
    assert_same_analysis("again.nc", "calibrated.nc")


@pytest.mark.filterwarnings("ignore:.*is from other versions")
@pytest.mark.parametrize("name", CYCLES)
def test_a_cycle_goes_on_from_its_restart_file(name):
    counts = []
    resumed = run_cycle(name, restart_file=f"{name}.npz", progress=lambda done, _: counts.append(done))
    assert min(counts) >= 4
    np.testing.assert_allclose(resumed.kept, run_cycle(name).kept, atol=1e-5)


@pytest.mark.parametrize("name", ["surface.nc", "surface.json", "levels.nc", "calibrated-statistics.nc"])
def test_newer_statistics_are_refused_by_name(name):
    if name.endswith(".nc"):
        xr.load_dataset(name).assign_attrs(dassim_format_version=99).to_netcdf(name)
    else:
        with open(name, "w") as file:
            json.dump({"dassim_format_version": 99}, file)
    case = "surface" if name.startswith("surface") else "levels"
    result = CliRunner().invoke(app, f"analyze {case}-background.nc {case}.csv --statistics {name} -o again.nc")
    assert result.exit_code == 2
    assert f"{name} has format version 99" in " ".join(result.stderr.split())


def test_a_newer_restart_file_is_refused_by_name_and_kept():
    np.savez("fixed.npz", dassim_format_version=99)
    with pytest.raises(dassim.InputError, match=r"fixed\.npz has format version 99, .* Upgrade dassim-jax"):
        run_cycle("fixed", restart_file="fixed.npz")
    with np.load("fixed.npz") as file:
        assert file["dassim_format_version"] == 99
