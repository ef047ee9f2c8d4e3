import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dassim_jax as dassim
from dassim_jax import fields
from tests.reference import blue, chord_matrix, interpolation_matrix, only_some

STATISTICS = {"kernel": "gaussian", "length": "200km", "background_std": 2.0, "observation_std": 1.0}
LAT, LON = np.arange(40.0, 48), np.arange(-5.0, 5)


@pytest.fixture
def dataset():
    values = 280 + np.random.default_rng(0).normal(size=(8, 10))
    return xr.Dataset({"t": (("lat", "lon"), values, {"units": "K"})}, {"lat": LAT, "lon": LON})


@pytest.fixture
def table():
    rng = np.random.default_rng(1)
    return pd.DataFrame({"lat": rng.uniform(40, 47, 12), "lon": rng.uniform(-5, 4, 12), "t": 281 + rng.normal(size=12)})


def exact(dataset, table):
    nodes = np.stack(np.meshgrid(LAT, LON, indexing="ij"), axis=-1).reshape(-1, 2)
    b = 4 * np.exp(-((chord_matrix(nodes, nodes) / 200e3) ** 2) / 2)
    h = interpolation_matrix((8, 10), table[["lat", "lon"]].to_numpy() - [40, -5])
    state, error = blue(dataset["t"].values.ravel(), b, h, np.eye(len(table)), table["t"].to_numpy())
    return state.reshape(8, 10), np.sqrt(np.diag(error)).reshape(8, 10), h @ state


def test_matches_dense_numpy_in_float64_whatever_the_global_setting(dataset, table):
    table.loc[4, "t"] = np.nan
    with jax.enable_x64(False):
        result, feedback = fields.analyze(dataset, table, **STATISTICS)
    state, std, at_rows = exact(dataset, table)
    np.testing.assert_allclose(result["t"], state, atol=1e-5, rtol=0)
    np.testing.assert_allclose(result["t_increment"], state - dataset["t"], atol=1e-5)
    np.testing.assert_allclose(result["t_std"], std, atol=1e-9)
    np.testing.assert_allclose(feedback["analysis"], at_rows, atol=1e-5, rtol=0)
    assert feedback["status"].tolist() == ["used"] * 4 + ["no value"] + ["used"] * 7


def test_cross_validation_never_sees_its_own_fold(dataset, table):
    feedback = fields.analyze(dataset, table, cross_validate=3, **STATISTICS).feedback
    for fold in range(3):
        withheld = np.arange(12) % 3 == fold
        expected = exact(dataset, table.assign(t=table["t"].mask(withheld)))[2]
        np.testing.assert_allclose(feedback["withheld_analysis"][withheld], expected[withheld], atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "rearrange",
    only_some(
        [
            lambda d: d.isel(lat=slice(None, None, -1)).transpose("lon", "lat"),
            lambda d: d.assign_coords(lon=d["lon"] % 360).expand_dims(time=[0.0], axis=1),
            lambda d: d.assign_coords(lon=d["lon"] % 360).sortby("lon"),
            lambda d: d.assign_coords(lat=d["lat"].assign_attrs(units="degrees_north")).rename(
                lat="y", lon="Longitude"
            ),
        ],
        quick=[2],
    ),
)
def test_the_output_keeps_the_inputs_arrangement(dataset, table, rearrange):
    expected = rearrange(dataset.copy(data={"t": exact(dataset, table)[0]}))["t"]
    xr.testing.assert_allclose(
        fields.analyze(rearrange(dataset), table, **STATISTICS).dataset["t"], expected, atol=1e-5, rtol=0
    )


def test_packing_does_not_carry_over(dataset, table, tmp_path):
    dataset["t"].attrs["valid_range"] = [-30000, 30000]
    dataset.to_netcdf(
        tmp_path / "in.nc",
        encoding={"t": {"dtype": "int16", "scale_factor": 1e-4, "add_offset": 280.0, "_FillValue": -32768}},
    )
    fields.analyze(fields.read_background(tmp_path / "in.nc"), table.assign(t=295.0), **STATISTICS).dataset.to_netcdf(
        tmp_path / "out.nc"
    )
    stored = xr.load_dataset(tmp_path / "out.nc")["t"]
    assert stored.max() > 290
    assert "valid_range" not in stored.attrs


def test_every_row_has_a_status_and_bad_ones_cost_only_themselves(dataset, table):
    dataset["t"][0, 0] = np.nan
    bad = {
        "no position": ("", "1", "280"),
        "unreadable position": ("north", "1", "280"),
        "impossible position": ("44", "-722", "280"),
        "outside the grid": ("44", "4.01", "280"),
        "background masked": ("40", "-5", "280"),
        "no value": ("44", "1", "NA"),
        "unreadable value": ("44", "1", "inf"),
    }
    mixed = pd.concat([pd.DataFrame(bad.values(), columns=table.columns), table]).assign(status="mine")
    result, feedback = fields.analyze(dataset, mixed, **STATISTICS)
    assert feedback["status"].tolist() == [*bad, *["used"] * 12]
    assert feedback["analysis"].notna().tolist() == [False] * 5 + [True] * 14
    assert set(feedback["input_status"]) == {"mine"}
    np.testing.assert_allclose(result["t"], fields.analyze(dataset, table, **STATISTICS).dataset["t"])
    assert [int(result[name].isnull().sum()) for name in result] == [1, 1, 1]


def test_several_variables_keep_the_input_order(dataset, table):
    result = fields.analyze(
        dataset.assign(d=dataset["t"] - 3), table.assign(dew=table["t"] - 3), variable=["t", "d=dew"], **STATISTICS
    )
    np.testing.assert_allclose(result.dataset["d"], result.dataset["t"] - 3)
    assert result.feedback["variable"].tolist() == ["t", "d"] * 12
    np.testing.assert_array_equal(result.feedback["lat"], np.repeat(table["lat"], 2))
    assert sum("analysis error" in axes.get_title() for axes in fields.plot(result).axes) == 2


def test_the_maps_show_only_the_surroundings_of_stations_that_cover_little_of_the_globe():
    axes = {"lat": np.arange(88.0, -90, -4), "lon": np.arange(0.0, 360, 4)}
    globe = xr.Dataset({"t": (tuple(axes), np.zeros((45, 1)) + axes["lon"])}, axes)
    lat, lon = np.linspace(40, 50, 12), np.linspace(170, 190, 12)
    settings = {"kernel": "soar", "length": "500km", "background_std": 2, "observation_std": 1}
    result = fields.analyze(globe, pd.DataFrame({"lat": lat, "lon": lon, "t": lon + 1}), **settings)
    background, increment, *_ = fields.plot_maps(result).axes
    west, east = background.get_xlim()
    assert 140 < west < 170
    assert 190 < east < 220
    assert background.collections[0].get_clim() == pytest.approx((west, east), abs=3)
    np.testing.assert_allclose(increment.collections[1].get_offsets(), np.column_stack([lon, lat]))


def test_likely_mistakes_warn(dataset, table):
    with pytest.warns(UserWarning, match="1 of 12 observations.*Check their units"):
        fields.analyze(dataset, table.assign(t=table["t"] - 273.15 * (table.index == 3)), **STATISTICS)
    with pytest.warns(UserWarning, match="far below the grid's spacing"):
        fields.analyze(dataset, table, **STATISTICS | {"length": 200})


def test_an_analysis_that_stops_short_is_an_error(dataset, table):
    with pytest.raises(dassim.AnalysisError, match="did not converge"):
        fields.analyze(dataset, table, method=dassim.PSAS(max_iterations=1), **STATISTICS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, t: (d.expand_dims(time=2), t), "--select time=VALUE"),
        (lambda d, t: (d.rename(lat="y"), t), "no coordinate for latitude"),
        (lambda d, t: (d.assign(u=d["t"]), t.assign(u=1.0)), "Several fields"),
        (lambda d, t: (d, t.rename(columns={"t": "reading"})), "--variable NAME=COLUMN"),
        (lambda d, t: (d, t.assign(latitude=0.0)), "several columns"),
        (lambda d, t: (d, t.rename(columns={"lat": "lon", "lon": "lat"})), "look swapped"),
        (lambda d, t: (d, t.iloc[:0]), "empty"),
    ],
)
def test_bad_input_names_its_cause(dataset, table, change, message):
    with pytest.raises(dassim.InputError, match=message):
        fields.analyze(*change(dataset, table), **STATISTICS)


def test_cressman_with_its_own_error_and_cross_validation(dataset, table):
    result, feedback = fields.analyze(dataset, table, method="cressman", radius="300km", cross_validate=2, **STATISTICS)
    points, nodes = table[["lat", "lon"]].to_numpy(), np.stack(np.meshgrid(LAT, LON, indexing="ij"), -1).reshape(-1, 2)
    h, squares = interpolation_matrix((8, 10), points - [40, -5]), (chord_matrix(nodes, points) / 300e3) ** 2

    def analysis(rows):
        weights, background = rows * np.maximum(1 - squares, 0) / (1 + squares), dataset["t"].values.ravel()
        return background + weights @ (table["t"] - h @ background) / np.maximum(weights.sum(axis=1), 1e-300)

    best, std, _ = exact(dataset, table)
    np.testing.assert_allclose(result["t"].values.ravel(), analysis(1), atol=0.02)
    np.testing.assert_allclose(result["t_std"], np.hypot(std, result["t"] - best), atol=1e-5)
    np.testing.assert_allclose(feedback["withheld_analysis"][::2], (h @ analysis(np.arange(12) % 2))[::2], atol=0.02)
    assert result["t"].attrs["dassim_method"] == "Cressman (300 km)"


@pytest.mark.exhaustive
def test_local_oi_and_barnes_by_name(dataset, table):
    best = exact(dataset, table)[0]
    every, few = (fields.analyze(dataset, table, method="local-oi", neighbors=k, **STATISTICS).dataset for k in (12, 2))
    np.testing.assert_allclose(every["t"], best, atol=1e-6)
    assert 0.05 < np.abs(few["t"] - best).max() < 2
    result = fields.analyze(dataset, table, method="barnes", passes=3, **STATISTICS).dataset
    assert result["t"].attrs["dassim_method"] == "Barnes (200 km, 3 passes)"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radius": "100km"}, "--radius belongs to --method local-oi or cressman"),
        ({"method": "barnes", "radius": "100km"}, "from --length"),
        ({"method": "local-oi", "radius": "200km,100km"}, "single --radius"),
        ({"method": "cressman", "radius": "1,5km"}, "not a distance"),
        ({"method": "cressman", "loss": "huber"}, "has no --loss"),
        ({"method": "local-oi", "neighbors": 0}, "at least 1"),
    ],
)
def test_flags_that_do_not_suit_the_method(dataset, table, options, message):
    with pytest.raises(dassim.InputError, match=message):
        fields.analyze(dataset, table, **options)
