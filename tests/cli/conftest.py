from pathlib import Path

import numpy as np
import pytest
import xarray as xr


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    xr.Dataset(
        {"t": (("lat", "lon"), np.zeros((2, 3)), {"units": "[red]K"})}, {"lat": [0.0, 1], "lon": [0.0, 1, 2]}
    ).to_netcdf("f.nc")
    Path("s.csv").write_text("station,lat,lon,t\n007,0,0,1\n008,9,9,1\n")
    Path("nolat.csv").write_text("station,lon,t\n007,0,1\n")
    Path("out.nc").write_text("earlier")
    return tmp_path
