"""A covariance that a release saved repeats that release's analysis."""

import shutil

import pytest
import xarray as xr

from tests.release.samples import COVARIANCE_ERRORS, STORED, command, with_saved_covariance

FOLDERS = [folder for folder in sorted(STORED.iterdir()) if folder.name != "0.1.0"]
assert FOLDERS


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
@pytest.mark.parametrize("case", COVARIANCE_ERRORS)
def test_a_saved_covariance_repeats_its_analysis(folder, case, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "stored"))
    command(f"{with_saved_covariance(case)} -o again.nc")
    xr.testing.assert_allclose(xr.load_dataset("again.nc"), xr.load_dataset(f"{case}-given.nc"), rtol=1e-6, atol=1e-4)
