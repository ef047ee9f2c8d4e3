"""A unit that a table states is applied, or the run stops with a remedy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dassim_jax as dassim
from dassim_jax.fields.recognition.units import in_units
from tests.fields.screened import rows_of
from tests.fields.small_tables import field_of, table_of

KNOT = 1852 / 3600
WIND = field_of("wind_speed", 4, "m s-1")
OZONE = field_of("go3", 8e-8, "kg kg**-1", long_name="GEMS Ozone")


@pytest.mark.parametrize(
    ("value", "source", "target", "expected"),
    [
        (50, "Degrees Fahrenheit", "K", 283.15),
        (10, "Degrees Centigrade", "K", 283.15),
        (96, "Micrograms/cubic meter (25 C)", "kg m**-3", 96e-9),
        (96, "Micrograms/cubic meter (LC)", "µg m⁻³", 96),
        (96, "UG/M3", "mg/m3", 0.096),
        (96, "mcg/m3", "ugm-3", 96),
        (40, "Parts per billion", "mol mol-1", 40e-9),
        (85, "Percent relative humidity", "1", 0.85),
        (180, "Degrees Compass", "rad", np.pi),
        (180, "degT", "degrees", 180),
        (2, "nmi", "m", 3704),
        (10, "Miles per hour", "m/s", 4.4704),
        (227, "0.1 degrees Celsius", "K", 295.85),
        (227, "in 0,1 graden Celsius", "degC", 22.7),
        (227, "tenths of degrees C", "degC", 22.7),
        (227, "°C/10", "degC", 22.7),
        (295.85, "K", "0.1 degC", 227),
        (100, "hundredths of an inch", "kg m-2", 25.4),
        (5, "10^-6 s-1", "1/s", 5e-6),
        (7, "gr/kg", "kg kg-1", 0.007),
        (36, "mb/hr", "Pa s-1", 1),
        (6.5, "C/km", "K/m", 0.0065),
        (36, "mm/hr", "kg m-2 s-1", 0.01),
        (0.01, "kgm-2s-1", "mm/h", 36),
        (12, "mm/24h", "m", 0.012),
        (12, "mm/24h", "mm/h", 0.5),
        (50, "cms-1", "ms-1", 0.5),
        (1, "MJ/M2", "Jm-2", 1e6),
        (42, "mS/cm", "S m-1", 4.2),
        (6, "oktas", "%", 75),
        (4, "Bft", "m/s", 6.688),
        (8.1, "pH", "1", 8.1),
        (35, "1", "1e-3", 35),
        (35, "PSS-78", "kg/kg", 0.035),
        (227, "degC*10", "degC", None),
        (96, "ug/m3", "kg/kg", None),
        (250, "umol/kg", "mmol m-3", None),
        (40, "ppb", "ug/g", None),
        (0.3, "m3 m-3", "kg/kg", None),
        (40, "ppt", "ppb", None),
        (30, "dB", "1", None),
        (30, "degrees", "%", None),
        (1, "Pa", "kg m-2", None),
    ],
)
def test_spellings_of_a_unit(value, source, target, expected):
    assert in_units(value, source, target) == (expected and pytest.approx(expected, rel=1e-9, abs=0))


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.text("0123.,/*^-() _%°degCKmsh", max_size=14))
def test_any_text_converts_there_and_back_or_not_at_all(unit):
    for target in ("K", "m s-1", "1"):
        if (there := in_units(3.0, unit, target)) is not None:
            assert in_units(there, target, unit) == pytest.approx(3, rel=1e-3)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("wind_speed|Units of Measure", "10|Knots"),
        ("wind_speed|uom", "10|kt"),
        ("UnitOfMeasurement|wind_speed", "knots|10"),
        ("wind_speed|MDL|ResultMeasure/MeasureUnitCode", "10|0.5|knots"),
        ("wind_speed|Einheit", "10|Knoten"),
        ("wind_speed|reported unit label", "10|kn"),
        ("unit_wind_speed|t|wind_speed", "kt|5|10"),
        ("wind_speed", "10 kt"),
        ("sknt", "10"),
    ],
)
def test_places_for_a_unit(header, row):
    np.testing.assert_allclose(rows_of(WIND, table_of(header, row)).values, 10 * KNOT)


def test_each_quantity_has_the_unit_that_follows_it():
    table = table_of("gust|Unit|wind_speed|Unit", "10|km/h|10|kt")
    np.testing.assert_allclose(rows_of(WIND, table).values, 10 * KNOT)


def test_a_unit_under_a_name_that_nothing_has_is_not_lost_in_silence():
    with pytest.warns(UserWarning, match="--units names 'wind'"):
        rows_of(WIND, table_of("wind_speed", "5"), units={"wind": "kt"})


def test_a_unit_for_a_long_table_s_values():
    rows = rows_of(WIND, table_of("variable|value", "wind_speed|10"), units={"value": "kt"})
    np.testing.assert_allclose(rows.values, 10 * KNOT)


def test_a_band_with_no_name_takes_the_only_column_of_values():
    band = field_of("band_1", 280, "K")
    table = table_of("station|t2m (degC)|t2m_qc", "7|10|1")
    with pytest.warns(UserWarning, match="does not name its band"):
        np.testing.assert_allclose(rows_of(band, table).values, 283.15)
    with pytest.raises(dassim.InputError, match="--variable"):
        rows_of(band, table.assign(rain="3"))


def test_meters_in_a_column_of_units_are_not_a_blank():
    rows = rows_of(field_of("snow", 20, "cm"), table_of("snow|units", "0.25|m", "22|cm"))
    np.testing.assert_allclose(rows.values, [25, 22])


@pytest.mark.parametrize(("header", "row"), [("wind_speed|uom", "10|Knts"), ("uom|station|wind_speed", "Knts|a|10")])
def test_a_unit_that_is_not_understood_stops_the_run(header, row):
    with pytest.raises(dassim.InputError, match="--units wind_speed=UNIT"):
        rows_of(WIND, table_of(header, row))
    np.testing.assert_allclose(rows_of(WIND, table_of(header, row), units={"wind_speed": "kt"}).values, 10 * KNOT)


@pytest.mark.parametrize("units", [{}, {"wind_speed": "knots"}])
def test_rows_of_another_quantity_say_so(units):
    table = table_of("Sample Measurement|Units of Measure", "10|Knots", "200|Degrees Compass", "210|Degrees Compass")
    rows = rows_of(WIND, table, variable="wind_speed=Sample Measurement", units=units)
    assert rows.status.tolist() == ["used", "unreadable value", "unreadable value"]
    assert "Degrees Compass" in rows.details[1]


def test_scaled_units_on_either_side():
    table = table_of("TMAX|TMAX_ATTRIBUTES", "  234|,,7")
    np.testing.assert_allclose(rows_of(field_of("tmax", 25, "degC"), table, units={"tmax": "0.1 degC"}).values, 23.4)
    rows = rows_of(field_of("t", 250, ""), table_of("t (K)", "296.55"), background_units={"t": "0.1 degC"})
    np.testing.assert_allclose(rows.values, 234)
    with pytest.warns(UserWarning, match="'prcp=0.1 mm'"):
        rows_of(field_of("prcp", 3, "mm"), table_of("PRCP|PRCP_ATTRIBUTES", "43|,,7,0700"))


def test_a_map_from_stations_alone_is_in_the_unit_without_its_factor():
    rows = rows_of(None, table_of("T (0.1 degC)", "227"), region="49,53,-3,2", resolution=1)
    np.testing.assert_allclose([rows.values, rows.background], 22.7)


def test_a_background_with_no_unit_takes_one_for_all_rows():
    with pytest.warns(UserWarning, match="--background-units t=UNIT"):
        rows = rows_of(field_of("t", 10, ""), table_of("t|units", "10|degC", "50|degF"))
    np.testing.assert_allclose(rows.values, 10)


@pytest.mark.parametrize("stated", ["1", "1e-3", "0.001", "psu", "PSS-78", "g/kg", "ppt"])
@pytest.mark.parametrize("units", ["1", "1e-3"])
def test_salinity_is_the_same_in_each_of_its_units(stated, units):
    np.testing.assert_allclose(rows_of(field_of("so", 35, units), table_of("so|units", f"34.5|{stated}")).values, 34.5)


def test_a_thousandth_is_a_factor_for_other_quantities():
    np.testing.assert_allclose(rows_of(field_of("q", 0.007, "1"), table_of("q (1e-3)", "7")).values, 0.007)


@pytest.mark.parametrize(
    ("background", "unit", "expected", "assumption"),
    [
        (OZONE, "µg/m³", 96e-9 / 1.204, "density of air at 20 °C"),
        (OZONE, "Micrograms/cubic meter (25 C)", 96e-9 / 1.184, "density of air at 25 °C"),
        (OZONE, "ppb", 96e-9 * 48 / 28.96, "molar mass of ozone"),
        (field_of("o3", 1e-7, "1", standard_name="mass_fraction_of_ozone_in_air"), "ppb", 96e-9 * 1.657, "molar mass"),
        # The EU's directive on air quality has 1.912 µg/m³ for each ppb of NO2.
        (field_of("no2", 180, "ug m-3"), "ppb", 96 * 1.912, "nitrogen dioxide.* and the density"),
        (field_of("pm10", 8e-8, "kg/kg"), "ug/m3", 96e-9 / 1.204, "density of air"),
    ],
)
def test_an_amount_in_the_air_is_converted_and_says_how(background, unit, expected, assumption):
    with pytest.warns(UserWarning, match=assumption):
        rows = rows_of(background, table_of("value|unit", f"96|{unit}"))
    np.testing.assert_allclose(rows.values, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("background", "unit", "factor"),
    [
        (field_of("o2", 100, "mmol m-3"), "umol/kg", "1.025"),
        (field_of("isoprene", 2e-7, "kg kg-1"), "ppb", "2.352e-9"),
        (field_of("co2", 1e-4, "kg/kg", long_name="CO2 dissolved in sea water"), "mg/L", "9.76e-7"),
    ],
)
def test_another_amount_asks_for_its_factor(background, unit, factor):
    table = table_of("value|unit", f"96|{unit}")
    with pytest.raises(dassim.InputError, match="density") as refusal:
        rows_of(background, table)
    name, remedy = str(refusal.value).split("--units '")[1].removesuffix("'.").split("=")
    rows = rows_of(background, table, units={name: remedy.replace("FACTOR", factor)})
    np.testing.assert_allclose(rows.values, 96 * float(factor))


def test_the_density_at_the_ground_does_not_serve_aloft():
    with pytest.raises(dassim.InputError, match="density"):
        rows_of(OZONE, table_of("pressure|value|unit", "300|96|ug/m3"))
