"""Backgrounds as people have them."""

from pathlib import Path

import iris_sample_data
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import dassim_jax as dassim
from dassim_jax import fields
from dassim_jax.fields.inputs.field import Field
from tests.reference import only_some

GIVEN = {"kernel": "gaussian", "length": "100km", "background_std": 1.0, "observation_std": 1.0}
AWKWARD = {
    "hgt.nc": ("HGT", {"time": "#2"}),
    "sst30e_netcdf.nc": ("sst", {"time": 7}),
    "uv300.nc": ("U", {"time": 1}),
    "Tstorm.cdf": ("t", {"timestep": 6}),
    "camse_unstructured_grid.nc": ("T850", {}),
    "lambert_grid.grib": ("nlwrs", {}),
    "fields_with_missing_values.grib": ("t2m", {"time": "2017-10-18T12"}),
    "rotated_pole.nc": ("air_pressure_at_sea_level", {}),
    "orca2_votemper.nc": ("votemper", {}),
    "E1_north_america.nc": ("air_temperature", {"time": "2000-06"}),
    "ostia_monthly.nc": ("surface_temperature", {"time": "#-1"}),
}


@pytest.mark.parametrize("file", only_some(AWKWARD, quick=[6]))
def test_an_observation_one_unit_above_raises_the_field_by_a_half(file, data, tmp_path):
    folder = data / "grids" if (data / "grids" / file).exists() else Path(iris_sample_data.path)
    (name, select), dataset = AWKWARD[file], fields.read_background(folder / file)
    field = Field.of(fields.inputs.selection.selected(dataset, select), name)
    cells = np.flatnonzero(np.isfinite(field.values))
    cells = cells[[0, len(cells) * 10 // 21, -1]]
    lat, lon = field.grid.points().reshape(-1, 2)[cells].T
    table = pd.DataFrame({"lat": lat, "lon": lon, name: field.values.ravel()[cells] + 1})
    fields.analyze(dataset, table, select=select, **GIVEN).dataset.to_netcdf(tmp_path / "a.nc")
    stored = fields.read_background(tmp_path / "a.nc")
    analysis = Field.of(stored, name)
    np.testing.assert_allclose(analysis.values_of(stored[f"{name}_increment"]).ravel()[cells], 0.5, atol=1e-3)
    np.testing.assert_array_equal(np.isnan(analysis.values), np.isnan(field.values))
    np.testing.assert_array_equal(analysis.grid.points(), field.grid.points())
    assert stored[name].dims == dataset[name].dims
    assert analysis.units == field.units


@pytest.mark.exhaustive
def test_the_original_grib_and_bufr_give_the_prepared_innovations(data):
    """benchmarks/accuracy.py cross-validates them."""
    case = data / "surface-temperature"
    reports = fields.inputs.reports.Reports(
        [fields.read_observations(case / "stations.bufr")],
        fields.recognition.columns.Hints({}, {}, (), None, None, None),
    )
    forecast, timing = fields.inputs.selection.at_time(
        fields.read_background(case / "forecast.grib"), reports, None, None
    )
    reports.sources = fields.inputs.matching.match_variables(forecast, reports, None, among=None, coupled=False)
    rows = fields.inputs.screening.screen(reports, timing, Field.of(forecast, "t2m"))
    np.testing.assert_allclose(rows.values, pd.read_csv(case / "stations.csv")["t2m"])
    np.testing.assert_allclose(reports.heights(), pd.read_csv(case / "stations.csv")["elevation"])
    assert np.sqrt(np.nanmean((rows.values - rows.background) ** 2)) == pytest.approx(2.42, abs=0.05)


@pytest.fixture
def series():
    times = ("time", [0, 6, 12], {"units": "hours since 2020-02-30", "calendar": "360_day"})
    values = 280 + np.arange(3.0)[:, None, None] + np.zeros((3, 3, 4))
    values[:, 0, 0] = np.nan
    return xr.Dataset(
        {"T": (("time", "Lat", "LON"), values)}, {"time": times, "Lat": [50.0, 51, 52], "LON": [0.0, 1, 2, 3]}
    )


STATION = pd.DataFrame({"lat": [50.1], "lon": [0.1], "t": [283.0], "time": ["2020-02-29 05:50"]})


def test_the_rows_time_picks_from_a_zarr_store_and_the_coast_counts(series, tmp_path):
    series.assign_attrs(made={"by": "hand"}).to_zarr(tmp_path / "store", consolidated=False)
    result = fields.analyze(fields.read_background(tmp_path / "store"), STATION, **GIVEN)
    assert result.dataset["time"].values.tolist() == [6]
    assert result.feedback[["status", "background"]].values.tolist() == [["used", pytest.approx(281)]]
    result.dataset.to_netcdf(tmp_path / "a.nc")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, t: (d, t.drop(columns="time")), "3 fields along time: 2020-02-29T00:00, .*--select time=VALUE"),
        (lambda d, t: (d, t.assign(time="2020-05-01 00:00")), "Give --time one of"),
        (lambda d, t: (d, pd.concat([t, t.assign(time="2020-02-29 12:00")])), "Choose one with --time"),
        (lambda d, t: (d.expand_dims(member=[3, 4]), t), "--select member=VALUE"),
        (lambda d, t: (d.rename(Lat="j"), t), "--coordinates"),
    ],
)
def test_the_first_is_never_taken_in_silence(series, change, message):
    with pytest.raises(dassim.InputError, match=message):
        fields.analyze(*change(series, STATION), **GIVEN)


def test_a_file_that_is_cut_short_is_refused(series, tmp_path):
    series.interp(Lat=np.linspace(50, 52, 200)).to_netcdf(tmp_path / "f.nc", format="NETCDF3_CLASSIC")
    (tmp_path / "f.nc").write_bytes((tmp_path / "f.nc").read_bytes()[:9000])
    with pytest.raises(dassim.InputError, match="cut short"):
        fields.read_background(tmp_path / "f.nc")


@pytest.mark.exhaustive
def test_winds_along_a_projected_grid_are_turned():
    """At 90° east of the map's central meridian, its y axis points east."""
    crs = pyproj.CRS("+proj=stere +lat_0=90 +lon_0=0 +R=6371000")
    axes = {
        name: (name, values, {"units": "km"}) for name, values in {"x": [2900, 3000, 3100], "y": [100, 0, -100]}.items()
    }
    winds = {
        name: (
            ("x", "y"),
            np.full((3, 3), value),
            {"standard_name": f"{axis}_wind", "grid_mapping": "crs", "units": "m/s"},
        )
        for name, axis, value in [("U", "x", 3.0), ("V", "y", 4.0)]
    }
    lon, lat = pyproj.Proj(crs)(3000e3, 0, inverse=True)
    table = pd.DataFrame({"lat": [lat], "lon": [lon], "wind speed (kt)": [8 / 0.514444], "wind dir": [270]})
    result = fields.analyze(xr.Dataset(winds | {"crs": ((), 0, crs.to_cf())}, axes), table, **GIVEN)
    np.testing.assert_allclose(result.feedback[["background", "analysis"]], [[4, 6], [-3, -1.5]], atol=1e-3)
    np.testing.assert_allclose([result.dataset[name][1, 1] for name in "UV"], [1.5, 6], atol=1e-3)
    assert result.dataset["crs"].attrs.items() >= crs.to_cf().items()


def test_a_map_from_the_stations_alone():
    table = pd.DataFrame({"name": list("abc"), "lat": [-10, 0, 10], "lon": [170, 180, -170], "Rain (mm)": [1, 2, 6]})
    result = fields.analyze(None, table, region="10S,10N,170,-170", resolution=5, **GIVEN | {"length": "200km"})
    np.testing.assert_allclose(np.diag(result.dataset["Rain"]), [1.5, 2, 2, 2, 4], atol=0.01)
    assert result.dataset["Rain"].attrs["units"] == "mm"
    assert len(fields.plot_innovations(result).axes[0].patches) == 2
    assert fields.plot_convergence(result).axes[0].lines[0].get_ydata()[-1] < 1e-6
    with pytest.raises(dassim.InputError, match="coarser --resolution"):
        fields.analyze(None, table, region=[-80, 80, 0, 360], resolution="10m")
