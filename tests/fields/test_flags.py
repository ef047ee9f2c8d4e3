"""Values with flags in their cells, and the providers' columns of quality flags."""

import numpy as np
import pytest
import xarray as xr

import dassim_jax as dassim
from dassim_jax import fields
from tests.fields.screened import rows_of
from tests.fields.small_tables import field_of, rows_by_field, table_of
from tests.fields.test_tables import GIVEN

AIR = field_of("t2m", 300, "K")
SEA = field_of("temp", 20, "degC")
USED, FLAGGED = "used", "flagged"


@pytest.mark.exhaustive
def test_isd_s_temperatures_through_to_the_feedback(tmp_path):
    cells = ["+0278,1", "+0212,5", "+9999,9", "+0281,2", "+0450,7", "+0270,A", "278,1"]
    table_of("TMP|DEW", *(f"{cell}|+0210,1" for cell in cells)).to_csv(tmp_path / "isd.csv", index=False)
    feedback = fields.analyze(AIR, fields.read_observations(tmp_path / "isd.csv"), **GIVEN).feedback
    np.testing.assert_allclose(feedback["observed"], 273.15 + np.array([27.8, 21.2, np.nan, 28.1, 45, 27, np.nan]))
    assert feedback["status"].tolist() == [USED, USED, "no value", FLAGGED, FLAGGED, USED, "unreadable value"]
    assert feedback["reason"][4] == "its flag in TMP_qc is 7: erroneous in ISD's scheme"
    assert feedback["TMP"].tolist() == cells


@pytest.mark.parametrize("units", [{}, {"t2m": "degC"}, {"TMP": "0.1 degC"}])
def test_isd_s_tenths_are_taken_once(units):
    np.testing.assert_allclose(rows_of(AIR, table_of("TMP", "+0278,1"), units=units).values, 300.95)
    np.testing.assert_allclose(rows_of(AIR, table_of("TMP", "-0012,5"), units=units).values, 271.95)


def test_isd_s_pressures_and_winds():
    rows = rows_of(field_of("msl", 101e3, "Pa"), table_of("SLP", "10132,1", "09990,1", "99999,9"))
    np.testing.assert_allclose(rows.values, [101320, 99900, np.nan])
    winds = ["270,1,N,0046,1", "999,9,C,9999,9", "999,9,V,0015,1", "999,9,9,9999,9", "090,3,N,0046,1", "999,9,N,0020,1"]
    rows = rows_of(field_of("u10", 1, "m/s"), table_of("WND", *winds))
    assert rows.status.tolist() == [USED, USED, "variable wind", "no value", FLAGGED, "no value"]
    np.testing.assert_allclose(rows.values[:2], [4.6, 0])
    rows = rows_of(field_of("si10", 1, "m/s"), table_of("WND", *winds))
    np.testing.assert_allclose(rows.values[rows.used], [4.6, 0, 1.5, 4.6, 2])


@pytest.mark.parametrize("cells", [["+0278,1", "+0281,1"], ["278,1", "281,1", "266,1", "290,1", "301,1"]])
def test_another_value_with_its_flag_is_no_decimal_comma(cells):
    background = field_of("dose", 280, "nSv/h")
    with pytest.raises(dassim.InputError, match=r"values with their flags.*--decimal ,"):
        rows_of(background, table_of("dose", *cells))
    assert rows_of(background, table_of("dose", *cells), decimal=",").values[0] == 278.1


def test_decimal_commas_stay_what_they_are():
    table = table_of("lat|lon|SLP (Pa)|temp", "50,5|1,5|99132,1|20,5", "51,5|1,5|99140,5|21,0")
    assert rows_of(field_of("slp", 99e3, "Pa"), table).values.tolist() == [99132.1, 99140.5]
    assert rows_of(SEA, table).values.tolist() == [20.5, 21]


def test_marks_beside_a_number_are_explained():
    rows = rows_of(SEA, table_of("temp", "21", "23.4s", "12.5 V", "0.25*", "<0.5", "T", "MM"))
    assert rows.status.tolist() == [USED, *["unreadable value"] * 5, "no value"]
    assert all("has a flag beside the number" in detail for detail in rows.details[1:4])
    assert rows.details[4] == "its cell, <0.5, is a limit and not a value"


@pytest.mark.parametrize(
    ("header", "cells"), [("p01i", ["T", "0.1"]), ("rain (mm)", ["Trace", "2.54"]), ("RH (0.1 mm)", ["-1", "25.4"])]
)
def test_a_trace_of_rain_is_none(header, cells):
    rows = rows_of(field_of("tp", 0.001, "m"), table_of(header, *cells), variable=f"tp={header}")
    np.testing.assert_allclose(rows.values, [0, 0.00254])


@pytest.mark.parametrize(
    ("column", "flags", "attributes"),
    [
        ("TEMP_QC", "1 2 3 4", {"conventions": "Argo reference table 2"}),
        ("TEMP_QC", "0 7 3.0 4.0", {"conventions": "OceanSITES reference table 2"}),
        ("temp_qc_agg", "1 2 3 4", {}),
        ("TEMP_FLAG_W", "2 6 3 4", {}),
        ("TEMP_ATTRIBUTES", ",,7 H,,S ,I,7 ,X,W,0700", {}),
        ("temp_flag", "good passed suspect FAIL", {}),
        ("quality", "OK ok bad missing", {}),
        ("status", "0 0 1 2", {"flag_values": [0, 1, 2], "flag_meanings": "quality_good sensor_failed outside_range"}),
        ("status", "4 3 1 0", {"flag_values": "0, 1, 3, 4", "flag_meanings": "bad probably_bad no_errors good"}),
        ("status", "0 1 2 7", {"flag_masks": [1, 2, 4], "flag_meanings": "interpolated spike failed_range_test"}),
        (
            "status",
            "0 4 1 2",
            {"flag_masks": [3, 3, 3, 4], "flag_values": [0, 1, 2, 4], "flag_meanings": "ok bad bad ok"},
        ),
    ],
)
def test_schemes_of_flags(column, flags, attributes):
    described = {column: attributes, "TEMP (degC)": {"ancillary_variables": "status"}}
    table = table_of(f"TEMP (degC)|{column}", *(f"20|{flag}" for flag in flags.split()), attributes=described)
    rows = rows_of(SEA, table)
    assert rows.status.tolist() == [USED, USED, FLAGGED, FLAGGED]
    assert rows.details[2].startswith(f"its flag in {column} is ")
    assert rows_of(SEA, table, column={"quality": "none"}).used.all()


def test_argo_s_flags_of_place_time_and_pressure_count_and_another_quantity_s_do_not(tmp_path):
    def flags(dimensions, text):
        return dimensions, np.array(text, "S1"), {"conventions": "Argo reference table 2"}

    both = ("N_PROF", "N_LEVELS")
    argo = {
        "LATITUDE": ("N_PROF", [50.0, 51, 52]),
        "LONGITUDE": ("N_PROF", [0.0, 1, 2]),
        "POSITION_QC": flags("N_PROF", ["1", "4", "1"]),
        "JULD_QC": flags("N_PROF", ["1", "1", "3"]),
        "PRES": (both, [[98.0, 100, 102]] * 3, {"units": "decibar"}),
        "PRES_QC": flags(both, [["1", "4", "1"]] * 3),
        "TEMP": (both, [[20.0, 21, 22]] * 3),
        "TEMP_QC": flags(both, [["1", "1", "4"]] * 3),
        "PSAL": (both, [[35.0, 35, 35]] * 3),
        "PSAL_QC": flags(both, [["4", "4", "4"]] * 3),
    }
    xr.Dataset(argo).to_netcdf(tmp_path / "argo.nc")
    rows = rows_of(SEA.assign_coords(depth=100.0), fields.read_observations(tmp_path / "argo.nc"))
    assert rows.status.tolist() == [USED] + [FLAGGED] * 8
    assert [rows.details[i].split()[3] for i in (1, 2, 3, 6)] == ["PRES_QC", "TEMP_QC", "POSITION_QC", "JULD_QC"]


def test_ghcn_s_long_form():
    table = table_of("ELEMENT|VALUE|M-FLAG|Q-FLAG", "TMAX|234||", "TMAX|500||X", "PRCP|0|T|")
    rows = rows_of(field_of("tmax", 23, "degC"), table, units={"tmax": "0.1 degC"})
    assert rows.status.tolist() == [USED, FLAGGED, "other variable"]


def test_flags_of_no_known_scheme_are_not_judged_in_silence():
    table = table_of("temp|temp_qc|salt|salt_qc", "20|0|35|1", "20|0|35|1", "25|1|35|1")
    both = SEA.merge(field_of("salt", 35, "psu"))
    with pytest.warns(UserWarning, match="--column 'quality=temp_qc:0'"):
        assert rows_of(SEA, table).used.all()
    rows = rows_by_field(both, table, variable=["temp", "salt"], column={"quality": "temp_qc:0"})
    assert rows["temp"].status.tolist() == [USED, USED, FLAGGED]
    assert rows["salt"].used.all()


def test_flags_like_the_ocean_s_are_taken_so_with_a_warning():
    with pytest.warns(UserWarning, match="Rows with 3, 4 or 9 are set aside"):
        assert rows_of(SEA, table_of("temp|temp_qc", "20|1", "25|4")).status.tolist() == [USED, FLAGGED]


def test_a_column_of_flags_under_any_name():
    table = table_of("temp|check", "20|Z", "20|", "25|Q")
    assert rows_of(SEA, table, column={"quality": "check:Z,V"}).status.tolist() == [USED, USED, FLAGGED]
    assert rows_of(SEA, table_of("temp|qc", "20|0.0003", "21|0.0004")).used.all()


def test_each_quantity_has_the_flag_that_follows_it():
    table = table_of("salt|Flag|temp|Flag", "35|bad|20|good", "35|good|25|bad")
    assert rows_of(SEA, table).status.tolist() == [USED, FLAGGED]


def test_a_flagged_row_supersedes_no_good_one():
    table = table_of("lat|lon|time|TMP", "50|1|2020-03-04 12:00|+0400,3", "50|1|2020-03-04 11:00|+0270,1")
    assert rows_of(AIR, table, time="2020-03-04T12:00").status.tolist() == [FLAGGED, USED]


def test_with_every_row_flagged_the_error_names_the_override():
    with pytest.raises(dassim.InputError, match=r"1 flagged.*--column quality=none"):
        rows_of(AIR, table_of("TMP", "+0278,3"))
