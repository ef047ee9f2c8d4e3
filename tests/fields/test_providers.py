"""Tables as their providers write them, and ordinary tables whose headings only look like a provider's."""

import numpy as np
import openpyxl
import pytest
import xarray as xr

import dassim_jax as dassim
from dassim_jax import fields
from dassim_jax.fields.inputs.mistakes import require_unswapped
from tests.fields.screened import rows_of
from tests.fields.small_tables import field_of, table_of

AIR = field_of("t2m", 293, "K")
EAST = field_of("u10", 2, "m/s")
NOON = np.datetime64("2024-07-01T12", "ns")
USED, FLAGGED = "used", "flagged"


def rain_over(hours):
    """A total that ends at noon."""
    rain = field_of("tp", 3, "mm", cell_methods="time: sum").expand_dims(time=[NOON])
    rain["time_bnds"] = (("time", "side"), [[NOON - np.timedelta64(hours, "h"), NOON]])
    rain["time"].attrs["bounds"] = "time_bnds"
    return rain


@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [
        ("Validity", "3", "-1"),
        ("Validity", "1", "−99"),
        ("is_valid", "True", "False"),
        ("qc_passed", "1", "0"),
        ("qc_status", "pass", "fail"),
        ("status", "ok", "bad"),
        ("Temp_KDD", "V", "X"),
        ("Temp_K_qc", "good", "suspect"),
        ("air_temperature_flag", "not_validated", "greater_than_the_valid_max"),
    ],
)
def test_flags_under_further_headings(column, good, bad):
    table = table_of(f"Temp_K|{column}", f"293|{good}", f"299|{bad}")
    assert rows_of(AIR, table).status.tolist() == [USED, FLAGGED]
    assert rows_of(AIR, table, column={"quality": "none"}).used.all()


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("t2m|status", ["293|active", "294|missing logger"]),
        ("t2m|air_quality", ["293|good", "294|poor"]),
        ("t2m|flag", ["293|False", "294|False"]),
        ("unit|t2m", ["12|293", "B|294"]),
        ("t2m|p", ["293|0", "294|120"]),
        ("t2m|pressure", ["293|1008", "294|925"]),
    ],
)
def test_a_column_that_only_sounds_like_a_role_costs_no_row(header, rows):
    assert rows_of(AIR, table_of(header, *rows)).used.all()


def test_a_column_of_units_that_holds_none_can_be_switched_off():
    table = table_of("t2m|unit", "293|A", "294|B")
    with pytest.raises(dassim.InputError, match="--column units=none"):
        rows_of(AIR, table)
    assert rows_of(AIR, table, column={"units": "none"}).values.tolist() == [293, 294]


@pytest.mark.parametrize("ends", [["2024-12-31", "2020-01-01"], ["", ""]])
def test_the_years_that_a_station_ran_are_not_its_row_s_time(ends):
    table = table_of("t2m|start|end", f"293|1950-01-01|{ends[0]}", f"294|1960-01-01|{ends[1]}")
    with pytest.warns(UserWarning, match="all rows count as on time"):
        assert rows_of(AIR.assign_coords(time=NOON), table).used.all()


def test_an_elevation_that_may_be_in_feet_is_not_aloft():
    with pytest.warns(UserWarning, match="may be from aloft"):
        assert rows_of(AIR, table_of("t2m|elevation", "293|6500", "294|300")).used.all()


def test_ghcn_s_long_form_is_in_tenths_and_of_one_day():
    header = "DATE|ELEMENT|DATA_VALUE|M_FLAG|Q_FLAG|OBS_TIME"
    table = table_of(header, "20240701|PRCP|25|||0700", "20240701|TMAX|234|||0700")
    assert rows_of(rain_over(24), table, variable="tp=PRCP").values[0] == pytest.approx(2.5)
    assert rows_of(AIR, table, variable="t2m=TMAX").values[1] == pytest.approx(296.55)
    assert rows_of(rain_over(24), table, variable="tp=PRCP", units={"tp": "mm"}).values[0] == 25
    with pytest.raises(dassim.InputError, match="cover 24 h"):
        rows_of(rain_over(48), table, variable="tp=PRCP")


def test_rows_with_dates_alone_against_a_total_of_two_days():
    table = table_of("date|tp", "2024-07-01|4")
    with pytest.warns(UserWarning, match="dates alone.*--column period=none"):
        rows_of(rain_over(48), table)
    assert rows_of(rain_over(48), table, column={"period": "none"}).used.all()


def test_a_short_isd_table_that_lost_its_zeros():
    table = table_of("TMP", "278,1", "281,5")
    with pytest.raises(dassim.InputError, match="values with their flags"):
        rows_of(AIR, table)
    assert rows_of(AIR, table, decimal=",").values.tolist() == [278.1, 281.5]


def test_half_degrees_with_decimal_commas():
    table = table_of("t2m (°C)", *(f"{whole},5" for whole in range(18, 23)))
    np.testing.assert_allclose(rows_of(AIR, table).values, 291.65 + np.arange(5))


def test_each_beaufort_force_falls_in_its_class():
    speeds = rows_of(field_of("si10", 9, "m/s"), table_of("wind_speed (Bft)", "0", "3", "6", "10", "40")).values
    assert np.all((speeds[:4] >= [0, 3.4, 10.8, 24.5]) & (speeds[:4] <= [0.2, 5.4, 13.8, 28.4]))
    assert np.isnan(speeds[4])


def test_directions_that_may_be_in_tens():
    table = table_of("ff|dd", *(f"3|{tens}" for tens in (27, 9, 36, 18, 22)))
    with pytest.warns(UserWarning, match="--units 'dd=tens of degrees'"):
        rows_of(EAST, table)
    assert rows_of(EAST, table, units={"dd": "tens of degrees"}).values[:2] == pytest.approx([3, -3])


def test_a_direction_that_cannot_be_read_is_quoted():
    rows = rows_of(EAST, table_of("ws|wd", "3|W", "3|ZW", "3|"))
    assert rows.status.tolist() == [USED, "unreadable value", "no value"]
    assert rows.details[1].startswith("its direction, ZW,")


def test_a_logger_s_direction_of_zero_is_north():
    assert rows_of(EAST, table_of("ws|wd", "3|0.0", "4|360.0", "2|123.4")).used.all()


def test_a_legend_s_zero_for_a_variable_wind(tmp_path):
    legend = "# DD : Wind direction in degrees (360=north; 0=calm/variable)\n"
    (tmp_path / "t.csv").write_text(legend + "lat,lon,FF,DD\n50,1,3,270\n51,1,2,0\n52,1,0,0\n")
    rows = rows_of(EAST, fields.read_observations(tmp_path / "t.csv"))
    assert rows.status.tolist() == [USED, "variable wind", USED]


def test_a_constant_background_shows_no_mistake_in_a_unit():
    assert rows_of(field_of("si10", 2.9, "m/s"), table_of("si10", *["3"] * 6)).used.all()
    assert rows_of(EAST, table_of("u10 (m/s)", *["3"] * 12)).used.all()


def test_an_s_after_an_accent_is_no_south():
    table = table_of("lat|lon|t2m", "50|1|293").rename(columns={"lat": "lat (degrés)"})
    assert rows_of(AIR, table).points.tolist() == [[50, 1]]


def test_rounding_shows_no_swapped_coordinates():
    constant = np.full(40, 2.0)
    require_unswapped(np.zeros(40), constant + 1e-7 * np.sin(np.arange(40)), constant, "the table")


def test_a_wind_twice_the_background_s_stops_only_if_it_states_no_unit():
    background = EAST.assign(u10=EAST["u10"].copy(data=EAST["u10"].values + np.arange(5)[:, None]))
    with pytest.raises(dassim.InputError, match="knots against m/s"):
        rows_of(background, table_of("u10", *["6"] * 12))
    with pytest.warns(UserWarning, match="knots against m/s"):
        assert rows_of(background, table_of("u10 (m/s)", *["6"] * 12)).used.all()


def test_inches_of_mercury():
    pressure = field_of("msl", 101300, "Pa")
    assert rows_of(pressure, table_of("alti", "29.92"), variable="msl=alti").values == pytest.approx([101320.8])
    with pytest.raises(dassim.InputError, match="inHg against Pa"):
        rows_of(pressure, table_of("msl", "29.92"))


@pytest.mark.parametrize("unit", ["1", "%"])
def test_excel_s_percentages_with_the_unit_that_is_stored_or_shown(unit, tmp_path):
    book = openpyxl.Workbook()
    sheet = book.worksheets[0]
    sheet.append(["lat", "lon", "RH"])
    sheet.append([50, 1, 0.85])
    sheet["C2"].number_format = "0%"
    book.save(tmp_path / "t.xlsx")
    table = fields.read_observations(tmp_path / "t.xlsx")
    assert rows_of(field_of("rh", 80, "%"), table, units={"RH": unit}).values.tolist() == [85]


def test_ioda_s_preqc_passes_ncep_s_marks_up_to_three(tmp_path):
    variables = {
        "latitude@MetaData": [50.0, 51, 52],
        "longitude@MetaData": [1.0, 1, 1],
        "air_temperature@ObsValue": [293.0, 294, 295],
        "air_temperature@PreQC": [0, 3, 4],
    }
    xr.Dataset({name: ("nlocs", values) for name, values in variables.items()}).to_netcdf(tmp_path / "t.nc")
    table = fields.read_observations(tmp_path / "t.nc")
    assert rows_of(AIR, table).status.tolist() == [USED, USED, FLAGGED]
    assert rows_of(AIR, table, column={"quality": "air_temperature_qc:0"}).used.tolist() == [True, False, False]


@pytest.mark.parametrize("latitudes", [[50.0], [50.0, 51.0]])
def test_oceansites_positions_along_dimensions_of_their_own(latitudes, tmp_path):
    temperatures = [[25.0, 20], [26, 21]]
    site = xr.Dataset(
        {"TEMP": (("TIME", "DEPTH"), temperatures), "POSITION_QC": ("POSITION", [1] * len(latitudes))},
        {
            "TIME": [NOON, NOON + np.timedelta64(1, "m")],
            "DEPTH": [1.0, 100],
            "LATITUDE": latitudes,
            "LONGITUDE": np.subtract(latitudes, 50),
        },
    )
    site.to_netcdf(tmp_path / "t.nc")
    table = fields.read_observations(tmp_path / "t.nc")
    assert table["TEMP"].tolist() == [25, 20, 26, 21]
    assert table["LATITUDE"].tolist() == [50, 50, latitudes[-1], latitudes[-1]]
    assert table["POSITION_QC"].tolist() == [1] * 4
