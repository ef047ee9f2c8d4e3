"""Accumulation periods of fields and of rows, leads in months, and calendars."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from dassim_jax import InputError, fields
from dassim_jax.fields.recognition.durations import hours_in_cell, hours_in_heading, hours_in_unit
from dassim_jax.fields.recognition.periods import period_of
from dassim_jax.fields.recognition.times import decoded, valid_and_lead
from tests.fields.screened import STATISTICS, inputs_of, rows_of

AXES = {"lat": [40.0, 41, 42], "lon": [0.0, 1, 2, 3]}
RAIN = {"units": "mm", "standard_name": "lwe_thickness_of_precipitation_amount", "cell_methods": "time: sum"}


def daily(stamp=12.0, attributes=RAIN):
    """Totals of 1 and 2 mm for 1 and 2 March 2024, stamped some hours after their start."""
    time = ("time", stamp + np.array([0, 24]), {"units": "hours since 2024-03-01", "bounds": "time_bnds"})
    rain = (("time", *AXES), np.multiply.outer([1.0, 2], np.ones((3, 4))), attributes)
    return xr.Dataset({"tp": rain, "time_bnds": (("time", "nv"), [[0, 24], [24, 48]])}, {"time": time, **AXES})


def gauges(**columns):
    table = pd.DataFrame(columns)
    return table.assign(lat=41.0, lon=np.linspace(0.5, 2.5, len(table)))


def write_grib(path, *messages):
    """Forecasts from 1 March 2024 at 00 UTC, each given by its parameter, type of step and range of steps."""
    eccodes = pytest.importorskip("eccodes")
    grid = {"Ni": 4, "Nj": 3, "iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1}
    grid |= {"latitudeOfFirstGridPointInDegrees": 42, "latitudeOfLastGridPointInDegrees": 40}
    grid |= {"longitudeOfFirstGridPointInDegrees": 0, "longitudeOfLastGridPointInDegrees": 3}
    with path.open("wb") as file:
        for parameter, kind, steps in messages:
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            keys = {"dataDate": 20240301, "dataTime": 0, "paramId": parameter, "stepType": kind, "stepRange": steps}
            for key, value in (grid | keys).items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, np.ones(12))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return fields.read_background(path)


HEADINGS = {
    24: ["precip_24h", "RR (mm/24h)", "24-hour rain", "totalPrecipitationPast24Hours", "RR24", "tmax24h", "daily_rain"],
    6: ["rr6h", "precip (6 h)", "p06m", "6hprecip", "rain_6hr_mm", "APCP_06", "6-hourly total"],
    1: ["p01i", "rr1", "sum(precipitation_amount PT1H)", "no2_hourly", "pm10_hourly", "PM2.5_1h"],
    72: ["rain_3d", "sum(precipitation_amount P3D)"],
    1 / 6: ["precip10min", "rain_10_min"],
    np.nan: [
        "precip",
        "t2m",
        "t2min",
        "rain_1",
        "rain (kg m-2 h-1)",
        "wind (km h-1)",
        "pm10",
        "o3_hour",
        "rh_2m",
        "t2d",
    ],
}


@pytest.mark.parametrize("hours", HEADINGS)
def test_headings_state_periods(hours):
    np.testing.assert_allclose([hours_in_heading(text) for text in HEADINGS[hours]], hours)


@given(st.integers(1, 99), st.sampled_from(["{}", "-{}", "{}h", "{} HOUR", "{}-HR BLK AVG", "PT{}H", "{}:00:00"]))
def test_cells_and_units_state_periods(hours, form):
    assert hours_in_cell(form.format(hours), 1.0) == hours
    assert hours_in_unit(f"mm/{hours}h", is_total=False) == hours


def test_a_rate_states_a_period_only_for_a_total():
    assert hours_in_unit("mm/day", is_total=True) == hours_in_unit("mm d-1", is_total=True) == 24
    assert np.isnan([hours_in_unit("mm/day", is_total=False), hours_in_unit("kg m-2 s-1", is_total=True)]).all()


@pytest.mark.parametrize("label", ["precip_6h", "p01i", "RR (mm/12h)"])
def test_a_column_of_another_period_stops_the_run_and_the_remedies_work(label):
    table = gauges(**{label: [1.0, 1.2], "precip_24h": [1.1, 0.9]}, time="2024-03-02 00:00")
    with pytest.raises(InputError, match=r"2 other period.*total over 24 h.*cover \d+ h.*--column period=none"):
        rows_of(daily(24), table, variable={"tp": label})
    assert rows_of(daily(24), table, variable={"tp": label}, column={"period": "none"}).used.all()
    assert rows_of(daily(24), table, variable="tp=precip_24h").background.tolist() == [1, 1]


@pytest.mark.parametrize(
    "columns",
    [
        {"period": [24, 6, np.nan]},
        {"duration (min)": [1440, 60, np.nan]},
        {"period_minutes": [1440, 24, np.nan]},
        {"Sample Duration": ["24 HOUR", "1 HOUR", ""]},
        {"tp_period": pd.to_timedelta(["1D", "12h", None])},
        {"units": ["mm/24h", "mm/6h", "mm"]},
        {"start": ["2024-03-01 00:00", "2024-03-01 18:00", ""], "end": "2024-03-02 00:00"},
    ],
)
def test_rows_of_another_period_get_a_status(columns):
    rows = rows_of(daily(24), gauges(tp=[1.0, 1.1, 1.2], **columns, time="2024-03-02 00:00"))
    assert rows.status.tolist() == ["used", "other period", "used"]


@pytest.mark.parametrize("stamp", [0, 12, 24])
def test_a_total_ends_at_its_rows_time_however_the_background_is_stamped(stamp):
    table = gauges(precip_24h=[1.0, 1.1, 1.2], time=["2024-03-01 00:00", "2024-03-01 06:00", "2024-03-02 00:00"])
    rows = rows_of(daily(stamp).isel(time=[0]), table, variable="tp=precip_24h")
    assert rows.used.tolist() == [False, False, True]


def test_gauges_that_are_read_in_the_morning_need_a_window():
    table = gauges(precip_24h=[1.0, 1.1], time="2024-03-02 06:00")
    with pytest.raises(InputError, match=r"end at other times.*--window such as 6h"):
        rows_of(daily().isel(time=[0]), table, variable="tp=precip_24h")
    assert rows_of(daily().isel(time=[0]), table, variable="tp=precip_24h", window="6h").used.all()


def test_a_time_at_the_start_of_a_period_is_taken_with_a_warning_whose_remedy_works():
    table = gauges(precip_24h=[1.0, 1.1], time="2024-03-02 00:00")
    with pytest.warns(UserWarning, match="taken as the start.*--time"):
        assert rows_of(daily(), table, variable="tp=precip_24h").background.tolist() == [2, 2]
    assert rows_of(daily(), table, variable="tp=precip_24h", time="2024-03-01T12:00").background.tolist() == [1, 1]


def test_the_time_bounds_of_netcdf_gauges_choose_the_background_and_are_checked(tmp_path):
    time = ("obs", [24.0] * 6, {"units": "hours since 2024-03-01", "bounds": "span"})
    places = {"lat": ("obs", np.full(6, 41.0)), "lon": ("obs", np.linspace(0, 3, 6)), "time": time}
    spans = (("obs", "nv"), [[0, 24]] * 5 + [[23, 24]])
    xr.Dataset({"tp": ("obs", np.ones(6), RAIN), "span": spans}, places).to_netcdf(tmp_path / "gauges.nc")
    rows = rows_of(daily(), fields.read_observations(tmp_path / "gauges.nc"))
    assert rows.used.tolist() == [True] * 5 + [False]
    assert rows.background[:5] == pytest.approx(1)


def test_a_stations_years_of_record_are_no_period():
    table = gauges(tp=[1.0, 1.1], time="2024-03-01 12:00", begin="1973-01-01", end="2024-03-01")
    assert rows_of(daily(), table).used.all()


def test_the_rains_period_does_not_concern_a_temperature():
    dataset = xr.Dataset({"t2m": (tuple(AXES), np.full((3, 4), 280.0))}, AXES)
    assert rows_of(dataset, gauges(t2m=[280.0, 281], rain=[1, 2], period=[6, 12])).used.all()


def test_what_cannot_be_checked_is_warned_of():
    table = gauges(tp=[1.0, 1.1], period=[6, 24], time="2024-03-01 12:00")
    unbounded = daily().isel(time=[0]).drop_vars("time_bnds")
    with pytest.warns(UserWarning, match="does not state, so the rows' 6 h and 24 h cannot be checked"):
        rows_of(unbounded, table)
    with pytest.warns(UserWarning, match="different periods, 6 h and 24 h"):
        rows_of(None, table, variable="tp", region="40,42,0,3", resolution=1)
    instant = daily(attributes={"cell_methods": "time: point"})
    with pytest.warns(UserWarning, match="one instant, but 'max_24h' covers 24 h"):
        rows_of(instant, table.rename(columns={"tp": "max_24h"}), variable="tp=max_24h")


def test_each_grib_message_has_its_own_period(tmp_path):
    dataset = write_grib(tmp_path / "f.grib", *[(228228, "accum", steps) for steps in ("0-6", "6-9", "0-24")])
    for time, hours in {"2024-03-01 06:00": 6, "2024-03-01 09:00": 3, "2024-03-02 00:00": 24}.items():
        table = gauges(tp=[1.0] * 3, period=[6, 3, 24], time=time)
        assert table["period"][rows_of(dataset, table).used].tolist() == [hours]
    dated = gauges(precip_24h=[1.0, 1.1], date=["2024-03-01", "2024-03-02"])
    assert rows_of(dataset, dated, variable="tp=precip_24h", time="2024-03-02").used.tolist() == [True, False]


def test_a_grib_field_at_another_time_than_the_files_others_is_not_given_their_rows(tmp_path):
    dataset = write_grib(tmp_path / "f.grib", (167, "instant", "6"), (228228, "accum", "0-24"))
    times = {"t2m": "2024-03-01T06:00", "tp": "2024-03-02T00:00"}
    name = next(name for name in times if "valid_time" not in dataset[name].encoding["coordinates"].split())
    table = gauges(**{name: [1.0, 1.1]}, time=list(times.values()))
    with pytest.raises(InputError, match=f"Give --time {times[name]}"):
        rows_of(dataset, table)
    assert table["time"][rows_of(dataset, table, time=times[name]).used].tolist() == [times[name]]


def test_the_period_is_reported_and_recorded_and_the_analysis_is_a_background_again(tmp_path):
    dataset = write_grib(tmp_path / "f.grib", (228228, "accum", "0-48"))
    result = fields.analyze(dataset, gauges(tp=[2.0]), **STATISTICS)
    period = fields.summarize(result)["variables"]["tp"]["period"]
    assert (period["method"], period["hours"], period["end"]) == ("sum", 48, "2024-03-03T00:00:00")
    assert "0 to 48 h" in period["description"]
    result.dataset.to_netcdf(tmp_path / "out.nc")
    written = xr.load_dataset(tmp_path / "out.nc", decode_timedelta=False)
    assert written["tp"].attrs["cell_methods"] == "valid_time: sum"
    np.testing.assert_array_equal(written["valid_time_bnds"], np.array(["2024-03-01", "2024-03-03"], "M8[s]"))
    assert period_of(written, written["tp"]).to_record() == period


@pytest.mark.parametrize(
    ("name", "lead", "units", "valid"),
    [
        ("leadtime", 1, "months", "2024-02-29T06"),
        ("forecast_period", 13, "month", "2025-02-28T06"),
        ("lead", 2, "M", "2024-03-31T06"),
        ("lead", 2, "years", "2026-01-31T06"),
        ("lead_month", 2, "", "2024-03-31T06"),
        ("forecastMonth", 2, "1", "2024-03-16"),
        ("step", 90, "minutes", "2024-01-31T07:30"),
        ("step", 2, "weeks", "2024-02-14T06"),
        ("step", 7_200_000, "milliseconds", "2024-01-31T08"),
    ],
)
def test_a_lead_counts_in_its_own_unit(name, lead, units, valid):
    start = ((), 0, {"units": "hours since 2024-01-31 06:00", "standard_name": "forecast_reference_time"})
    dataset = xr.Dataset(coords={"start": start, name: (name, [lead], {"units": units})})
    assert valid_and_lead(dataset, [name])[0].values[0] == np.datetime64(valid)


def test_a_month_of_a_seasonal_forecast_takes_that_months_rows():
    field = (("forecastMonth", *AXES), np.multiply.outer([1.0, 2, 3], np.ones((3, 4))))
    coordinates = {"time": np.datetime64("2024-01-01", "s"), "forecastMonth": [1, 2, 3], **AXES}
    dataset = xr.Dataset({"tp": field}, coordinates)
    table = gauges(tp=[2.0, 2.1], date=["2024-02-02", "2024-02-28"])
    for select in (None, {"forecastMonth": 2}):
        assert rows_of(dataset, table, select=select).background.tolist() == [2, 2]


@pytest.mark.parametrize("calendar", ["utc", "UTC", "tai", "Gregorian ", "ISO8601", ""])
def test_calendars_with_ordinary_dates_are_read(calendar):
    time = xr.Variable((), 36, {"units": "hours since 2024-02-28", "calendar": calendar})
    assert decoded(time).values == np.datetime64("2024-02-29T12")


@pytest.mark.parametrize(
    ("count", "units"),
    [
        (6, "hours since 2024-02-29 06"),
        (6, "hours since 2024-02-29T06Z"),
        (12 * 3600 * 10**9, "nanoseconds since 2024-02-29"),
        (1, "weeks since 2024-02-22 12:00:00"),
    ],
)
def test_units_of_time_that_cftime_misreads_or_lacks(count, units):
    assert decoded(xr.Variable((), count, {"units": units})).values == np.datetime64("2024-02-29T12")


def test_times_that_cannot_be_read_are_warned_of():
    dataset = daily().isel(time=[0])
    dataset["time"].attrs["calendar"] = "martian"
    with pytest.warns(UserWarning, match="cannot be read as dates.*martian"):
        inputs_of(dataset, gauges(tp=[1.0], time="2024-03-01 12:00"))
