"""The device, the precision, and the cache of compiled programs."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

from dassim_jax.cli import cache
from tests.cli.test_commands import STATISTICS, dassim

COMMAND = f"analyze f.nc s.csv {STATISTICS} -o"
pytestmark = pytest.mark.usefixtures("folder")


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--device tpu", "There is no TPU here"),
        ("--device gpu", "dassim-jax[cuda12]"),
        ("--device cpu:9", "The last is cpu:3"),
        ("--device abacus", "Give cpu, gpu or tpu"),
        ("--precision half", "Give float64 or float32"),
    ],
)
def test_what_is_absent_is_said_plainly(flag, words):
    run = dassim(f"{COMMAND} new.nc {flag}")
    assert (run.exit_code, os.path.exists("new.nc")) == (2, False)
    assert words in run.stderr


@pytest.mark.exhaustive
def test_single_precision_on_another_device_differs_by_its_rounding_and_says_so():
    assert "Computed on cpu:0, in float64" in dassim(f"{COMMAND} double.nc").stdout
    summary = json.loads(dassim(f"{COMMAND} single.nc --device cpu:1 --precision float32 --json").stdout)
    double, single = (xr.load_dataset(f"{name}.nc") for name in ("double", "single"))
    assert 0 < np.abs(single["t"].values - double["t"].values).max() < 1e-5
    assert (summary["device"], summary["precision"]) == ("cpu:1", "float32")
    assert (single.attrs["dassim_device"], single.attrs["dassim_precision"]) == ("cpu:1", "float32")


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimized")
def test_the_statistics_are_fitted_in_single_precision_too(data):
    case = data / "surface-temperature"
    for precision in ("float64", "float32"):
        run = dassim(f"analyze {case}/forecast.nc {case}/stations.csv -o {precision}.nc --precision {precision}")
        assert run.exit_code == 0
    assert np.abs(xr.load_dataset("float64.nc") - xr.load_dataset("float32.nc"))["t2m"].mean() < 0.02


SCRIPT = """
import jax
from dassim_jax.cli.devices import running_on
jax.monitoring.register_event_listener(lambda event, **_: event.endswith("cache_hits") and print("hit"))
with running_on(None):
    print(jax.jit(lambda x: 2 * x)(21.0))
"""


@pytest.mark.exhaustive
def test_a_second_run_compiles_nothing_and_a_damaged_cache_is_dropped(tmp_path):
    def run():
        environment = os.environ | {"DASSIM_CACHE": str(tmp_path / "cache")}
        done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True)
        assert "Warning" not in done.stderr
        return done.stdout.split()

    assert [run(), run()] == [["42.0"], ["hit", "42.0"]]
    (entry,) = tmp_path.glob("cache/*/*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    assert run() == ["42.0"]
    assert not entry.exists() or entry.stat().st_size > 100


def test_a_folder_that_is_unusable_or_open_to_others_is_passed_over(tmp_path, monkeypatch):
    monkeypatch.setenv("DASSIM_CACHE", "f.nc")
    assert cache._folder() is None
    monkeypatch.setenv("DASSIM_CACHE", str(tmp_path))
    for folder in (cache._folder(), tmp_path):
        folder.chmod(0o777)
        assert cache._folder() is None
        folder.chmod(0o700)


def test_the_entries_that_were_used_last_stay(tmp_path):
    for age in range(4):
        (tmp_path / f"{age}-cache").write_bytes(bytes(10))
        os.utime(tmp_path / f"{age}-cache", (1000 - age, 0))
    cache._trim(tmp_path, 25)
    assert sorted(path.name for path in tmp_path.glob("*-cache")) == ["0-cache", "1-cache"]
    assert (tmp_path / "f.nc").exists()


IMPORTS = """
import sys
from dassim_jax.cli.commands import app
app("analyze f.nc many.csv -o new.nc".split(), standalone_mode=False)
print("unused:", *{"matplotlib", "optax", "scipy.optimize", "scipy.stats", "dassim_jax.cycling"} & set(sys.modules))
"""


@pytest.mark.exhaustive
def test_a_fit_and_its_map_import_only_what_they_need():
    rows = np.random.default_rng(0).uniform(size=(40, 3))
    np.savetxt("many.csv", rows, delimiter=",", header="lat,lon,t", comments="")
    run = subprocess.run([sys.executable, "-c", IMPORTS], capture_output=True, text=True, check=True)
    assert os.path.exists("new.nc")
    assert run.stdout.endswith("unused:\n")
