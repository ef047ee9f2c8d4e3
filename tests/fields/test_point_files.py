"""NetCDF points: ragged arrays, text, flags, groups, IODA and Argo."""

import json

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import dassim_jax as dassim
from dassim_jax import fields
from dassim_jax.fields.reading.points import as_points
from tests.fields.reading_cases import GIVEN, NOON, background, measured, reports_in, times

NAN = np.nan
STATIONS = {"lat": ("station", [51.0, 52, 53]), "lon": ("station", [3.0, 4, 5])}
HOURS = {"units": "hours since 2020-08-01"}
JEDI_MISSING = np.float32(-3.3687953e38)


def saved(path, variables, **attributes):
    xr.Dataset(variables, attrs=attributes).to_netcdf(path)
    return path


def grouped(path, groups):
    xr.DataTree.from_dict({name: xr.Dataset(variables) for name, variables in groups.items()}).to_netcdf(path)
    return path


def link(dimension, values, **attributes):
    return xr.Variable(dimension, np.array(values, float), attributes, {"dtype": "int32", "_FillValue": -1})


def characters(file, name, dimensions, texts):
    """Text as Argo stores it: single characters, with a blank as the fill value."""
    variable = file.createVariable(name, "S1", dimensions, fill_value=b" ")
    variable[:] = np.frombuffer(texts, "S1").reshape(variable.shape)


@pytest.mark.parametrize(
    ("links", "latitudes"),
    [
        (link("obs", [0, 1, 2, 0, NAN], instance_dimension="station"), [51, 52, 53, 51]),
        (link("obs", [0, 1, NAN, 0, NAN], instance_dimension="station"), [51, 52, NAN, 51]),
        (link("station", [3, NAN, 1], sample_dimension="obs"), [51, 51, 51, 53]),
        (link("station", [0, 3, 1], sample_dimension="obs"), [52, 52, 52, 53]),
        (link("station", [1, 2, 0], sample_dimension="obs"), [51, 52, 52, NAN]),
    ],
)
def test_ragged_arrays_with_missing_and_unused_entries(links, latitudes, tmp_path):
    path = saved(tmp_path / "t.nc", STATIONS | {"t": ("obs", [280, 281, 282, 283, NAN]), "link": links})
    table = fields.read_observations(path)
    np.testing.assert_array_equal(table["t"], [280, 281, 282, 283])
    np.testing.assert_array_equal(table["lat"], latitudes)


@pytest.mark.parametrize(
    ("links", "message"),
    [
        (link("obs", [1, 3], instance_dimension="station"), "CF counts from 0"),
        (link("station", [1, 1, 1], sample_dimension="obs"), "counts 3 samples, but 'obs' has 2"),
    ],
)
def test_links_that_lead_nowhere_are_refused(links, message, tmp_path):
    with pytest.raises(dassim.InputError, match=message):
        fields.read_observations(saved(tmp_path / "t.nc", STATIONS | {"t": ("obs", [280.0, 281]), "link": links}))


@settings(max_examples=30)
@given(
    profiles=st.lists(st.tuples(st.integers(0, 2), st.integers(0, 3)), min_size=1, max_size=5),
    spare=st.integers(0, 2),
    drifts=st.booleans(),
)
def test_profiles_of_stations_and_of_trajectories(profiles, spare, drifts):
    profiles = [*profiles, (1, 1)]
    expected = []
    for number, (station, count) in enumerate(profiles):
        latitude = 10 + number if drifts else 51 + station
        expected += [("abc"[station], latitude, NOON + np.timedelta64(number, "h"), level) for level in range(count)]
    owners, counts = ([*column, *[NAN] * spare] for column in zip(*profiles, strict=True))
    numbers = np.arange(len(owners), dtype=float)
    positions = {"lat": ("profile", 10 + numbers), "lon": ("profile", numbers)} if drifts else STATIONS
    variables = {
        "name": ("station", np.array([b"a", b"b", b"c"])),
        "owner": link("profile", owners, instance_dimension="station"),
        "count": link("profile", counts, sample_dimension="obs"),
        "time": ("profile", 12 + numbers, HOURS),
        "depth": ("obs", [float(row[3]) for row in expected] + [NAN] * spare),
    }
    table = as_points(xr.Dataset(positions | variables), "the file")
    assert list(table[["name", "lat", "time", "depth"]].itertuples(index=False, name=None)) == expected


def test_a_dimension_for_each_quantity_as_in_the_world_ocean_database(tmp_path):
    variables = {
        "z": ("z_obs", [0.0, 10, 0, 0, 20]),
        "z_row_size": link("station", [2, 1, 2], sample_dimension="z_obs"),
        "Salinity": ("Salinity_obs", [35.0, 36, 37]),
        "Salinity_row_size": link("station", [NAN, 1, 2], sample_dimension="Salinity_obs"),
    }
    table = fields.read_observations(saved(tmp_path / "t.nc", STATIONS | variables))
    expected = [[51, 0, NAN], [51, 10, NAN], [52, 0, 35], [53, 0, 36], [53, 20, 37]]
    np.testing.assert_array_equal(table[["lat", "z", "Salinity"]], expected)


def test_flags_periods_and_attributes_come_along(tmp_path):
    flags = {"flag_values": np.array([1, 4], "i1"), "flag_meanings": "good bad"}
    variables = {
        "time": ("time", [12.0, 18], HOURS | {"bounds": "edges"}),
        "edges": (("time", "side"), [[6.0, 12], [12, 18]]),
        "rain": (("station", "time"), np.ones((3, 2)), {"ancillary_variables": "qc", "cell_methods": "time: sum"}),
        "qc": (("station", "time"), np.ones((3, 2), "i1"), flags),
    }
    table = fields.read_observations(saved(tmp_path / "t.nc", STATIONS | variables))
    attributes = json.loads(json.dumps(table.attrs["attributes"]))
    assert attributes["qc"] == {"flag_values": [1, 4], "flag_meanings": "good bad"}
    assert attributes["rain"]["cell_methods"] == "time: sum"
    assert len(table) == 6
    assert (table["period_end"] == table["time"]).all()
    assert (table["period_end"] - table["period_start"] == pd.Timedelta(hours=6)).all()


def test_text_is_decoded_and_stripped(tmp_path):
    with netCDF4.Dataset(saved(tmp_path / "t.nc", STATIONS | {"t": ("station", [1.0, 2, 3])}), "a") as file:
        file.createDimension("length", 6)
        characters(file, "name", ("station", "length"), "Köln ".encode() + "Sète\0x".encode("latin-1") + b" " * 6)
        characters(file, "mark", ("station",), b"1 4")
    table = fields.read_observations(tmp_path / "t.nc")
    assert table["name"].tolist() == ["Köln", "Sète", ""]
    assert table["mark"].tolist() == ["1", "", "4"]
    pd.DataFrame({"name": [b"a ", None]}).to_parquet(tmp_path / "t.parquet")
    assert fields.read_observations(tmp_path / "t.parquet")["name"].tolist() == ["a", ""]


@pytest.mark.parametrize("by_parameter", [False, True])
def test_argo_is_adjusted_where_its_mode_says_so(by_parameter, tmp_path):
    marks = {"standard_name": "sea_water_temperature", "units": "degC"}
    cells = ("station", "N_LEVELS")
    variables = {
        "TEMP": (cells, [[10.0, 11], [12, 13], [14, 15]], marks),
        "TEMP_ADJUSTED": (cells, [[NAN, NAN], [22, 23], [24, NAN]], marks),
    }
    with netCDF4.Dataset(saved(tmp_path / "t.nc", STATIONS | variables), "a") as file:
        characters(file, "TEMP_QC", cells, b"131111")
        characters(file, "TEMP_ADJUSTED_QC", cells, b"  1214")
        if by_parameter:
            file.createDimension("N_PARAM", 2)
            file.createDimension("STRING4", 4)
            characters(file, "STATION_PARAMETERS", ("station", "N_PARAM", "STRING4"), b"PRESTEMP" * 2 + b"TEMPPRES")
            characters(file, "PARAMETER_DATA_MODE", ("station", "N_PARAM"), b"DRRADR")
        else:
            characters(file, "DATA_MODE", ("station",), b"RAD")
    table = fields.read_observations(tmp_path / "t.nc")
    np.testing.assert_array_equal(table["TEMP"], [10, 11, 22, 23, 24, NAN])
    np.testing.assert_array_equal(table["TEMP_UNADJUSTED"], [10, 11, 12, 13, 14, 15])
    assert "".join(table["TEMP_QC"]) == "131214"
    assert table.attrs["standard_names"] == {"TEMP": "sea_water_temperature"}


def ioda_groups():
    def along(values, dtype="f4", **attributes):
        return "Location", np.array(values, dtype), attributes

    return {
        "MetaData": {
            "latitude": along([51, 52, 53]),
            "longitude": along([3, 4, 5]),
            "dateTime": along([0, 0, -9223372036854775801], "i8", units="seconds since 2020-08-01T12:00:00Z"),
        },
        "ObsValue": {"airTemperature": along([283, 282, JEDI_MISSING], units="K"), "windEastward": along([1, 2, 3])},
        "ObsError": {"airTemperature": along([2, 1, JEDI_MISSING], units="K")},
        "PreQC": {"airTemperature": along([0, 0, 0], "i4"), "windEastward": along([0, 9, -2147483643], "i4")},
        "EffectiveQC": {"airTemperature": along([0, 19, 10], "i4")},
        "hofx": {"airTemperature": along([1, 1, 1], standard_name="air_temperature")},
    }


@pytest.mark.parametrize("has_groups", [True, False])
def test_ioda(has_groups, tmp_path):
    groups = ioda_groups()
    if has_groups:
        path = grouped(tmp_path / "t.nc", groups)
    else:
        del groups["MetaData"]["dateTime"]
        groups["MetaData"]["time"] = "Location", [-6, -6, NAN]
        variables = {f"{name}@{group}": x for group, own in groups.items() for name, x in own.items()}
        path = saved(tmp_path / "t.nc", variables, date_time=2020080118)
    reports = reports_in(path)
    np.testing.assert_array_equal(times(reports), [NOON, NOON, np.datetime64("NaT", "s")])
    temperature = measured(reports, "t2m", "K")
    np.testing.assert_array_equal(temperature.values, [283, 282, NAN])
    np.testing.assert_array_equal(temperature.errors, [2, 1, NAN])
    np.testing.assert_array_equal(measured(reports, "u10", "m/s").values, [1, 2, 3])
    table = reports.tables[0].table
    np.testing.assert_array_equal(table[["airTemperature_qc", "windEastward_qc"]].T, [[0, 19, 10], [0, 9, NAN]])


def test_ioda_gives_its_errors_and_flags_to_the_analysis(tmp_path):
    table = fields.read_observations(grouped(tmp_path / "t.nc", ioda_groups()))
    feedback = fields.analyze(background(t2m=(280.0, "K")), table, **GIVEN).feedback
    assert (feedback["status"] == "used").tolist() == [True, False, False]
    assert feedback["analysis"][0] == pytest.approx(280 + 3 / (1 + 2**2))


def test_each_channel_of_ioda_is_a_column(tmp_path):
    groups = ioda_groups()
    radiances = np.arange(6.0).reshape(3, 2)
    groups["/"] = {"Channel": [7, 9]}
    groups["MetaData"]["sensorCentralFrequency"] = "Channel", [5e10, 6e10]
    groups["ObsValue"]["brightnessTemperature"] = ("Location", "Channel"), 200 + radiances
    groups["ObsError"]["brightnessTemperature"] = ("Location", "Channel"), 1 + radiances
    found = measured(reports_in(grouped(tmp_path / "t.nc", groups)), "tb", "K", "brightnessTemperature_9")
    assert found.values.tolist() == [201, 203, 205]
    assert found.errors.tolist() == [2, 4, 6]


def test_positions_in_one_group_and_values_in_others(tmp_path):
    groups = {
        "geolocation": STATIONS,
        "data/air": {"t2m": ("station", [280.0, 281, 282]), "count": ("station", [1, 2, 3])},
        "data/soil": {"count": ("station", [4, 5, 6])},
        "calibration": {"gain": ("station", [1.0, 2])},
    }
    table = fields.read_observations(grouped(tmp_path / "t.nc", groups))
    assert set(table.columns) == {"lat", "lon", "t2m", "data_air_count", "data_soil_count"}
    assert table[["lat", "t2m", "data_soil_count"]].to_numpy().tolist() == [[51, 280, 4], [52, 281, 5], [53, 282, 6]]


def test_a_group_for_each_station_with_its_own_unit(tmp_path):
    def station(latitude, values, unit):
        return {"lat": latitude, "lon": 4.0, "t2m": ("time", values, {"units": unit})}

    groups = {"a": station(51.0, [280.0, 281], "K"), "b": station(52.0, [10.0], "degC")}
    reports = reports_in(grouped(tmp_path / "t.nc", groups))
    assert reports.points[:, 0].tolist() == [51, 51, 52]
    np.testing.assert_allclose(measured(reports, "t2m", "K").values, [280, 281, 283.15])
