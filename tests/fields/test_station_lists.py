"""Rows that only name their station take their position from a list, and tables come in archives."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dassim_jax as dassim
from dassim_jax import fields
from dassim_jax.fields.reading.stations import with_positions
from tests.fields.reading_cases import GIVEN, NOON, background, measured, reports_in, times, written

LIST = pd.DataFrame({"station": ["007", "260"], "lat": [52.5, 51.25], "lon": [4.5, 5.75], "elevation": [3.0, 114.0]})
VALUES = pd.DataFrame({"station": [260, 7], "time": "2020-08-01 12:00", "t2m": [281.0, 282.0]})
POINTS = [[51.25, 5.75], [52.5, 4.5]]

PROVIDERS = {
    "plain": (VALUES.to_csv(index=False), LIST.to_csv(index=False)),
    "only two columns": ("stn;t2m\n260;281\n7;282\n", LIST.to_csv(index=False, sep="\t")),
    "a heading that is not known": ("poste,t2m\nb,281\na,282\n", "poste,lat,lon,alt\nA,52.5,4.5,3\nB,51.25,5.75,114\n"),
    "row numbers in both": (
        "id,site,t2m\n1,b,281\n2,a,282\n",
        "id,code,lat,lon,elev (ft)\n1,a,52°30'N,4.5E,9.84252\n2,b,51°15'N,5.75E,374.01575\n",
    ),
    "names with blanks": (
        "stn t2m\n260 281\n7 282\n",
        "STN LAT LON ALT NAME\n7 52.5 4.5 3 De Kooy\n260 51.25 5.75 114 Ell\n",
    ),
    "all in comments": ("stn t2m\n260 281\n7 282\n", "# STN LAT LON ALT\n# 7: 52.5 4.5 3\n# 260: 51.25 5.75 114\n"),
    "GHCN": (
        "STATION,DATE,t2m\nGHCND:NLE00000260,2020-08-01,281\nGHCND:NLM00000007,2020-08-01,282\n",
        "NLM00000007  52.5000    4.5000    3.0    DE KOOY                        GSN     06235\n"
        "NLE00000260  51.2500    5.7500  114.0    ELL\nNLE00000261  51.0000    5.0000 -999.9    NO HEIGHT\n",
    ),
    "ISD as CSV": (
        "STATION,t2m\n6260099999,281\n99999900007,282\n",
        '"USAF","WBAN","STATION NAME","ICAO","LAT","LON","ELEV(M)","BEGIN","END"\n'
        '"062600","99999","ELL","","+51.250","+005.750","+0114.0","19730101","20250101"\n'
        '"999999","00007","DE KOOY","EHKD","+52.500","+004.500","+0003.0","19730101","20250101"\n'
        '"999999","00008","BOGUS","","+00.000","+000.000","-0999.0","19730101","20250101"\n',
    ),
    "ISD as text": (
        "USAF,WBAN,t2m\n62600,99999,281\n999999,7,282\n",
        "Station History\n\nLAT = Latitude in degrees\n\n"
        "USAF   WBAN  STATION NAME       CTRY ST CALL  LAT     LON      ELEV(M) BEGIN    END\n\n"
        "062600 99999 ELL                NL            +51.250 +005.750 +0114.0 19730101 20250101\n"
        "999999 00007 DE KOOY 2          NL      EHKD  +52.500 +004.500 +0003.0 19730101 20250101\n",
    ),
    "DWD": (
        "STATIONS_ID;MESS_DATUM;QN_9;t2m;eor\n  260;2020080112;    3;  281;eor\n    7;2020080112;    3;  282;eor\n",
        "Stations_id von_datum bis_datum Stationshoehe geoBreite geoLaenge Stationsname Bundesland Abgabe\n"
        "----------- --------- --------- ------------- --------- --------- ------------ ---------- ------\n"
        "00007 19500401 20250331              3     52.5000    4.5000 Bad Münder (Süd)      Hessen     Frei\n"
        "00260 19500401 20250331            114     51.2500    5.7500 Aach                  Bayern     Frei\n",
    ),
}

MOVED = """Stations_id;Stationshoehe;Geogr.Breite;Geogr.Laenge;von_datum;bis_datum;Stationsname
  44;   40.00; 52.0000;  4.0000;19710301;20200731;Alt
  44;   44.00; 53.0000;  5.0000;20200801;        ;Neu
"""
MOVED_VALUES = "STATIONS_ID;MESS_DATUM;TT_TU;eor\n44;2020073123;17.5;eor\n44;2020080112;22.5;eor\n"


def zipped(path, **members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(f"{name}.txt", content)
    return path


def assert_placed(reports):
    np.testing.assert_allclose(reports.points, POINTS)
    np.testing.assert_allclose(reports.heights(), [114, 3], rtol=1e-6)
    assert measured(reports, "t2m", "K").values.tolist() == [281, 282]


@pytest.mark.parametrize("provider", PROVIDERS)
def test_lists_as_providers_write_them(provider, tmp_path):
    values, listing = PROVIDERS[provider]
    stations = written(tmp_path / "list", listing.encode("latin-1"))
    assert_placed(reports_in(written(tmp_path / "values", values), stations=stations))


@pytest.mark.parametrize("ending", ["parquet", "xlsx", "nc"])
def test_lists_and_values_in_formats_with_types(ending, tmp_path):
    for name, table in [("list", LIST), ("values", VALUES.astype({"station": float}))]:
        path = tmp_path / f"{name}.{ending}"
        if ending == "parquet":
            table.to_parquet(path)
        elif ending == "xlsx":
            table.to_excel(path, index=False)
        else:
            table.to_xarray().to_netcdf(path)
    assert_placed(reports_in(tmp_path / f"values.{ending}", stations=tmp_path / f"list.{ending}"))


def test_ghcn_with_no_header_in_either_file(tmp_path):
    values = written(
        tmp_path / "2020.csv", "NLE00000260,20200801,TMAX,234,,,E,\nNLM00000007,20200801,TMAX,-5,,,E,0700\n"
    )
    reports = reports_in(values, stations=written(tmp_path / "list", PROVIDERS["GHCN"][1]))
    np.testing.assert_array_equal(reports.points, POINTS)
    np.testing.assert_array_equal(times(reports), [NOON, NOON])
    assert reports.tables[0].series("TMAX").values.tolist() == [234, -5]


def test_a_list_on_another_sheet(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        LIST.to_excel(book, sheet_name="sites", index=False)
        VALUES.to_excel(book, sheet_name="data", index=False, startrow=2)
    for options in ({}, {"sheet": "data"}, {"stations": path}):
        assert_placed(reports_in(path, **options))


def test_a_sheet_with_positions_and_values_is_no_list(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        LIST.assign(pm10=[20, 30]).to_excel(book, sheet_name="data", index=False)
        VALUES.rename(columns={"t2m": "visits"}).to_excel(book, sheet_name="log", index=False)
    assert fields.read_observations(tmp_path / "book.xlsx")["pm10"].tolist() == ["20", "30"]


def test_a_station_that_moved_is_where_it_was_on_the_day(tmp_path):
    reports = reports_in(written(tmp_path / "values", MOVED_VALUES), stations=written(tmp_path / "list", MOVED))
    np.testing.assert_array_equal(reports.points, [[52, 4], [53, 5]])
    np.testing.assert_array_equal(reports.heights(), [40, 44])


def test_two_positions_with_no_dates_place_nothing_until_dates_are_given(tmp_path):
    values = written(tmp_path / "values", VALUES.to_csv(index=False))
    listing = pd.concat([LIST, LIST[:1], LIST[1:].assign(lat=50.0)])
    with pytest.warns(UserWarning, match="several positions for the stations '260'.*'start' and 'end'"):
        reports = reports_in(values, stations=written(tmp_path / "list", listing.to_csv(index=False)))
    assert reports.unplaced.tolist() == [True, False]
    dated = listing.assign(start=["", "2001-01-01", "", "1990-01-01"], end=["", "", "", "2000-12-31"])
    assert_placed(reports_in(values, stations=written(tmp_path / "list", dated.to_csv(index=False))))


def test_a_position_of_the_row_holds_against_the_list(tmp_path):
    values = written(tmp_path / "values", "station,lat,lon_W,t2m\n260,40,3,281\n7,,,282\n")
    reports = reports_in(values, stations=written(tmp_path / "list", LIST.to_csv(index=False)))
    np.testing.assert_array_equal(reports.points, [[40, -3], POINTS[1]])


def test_a_buoy_is_named_by_its_file(tmp_path):
    content = "#YY  MM DD hh mm WDIR WSPD ATMP\n#yr  mo dy hr mn degT m/s  degC\n2020 08 01 12 00 270  5.0  20.0\n"
    stations = written(tmp_path / "list", "station,lat,lon\n41001,34.7,-72.3\n41002,31.8,-74.8\n")
    with pytest.warns(UserWarning, match="those of '41002'"):
        reports = reports_in(written(tmp_path / "41002h2020.txt", content), stations=stations)
    np.testing.assert_array_equal(reports.points, [[31.8, -74.8]])
    np.testing.assert_array_equal(times(reports), [NOON])
    assert measured(reports, "t2m", "K", "ATMP").values == pytest.approx([293.15])
    with pytest.raises(dassim.InputError, match="no column names the station"):
        reports_in(written(tmp_path / "buoy.txt", content), stations=stations)


@pytest.mark.parametrize(
    ("listing", "message"),
    [
        ("station,lat,lon\na,52,5\nb,53,6\n", "No station of .* is in .*'260', '7'.*'a', 'b'"),
        ("station,y,x\n7,52,5\n260,53,6\n", "Call one 'latitude' and one 'longitude'"),
        ("7,52,5\n260,53,6\n", "no row of column names"),
    ],
)
def test_a_list_that_does_not_serve_says_why(listing, message, tmp_path):
    values = written(tmp_path / "values", VALUES.to_csv(index=False))
    with pytest.raises(dassim.InputError, match=message):
        fields.read_observations(values, stations=written(tmp_path / "list", listing))


@pytest.mark.parametrize("provider", ["plain", "GHCN", "DWD"])
def test_a_list_given_as_a_table_leads_to_the_flag(provider, tmp_path):
    tables = [fields.read_observations(written(tmp_path / "t", content)) for content in PROVIDERS[provider]]
    with pytest.raises(dassim.InputError, match="--stations"):
        fields.analyze(background(t2m=(280.0, "K")), tables[::-1], **GIVEN)


def test_a_station_that_is_not_listed_keeps_its_row(tmp_path):
    values = written(tmp_path / "values", "station,t2m\n260,281\n999,300\n")
    with pytest.warns(UserWarning, match="no position for the stations '999'"):
        table = fields.read_observations(values, stations=written(tmp_path / "list", LIST.to_csv(index=False)))
    feedback = fields.analyze(background(t2m=(280.0, "K")), table, **GIVEN).feedback
    assert feedback["status"].tolist() == ["used", "no position"]
    assert feedback.loc[0, ["read_latitude", "read_longitude"]].tolist() == POINTS[0]


@settings(max_examples=25)
@given(ids=st.lists(st.integers(1, 99_999), min_size=1, max_size=6, unique=True), data=st.data())
def test_each_row_gets_its_own_station_however_the_ids_are_padded(ids, data):
    latitudes = {station: float(i) for i, station in enumerate(ids)}
    listing = pd.DataFrame({"stn": [f"{x:05}" for x in ids], "lat": latitudes.values(), "lon": 1.0})
    rows = data.draw(st.lists(st.sampled_from(ids), min_size=1, max_size=8))
    spelling = data.draw(st.sampled_from([int, float, str, "{:07}".format]))
    table = with_positions(pd.DataFrame({"station": map(spelling, rows)}), listing, "values", "list")
    assert table["latitude"].tolist() == [latitudes[x] for x in rows]


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("ending", ["csv", "parquet", "xlsx", "nc"])
def test_any_table_may_be_compressed(compress, ending, tmp_path):
    table = LIST[::-1].assign(t2m=[281.0, 282.0])
    writers = {"csv": table.to_csv, "parquet": table.to_parquet, "xlsx": table.to_excel}
    writers.get(ending, table.to_xarray().to_netcdf)(tmp_path / f"t.{ending}")
    assert_placed(reports_in(written(tmp_path / "packed", compress((tmp_path / f"t.{ending}").read_bytes()))))


def test_an_archive_with_its_own_list_and_notes(tmp_path):
    instruments = "Stations_ID;Geo. Laenge [Grad];Geo. Breite [Grad];Geberhoehe;Von_Datum\n44;5;53;2;19710301\n"
    path = zipped(tmp_path / "t.zip", Geographie=MOVED, Geraete=instruments, produkt=MOVED_VALUES)
    with pytest.warns(UserWarning, match="were not read: 'Geraete.txt in"):
        np.testing.assert_array_equal(reports_in(path).points, [[52, 4], [53, 5]])


def test_the_tables_of_an_archive_keep_their_own_units(tmp_path):
    celsius, kelvin = "lat,lon,t2m\ndeg,deg,degC\n52,5,10\n", "lat,lon,t2m\ndeg,deg,K\n53,6,280\n"
    reports = reports_in(zipped(tmp_path / "t.zip", a=celsius, b=kelvin))
    np.testing.assert_allclose(measured(reports, "t2m", "K").values, [283.15, 280])
    with pytest.raises(dassim.InputError, match="give its files one by one"):
        reports_in(zipped(tmp_path / "t.zip", a=celsius, b=kelvin.replace("lat", "latitude")))
