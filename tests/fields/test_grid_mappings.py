"""Grid mappings as files state them put each cell where PROJ's own definition does."""

import numpy as np
import pyproj
import pytest
import xarray as xr

from dassim_jax.fields.recognition.coordinates import described
from tests.fields.gridded_files import assert_known, known
from tests.fields.test_conventions import findings, unchanged

UTM = "+proj=tmerc +lon_0=15 +k=0.9996 +x_0=500000 +ellps=WGS84"
POLAR = "+proj=stere +lat_0=-90 +lat_ts=-71 +lon_0=20 +ellps=WGS84"
CONE = {"standard_parallel": 25.0, "longitude_of_central_meridian": 15.0, "latitude_of_projection_origin": 40.0}
FORMS = {
    "one parallel beside the origin": (
        "+proj=lcc +lat_1=25 +lat_2=25 +lat_0=40 +lon_0=15 +ellps=WGS84",
        {"grid_mapping_name": "lambert_conformal_conic", **CONE},
    ),
    "Albers with one parallel": (
        "+proj=aea +lat_1=25 +lat_2=25 +lat_0=40 +lon_0=15 +ellps=WGS84",
        {"grid_mapping_name": "albers_conical_equal_area", **CONE},
    ),
    "the south pole with an unsigned parallel": (
        POLAR,
        {
            "grid_mapping_name": "polar_stereographic",
            "standard_parallel": 71.0,
            "latitude_of_projection_origin": -90.0,
            "longitude_of_projection_origin": 20.0,
        },
    ),
    "another projection's names, and numbers as text": (
        UTM,
        {
            "grid_mapping_name": "transverse_mercator",
            "longitude_of_projection_origin": "15",
            "scale_factor_at_projection_origin": "0.9996",
            "false_easting": "500000",
        },
    ),
    "a sphere by its major axis": (
        "+proj=laea +lat_0=90 +lon_0=30 +R=6371228",
        {
            "grid_mapping_name": "lambert_azimuthal_equal_area",
            "longitude_of_central_meridian": 30.0,
            "latitude_of_projection_origin": 90.0,
            "semi_major_axis": 6371228.0,
        },
    ),
}


def projected(text, mapping, units="m", metres=1.0):
    """The known field on a grid 2,000 km from the projection's origin."""
    x = 1e5 + 2e4 * np.arange(3)
    y = 2e6 + 2e4 * np.arange(4)
    lon, lat = pyproj.Proj(text)(*np.meshgrid(x, y), inverse=True)
    marks = {"units": units} if units else {}
    field = (("y", "x"), known(lat, lon), {"units": "K", "grid_mapping": "crs"})
    return xr.Dataset(
        {"t": field, "crs": ((), 0, mapping)}, {"x": ("x", x / metres, marks), "y": ("y", y / metres, marks)}
    )


@pytest.mark.parametrize("form", FORMS)
def test_parameters_that_pyproj_would_ignore(form):
    assert_known(projected(*FORMS[form]), "t", atol=1e-4)


def test_a_missing_central_longitude_is_not_assumed_in_silence():
    dataset = projected("+proj=sinu +ellps=WGS84", {"grid_mapping_name": "sinusoidal"})
    with pytest.warns(UserWarning, match="no central longitude"):
        assert_known(dataset, "t")


def test_axes_with_no_unit_that_could_be_in_km_get_a_remedy_that_works():
    dataset = projected(*FORMS["one parallel beside the origin"], units=None, metres=1000)
    with pytest.warns(UserWarning, match="--background-units [xy]=km"), pytest.raises(AssertionError):
        assert_known(dataset, "t")
    assert_known(described(dataset, None, {"x": "km", "y": "km"}), "t")


def test_a_megameter_is_no_millimeter():
    assert_known(projected(*FORMS["one parallel beside the origin"], units="Mm", metres=1e6), "t")


def test_the_output_states_what_the_background_left_out(tmp_path):
    dataset = projected(POLAR, pyproj.CRS(POLAR).to_cf(), units=None).expand_dims(level=[850.0, 500])
    dataset["crs"] = dataset["crs"].isel(level=0, drop=True)
    dataset["level"].attrs["units"] = "hPa"
    assert findings(unchanged(dataset, "t"), tmp_path / "out.nc") == []
    assert_known(xr.load_dataset(tmp_path / "out.nc").isel(level=0), "t")
