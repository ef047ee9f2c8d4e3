"""What is made of times, positions, units and marks, short of an analysis."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import dassim_jax as dassim
from dassim_jax import fields
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.inputs.reports import Reports
from dassim_jax.fields.inputs.screening import screen
from dassim_jax.fields.inputs.selection import at_time, selected
from dassim_jax.fields.recognition.hints import Hints
from tests.fields.test_tables import CLEAN, FIELD, read

UNTIMED = FIELD.drop_vars("time")


def reports_of(*tables, units=None, zone=None):
    return Reports(tables, Hints({}, units or {}, (), None, None, zone))


def table_of(header, *rows):
    table = pd.DataFrame([row.split(",") for row in rows], columns=header.split(","))
    return table if "lat" in header.lower() else table.assign(lat=50.0, lon=1.0)


def values_of(reports, name, units):
    array = xr.DataArray(name=name, attrs={"units": units})
    reports.sources[name] = reports.find(array)
    return reports.measured(array).values


def statuses(background, table):
    reports = reports_of(table)
    dataset, timing = at_time(background, reports, None, None)
    reports.sources["t2m"] = reports.find(dataset["t2m"])
    return screen(reports, timing, Field.of(dataset, "t2m")).status.tolist()


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("date_utc", "2020-03-04 18:00"),
        ("observation_date", "20200304T1800Z"),
        ("time_CET", "2020-03-04 19:00"),
        ("LocalTime,time_utc", "2020-03-04 10:00,2020-03-04 18:00"),
        ("LST_DATE,LST_TIME,UTC_DATE,UTC_TIME", "20200305,0100,20200304,1800"),
        ("MESS_DATUM", "2020030418"),
        ("YY,MM,DD,hh,mm", "20,03,04,18,00"),
        ("YEAR,MO,DY,HR,max,min", "2020,3,4,18,20,10"),
        ("year,month,day,time", "2020,3,4,1800"),
        ("date,time", "20200304,180000"),
        ("date,time", "04.03.2020,18.00"),
        ("time (AKST)", "2020-03-04 09:00"),
        ("time,timezone", "2020-03-04 10:00,PST"),
        ("time,tz", "2020-03-04 19:00,Europe/Oslo"),
        ("time (UTC),timezone", "2020-03-04 18:00,PST"),
        ("time", "2020-03-04 09:00 AKST"),
        ("time", "2020030418Z"),
        ("time", "04MAR2020:18:00:00"),
        ("time", "4 Mar 2020 18h00"),
    ],
)
def test_spellings_of_a_time(header, row):
    assert reports_of(table_of(header, row)).times(None)[0] == np.datetime64("2020-03-04T18:00")


@pytest.mark.parametrize(
    ("header", "ending"), [("time_local", ""), ("time (AST)", ""), ("time", " IST"), ("time,timezone", ",Eastern")]
)
def test_a_zone_that_is_not_plain_is_asked_for(header, ending):
    table = table_of(header, "2020-03-04 14:00" + ending)
    with pytest.raises(dassim.InputError, match="--time-zone"):
        reports_of(table).times(None)
    times = reports_of(table, table_of("time (CET)", "2020-03-04 19:00"), zone="-04:00").times(None)[0]
    assert np.all(times == np.datetime64("2020-03-04T18:00"))


@pytest.mark.parametrize(("header", "row"), [("when", "2020-03-04 18:00"), ("time", "teatime")])
def test_times_that_are_not_taken_name_the_flag(header, row):
    with pytest.warns(UserWarning, match="--column time=NAME"):
        reports_of(table_of(header, row)).times(None)


def test_typed_dates_cover_their_day(tmp_path):
    book = openpyxl.Workbook()
    for row in (["lat", "lon", "time"], [50, 1, datetime.date(2020, 3, 4)]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    typed = pd.DataFrame({"lat": [50], "lon": [1], "Date": pd.Timestamp("2020-03-04")})
    tables = [fields.read_observations(tmp_path / "t.xlsx"), typed, typed.rename(columns={"Date": "time"})]
    assert at_time(FIELD.to_dataset(), reports_of(*tables), None, None)[1].outside.tolist() == [False, False, True]


def test_midnight_belongs_to_the_day_that_it_starts():
    background = FIELD.assign_coords(time=np.datetime64("2020-03-04T00:00")).to_dataset()
    reports = reports_of(table_of("date", "2020-03-03", "2020-03-04", "2020-03-05"))
    assert at_time(background, reports, None, None)[1].outside.tolist() == [True, False, True]
    assert at_time(background, reports, None, "1d")[1].gaps.tolist() == [86400, 0, 86400]


@pytest.mark.parametrize("time", [None, "2020-03-20"])
@pytest.mark.parametrize(("stamps", "bounded"), [([31, 60, 91], True), ([60, 91, 121], True), ([31, 60, 91], False)])
def test_a_mean_is_chosen_by_its_period(stamps, bounded, time):
    background = UNTIMED.expand_dims(time=stamps).to_dataset()
    background["time"].attrs = {"units": "days since 2020-01-01", "bounds": "ends"}
    if bounded:
        background["ends"] = ("time", "side"), [[31, 60], [60, 91], [91, 121]]
    table = table_of("date", "2020-02-29", "2020-03-01", *["2020-03-20"] * 8, "2020-03-31", "2020-04-01")
    chosen, timing = at_time(background, reports_of(table), time, None)
    assert chosen["time"].values.tolist() == stamps[1:2]
    assert timing.outside.tolist() == [True, *[False] * 10, True]


@pytest.mark.parametrize(
    "coordinates",
    [
        {"Times": ("Time", [b"2020-03-04_06:00:00", b"2020-03-04_12:00:00"])},
        {"XTIME": ("Time", [0, 360], {"units": "minutes since 2020-03-04 06:00:00"})},
        {"Time": ("Time", [20200304.25, 20200304.5], {"units": "day as %Y%m%d.%f"})},
        {"t": ("Time", np.array(["2020-03-04T06", "2020-03-04T12"], "M8[ns]"))},
    ],
)
def test_a_background_s_time_under_other_names(coordinates):
    dims, (lat, lon) = ("Time", "y", "x"), np.meshgrid(FIELD["lat"], FIELD["lon"], indexing="ij")
    places = {"XLAT": (dims, [lat, lat]), "XLONG": (dims, [lon, lon])}
    both = xr.Dataset({"T2": (dims, [0 * lat, 0 * lat + 1])}, places | coordinates)
    for background in (both, both.isel(Time=1)):
        chosen, timing = at_time(background, reports_of(CLEAN), None, None)
        assert (timing.time, chosen["T2"].mean()) == (np.datetime64("2020-03-04T12"), 1)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Latitude S,Longitude W", "33.5,0.25"),
        ("lat_S,lon_W", "33.5,-0.25"),
        ("South Latitude,longitude_west", "33.5S,0.25"),
        ("lats,lon (negative west)", "-33.5,-0.25"),
        ("lat,NS,lon,EW", "33.5,S,0.25,W"),
        ("lat,lon,lon_hem,lat_hem", "33.5,0.25,West,South"),
        ("lat_deg,lat_min,lon_deg,lon_min", "-33,30,-0,15"),
        ("lat_deg,lat_min,lat_sec,a,lon_deg,lon_min,b", "33,30,0,S,0,15,W"),
    ],
)
def test_spellings_of_a_position(header, row):
    np.testing.assert_allclose(reports_of(table_of(header, row)).points, [[-33.5, -0.25]])


def test_a_side_is_not_guessed():
    assert reports_of(table_of("lat,lon,wind_dir", "50,1,W")).points.tolist() == [[50, 1]]
    table = table_of("lat,lon_W", "50,1", "50,-2")
    with pytest.raises(dassim.InputError, match="--units 'lon_W=degrees_west'"):
        reports_of(table)
    assert reports_of(table, units={"lon_W": "degrees_west"}).points[:, 1].tolist() == [-1, 2]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("wind_speed,units,wind_dir", "36,km/h,270"),
        ("wind_speed,wind_dir,units", "36,W,km/h"),
        ("u,v,units", "36,0,km/h"),
        ("u,u_unit,t,t_unit", "36,km/h,5,C"),
        ("u,t,units", "10,5,C"),
        ("wind_speed,wind_dir (rad)", "10,4.712389"),
        ("wind_speed,Wind Dir (10s deg)", "10,27"),
        ("wind_speed,wind_dir (tens of degrees)", "10,27"),
    ],
)
def test_spellings_of_a_wind(header, row):
    table = table_of(header, row)
    np.testing.assert_allclose(values_of(reports_of(table), "u10", "m s-1"), 10)


@pytest.mark.parametrize("header", ["Temperature (2 m) [°C]", "Temperature [°C] (2 m)"])
def test_a_height_in_a_heading_is_no_unit(header):
    np.testing.assert_allclose(values_of(reports_of(table_of(header, "10")), "t2m", "K"), 283.15)


@pytest.mark.parametrize("headers", [{"t2m (K)": "283.15", "t2m": "10"}, {"t2m (K)": "10"}])
def test_the_user_s_unit_yields_where_the_tables_differ(headers):
    reports = reports_of(*(table_of(*pair) for pair in headers.items()), units={"t2m": "degC"})
    np.testing.assert_allclose(values_of(reports, "t2m", "K"), 283.15)


def test_rows_at_other_depths():
    table = table_of("depth (cm),t2m", "100,281", "50000,279", ",280")
    background = selected(FIELD.expand_dims(depth=[0.0, 500]).to_dataset(), {"depth": 0})
    assert statuses(background, table) == ["used", "outside the levels", "outside the levels"]
    with pytest.raises(dassim.InputError, match="--column depth=none"):
        statuses(FIELD.to_dataset(), table)


@pytest.mark.parametrize("delimiter", [",", " "])
def test_a_row_behind_a_comment_mark_is_reported(delimiter, tmp_path):
    text = 'name,lat,lon,t2m\n#2,50,1,281\na,51,1,281\n# moved\n!b,52,1,281\n"#3",50,2,281\n'
    with pytest.warns(UserWarning, match="put that cell in quotes"):
        table = read(text.replace(",", delimiter), tmp_path / "t.csv")
    assert statuses(FIELD.to_dataset(), table) == ["commented out", "used", "commented out", "used"]
    assert read("id,lat,lon,t2m\n#1,50,1,281\n#2,51,1,281\n", tmp_path / "t.csv")["id"].tolist() == ["#1", "#2"]


@pytest.mark.parametrize(
    ("attributes", "encoding", "count"),
    [
        ({"valid_range": [200.0, 330.0]}, {}, 1),
        ({"valid_min": 0}, {}, 1),
        ({}, {"missing_value": "-99"}, 1),
        ({"valid_range": np.int16([-5000, 5000])}, {"scale_factor": 0.01, "add_offset": 280}, 1),
        ({"valid_range": [200.0, 330.0]}, {"scale_factor": 0.01, "add_offset": 280}, 1),
        ({"valid_range": [-50.0, 50.0]}, {}, 0),
    ],
)
def test_what_attributes_mask(attributes, encoding, count):
    array = FIELD.where(FIELD > 280, -99).assign_attrs(attributes)
    array.encoding = encoding
    assert np.isnan(Field.of(array.to_dataset(), "t2m").values).sum() == count


def test_a_stale_range_masks_nothing():
    with pytest.warns(UserWarning, match="valid range"):
        assert np.isfinite(Field.of(FIELD.assign_attrs(valid_max=281.0).to_dataset(), "t2m").values).all()


def test_a_time_series_outweighs_what_describes_its_stations(tmp_path):
    about = {name: ("station", [1.0, 2]) for name in ("lat", "lon", *"abcde")}
    series = {"t2m": (("station", "time"), [[280.0, 281], [282, 0]], {"valid_min": 200.0})}
    dataset = xr.Dataset(about | series, {"time": pd.date_range("2020-03-04", periods=2)})
    np.testing.assert_array_equal(read(dataset.to_netcdf, tmp_path / "p.nc")["t2m"], [280, 281, 282, np.nan])
