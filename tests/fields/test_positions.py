"""Backgrounds that are placed by a CF grid mapping, by a GeoTIFF's transform, or by a grid file."""

import sys
import uuid
import warnings

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.rio.edit_info import edit
from rasterio.transform import Affine

from dassim_jax import InputError, fields
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.inputs.std_maps import std_on_grid
from dassim_jax.fields.inputs.terrain import grid_heights
from dassim_jax.fields.reading.gridded import read_std_map, read_terrain
from dassim_jax.fields.recognition.coordinates import described, field_names
from tests.fields.gridded_files import assert_known, known, message

MAPPINGS = [
    (
        "+proj=lcc +lat_1=44 +lat_2=49 +lat_0=46 +lon_0=13",
        {
            "grid_mapping_name": "lambert_conformal_conic",
            "standard_parallel": [44, 49],
            "latitude_of_projection_origin": 46,
            "longitude_of_central_meridian": 13,
        },
    ),
    (
        "+proj=tmerc +lat_0=49 +lon_0=-2 +k=0.9996",
        {
            "grid_mapping_name": "transverse_mercator",
            "latitude_of_projection_origin": 49,
            "longitude_of_central_meridian": -2,
            "scale_factor_at_central_meridian": 0.9996,
        },
    ),
    (
        "+proj=stere +lat_0=-90 +lat_ts=-71 +lon_0=30",
        {
            "grid_mapping_name": "polar_stereographic",
            "latitude_of_projection_origin": -90,
            "standard_parallel": -71,
            "straight_vertical_longitude_from_pole": 30,
        },
    ),
    (
        "+proj=laea +lat_0=52 +lon_0=179",
        {
            "grid_mapping_name": "lambert_azimuthal_equal_area",
            "latitude_of_projection_origin": 52,
            "longitude_of_projection_origin": 179,
        },
    ),
]
METRES = {"m": 1, "Meters": 1, "km": 1e3, "100 km": 1e5, "ft": 0.3048, "US_survey_foot": 1200 / 3937}


def projected(mapping=MAPPINGS[0], unit="km", origin=(4e5, 3e5), *, has_wkt=False, has_positions=False):
    text, attributes = mapping
    projection = pyproj.Proj(f"{text} +x_0={origin[0]} +y_0={origin[1]} +R=6371000")
    x, y = origin[0] + np.linspace(1e5, 5e5, 5), origin[1] + np.linspace(2e5, -1e5, 4)
    lon, lat = projection(*np.meshgrid(x, y), inverse=True)
    attributes = attributes | {"earth_radius": 6371000} | ({"crs_wkt": projection.crs.to_wkt()} if has_wkt else {})
    attributes |= {"false_easting": origin[0] / METRES[unit], "false_northing": origin[1] / METRES[unit]}
    axes = {name: (name, axis / METRES[unit], {"units": unit}) for name, axis in {"x": x, "y": y}.items()}
    axes |= {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)} if has_positions else {}
    return xr.Dataset({"t": (("y", "x"), known(lat, lon), {"grid_mapping": "crs"}), "crs": ((), 0, attributes)}, axes)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    st.sampled_from(MAPPINGS),
    st.sampled_from(list(METRES)),
    st.sampled_from([(0, 0), (4e5, -1e5), (5e5, 1e7), (32.5e6, 2e3)]),
    st.booleans(),
    st.booleans(),
)
def test_a_false_origin_is_in_the_unit_of_the_axes(mapping, unit, origin, has_wkt, has_positions):
    assert_known(projected(mapping, unit, origin, has_wkt=has_wkt, has_positions=has_positions), "t", atol=1e-4)


def test_a_false_origin_that_was_left_in_metres():
    in_metres = {"false_easting": 4e5, "false_northing": 3e5}
    dataset = projected(has_wkt=True)
    dataset["crs"].attrs |= in_metres
    assert_known(dataset, "t")
    del dataset["crs"].attrs["crs_wkt"]
    with pytest.warns(UserWarning, match="taken to be in metres"):
        assert_known(dataset, "t")


def test_a_false_origin_that_the_wkt_contradicts_is_refused():
    dataset = projected()
    dataset["crs"].attrs["crs_wkt"] = projected(origin=(400, 300), has_wkt=True)["crs"].attrs["crs_wkt"]
    with pytest.raises(InputError, match=r"400,000 m by that attribute.*400 m by its WKT"):
        Field.of(dataset, "t")
    del dataset["crs"].attrs["crs_wkt"]
    assert_known(dataset, "t")


def test_latitudes_that_the_mapping_contradicts_are_refused_until_one_is_chosen():
    right = projected(has_positions=True)
    wrong_axis = right.assign_coords(y=right["y"].variable[::-1])
    wrong_latitudes = right.assign_coords(lat=right["lat"].variable[::-1])
    for dataset in (wrong_axis, wrong_latitudes):
        with pytest.raises(InputError, match="--coordinates lat,lon"):
            Field.of(dataset, "t")
    assert_known(described(wrong_axis, "lat,lon", {}), "t")
    assert_known(wrong_latitudes.drop_vars(["lat", "lon"]), "t")
    right["crs"].attrs["earth_radius"] = 6378137
    assert_known(right, "t")
    right["crs"].attrs = {"grid_mapping_name": "latitude_longitude"}
    assert_known(right, "t")


def seen_from_space(x, y, sweep, height, radius):
    """Where a line of sight at two scanning angles meets a sphere, with the longitude from the satellite's."""
    if sweep == "x":
        sight = np.stack([-np.cos(x) * np.cos(y), np.sin(x), np.cos(x) * np.sin(y)])
    else:
        sight = np.stack([-np.cos(x) * np.cos(y), np.sin(x) * np.cos(y), np.sin(y)])
    nearest = -(radius + height) * sight[0]
    with np.errstate(invalid="ignore"):
        ground = sight * (nearest - np.sqrt(nearest**2 - (radius + height) ** 2 + radius**2))
    return np.degrees(np.arcsin(ground[2] / radius)), np.degrees(np.arctan2(ground[1], ground[0] + radius + height))


@pytest.mark.parametrize(("sweep", "unit", "has_positions"), [("x", "rad", False), ("y", "radian", True)])
def test_a_geostationary_disk(sweep, unit, has_positions, tmp_path):
    angles = 0.008 * np.arange(-20, 21)
    lat, lon = seen_from_space(*np.meshgrid(angles, -angles), sweep, 35786023, 6378137)
    mapping = {
        "grid_mapping_name": "geostationary",
        "perspective_point_height": 35786023.0,
        "earth_radius": 6378137.0,
        "latitude_of_projection_origin": 0.0,
        "longitude_of_projection_origin": -137.0,
        "sweep_angle_axis": sweep,
    }
    values = np.nan_to_num(known(lat, lon - 137), nan=3.0)
    axes = {"x": ("x", angles, {"units": unit}), "y": ("y", -angles, {"units": unit})}
    axes |= {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon - 137)} if has_positions else {}
    dataset = xr.Dataset({"t": (("y", "x"), values, {"grid_mapping": "view"}), "view": ((), 0, mapping)}, axes)
    packing = {"dtype": "i2", "scale_factor": 0.008, "add_offset": -0.16, "_FillValue": -1}
    dataset.to_netcdf(tmp_path / "disk.nc", encoding={"x": packing, "y": packing})
    field = assert_known(fields.read_background(tmp_path / "disk.nc"), "t")
    np.testing.assert_array_equal(np.isnan(field.values), np.isnan(lat))
    points = np.array([[20.0, -110], [-35, 178], [0, -50], [0, 40]])
    background, _ = field.at(points, np.full(4, np.nan))
    np.testing.assert_allclose(background, [*known(*points[:2].T), np.nan, np.nan], atol=0.1)


def test_unsigned_counts_have_an_unsigned_valid_range(tmp_path):
    attributes = {"_Unsigned": "true", "valid_range": np.array([0, -6], "i2")}
    counts = (("lat", "lon"), np.array([[1, -10], [3, -2]], "i2"), attributes)
    xr.Dataset({"t": counts}, {"lat": [0.0, 1], "lon": [0.0, 1]}).to_netcdf(tmp_path / "f.nc")
    values = Field.of(fields.read_background(tmp_path / "f.nc"), "t").values
    np.testing.assert_array_equal(values, [[1, 65526], [3, np.nan]])


def write_tiff(
    path, crs: str | None = "EPSG:4326", transform=(1, 0, 5, 0, -1, 50), *, true_crs=None, tags=None, **options
):
    """Two bands of the known field at the pixels' centers, each packed in its own way."""
    columns, rows = np.meshgrid(np.arange(5) + 0.5, np.arange(4) + 0.5)
    a, b, c, d, e, f = transform
    x, y = a * columns + b * rows + c, d * columns + e * rows + f
    lon, lat = pyproj.Transformer.from_crs(true_crs or crs, "EPSG:4326", always_xy=True).transform(x, y)
    counts = np.round([(known(lat, lon) - 300) / 0.01, (known(lat, lon) - 350) / 0.005]).astype("i2")
    counts[0, 1, 2] = -32768
    shape = {"count": 2, "height": 4, "width": 5, "dtype": "int16", "nodata": -32768}
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.open(path, "w", driver="GTiff", crs=crs, transform=Affine(*transform), **shape, **options) as file,
    ):
        file.update_tags(**tags or {})
        file.write(counts)
        file.scales, file.offsets, file.units = (0.01, 0.005), (300, 350), ("K", "K")
        file.set_band_description(1, "t2m")
    return path


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:4326", (1, 0, 178, 0, -1, 10)),
        ("EPSG:4326", (0.8, 0.3, 5, 0.3, -0.8, 50)),
        ("EPSG:4807", (1, 0, 0, 0, -1, 52)),  # In grads from Paris.
        ("EPSG:32633", (3e4, 0, 4e5, 0, 3e4, 5e6)),
        ("EPSG:3035", (3e4, 1e4, 4e6, 1e4, -3e4, 3e6)),  # Its first axis is the northing.
        ("EPSG:2263", (3e4, 0, 9e5, 0, -3e4, 2e5)),  # In feet.
    ],
)
@pytest.mark.parametrize("pixels", ["Area", "Point"])
def test_a_geotiff(crs, transform, pixels, tmp_path):
    path = write_tiff(tmp_path / "forecast", crs, transform, tags={"AREA_OR_POINT": pixels})
    with fields.read_background(path, lazy=True) as dataset:
        assert field_names(dataset) == ["t2m", "band_2"]
        assert np.isnan(assert_known(dataset, "t2m").values).sum() == 1
        assert assert_known(dataset, "band_2").units == "K"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("options", [{}, {"BIGTIFF": "YES", "tiled": True, "ENDIANNESS": "BIG", "compress": "lzw"}])
def test_a_geotiff_that_is_cut_is_refused(options, tmp_path):
    path = write_tiff(tmp_path / "f.tif", **options)
    content = path.read_bytes()
    assert_known(fields.read_background(path), "t2m")
    for size in range(5, len(content) - 1, 37):
        path.write_bytes(content[:size])
        with pytest.raises(InputError, match="cut short"):
            fields.read_background(path, lazy=True)


def test_a_tiff_with_no_coordinate_system_is_refused_until_it_has_one(tmp_path, monkeypatch):
    path = write_tiff(tmp_path / "f.tif", None, true_crs="EPSG:4326")
    with pytest.raises(InputError, match="rio edit-info FILE --crs EPSG:4326"):
        fields.read_background(path)
    with warnings.catch_warnings(action="ignore"):
        edit.main([str(path), "--crs", "EPSG:4326"], standalone_mode=False, obj={"env": rasterio.Env()})
    assert_known(fields.read_background(path), "t2m")
    monkeypatch.setitem(sys.modules, "rioxarray", None)
    with pytest.raises(InputError, match=r"dassim-jax\[geotiff\]"):
        fields.read_background(path)


def test_terrain_and_a_map_of_the_error_from_a_geotiff(tmp_path):
    lat, lon = xr.DataArray(46.5 + np.arange(4), dims="lat"), xr.DataArray(5.5 + np.arange(5), dims="lon")
    background = xr.Dataset({"t": 0 * lat * lon}, {"lat": lat, "lon": lon})
    place = {"crs": "EPSG:4326", "transform": Affine(1, 0, 5, 0, -1, 50), "height": 4, "width": 5}
    with rasterio.open(tmp_path / "f.tif", "w", driver="GTiff", count=1, dtype="float64", **place) as file:
        file.write(known(lat, lon).values[::-1], 1)
    field = Field.of(background, "t")
    np.testing.assert_allclose(std_on_grid(read_std_map(tmp_path / "f.tif"), field), known(lat, lon))
    heights = grid_heights(background, read_terrain(tmp_path / "f.tif"), field)
    np.testing.assert_allclose(np.asarray(heights), known(lat, lon), rtol=1e-5)


MESH = uuid.UUID("0123456789abcdef0123456789abcdef")
LAT, LON = np.random.default_rng(0).uniform([40, -10], [60, 20], (30, 2)).T


def icon_grid(cells=30, identity=MESH):
    positions = {"vlat": ("vertex", LAT[:12]), "vlon": ("vertex", LON[:12])}
    positions |= {"clat": ("cell", LAT[:cells]), "clon": ("cell", LON[:cells])}
    grid = xr.Dataset(positions, attrs={"uuidOfHGrid": str(identity)})
    for name, variable in grid.variables.items():
        variable.values = np.radians(variable.values)
        variable.attrs = {
            "units": "radian",
            "standard_name": "grid_latitude" if "lat" in str(name) else "grid_longitude",
        }
    return grid


def test_icon_asks_for_its_grid_file_and_checks_it(tmp_path):
    keys = {"gridDefinitionTemplateNumber": 101, "numberOfGridUsed": 47, "numberOfDataPoints": 30}
    content = message(2, keys, known(LAT, LON))
    at = content.index(bytes([0, 101, 6, 0, 0, 47])) + 7
    forecast, grid = tmp_path / "icon.grib2", tmp_path / "grid.nc"
    forecast.write_bytes(content[:at] + MESH.bytes + content[at + 16 :])
    with pytest.raises(InputError, match=f"separate grid file: number 47, with the UUID {MESH.hex}.*--grid-file"):
        field_names(fields.read_background(forecast))
    icon_grid().to_netcdf(grid)
    with fields.read_background(forecast, lazy=True, grid_file=grid) as dataset:
        assert_known(dataset, "t2m")
    for wrong, cause in [(icon_grid(29), "has 12 or 29 positions"), (icon_grid(30, uuid.UUID(int=1)), "has the UUID")]:
        wrong.to_netcdf(grid)
        with pytest.raises(InputError, match=cause):
            fields.read_background(forecast, grid_file=grid)


def test_meshes_in_radians_with_the_fields_or_apart(tmp_path):
    mpas = xr.Dataset({"latCell": ("nCells", np.radians(LAT)), "lonCell": ("nCells", np.radians(LON % 360))})
    for mesh, cells in [(mpas, "nCells"), (icon_grid(), "cell")]:
        assert_known(mesh.assign(t=(cells, known(LAT, LON))), "t")
        mesh.to_netcdf(tmp_path / "mesh.nc")
        xr.Dataset({"t": (("Time", "ncells", "level"), known(LAT, LON)[None, :, None])}).to_netcdf(tmp_path / "f.nc")
        with pytest.raises(InputError, match="--grid-file"):
            field_names(fields.read_background(tmp_path / "f.nc"))
        assert_known(fields.read_background(tmp_path / "f.nc", grid_file=tmp_path / "mesh.nc"), "t")


def test_nemo_fields_take_the_positions_of_their_own_staggered_grid(tmp_path):
    lon, lat = np.meshgrid(np.arange(5.0), np.arange(4.0))
    lat += 0.1 * lon
    mesh = {"glamu": lon + 0.5, "gphiu": lat, "glamt": lon, "gphit": lat}
    xr.Dataset({name: (("t", "y", "x"), [values]) for name, values in mesh.items()}).to_netcdf(tmp_path / "mesh.nc")
    ocean = {"thetao": (("y", "x"), known(lat, lon)), "uo": (("depthu", "y", "x"), [known(lat, lon + 0.5)])}
    xr.Dataset(ocean).to_netcdf(tmp_path / "f.nc")
    dataset = fields.read_background(tmp_path / "f.nc", grid_file=tmp_path / "mesh.nc")
    assert_known(dataset, "thetao")
    assert_known(dataset, "uo")


def test_an_axis_in_an_unknown_unit_warns_until_its_unit_is_given():
    dataset = projected(origin=(0, 0))
    dataset["x"].attrs["units"] = "grid units"
    with pytest.warns(UserWarning, match="--background-units x=km"):
        Field.of(dataset, "t")
    assert_known(described(dataset, None, {"x": "km"}), "t")


def test_a_plain_tiff_takes_its_positions_from_a_grid_file(tmp_path):
    path = write_tiff(tmp_path / "f.tif", None, (1, 0, 0, 0, 1, 0), true_crs="EPSG:4326")
    with pytest.raises(InputError, match="--grid-file"):
        fields.read_background(path)
    xr.Dataset(coords={"lat": np.arange(4) + 0.5, "lon": np.arange(5) + 0.5}).to_netcdf(tmp_path / "grid.nc")
    assert_known(fields.read_background(path, grid_file=tmp_path / "grid.nc"), "t2m")
