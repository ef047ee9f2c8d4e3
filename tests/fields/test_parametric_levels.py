"""Levels that follow a formula, and backgrounds at one depth. Each field is linear in the true coordinate."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dassim_jax import InputError, fields
from dassim_jax.fields.recognition.vertical import depth_range
from tests.fields.screened import STATISTICS, rows_of

AXES = {"lat": [40.0, 41, 42], "lon": [0.0, 1, 2, 3]}
MAP = ("lat", "lon")
HILL = np.outer([0.0, 1, 2], [0, 200, 400, 600])
PS = 1e5 - 10 * HILL
AP, B = np.array([2e4, 2e4, 1e4, 0]), np.array([0, 0.3, 0.7, 0.99])
HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
SOUNDING = pd.DataFrame({"lat": 42.0, "lon": 3.0, "pressure (hPa)": [800.0, 600, 500], "t": 250.0})


def on_pressures(pressure, lev, attributes, **terms):
    field = (("lev", *MAP), 100 + 14 * np.log(pressure), {"units": "K"})
    return xr.Dataset({"t": field, **terms}, {"lev": ("lev", lev, attributes), **AXES})


def hybrid(formula, standard_name=HYBRID, levels=slice(None), lev=None, **terms):
    pressure = (AP[:, None, None] + B[:, None, None] * PS)[levels]
    lev = np.arange(1.0, 5)[levels] if lev is None else lev
    attributes = {"standard_name": standard_name, "formula_terms": formula}
    return on_pressures(pressure, lev, {key: x for key, x in attributes.items() if x}, **terms)


def cdo(levels, order=slice(None), **changes):
    terms = {"hyam": ("nhym", AP[order], {"units": "Pa"}), "hybm": ("nhym", B[order]), "aps": (MAP, PS)}
    return hybrid("ap: hyam b: hybm ps: aps", "hybrid_sigma_pressure", levels, **terms | changes)


SIGMA = np.array([0.1, 0.4, 0.7, 1])
LOGS = np.array([0, 0.3, 0.6, 1])
FORMS = {
    "ps in hPa, beside a decoy": hybrid(
        "ap: A b: B ps: ground",
        A=("lev", AP),
        B=("lev", B),
        ground=(MAP, PS / 100, {"units": "hPa"}),
        ps=(MAP, 0 * PS + 1e5),
    ).assign(A=("lev", AP, {"units": "Pa"})),
    "ps in bar": hybrid(
        "ap: A b: B ps: p-sfc",
        A=("lev", AP / 100, {"units": "hPa"}),
        B=("lev", B),
        **{"p-sfc": (MAP, PS / 1e5, {"units": "bar"})},
    ),
    "ap in the unit of ps": hybrid(
        "AP: A B: B PS: g", A=("lev", AP / 100), B=("lev", B), g=(MAP, PS / 100, {"units": "hPa"})
    ),
    "a and p0": hybrid(
        "a: a b: b p0: ref ps: g", a=("lev", AP / 5e4), b=("lev", B), ref=((), 500.0, {"units": "hPa"}), g=(MAP, PS)
    ),
    "no standard name": hybrid("ap: A b: B ps: g", None, A=("lev", AP), B=("lev", B), g=(MAP, PS)),
    "CDO": cdo(slice(None)),
    "CDO, some levels": cdo([1, 3]),
    "CDO, turned over by xarray": cdo([3, 2, 1, 0]),
    "CDO, turned over by invertlev": cdo([3, 2, 1, 0], slice(None, None, -1)),
    "CDO, with lnsp": cdo([1, 2, 3], lnsp=(("lev_2", *MAP), np.log(PS)[None])).drop_vars("aps"),
    "CDO, with no formula": hybrid(None, None, [1, 3], hyam=("nhym", AP), hybm=("nhym", B), sp=(MAP, PS)),
    "sigma": on_pressures(
        5e3 + SIGMA[:, None, None] * (PS - 5e3),
        SIGMA,
        {"standard_name": "atmosphere_sigma_coordinate", "formula_terms": "sigma: lev ps: g ptop: top"},
        g=(MAP, PS),
        top=((), 50.0, {"units": "hPa"}),
    ),
    "ln pressure": on_pressures(
        1e5 * np.exp(-LOGS)[:, None, None] + 0 * PS,
        LOGS,
        {"standard_name": "atmosphere_ln_pressure_coordinate", "formula_terms": "p0: p0 lev: lev"},
        p0=((), 1e5, {"units": "Pa"}),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_formula_puts_the_levels_at_their_pressures(form):
    rows = rows_of(FORMS[form], SOUNDING, variable="t")
    np.testing.assert_allclose(rows.background, 100 + 14 * np.log([8e4, 6e4, 5e4]))


def test_terms_that_xarray_made_coordinates_are_found(tmp_path):
    FORMS["a and p0"].to_netcdf(tmp_path / "f.nc")
    rows = rows_of(xr.load_dataset(tmp_path / "f.nc", decode_coords="all"), SOUNDING)
    np.testing.assert_allclose(rows.background, 100 + 14 * np.log([8e4, 6e4, 5e4]))


@pytest.mark.parametrize(
    ("dataset", "words"),
    [
        (hybrid("a: a b: b", None, a=("lev", AP), b=("lev", B), ps=(MAP, PS)), "no standard_name"),
        (hybrid("s: lev a: a b: b", "ocean_s_coordinate", a=("lev", AP), b=("lev", B)), "ocean_s_coordinate"),
        (FORMS["a and p0"].drop_vars("b"), "lacks 'b'"),
        (FORMS["ps in bar"].drop_vars("p-sfc"), "Add it as p-sfc"),
        (cdo([1, 3]).assign_coords(lev=lambda x: x["lev"].copy(data=[60.0, 90])), "cannot be matched"),
    ],
)
def test_levels_that_cannot_be_placed_are_refused_and_one_of_them_serves(dataset, words):
    with pytest.raises(InputError, match=f"{words}.*--select lev=#0"):
        rows_of(dataset, SOUNDING, variable="t")
    rows = rows_of(dataset, SOUNDING[:1].assign(**{"pressure (hPa)": 200}), variable="t", select={"lev": "#0"})
    assert rows.background == pytest.approx(dataset["t"].values[0, 2, 3])


def test_nominal_pressures_stand_in_for_lost_coefficients_with_a_warning():
    dataset = hybrid("a: hyam b: hybm p0: P0 ps: PS", lev=[200.0, 500, 800, 990])
    dataset["lev"].attrs["units"] = "hPa"
    with pytest.warns(UserWarning, match="fixed pressures.*lacks 'hyam', 'hybm'"):
        rows_of(dataset, SOUNDING)


A, SHARE = np.array([20.0, 1000, 4000, 12000]), np.array([1, 0.8, 0.3, 0])
HEIGHTS = A[:, None, None] + SHARE[:, None, None] * HILL
HYBRID_HEIGHT = {"standard_name": "atmosphere_hybrid_height_coordinate", "units": "m", "positive": "up"}


def on_heights(heights, lev, attributes, **terms):
    field = (("lev", *MAP), 288 - 0.0065 * heights, {"units": "K"})
    return xr.Dataset({"t": field, "ps": (MAP, PS), **terms}, {"lev": ("lev", lev, attributes), **AXES})


TERRAIN = {"b": ("lev", SHARE), "orog": (MAP, HILL)}
HEIGHT_FORMS = {
    "hybrid": on_heights(HEIGHTS, A, HYBRID_HEIGHT | {"formula_terms": "a: lev b: b orog: orog"}, **TERRAIN),
    "beside the levels' numbers, in km": on_heights(
        HEIGHTS,
        [1, 2, 3, 4],
        {"standard_name": "model_level_number"},
        level_height=(
            "lev",
            A / 1e3,
            HYBRID_HEIGHT | {"units": "km", "formula_terms": "a: level_height b: b orog: zs"},
        ),
        b=("lev", SHARE),
        zs=(MAP, 9.80665 * HILL, {"units": "m2 s-2"}),
    ),
    "SLEVE": on_heights(
        HEIGHTS,
        A / 2e4,
        {
            "standard_name": "atmosphere_sleve_coordinate",
            "formula_terms": "a: lev b1: b b2: b ztop: top zsurf1: large zsurf2: small",
        },
        b=("lev", SHARE),
        top=((), 2e4),
        large=(MAP, 0.75 * HILL),
        small=(MAP, 0.25 * HILL),
    ),
    "flat": on_heights(A[:, None, None] + 0 * HILL, A, {"standard_name": "altitude", "units": "m"}),
}
FLIGHT = pd.DataFrame({"lat": 41.5, "lon": 2.5, "elevation": 750.0, "altitude": [1500.0, 1620, 10500], "t": 260.0})


@pytest.mark.parametrize("form", HEIGHT_FORMS)
def test_rows_with_an_altitude_are_read_between_levels_of_height(form):
    for dataset in (HEIGHT_FORMS[form], HEIGHT_FORMS[form].isel(lev=slice(None, None, -1))):
        np.testing.assert_allclose(rows_of(dataset, FLIGHT).background, 288 - 0.0065 * FLIGHT["altitude"])


def test_the_lowest_level_reaches_down_to_the_ground_and_no_farther():
    """The ground is at 750 m there."""
    rows = rows_of(HEIGHT_FORMS["hybrid"], FLIGHT.assign(altitude=[755, 700, np.nan]))
    assert rows.status.tolist() == ["used", "outside the levels", "no height"]
    assert rows.background[0] == pytest.approx(288 - 0.0065 * 770)


def test_neither_a_pressure_nor_the_grounds_elevation_is_taken_for_a_height():
    table = FLIGHT.drop(columns="altitude").assign(pressure=[850, 840, 250], level_ft=FLIGHT["altitude"] / 0.3048)
    with pytest.raises(InputError, match="--column height=NAME"):
        rows_of(HEIGHT_FORMS["hybrid"], table)
    rows = rows_of(HEIGHT_FORMS["hybrid"], table, column={"height": "level_ft"})
    np.testing.assert_allclose(rows.level, FLIGHT["altitude"])


def test_one_level_aloft_takes_the_rows_near_it_and_the_lowest_is_a_surface():
    dataset = HEIGHT_FORMS["hybrid"]
    rows = rows_of(dataset, FLIGHT, select={"lev": 1000})
    assert rows.status.tolist() == ["outside the levels", "used", "outside the levels"]
    assert rows.background[1] == pytest.approx(288 - 0.0065 * 1600)
    with pytest.raises(InputError, match="height=none"):
        rows_of(dataset, FLIGHT, select={"lev": 4000})
    assert rows_of(dataset, FLIGHT, select={"lev": 4000}, column={"height": "none"}).used.all()
    assert rows_of(dataset, FLIGHT[:1], select={"lev": 20}).background == pytest.approx(288 - 0.0065 * 770)


def test_one_observation_spreads_in_height_as_the_kernel_says():
    dataset = HEIGHT_FORMS["hybrid"]
    table = pd.DataFrame({"lat": [42.0], "lon": 3.0, "altitude": 3000.0, "t": 288 - 0.0065 * 3000 + 2})
    result = fields.analyze(dataset, table, vertical_length=0.2, **STATISTICS)
    expected = np.exp(-0.5 * ((HEIGHTS[:, 2, 3] - 3000) / 1500) ** 2)
    np.testing.assert_allclose(result.dataset["t_increment"][:, 2, 3], expected, atol=1e-6)
    assert result.feedback["read_height"].tolist() == [3000]
    assert fields.summarize(result)["variables"]["t"]["statistics"]["height_m"] == A.tolist()


@pytest.mark.parametrize(
    ("value", "attributes", "depth"),
    [
        (100.0, {"axis": "Z", "positive": "down", "units": "m"}, 100),
        (100.0, {"positive": "DOWN", "units": "meters"}, 100),
        (0.1, {"positive": "down", "units": "km"}, 100),
        (-100.0, {"axis": "Z", "positive": "up", "units": "m"}, 100),
        (-100.0, {"axis": "Z", "units": "m"}, 100),
        (1000.0, {"units": "dbar", "positive": "down"}, 989.5),  # UNESCO's table has 989.5 m at 45°.
        (1e7, {"units": "Pa", "standard_name": "sea_water_pressure"}, 989.5),
        (2.0, {"axis": "Z", "positive": "up", "units": "m"}, None),
        (500.0, {"axis": "Z", "positive": "down", "units": "hPa"}, None),
        (137.0, {"positive": "down", "units": "1"}, None),
    ],
)
def test_a_backgrounds_depth_is_known_by_its_attributes(value, attributes, depth):
    found = depth_range(xr.DataArray([1.0], {"z": ("z", [value], attributes)}, name="temp"))
    assert found is None if depth is None else np.mean(found) == pytest.approx(depth, abs=0.1)


@pytest.mark.parametrize(
    ("levels", "attributes"), [([-10.0, -100], {"positive": "up", "units": "m"}), ([10.0, 100], {"units": "dbar"})]
)
def test_only_rows_near_the_selected_depth_count(levels, attributes):
    dataset = xr.Dataset({"temp": (("p", *MAP), np.full((2, 3, 4), 15.0))}, {"p": ("p", levels, attributes), **AXES})
    table = pd.DataFrame({"lat": 41.0, "lon": 1.0, "depth": [10.0, 98, 500], "temp": [15.5, 15, 14]})
    assert rows_of(dataset, table, select={"p": levels[1]}).used.tolist() == [False, True, False]


@pytest.mark.exhaustive
def test_samples_on_levels_of_height_are_not_calibrated_as_a_surface():
    axes = {"member": np.arange(8), "lev": ("lev", [500.0, 3000], {"standard_name": "altitude", "units": "m"})}
    axes |= {"lat": np.linspace(-90, 90, 13), "lon": np.arange(0, 360, 15)}
    samples = xr.Dataset({"t": (tuple(axes), np.random.default_rng(0).normal(size=(8, 2, 13, 24)))}, axes)
    with pytest.raises(InputError, match=r"levels of height.*keep one level"):
        fields.calibrate([samples])
    assert "t_std" in fields.calibrate([samples.isel(lev=0)])
