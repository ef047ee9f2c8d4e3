"""The files that are written pass the IOOS checker of the CF conventions, which runs offline."""

import warnings

import iris_sample_data
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from compliance_checker.cf.cf_1_8 import CF1_8Check
from compliance_checker.suite import CheckSuite

from dassim_jax import fields
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.outputs.files import write_analysis
from dassim_jax.fields.outputs.records import assemble
from dassim_jax.fields.outputs.result import Outcome
from dassim_jax.fields.recognition.coordinates import as_dataset
from dassim_jax.fields.recognition.periods import period_of
from tests.fields.screened import STATISTICS, rows_of
from tests.fields.test_parametric_levels import FORMS, HEIGHT_FORMS, SOUNDING
from tests.fields.test_periods import AXES, daily, gauges, write_grib

FALSE_ALARM = "should have at least two dimensions"
"""The checker wants that of the bounds of a scalar coordinate too, where section 7.1 of CF gives them one."""


def findings(dataset, path):
    """The errors and warnings for a dataset, once it is written."""
    dataset.to_netcdf(path)
    suite = CheckSuite()
    suite.checkers = {"cf:1.8": CF1_8Check}
    with netCDF4.Dataset(path) as file, warnings.catch_warnings(action="ignore"):
        results, failures = suite.run_all(file, ["cf:1.8"], skip_checks=[])["cf:1.8"]
    assert not failures
    failed = [result for result in results if result.weight > 1 and result.value[0] < result.value[1]]
    return [message for result in failed for message in result.msgs if FALSE_ALARM not in message]


def unchanged(background, *names):
    """The file of an analysis with no increment."""
    chosen = {name: Field.of(background, name) for name in names}
    outcomes = {
        name: Outcome(x, np.zeros(x.shape), np.ones(x.shape), {"statistics": {}}, {}) for name, x in chosen.items()
    }
    return assemble(outcomes, background)


def untidy():
    """With the habits of CMIP, of xarray and of older models."""
    dataset = daily().isel(time=[0])
    dataset["time"] = dataset["time"].astype("int64").assign_attrs(dataset["time"].attrs, calendar="UTC")
    dataset["lat_bnds"] = (("lat", "nv"), dataset["lat"].values[:, None] + [-0.5, 0.5], {"units": "degrees"})
    dataset["lat"].attrs |= {"bounds": "lat_bnds", "units": "degrees"}
    dataset["lon"].attrs["bounds"] = "gone"
    dataset["area"] = (tuple(AXES), np.ones((3, 4)), {"units": "m2", "ancillary_variables": "gone"})
    dataset["tp"].attrs |= {"cell_measures": "area: area", "grid_mapping": "gone"}
    marks = {"units": "gpm", "standard_name": "Geopotential Height", "cell_measures": "area: areacella"}
    dataset["z"] = (dataset["tp"].dims, dataset["tp"].values, marks)
    return dataset.assign_coords(member=np.uint8(3))


def rotated():
    pole = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 40.0}
    axes = {
        "rlat": ("rlat", [-1.0, 0, 1], {"standard_name": "grid_latitude", "units": "degrees", "axis": "Y"}),
        "rlon": ("rlon", [-1.0, 0], {"standard_name": "grid_longitude", "units": "degrees", "axis": "X"}),
    }
    field = (tuple(axes), np.ones((3, 2)), {"units": "deg C", "grid_mapping": "pole"})
    return xr.Dataset({"t": field, "pole": ((), 0, pole | {"grid_north_pole_longitude": -170.0})}, axes)


@pytest.mark.parametrize("decoding", [{"decode_times": False}, {}, {"decode_coords": "all"}])
def test_an_untidy_background_gives_a_tidy_file(decoding, tmp_path):
    background = untidy()
    if "decode_times" not in decoding:
        background["time"].attrs["calendar"] = "noleap" if decoding else "standard"
    background.to_netcdf(tmp_path / "in.nc")
    with warnings.catch_warnings(action="ignore"):  # xarray's, of the references that dangle.
        background = xr.load_dataset(tmp_path / "in.nc", **decoding)
    before = background.copy(deep=True)
    assert findings(unchanged(background, "tp", "z"), tmp_path / "out.nc") == []
    xr.testing.assert_identical(background, before)
    written = xr.load_dataset(tmp_path / "out.nc")
    assert [str(time)[:10] for time in written["time_bnds"].values[0]] == ["2024-03-01", "2024-03-02"]
    assert (written["tp"].attrs["cell_measures"], "cell_measures" in written["z"].attrs) == ("area: area", False)
    assert (written["z"].attrs["units"], written["z"].attrs["dassim_units"]) == ("m", "gpm")


@pytest.mark.parametrize("form", ["CDO, some levels", "CDO, with lnsp", "a and p0", "sigma", "ln pressure"])
def test_levels_keep_a_valid_formula_that_gives_the_same_pressures(form, tmp_path):
    assert findings(unchanged(FORMS[form], "t"), tmp_path / "out.nc") == []
    rows = rows_of(fields.read_background(tmp_path / "out.nc"), SOUNDING, variable="t")
    np.testing.assert_allclose(rows.background, 100 + 14 * np.log([8e4, 6e4, 5e4]))


@pytest.mark.parametrize("background", [HEIGHT_FORMS["hybrid"], FORMS["CDO"].isel(lev=[1])])
def test_heights_and_a_single_level_conform(background, tmp_path):
    assert findings(unchanged(background, "t"), tmp_path / "out.nc") == []


def test_a_rotated_pole_gains_its_true_positions(tmp_path):
    dataset = unchanged(rotated(), "t")
    assert findings(dataset, tmp_path / "out.nc") == []
    assert (dataset["latitude"][1, 1], dataset["longitude"][1, 1]) == pytest.approx((50, 10))


def test_grib_fields_with_different_periods_each_keep_theirs(tmp_path):
    messages = [(228228, "accum", "0-12"), (167, "instant", "12"), (49, "max", "6-12")]
    background = write_grib(tmp_path / "f.grib", *messages)
    assert findings(unchanged(background, *background.data_vars), tmp_path / "out.nc") == []
    written = fields.read_background(tmp_path / "out.nc")
    periods = [period_of(written, written[name]) for name in background.data_vars]
    assert {x.method: np.nan_to_num(x.hours) for x in periods} == {"sum": 12, "point": 0, "maximum": 6}


def test_a_map_of_the_rows_alone_has_their_time(tmp_path):
    table = gauges(tp=[2.0], time="2024-03-01 06:00")
    result = fields.analyze(None, table, region="40,42,0,3", resolution=1, **STATISTICS)
    assert findings(result.dataset, tmp_path / "out.nc") == []
    assert xr.load_dataset(tmp_path / "out.nc")["time"] == pd.Timestamp("2024-03-01 06:00")


@pytest.mark.exhaustive
def test_calibrated_statistics_conform(tmp_path):
    axes = {"member": np.arange(8), "level": ("level", [500, 850], {"units": "hPa"})}
    axes |= {"lat": np.linspace(-90, 90, 13), "lon": np.arange(0, 360, 15)}
    rng = np.random.default_rng(0)
    units = {"z": "gpm", "u": "m/s", "v": "m/s"}
    samples = xr.Dataset({x: (tuple(axes), rng.normal(size=(8, 2, 13, 24)), {"units": units[x]}) for x in units}, axes)
    assert findings(fields.calibrate([samples]), tmp_path / "out.nc") == []


def test_the_bounds_of_hybrid_heights_gain_their_formula():
    analysis = unchanged(xr.load_dataset(f"{iris_sample_data.path}/hybrid_height.nc"), "air_potential_temperature")
    expected = "a: level_height_bnds b: sigma_bnds orog: surface_altitude"
    assert analysis["level_height_bnds"].attrs["formula_terms"] == expected


@pytest.mark.exhaustive
def test_a_respelled_unit_stays_in_the_file_and_an_analysis_can_be_cycled(tmp_path):
    background = xr.Dataset({"so": (tuple(AXES), np.full((3, 4), 35.0), {"units": "psu"})}, AXES)
    rows = gauges(so=[36.0])
    result = fields.analyze(background, rows, **STATISTICS)
    write_analysis(result.dataset, tmp_path / "out.nc")
    written = fields.read_background(tmp_path / "out.nc")
    assert (result.dataset["so"].attrs["units"], written["so"].attrs["units"]) == ("psu", "1")
    again = fields.analyze(written, rows, statistics=written)
    xr.testing.assert_equal(again.dataset, fields.analyze(result.dataset, rows, **STATISTICS).dataset)


def test_a_respelled_unit_comes_back_unless_it_was_changed_since():
    written = unchanged(xr.Dataset({"so": (tuple(AXES), np.ones((3, 4)), {"units": "psu"})}, AXES), "so")
    assert (written["so"].attrs["units"], as_dataset(written)["so"].attrs["units"]) == ("1", "psu")
    written["so"].attrs["units"] = "g/kg"
    assert as_dataset(written)["so"].attrs["units"] == "g/kg"
