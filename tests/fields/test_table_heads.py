"""What a table's head says of its units and its stations."""

import numpy as np
import openpyxl
import pytest

import dassim_jax as dassim
from dassim_jax import fields
from tests.fields.reading_cases import GIVEN, NOON, background, measured, reports_in, times, written

HOUR = np.timedelta64(1, "h")

# In each, the wind is 10 knots and the air is at 68 °F.
UNITS_APART = {
    "NDBC": """#STN LAT LON YYYY MM DD hh mm WDIR WSPD TEMP
#text deg deg yr mo day hr mn degT kts degF
41001 52.0 5.0 2020 08 01 12 00 270 10.0 68.0
41002 53.0 6.0 2020 08 01 12 00 MM MM MM
""",
    "commented, with commas": "# lat,lon,wspd,temp\n# deg,deg,kt,degF\n52,5,10,68\n",
    "commented, below a plain header": "lat;lon;wspd;temp\n#;;kt;°F\n52;5;10;68\n",
    "labeled": "# lat lon wspd temp\n# units: deg deg kt degF\n52 5 10 68\n",
    "above the header": "# Units: deg, deg, kt, degF\n# checked\nlat,lon,wspd,temp\n52,5,10,68\n",
    "in brackets": "% lat lon wspd temp\n% [deg N] [deg E] [kt] [deg F]\n52 5 10 68\n",
    "only below some names": "# lat  lon  wspd  temp\n#           kt    degF\n  52   5    10    68\n",
    "ERDDAP": "time,latitude,longitude,wspd,temp,salinity\n"
    "UTC,degrees_north,degrees_east,knots,degree_F,1e-3\n2020-08-01T12:00:00Z,52,5,10,68,35\n",
    "TOA5": '"TOA5","mast","CR1000","1","OS","CPU:a.CR1","2","Hourly"\n"TIMESTAMP","RECORD","lat","lon","wspd","temp"\n'
    '"TS","RN","","","knots","Deg F"\n"","","Smp","Smp","Avg","Avg"\n"2020-08-01 12:00:00",0,52,5,10,68\n',
    "a legend": "# wspd : Wind speed (10 m) in knots at the mast\n# temp = Air (2 m) (in degF)\n"
    "lat,lon,wspd,temp\n52,5,10,68\n",
    "a numbered legend": "# Column 3: wspd [kt]\n# 4. temp - air temperature, degF\nlat,lon,wspd,temp\n52,5,10,68\n",
    "a line of units": "# Units: wspd = kt, temp in degF\nlat,lon,wspd,temp\n52,5,10,68\n",
}

KNMI = """# SOURCE: an institute
# Comment: stations have moved, so latitude and longitude are the latest.
#
# STN         LON(east)   LAT(north)  ALT(m)      NAME
# 240{colon}        4.790       52.318      -3.30       Schiphol
# 260{colon}        5.180       52.100      1.90        De Bilt
# YYYYMMDD  : date (YYYY=year,MM=month,DD=day)
# {hour}        : time (HH uur/hour, UT. 12 UT=13 MET, 14 MEZT. Hourly division 05 runs from 04.00 UT to 5.00 UT
# DD        : Mean wind direction (in degrees) (360=north, 90=east, 0=calm 990=variable)
# FF        : Windsnelheid (in 0.1 m/s) / Mean wind speed (in 0.1 m/s) during the 10-minute period
# T         : Temperatuur (in 0.1 graden Celsius) op 1.50 m / Temperature (in 0.1 degrees Celsius) at 1.50 m
# RH        : Hourly precipitation amount (in 0.1 mm) (-1 for <0.05 mm)
# U         : Relative atmospheric humidity (in percents) at 1.50 m
# STN,YYYYMMDD,{hour},   DD,   FF,    T,   RH,    U
#
  240,20200801,    1,  270,   30,  221,   -1,   80
  260,20200801,   12,  360,   40,  227,   12,   70
  260,20200801,   24,  990,   10,     ,    0,   90
"""


@pytest.mark.parametrize("form", UNITS_APART)
def test_units_apart_from_the_names(form, tmp_path):
    reports = reports_in(written(tmp_path / "t", UNITS_APART[form]))
    assert not reports.broken.any()
    assert measured(reports, "t2m", "K").values[0] == pytest.approx(293.15)
    assert measured(reports, "si10", "m/s").values[0] == pytest.approx(18520 / 3600)


@pytest.mark.parametrize(
    "comment", ["# all values in K", "# temp: measured in the shade (2 m)", "# temp: 20 C", "# see the notes"]
)
@pytest.mark.parametrize("delimiter", [" ", ","])
def test_prose_gives_no_unit(comment, delimiter, tmp_path):
    header, row = (delimiter.join(cells) for cells in (["id", "lat", "lon", "temp"], ["a", "52", "5", "280"]))
    table = fields.read_observations(written(tmp_path / "t", f"{comment}\n{header}\n{comment}\n{row}\n"))
    assert table.attrs["units"] == {}
    assert table.to_numpy().tolist() == [["a", "52", "5", "280"]]


def test_units_that_do_not_line_up_are_reported(tmp_path):
    path = written(
        tmp_path / "t", "# lat lon wspd temp\n# kt degF\n52 5 10 68\n".replace("# kt", "#" + 30 * " " + "kt")
    )
    with pytest.warns(UserWarning, match="looks like units.*--units"):
        assert fields.read_observations(path).attrs["units"] == {}


@pytest.mark.parametrize(("colon", "hour"), [("", "HH"), (":", "H")])
def test_a_station_list_and_a_legend_in_the_head(colon, hour, tmp_path):
    reports = reports_in(written(tmp_path / "t", KNMI.format(colon=colon, hour=hour)))
    np.testing.assert_array_equal(reports.points, [[52.318, 4.79], [52.1, 5.18], [52.1, 5.18]])
    np.testing.assert_array_equal(reports.heights(), [-3.3, 1.9, 1.9])
    np.testing.assert_array_equal(times(reports), NOON + HOUR * np.array([-11, 0, 12]))
    np.testing.assert_allclose(measured(reports, "t2m", "K").values, [295.25, 295.85, np.nan])
    np.testing.assert_allclose(measured(reports, "u10", "m/s").values, [3, 0, np.nan], atol=1e-12)
    np.testing.assert_allclose(measured(reports, "r2", "%").values, [80, 70, 90])
    np.testing.assert_allclose(measured(reports, "tp", "mm", "RH").values, [0, 1.2, 0])


def test_a_list_longer_than_the_sample_of_lines(tmp_path):
    entries = "".join(f"# {n} {n / 100} {50 + n / 1000} 1.0 Name {n}\n" for n in range(1, 700))
    content = f"# STN LON LAT ALT NAME\n{entries}# STN,YYYYMMDD,RD\n699,20200801,3\n"
    np.testing.assert_allclose(reports_in(written(tmp_path / "t", content)).points, [[50.699, 6.99]])


def test_a_table_of_one_station_above_the_values_brings_its_zone(tmp_path):
    content = (
        "latitude,longitude,elevation,timezone\n52.1,5.18,4.0,Europe/Berlin\n\ntime,temp (°C)\n2020-08-01T14:00,22\n"
    )
    reports = reports_in(written(tmp_path / "t", content))
    np.testing.assert_array_equal(reports.points, [[52.1, 5.18]])
    np.testing.assert_array_equal(times(reports), [NOON])


def test_notes_below_a_table_do_not_make_it_a_list(tmp_path):
    content = "station,lat,lon,pm10\na,52,5,20\nb,53,6,30\nstation,moved\na,2019\n"
    assert fields.read_observations(written(tmp_path / "t", content))["pm10"][:2].tolist() == ["20", "30"]


@pytest.mark.parametrize(
    "head",
    [
        "# Station: Aber\n# Latitude: 52.5\n# Longitude: -4.25\n# Elevation: 30.48 m",
        "Location: 258000E 281000N, Lat 52.500 Lon -4.250, Alt 30.48",
        "Station,Aber\nLatitude,52.5\nLongitude,-4.25\nElevation (ft),100",
        "# lat = 52.5 N; lon = 4.25 W; elev = 100 ft",
        "Latitude: 52°30'00\"N\nLongitude: 4° 15' W\nAltitude: 30,48 m",
        "! Station latitude (degrees north): 52,5\n! Station longitude (degrees west): 4,25\n! Elevation: 30.48",
        "# Latitude and longitude are in WGS84\n# Latitude: 52.5 degrees north\n# Longitude: -4.25 degrees east\n"
        "# Altitude: 30.48",
    ],
)
@pytest.mark.parametrize("body", ["time,temp\n2020-08-01 12:00,280\n", "yyyy mm dd hh temp\n2020 8 1 12 280\n"])
def test_one_position_in_the_head(head, body, tmp_path):
    reports = reports_in(written(tmp_path / "t", f"{head}\n{body}"))
    np.testing.assert_allclose(reports.points, [[52.5, -4.25]])
    np.testing.assert_allclose(reports.heights(), [30.48])
    np.testing.assert_array_equal(times(reports), [NOON])
    assert measured(reports, "t2m", "K").values.tolist() == [280]


def test_one_position_is_never_given_to_several_stations(tmp_path):
    one = "# Latitude: {}\n# Longitude: 5\ntime,temp\n2020-08-01 12:00,280\n"
    with pytest.raises(dassim.InputError, match="more than one latitude: 52 and 53"):
        fields.read_observations(written(tmp_path / "t", one.format(52) + one.format(53)))
    with pytest.raises(dassim.InputError, match="--stations"):
        reports_in(written(tmp_path / "t", "# Latitude: 52\n# Longitude: 5\nstation,temp\na,280\nb,281\n"))


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("RH (%)", [(0.85, "0%"), (0.075, "0.0%")]),
        ("RH", [(0.85, "0%"), (0.075, "0.00%")]),
        ("RH (fraction)", [(0.85, "0%"), (0.075, "General")]),
        ("RH (%)", [(0.85, "0%"), (7.5, "General")]),
        ("RH", [(85, '0"%"'), (7.5, r"0.0\%")]),
        ("RH", [(0.85, "0%"), (0.075, "General")]),
    ],
)
def test_a_cell_that_shows_percent(heading, cells, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["lat", "lon", heading])
    for value, number_format in cells:
        book.active.append([52, 5, value])
        book.active.cell(book.active.max_row, 3).number_format = number_format
    book.save(tmp_path / "t.xlsx")
    np.testing.assert_allclose(measured(reports_in(tmp_path / "t.xlsx"), "rh", "1").values, [0.85, 0.075])


def test_the_analysis_takes_the_hour_of_the_background(tmp_path):
    table = fields.read_observations(written(tmp_path / "t", KNMI.format(colon="", hour="HH")))
    feedback = fields.analyze(background(t2m=(296.0, "K")), table, variable="t2m=T", **GIVEN).feedback
    assert feedback["status"].tolist() == ["outside the time window", "used", "outside the time window"]
    assert feedback["observed"][1] == pytest.approx(295.85)


def test_a_row_of_units_is_not_taken_for_a_header(tmp_path):
    content = "time,lat,lon,temp\nUTC,WGS84,WGS84,degC\n2020-08-01 12:00,52,5,20\n"
    assert measured(reports_in(written(tmp_path / "t", content)), "t2m", "K").values == pytest.approx([293.15])


def test_a_first_value_that_is_missing_does_not_hide_the_header(tmp_path):
    content = "Latitude: 52\nLongitude: 5\ntime,temp\n2020-08-01 11:00,\n2020-08-01 12:00,280\n"
    np.testing.assert_array_equal(times(reports_in(written(tmp_path / "t", content))), [NOON - HOUR, NOON])


@pytest.mark.parametrize("header", ["YYYYMMDD,HH", "period_start,period_end"])
def test_the_time_from_a_date_in_floats_or_from_the_end_of_a_period(header, tmp_path):
    cells = {"YYYYMMDD,HH": "20200801.0,12.0", "period_start,period_end": "2020-08-01 06:00,2020-08-01 12:00"}[header]
    reports = reports_in(written(tmp_path / "t", f"lat,lon,{header},rain\n52,5,{cells},1\n"))
    np.testing.assert_array_equal(times(reports), [NOON])


def test_a_sheet_with_its_position_and_its_units_above_the_values(tmp_path):
    book = openpyxl.Workbook()
    head = [["Station", "Aber"], ["Latitude", 52.5], ["Longitude", -4.25], ["temp", "air temperature (°C)"]]
    for row in [*head, ["time", "temp", "rain"], ["2020-08-01 12:00", 20, 0]]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    reports = reports_in(tmp_path / "t.xlsx")
    np.testing.assert_array_equal(reports.points, [[52.5, -4.25]])
    assert measured(reports, "t2m", "K").values == pytest.approx([293.15])
