"""Rows from other depths, or from aloft, against a field on one surface."""

import numpy as np
import pytest
import xarray as xr

import dassim_jax as dassim
from dassim_jax import fields
from dassim_jax.fields.recognition.sea_pressure import depth_at
from tests.fields.screened import rows_of
from tests.fields.small_tables import field_of, table_of

SEA = field_of("temp", 20, "degC")
AT_100_M = SEA.assign_coords(depth=100.0)
U10 = field_of("u10", 5, "m/s")
USED, OFF = "used", "outside the levels"


def profiles(path, levels, **attributes):
    """Two profiles, as they are read from NetCDF."""
    temperature = (("profile", "z"), 20 - np.arange(2 * len(levels)).reshape(2, -1) / 10, {"units": "degC"})
    places = {"lat": ("profile", [50.0, 51]), "lon": ("profile", [0.0, 1])}
    xr.Dataset({"temp": temperature} | places, {"z": ("z", levels, attributes)}).to_netcdf(path)
    return fields.read_observations(path)


def test_unesco_s_check_value():
    assert depth_at(10_000.0, 30.0) == pytest.approx(9712.653, abs=1e-3)


@pytest.mark.parametrize(
    ("levels", "attributes"),
    [
        ([0.0, 100, 2000], {"units": "m", "positive": "down", "axis": "Z"}),
        ([0.0, -100, -2000], {"units": "m", "positive": "up"}),
        ([0.0, -100, -2000], {"units": "m", "positive": "up", "standard_name": "altitude"}),
        ([0.0, 328, 2000], {"units": "ft", "positive": "DOWN"}),
        ([0.0, 115.5, 2000], {"units": "decibar", "axis": "Z"}),
        ([0.0, 1000, 20000], {"units": "kPa", "standard_name": "sea_water_pressure"}),
    ],
)
def test_what_marks_a_depth(levels, attributes, tmp_path):
    table = profiles(tmp_path / "p.nc", levels, **attributes)
    assert rows_of(AT_100_M, table).status.tolist() == [OFF, USED, OFF] * 2
    assert rows_of(AT_100_M, table, column={"pressure": "none"}).status.tolist() == [OFF, USED, OFF] * 2
    with pytest.raises(dassim.InputError, match="several levels"):
        rows_of(SEA, table)
    for background in (SEA, AT_100_M):
        with pytest.warns(UserWarning, match="all levels of each profile are mixed"):
            rows_of(background, table, column={"depth": "none"})


def test_a_pressure_with_no_unit_against_a_depth_is_asked_about():
    table = table_of("PRES|temp", "5|25", "101|20", "2000|3")
    with pytest.raises(dassim.InputError, match="--column 'depth=PRES' --units 'PRES=dbar'"):
        rows_of(AT_100_M, table)
    rows = rows_of(AT_100_M, table, column={"depth": "PRES"}, units={"PRES": "dbar"})
    assert rows.status.tolist() == [OFF, USED, OFF]
    assert rows.details[0] == "its depth is not within 85 to 115 m, as the background's is"


def test_the_deepest_sample_is_not_taken_for_the_sea_s_surface():
    surface = field_of("sst", 25, "degC", standard_name="sea_surface_temperature")
    table = table_of("lat|lon|PRES|sst", "50|1|5|25", "50|1|300|12", "50|1|990|4")
    with pytest.raises(dassim.InputError, match="sea's pressure"):
        rows_of(surface, table)


def test_a_buoy_s_air_pressure_is_no_depth():
    assert rows_of(SEA.assign_coords(depth=0.5), table_of("PRES|temp", "1013|20", "990|21")).used.all()


def test_a_depth_s_own_column_of_units():
    table = table_of("depth|depth_unit|temp", "100|m|20", "100|ft|21", "328|ft|20")
    assert rows_of(AT_100_M, table).status.tolist() == [USED, OFF, USED]


def test_single_samples_from_many_depths_are_not_mixed_in_silence():
    table = table_of("depth|temp", "1|20", "500|18")
    with pytest.warns(UserWarning, match="depths of 1 to 500"):
        rows_of(SEA, table)
    assert rows_of(SEA, table, column={"depth": "none"}).used.all()


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("pressure", ["50|1|1003", "51|1|", "52|1|250", "52|2|231.4"]),
        ("pressure", ["50|1|1003", "51|1|991", "52|1|850", "52|2|700"]),
        ("pressure", ["50|1|1003", "52|1|991", "52|1|902", "52|1|777"]),
        ("altitude", ["50|1|345", "51|1|9999", "52|1|10700", "52|2|7300"]),
        ("altitude", ["50|1|12", "52|1|30", "52|1|500", "52|1|1500"]),
    ],
)
def test_rows_from_aloft_do_not_observe_the_surface(header, cells):
    table = table_of(f"lat|lon|{header}|u", *(f"{row}|{5 + i}" for i, row in enumerate(cells)))
    rows = rows_of(U10, table)
    assert rows.status.tolist() == [USED, USED, OFF, OFF]
    assert "aloft" in rows.details[2]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("elevation|pressure", ["3454|655", "1500|850", "2000|795", "800|921", "5|1013"]),
        ("pressure", ["29.92", "30.01"]),
        ("p", ["0", "12.5"]),
    ],
)
def test_stations_are_not_taken_to_be_aloft(header, cells):
    assert rows_of(U10, table_of(f"{header}|u", *(f"{row}|5" for row in cells))).used.all()


def test_rows_that_may_be_aloft_are_warned_of():
    with pytest.warns(UserWarning, match="1 of the 2 rows .* may be from aloft"):
        rows_of(U10, table_of("pressure|u", "1003|5", "612|15"))
    with pytest.warns(UserWarning, match="1 of the 1 rows .* may be from aloft"):
        rows_of(U10, table_of("altitude|u", "3000|15", "11000|35"))
    unmarked = field_of("u", 5, "m/s")
    with pytest.warns(UserWarning, match="1 of the 2 rows .* from aloft"):
        rows_of(unmarked, table_of("pressure|u", "1003|5", "250|15"))
    assert rows_of(unmarked, table_of("pressure|u", "250|5", "250|15")).used.all()


def test_a_float_s_own_file(data):
    table = fields.read_observations(data / "ocean/2902696_prof.nc")
    background = fields.read_background(data / "ocean/background.nc")
    rows = rows_of(background, table, variable="temperature=TEMP", select={"depth": 100}, window="400d")
    pressures = table["PRES"].to_numpy()
    np.testing.assert_array_equal(rows.used, (pressures > 85 * 1.006) & (pressures < 115 * 1.006))
