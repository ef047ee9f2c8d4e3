"""GRIB in every scanning mode and edition is read back as the field that was written."""

import cfgrib
import eccodes
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from dassim_jax import InputError, fields
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.inputs.winds import turns_for
from tests.fields import gridded_files as made
from tests.fields.gridded_files import ALTERNATING, BY_COLUMNS, NORTH, WEST, assert_known, known, known_message
from tests.reference import only_some

KINDS = ["regular_ll", "regular_gg", "rotated_ll", "rotated_gg", *made.PROJECTIONS]
MODES = {1: range(0, 256, 32), 2: range(0, 256, 16)}
GRIDS = [
    (kind, edition) for kind in KINDS for edition in (1, 2) if edition == 2 or kind not in ("equal area", "albers")
]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("grib") / "forecast.grib"

    def read(*messages):
        path.write_bytes(b"".join(messages))
        return fields.read_background(path)

    return read


@pytest.mark.parametrize(("kind", "edition"), only_some(GRIDS, quick=[0, 3, 5, 9, 14, 17]))
def test_every_scanning_mode_with_a_bitmap(kind, edition, read):
    random = np.random.default_rng(0)
    for mode in MODES[edition]:
        keys, lat, lon = made.grid(kind, edition, mode, shape=random.integers(3, 7, 2).tolist())
        values = np.where(random.random(lat.shape) < 0.2, np.nan, known(lat, lon))
        field = assert_known(read(made.message(edition, keys, made.scanned(values, mode))), "t2m")
        np.testing.assert_allclose(np.sort(field.values, axis=None), np.sort(values, axis=None), atol=1e-3)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.sampled_from([1, 2]), st.sampled_from(MODES[1]), st.integers(-180, 359), st.integers(2, 13), st.booleans())
def test_longitudes_across_0_and_180_degrees(read, edition, mode, west, columns, has_increments):
    changes = {} if has_increments else {"ijDirectionIncrementGiven": 0}
    content = known_message("regular_ll", edition, mode, changes, shape=(2, columns), west=west, step=30.0)
    field = assert_known(read(content), "t2m")
    np.testing.assert_allclose(np.abs(np.diff(field.dataset["longitude"])), 30)


def test_a_step_that_grib_1_rounds_does_not_add_up(read):
    lon, lat = np.meshgrid([0, 1.0], 40 + np.arange(161) / 16)
    keys = {"Ni": 2, "Nj": 161, "iDirectionIncrement": 1000, "jDirectionIncrement": 63, "scanningMode": 0}
    keys |= made.corners(1, lat, lon, 0)
    assert_known(read(made.message(1, keys, made.scanned(known(lat, lon), 0))), "t2m", atol=1e-3)


def test_the_last_point_may_be_where_alternating_rows_end(read):
    assert_known(read(known_message(mode=ALTERNATING, changes={"longitudeOfLastGridPointInDegrees": 357})), "t2m")


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize("kind", ["reduced_gg", "reduced_ll"])
@pytest.mark.parametrize("rows", [slice(None), slice(2, 7)])
def test_reduced_grids_in_every_scanning_mode(kind, edition, rows, read):
    lengths = np.array([8, 10, 12, 16, 16, 15, 12, 9])[rows]
    parallels = (made.gaussian_latitudes(4) if kind == "reduced_gg" else np.linspace(-70, 70, 8))[rows]
    values = [known(lat, np.arange(length) * 360 / length) for lat, length in zip(parallels, lengths, strict=True)]
    for mode in (mode for mode in MODES[edition] if not mode & BY_COLUMNS):
        lon, lat = np.meshgrid([0, 337.5], parallels)
        keys = {"gridType": kind, "Nj": len(lengths), "pl": lengths[:: 1 if mode & NORTH else -1].tolist()}
        keys |= {"N": 4} if kind == "reduced_gg" else {"jDirectionIncrementInDegrees": 20}
        keys |= made.corners(2, lat, lon, mode) | {"scanningMode": mode}
        assert_known(read(made.message(edition, keys, made.scanned(values, mode), "reduced_gg_pl_32")), "t2m")


@pytest.mark.parametrize("kind", ["rotated_ll", "lambert", "polar", "southern polar"])
@pytest.mark.parametrize("mode", only_some([WEST | BY_COLUMNS, 0, NORTH, WEST | NORTH | ALTERNATING], quick=[0]))
def test_winds_along_the_grid_turn_to_east_and_north(kind, mode, read):
    keys, lat, lon = made.grid(kind, 2, mode)
    forward, backward, _ = pyproj.Geod(ellps="sphere").inv(lon[:, :-1], lat[:, :-1], lon[:, 1:], lat[:, 1:])
    azimuth = np.radians(np.column_stack([forward, backward[:, -1] + 180]))  # Of the x axis, clockwise from north.
    along = {165: 3 * np.sin(azimuth) + 4 * np.cos(azimuth), 166: 4 * np.sin(azimuth) - 3 * np.cos(azimuth)}
    keys["resolutionAndComponentFlags"] = 0b111000
    dataset = read(*(made.message(2, keys | {"paramId": id}, made.scanned(x, mode)) for id, x in along.items()))
    (turn,) = turns_for(dataset, ["u10", "v10"], None, coupled=False)
    turned = turn.applied(dataset, 1)
    np.testing.assert_allclose(turned["u10"], 3, atol=0.05)
    np.testing.assert_allclose(turned["v10"], 4, atol=0.05)


def test_staggered_winds_along_the_grid_are_refused(read):
    along = {"resolutionAndComponentFlags": 0b111000}
    u = known_message("rotated_ll", changes=along | {"paramId": 165}, west=-2.25)
    v = known_message("rotated_ll", changes=along | {"paramId": 166})
    with pytest.raises(InputError, match="If they are staggered, interpolate"):
        turns_for(read(u, v), ["u10", "v10"], None, coupled=False)


@pytest.mark.parametrize(
    ("kind", "edition", "changes", "cause"),
    [
        ("regular_ll", 2, {"scanningMode": NORTH}, "says the opposite"),
        ("regular_ll", 1, {"scanningMode": WEST}, "do not lead from longitude"),
        ("regular_ll", 2, {"jDirectionIncrementInDegrees": 3}, "do not lead from latitude"),
        ("regular_gg", 2, {"N": 16}, "Gaussian latitudes"),
        ("mercator", 2, {"scanningMode": NORTH}, "states its last point"),
        ("lambert", 2, {"scanningMode": 8}, "shifts rows"),
        ("regular_ll", 2, {"scanningMode": 2}, "shifts rows"),
        ("rotated_ll", 2, {"angleOfRotationInDegrees": 15.0}, "turned by 15"),
    ],
)
def test_a_header_that_contradicts_itself_is_refused(kind, edition, changes, cause, read):
    with pytest.raises(InputError, match=cause):
        read(known_message(kind, edition, 0, changes))
    with pytest.warns(UserWarning, match=f"'2d'.*{cause}.*left out"):
        assert list(read(known_message(), known_message(kind, edition, 0, changes | {"paramId": 168}))) == ["t2m"]


def test_messages_of_one_variable_may_differ_in_their_scanning(read):
    modes = [0, NORTH | WEST, BY_COLUMNS]
    dataset = read(*(known_message("lambert", 2, mode, {"step": step}) for step, mode in enumerate(modes)))
    for step in range(3):
        assert_known(dataset.isel(step=step), "t2m")


def test_two_grids_of_one_size_keep_their_own_positions(read):
    dataset = read(known_message("rotated_ll"), known_message("rotated_ll", changes={"paramId": 168}, west=5.0))
    assert_known(dataset, "t2m")
    assert_known(dataset, "d2m")


@pytest.mark.parametrize("edition", [1, 2])
def test_a_message_that_is_cut_anywhere_is_refused(edition, read):
    first, second = (known_message(edition=edition, changes={"step": step}) for step in (0, 6))
    assert read(b"HEADER\r\r\n", first, bytes(40), second, b"\r\r\n\3").sizes["step"] == 2
    for kept in [1, 3, 4, 7, 9, 20, len(second) - 5, len(second) - 1]:
        for parts in [(first, second[:kept]), (first, second[kept:], first)][: 1 + (kept < 21)]:
            with pytest.raises(InputError, match="cut short"):
                read(*parts)


@pytest.mark.parametrize(
    ("edition", "unit", "expected"),
    [
        (1, 0, "2024-01-31 00:45"),
        (2, 0, "2024-01-31 00:45"),
        (1, 2, "2024-03-16"),
        (1, 3, "2027-10-31"),
        (2, 3, "2027-10-31"),
        (1, 4, "2069-01-31"),
    ],
)
def test_a_lead_in_minutes_days_months_or_years(edition, unit, expected, read):
    lead = {"indicatorOfUnitOfTimeRange": unit, "P1" if edition == 1 else "forecastTime": 45}
    dataset = read(known_message(edition=edition, changes={"dataDate": 20240131, "dataTime": 0} | lead))
    assert pd.Timestamp(dataset["valid_time"].item(), unit="s") == pd.Timestamp(expected)


def test_totals_over_different_periods_do_not_hide_each_other(read):
    total = {"paramId": 228228, "stepType": "accum"}
    dataset = read(*(known_message(changes=total | {"stepRange": hours}) for hours in ["0-6", "6-9", "0-9", "0-6"]))
    assert dataset["tp_period"].values.tolist() == [6, 3]
    assert dataset["tp_surface_period"].item() == 9
    with pytest.warns(UserWarning, match="several different fields of '2t'"):
        assert len(read(known_message(), made.message(2, made.grid("regular_ll", 2, 0)[0], np.arange(20.0)))) == 2


def test_many_fields_are_read_in_one_pass_and_named_as_cfgrib_names_them(read, tmp_path, monkeypatch):
    levels = [("isobaricInhPa", 850), ("isobaricInhPa", 500), ("hybrid", 3), ("heightAboveSea", 900)]
    contents = [
        known_message(changes={"paramId": parameter, "typeOfLevel": kind, "level": level})
        for parameter in (131, 130, 133)
        for kind, level in levels
    ]
    opened, open_next = [], eccodes.codes_grib_new_from_file
    monkeypatch.setattr(eccodes, "codes_grib_new_from_file", lambda file: opened.append(1) or open_next(file))
    dataset = read(*contents)
    assert len(opened) <= 2 * len(contents) + 1  # Once for its header, and once for its values.
    assert list(dataset) == [name + end for end in ("", "_heightAboveSea", "_hybrid") for name in "tuq"]
    (tmp_path / "t.grib").write_bytes(b"".join(contents[4:6]))
    with cfgrib.open_dataset(tmp_path / "t.grib", indexpath="", decode_times=False, decode_timedelta=False) as theirs:
        xr.testing.assert_identical(dataset["t"], theirs["t"])
    assert Field.of(dataset, "t").has_levels
