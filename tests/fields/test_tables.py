"""Every form of a table gives the clean table's analysis."""

import gzip
import io

import eccodes
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import dassim_jax as dassim
from dassim_jax import fields
from dassim_jax.fields.inputs.reports import Reports
from dassim_jax.fields.recognition.hints import Hints
from dassim_jax.fields.recognition.units import in_units

GIVEN = {"kernel": "gaussian", "length": "150km", "background_std": 1.0, "observation_std": 1.0}
AXES = {"lat": np.arange(49.0, 54), "lon": np.arange(-3.0, 3), "time": np.datetime64("2020-03-04T12:00")}
FIELD = xr.DataArray(280 + np.arange(30.0).reshape(5, 6) / 10, AXES, ["lat", "lon"], "t2m", {"units": "K"})
CLEAN = pd.DataFrame(
    {
        "station": ["007", "Zürich Nord", "c", "d", "e"],
        "time": ["2020-03-04 12:00"] * 4 + ["2020-03-04 18:00"],
        "lat": [52.5, 50.25, 51.0, 49.5, 50.0],
        "lon": [-1.5, 2.0, 0.125, 1.0, 0.0],
        "t2m": [283.15, 279.65, np.nan, 281.4, 290.0],
    }
)
CSV = CLEAN.to_csv(index=False)
CELSIUS = CLEAN.assign(t2m=(CLEAN["t2m"] - 273.15).round(2))
LONG = CELSIUS.assign(wind=3.0).melt(["station", "time", "lat", "lon"], var_name="parameter")


def times(pattern, hours=0):
    shifted = pd.to_datetime(CLEAN["time"]) + pd.Timedelta(hours=hours)
    return CLEAN.assign(time=shifted.dt.strftime(pattern)).to_csv(index=False)


def excel(path):
    with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
        pd.DataFrame([["Notes"]]).to_excel(book, sheet_name="about")
        CLEAN.assign(time=pd.to_datetime(CLEAN["time"])).to_excel(book, sheet_name="data", index=False, startrow=2)


def netcdf(path, ragged=False):
    points = CELSIUS.assign(time=pd.to_datetime(CLEAN["time"])).rename(columns={"lat": "y", "t2m": "x1"}).to_xarray()
    points["y"].attrs["standard_name"], points["x1"].attrs = (
        "latitude",
        {"standard_name": "air_temperature", "units": "degC"},
    )
    if ragged:
        points = points.assign({name: ("site", points[name].values[::-1], points[name].attrs) for name in ("y", "lon")})
        points["where"] = "index", np.arange(5)[::-1], {"instance_dimension": "site"}
    points.to_netcdf(path)


def bufr(path, category, descriptors, reports):
    with path.open("wb") as file:
        for report in reports:
            message = eccodes.codes_bufr_new_from_samples("BUFR4")
            eccodes.codes_set(message, "dataCategory", category)
            eccodes.codes_set_array(message, "unexpandedDescriptors", [301001, 301011, 301012, 301021, *descriptors])
            for key, value in ({"blockNumber": 3, "year": 2020, "month": 3, "day": 4, "minute": 0} | report).items():
                eccodes.codes_set(message, key, eccodes.CODES_MISSING_DOUBLE if np.isnan(value) else value)
            eccodes.codes_set(message, "pack", 1)
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)


def surface_reports(path):
    keys = {"lat": "latitude", "lon": "longitude", "t2m": "airTemperature"}
    rows = CLEAN[list(keys)].rename(columns=keys).assign(hour=[12, 12, 12, 12, 18], stationNumber=range(5))
    rows = rows.assign(heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform=2.0)
    bufr(path, 0, [7032, 12101], rows.to_dict("records"))


FORMS = {
    "mark and Windows line ends": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "UTF-16 with no mark": CSV.encode("utf-16-be"),
    "Windows-1252": CSV.encode("cp1252"),
    "gzip": gzip.compress(CSV.encode()),
    "semicolons and decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "aligned": "Stations\n\n" + CLEAN.to_string(index=False, na_rep=""),
    "blanks and a commented header": "# " + CLEAN.to_csv(index=False, sep=" ", na_rep="NaN"),
    "title, comments and empty rows": "Lat, lon and more, of 2020\nrows: 5\n\n"
    + CSV.replace("\nc,", "\n# c?\n,,,,\n\nc,"),
    "a units row": CELSIUS.to_csv(index=False).replace("t2m\n", "t2m\n,UTC,deg N,deg E,°C\n"),
    "headings with units": CELSIUS.set_axis(
        ["ID", "Date Time", " LATITUDE (°N)", "Long", "Air Temperature [deg C]"], axis=1
    ),
    "Fahrenheit": CELSIUS.eval("t2m = 1.8 * t2m + 32").rename(columns={"t2m": "T2M_degF"}),
    "hemispheres": CLEAN.assign(
        lat=["52.5N", "50°15'N", "N51", "49 30 00 N", "50°"], lon=["1.5W", "2E", "0,125", 1, 0]
    ),
    "longitudes to 360": CLEAN.eval("lon = lon % 360"),
    "a sentinel": CLEAN.fillna(-999.9),
    "a positive sentinel": CLEAN.fillna(9999),
    "an offset": times("%Y-%m-%dT%H:%M:%S-05:00", -5),
    "a zone's name": times("%d %b %Y %H:%M CET", 1),
    "day first": times("%d/%m/%Y %H:%M"),
    "month first, AM and PM": times("%m/%d/%y %I:%M %p"),
    "compact": times("%Y%m%d%H"),
    "a spreadsheet's days": CLEAN.assign(time=[43894.5] * 4 + [43894.75]),
    "date and time apart": CLEAN.assign(date=20200304, time=[1200] * 4 + [1800]),
    "a column for each part": CLEAN.drop(columns="time").assign(Year=2020, Month=3, Day=4, Hour=[12] * 4 + [18]),
    "long, with units": LONG.assign(unit=["C"] * 5 + ["kt"] * 5),
    "R's row names": CLEAN.set_axis(list("12345")).to_csv(index_label=False, quoting=2, na_rep="NA"),
    "Excel": excel,
    "Parquet": CLEAN.set_index("station").to_parquet,
    "NetCDF": netcdf,
    "ragged NetCDF": lambda path: netcdf(path, ragged=True),
    "BUFR": surface_reports,
}


@pytest.fixture(scope="module")
def clean():
    result = fields.analyze(FIELD, CLEAN, **GIVEN)
    assert result.feedback["status"].tolist() == ["used", "used", "no value", "used", "outside the time window"]
    return result


def read(form, path, **options):
    if callable(form):
        form(path)
    else:
        form = form.to_csv(index=False) if isinstance(form, pd.DataFrame) else form
        path.write_bytes(form if isinstance(form, bytes) else form.encode())
    return fields.read_observations(path, **options)


@pytest.mark.filterwarnings("ignore:.*was read as Windows-1252")
@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_clean_result(name, clean, tmp_path):
    result = fields.analyze(FIELD, read(FORMS[name], tmp_path / "table"), **GIVEN)
    xr.testing.assert_allclose(result.dataset, clean.dataset, rtol=1e-9, atol=1e-7)
    assert result.feedback["status"].tolist() == clean.feedback["status"].tolist() + ["other variable"] * 5 * (
        "long," in name
    )
    if "station" in result.feedback and name != "BUFR" and name != "ragged NetCDF":
        assert result.feedback["station"][:2].tolist() == ["007", "Zürich Nord"]


def test_several_files_each_in_its_own_way(clean):
    tables = [CLEAN[:1], CELSIUS[1:].rename(columns={"lat": "Latitude", "t2m": "temp (C)"})]
    xr.testing.assert_allclose(fields.analyze(FIELD, tables, **GIVEN).dataset, clean.dataset)


def test_flags_settle_what_names_do_not(clean):
    table = CELSIUS.fillna(55).set_axis(list("abcde"), axis=1).assign(b=["4/3/2020 13:00"] * 4 + ["4/3/2020 19:00"])
    hints = {"column": {"time": "b", "latitude": "c", "longitude": "d"}, "units": {"t2m": "C"}, "missing": [55]}
    result = fields.analyze(
        FIELD, table, variable="t2m=e", day_first=True, time_zone="Europe/Oslo", window="1min", **hints, **GIVEN
    )
    xr.testing.assert_allclose(result.dataset, clean.dataset)


def test_a_bad_row_costs_only_itself(clean, tmp_path):
    bad = {
        'x,2020-03-04 12:00,"50,1,280': "unreadable row",
        "x,2020-03-04 12:00,50,1,280,5": "unreadable row",
        "x,2020-03-04 12:00,-999,1,280": "no position",
        "x,2020-03-04 12:00,50W,1,280": "unreadable position",
        "x,2020-03-04 12:00,50,1,#DIV/0!": "unreadable value",
        "x,yesterday,50,1,280": "unreadable time",
        "007,2020-03-04 11:00,52.5,-1.5,280": "superseded",
    }
    result = fields.analyze(FIELD, read(CSV + "\n".join(bad), tmp_path / "t.csv"), **GIVEN)
    assert result.feedback["status"][5:].tolist() == list(bad.values())
    xr.testing.assert_allclose(result.dataset, clean.dataset)


def test_an_error_column_gives_each_row_its_own_std():
    table = pd.DataFrame({"lat": [49, 53, 51, 51], "lon": [-3, 2, 0, 0], "t2m": [281, 283.9, 282.5, 0]})
    table["t2m error (°F)"] = [1.8, 3.6, np.nan, -1]
    feedback = fields.analyze(FIELD, table, **GIVEN | {"length": "30km", "observation_std": 3}).feedback
    np.testing.assert_allclose((feedback["analysis"] - feedback["background"])[:3], [1 / 2, 1 / 5, 1 / 10])
    assert feedback["status"][3] == "unreadable error"


def test_a_sounding_in_bufr(tmp_path):
    levels = {
        "#1#pressure": 85000,
        "#1#windDirection": 270,
        "#1#windSpeed": 10.0,
        "#1#nonCoordinateGeopotential": 14710,
    }
    levels |= {"#2#pressure": 50000, "#2#windDirection": 30, "#2#windSpeed": 20.0}
    levels |= {f"#{i}#verticalSoundingSignificance": 32 for i in (1, 2)}
    bufr(
        tmp_path / "b",
        2,
        [7004, 8001, 10003, 11001, 11002] * 2,
        [{"hour": 12, "latitude": 50.0, "longitude": 1.0} | levels],
    )
    reports = Reports([fields.read_observations(tmp_path / "b")], Hints({}, {}, (), None, None, None))
    assert reports.pressures.tolist() == [85000, 50000]
    for name, units, expected in [("u", "m/s", [10, -10]), ("gh", "gpm", [1500, np.nan])]:
        array = xr.DataArray(name=name, attrs={"units": units})
        reports.sources[name] = reports.find(array)
        np.testing.assert_allclose(reports.measured(array).values, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("value", "source", "target", "expected"),
    [
        (10, "deg_C", "K", 283.15),
        (1013, "mb", "Pa", 101300),
        (36, "kts", "m s**-1", 18.52),
        (36, "km/h", "m.s-1", 10),
        (500, "gpdam", "m² s⁻²", 49033.25),
        (5, "g kg-1", "kg kg**-1", 0.005),
        (50, "%", "(0 - 1)", 0.5),
        (2, "mm", "kg m-2", 2),
        (1, "kW/m^2", "W m**-2", 1000),
        (35, "PSU", "1e-3", 35),
        (35, "psu", "1", 35),
        (35, "0.001", "g/kg", 35),
        (35, "ppb", "ppm", 0.035),
        (35, "ppmv", "mol mol-1", 35e-6),
        (35, "ppm", "kg kg-1", None),
        (1, "K", "Pa", None),
        (1, "m**9**9**9", "m", None),
    ],
)
def test_units(value, source, target, expected):
    assert in_units(value, source, target) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("", "no observations"),
        ("lat,lon,t2m\n", "no observations"),
        ("50,1,280\n51,1,281\n", "no row of column names"),
        ("lat,lon,t2m\n50,1,280,5\n", "Put quotes"),
        ("lat;lon;t2m\n50;1;1,013\n", "--decimal"),
        (bytes(range(256)), "not a table"),
        (b"PAR1 cut short", "cannot be read as Parquet"),
        (CELSIUS, "looks like °C against K. Give their unit with --units t2m=UNIT"),
        (CLEAN.rename(columns={"t2m": "t2m (hPa)"}), "cannot be converted"),
        (CLEAN.rename(columns={"lat": "lon", "lon": "lat"}), "look swapped"),
        (CLEAN.assign(time="2021-01-01 00:00"), "5 outside the time window. The analysis is for 2020-03-04T12"),
        (CLEAN.assign(time="01/02/2021 12:00"), "--day-first"),
    ],
)
def test_what_is_ambiguous_or_wrong_names_its_cause(form, message, tmp_path):
    with pytest.raises(dassim.InputError, match=message):
        fields.analyze(FIELD, read(form, tmp_path / "t.csv"), **GIVEN)


def test_the_size_is_checked_before_reading(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(5_000_000_000)
    with pytest.raises(dassim.InputError, match="the limit is"):
        fields.read_observations(tmp_path / "huge.csv")


NAMES = st.text("0123abcXYZé ,;'\"", min_size=1, max_size=8).map(str.strip).filter(bool)
ROWS = st.lists(st.tuples(NAMES, *(st.integers(-n, n) for n in (90_000, 180_000, 90_000))), min_size=1, max_size=8)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*was read as Windows-1252")
@settings(max_examples=150)
@given(
    rows=ROWS,
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Observations\n\n", "# a, b; c\n# 1 2 3\n"]),
    style=st.sampled_from([str.upper, str.title, " {} ".format]),
    order=st.permutations(["station", "latitude", "longitude", "t2m"]),
    quoting=st.sampled_from([0, 1]),
)
def test_random_tables_in_random_dialects(
    rows, marks, encoding, ending, title, style, order, quoting, tmp_path_factory
):
    table, text = pd.DataFrame(rows, columns=["station", "latitude", "longitude", "t2m"]), io.StringIO()
    table = table.assign(latitude=table["latitude"] / 1e3, longitude=table["longitude"] / 1e3, t2m=table["t2m"] / 1e4)
    cells = table.assign(
        **{name: table[name].map(lambda x: f"{x:.4f}".replace(".", marks[1])) for name in table.columns[1:]}
    )
    cells[order].rename(columns=style).to_csv(text, sep=marks[0], index=False, quoting=quoting, lineterminator="\n")
    content = (title + text.getvalue()).replace("\n", ending).encode(encoding)
    reports = Reports([read(content, tmp_path_factory.getbasetemp() / "random")], Hints({}, {}, (), None, None, None))
    reports.sources["t2m"] = reports.find(FIELD)
    np.testing.assert_array_equal(reports.points, table[["latitude", "longitude"]])
    np.testing.assert_array_equal(reports.measured(FIELD).values, table["t2m"])
    assert reports.echo([])[style("station").strip()].tolist() == table["station"].tolist()
