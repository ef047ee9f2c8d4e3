"""Components from a speed and a direction."""

import numpy as np
import pytest

import dassim_jax as dassim
from tests.fields.screened import rows_of
from tests.fields.small_tables import field_of, rows_by_field, table_of

U = field_of("u10", 1, "m s-1")
WIND = U.merge(field_of("v10", -3, "m s-1"))
CURRENT = field_of("uo", 0.1, "m s-1", standard_name="eastward_sea_water_velocity")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("sknt|drct", "9|330"),
        ("WSPD|WDIR|GST (m/s)|MWD (degT)", "4.63|330|8|200"),
        ("FF (0.1 m/s)|DD", "46.3|330"),
        ("HourlyWindSpeed|HourlyWindGustSpeed|HourlyWindDirection", "4.63|8|330"),
        ("Wind Spd (km/h)|Wind Dir (10s deg)", "16.668|33"),
        ("wind_speed_10m|wind_direction_10m", "4.63|330"),
        ("Windgeschwindigkeit|Windrichtung", "4.63|330"),
        ("wind_speed|wind_to_direction", "4.63|150"),
        ("wind_speed|wind_dir (degrees toward)", "4.63|150"),
        ("wind_speed|wind_dir (degrees relative to north)", "4.63|330"),
    ],
)
@pytest.mark.parametrize("variable", [None, ["u10", "v10"]])
def test_names_of_a_speed_and_a_direction(header, row, variable):
    rows = rows_by_field(WIND, table_of(header, row), variable=variable)
    np.testing.assert_allclose([rows["u10"].values[0], rows["v10"].values[0]], [2.315, -4.010], atol=1e-3)


def test_standard_names_tell_the_columns_and_the_sense():
    table = table_of("a|b", "5|90")
    table.attrs["standard_names"] = {"a": "wind_speed", "b": "wind_to_direction"}
    np.testing.assert_allclose(rows_of(U, table).values, 5)


def test_units_alone_tell_the_columns_with_a_warning():
    with pytest.warns(UserWarning, match="by its unit alone"):
        np.testing.assert_allclose(rows_of(U, table_of("F (m/s)|D (degrees)", "5|270")).values, 5)


@pytest.mark.parametrize("name", ["u10", "U100M", "UGRD_10maboveground"])
def test_the_error_names_the_roles_and_they_work(name):
    background, table = field_of(name, 1, "m s-1"), table_of("a|b", "5|270")
    for variable in (name, None):
        with pytest.raises(dassim.InputError, match="--column speed=NAME --column direction=NAME"):
            rows_of(background, table, variable=variable)
        rows = rows_of(background, table, variable=variable, column={"speed": "a", "direction": "b"})
        np.testing.assert_allclose(rows.values, 5)


def test_a_speed_that_is_named_for_a_component_is_not_the_component():
    np.testing.assert_allclose(rows_of(U, table_of("wspd|wdir", "5|90"), variable="u10=wspd").values, -5)


def test_a_unit_for_one_component_is_that_of_the_speed():
    rows = rows_by_field(WIND, table_of("wspd|wdir", "9|330"), units={"u10": "kt"})
    np.testing.assert_allclose(rows["v10"].values, -4.010, atol=1e-3)


def test_variable_winds_are_no_northerlies():
    cells = ["5|360", "0|0", "0|VRB", "calm|", "2|0", "2|VRB", "2|Variable", "2|990", "2|999", "99.0|999", "2|"]
    table = table_of("wspd|wdir", *cells)
    rows = rows_by_field(WIND, table)["v10"]
    assert rows.status.tolist() == ["used"] * 4 + ["variable wind"] * 5 + ["no value"] * 2
    np.testing.assert_allclose(rows.values[:4], [-5, 0, 0, 0])
    speeds = rows_of(field_of("si10", 3, "m/s"), table)
    assert speeds.values[speeds.used].tolist() == [5, 0, 0, 0, 2, 2, 2, 2, 2, 2]


@pytest.mark.parametrize("directions", [["0", "90"], ["N", "360"]])
def test_north_is_north_where_nothing_says_otherwise(directions):
    table = table_of("wspd|wdir", *(f"5|{direction}" for direction in directions))
    np.testing.assert_allclose(rows_by_field(WIND, table)["v10"].values[0], -5)


def test_a_long_table_pairs_the_rows_of_a_report():
    cells = ["50|1|a|10|kt", "50|1|b|270|deg", "51|1|b|VRB|deg", "51|1|a|2|kt", "52|1|a|2|kt"]
    rows = rows_of(U, table_of("lat|lon|variable|value|unit", *cells), column={"speed": "a", "direction": "b"})
    assert rows.status[[0, 3, 4]].tolist() == ["used", "variable wind", "no value"]
    np.testing.assert_allclose(rows.values[0], 10 * 1852 / 3600)


def test_a_direction_in_an_unknown_unit_stops_the_run():
    table = table_of("wspd|wdir (sectors)", "5|27")
    with pytest.raises(dassim.InputError, match="tens of degrees"):
        rows_of(U, table)
    np.testing.assert_allclose(rows_of(U, table, units={"wdir (sectors)": "tens of degrees"}).values, 5)


def test_a_current_s_direction_is_where_it_goes():
    table = table_of("wspd|wdir|current_speed (cm/s)|current_direction", "5|270|20|90")
    with pytest.warns(UserWarning, match="--units 'current_direction=degrees to'"):
        np.testing.assert_allclose(rows_of(CURRENT, table).values, 0.2)
    for sense, expected in {"to": 0.2, "from": -0.2}.items():
        rows = rows_of(CURRENT, table, units={"current_direction": f"degrees {sense}"})
        np.testing.assert_allclose(rows.values, expected)
    table.attrs["standard_names"] = {"current_direction": "direction_of_sea_water_velocity"}
    np.testing.assert_allclose(rows_of(CURRENT, table).values, 0.2)
