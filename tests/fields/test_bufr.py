"""BUFR's winds, times and damage."""

import eccodes
import numpy as np
import pytest

import dassim_jax as dassim
from dassim_jax import fields
from tests.fields.reading_cases import GIVEN, NOON, background, measured, reports_in, times, written

WIND = [11001, 11002]


def message(category, descriptors, **keys):
    """One report at noon. A key that is None is missing."""
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    eccodes.codes_set(handle, "dataCategory", category)
    eccodes.codes_set_array(handle, "unexpandedDescriptors", [301001, 301011, 301013, 301021, *descriptors])
    usual = {"year": 2020, "month": 8, "day": 1, "hour": 12, "minute": 0, "second": 0, "longitude": 4.0}
    for key, value in (usual | {"blockNumber": 6, "stationNumber": int(keys["latitude"])} | keys).items():
        if value is not None:
            eccodes.codes_set(handle, key, value)
    eccodes.codes_set(handle, "pack", 1)
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


def surface(latitude, direction, speed, **keys):
    keys["heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform"] = 10.0
    return message(0, [7032, *WIND], latitude=latitude, windDirection=direction, windSpeed=speed, **keys)


def sounding(latitude, **keys):
    level = {"pressure": 25000, "verticalSoundingSignificance": 32, "windDirection": 270, "windSpeed": 40.0}
    return message(2, [7004, 8001, *WIND], latitude=latitude, **level, **keys)


def statuses(dataset, path, name):
    result = fields.analyze(dataset, fields.read_observations(path), variable=name, **GIVEN)
    return result.feedback["status"].tolist()


def test_direction_zero_is_calm_or_variable_and_north_is_360(tmp_path):
    path = written(tmp_path / "b", surface(51.0, 360, 3.0) + surface(52.0, 0, 3.0) + surface(53.0, 0, 0.0))
    np.testing.assert_allclose(measured(reports_in(path), "v10", "m/s").values, [-3, np.nan, 0])
    np.testing.assert_allclose(measured(reports_in(path), "si10", "m/s").values, [3, 3, 0])
    path = written(tmp_path / "b", surface(51.0, 360, 3.0) + surface(52.0, 0, 3.0))
    assert statuses(background(v10=(-2.0, "m/s")), path, "v10") == ["used", "variable wind"]


@pytest.mark.parametrize("name", ["u10", pytest.param("u", marks=pytest.mark.exhaustive)])
def test_a_wind_at_the_surface_takes_no_sounding(name, tmp_path):
    path = written(tmp_path / "b", surface(51.0, 270, 3.0) + sounding(52.0))
    assert statuses(background(**{name: (2.0, "m/s")}), path, name) == ["used", "outside the levels"]


@pytest.mark.exhaustive
def test_soundings_alone_serve_a_level_and_never_the_surface(tmp_path):
    path = written(tmp_path / "b", sounding(52.0))
    with pytest.raises(dassim.InputError, match="1 outside the levels"):
        statuses(background(u10=(2.0, "m/s")), path, "u10")
    assert statuses(background(u=(39.0, "m/s")), path, "u") == ["used"]


@pytest.mark.exhaustive
def test_a_field_on_a_level_takes_only_the_soundings(tmp_path):
    path = written(tmp_path / "b", surface(51.0, 270, 3.0) + sounding(52.0))
    dataset = background(u=(39.0, "m/s")).assign_coords(level=((), 250.0, {"units": "hPa"}))
    assert statuses(dataset, path, "u") == ["no pressure", "used"]


@pytest.mark.parametrize("missing", [{"second": None}, {"minute": None, "second": None}])
def test_a_time_with_no_seconds_or_minutes(missing, tmp_path):
    path = written(tmp_path / "b", surface(51.0, 270, 3.0, **missing) + sounding(52.0, **missing))
    np.testing.assert_array_equal(times(reports_in(path)), [NOON, NOON])


def test_a_message_that_is_cut_anywhere_is_refused(tmp_path):
    whole = surface(51.0, 270, 3.0)
    for length in range(1, len(whole)):
        with pytest.raises(dassim.InputError, match="cut short"):
            fields.read_observations(written(tmp_path / "b", whole + whole[:length]))
    with pytest.raises(dassim.InputError, match="cut short"):
        fields.read_observations(written(tmp_path / "b", whole + whole[:-10] + whole + whole))
