"""dassim calibrate, and analyses with what it wrote."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import dassim_jax as dassim
from dassim_jax import fields
from dassim_jax.cli.commands import app
from dassim_jax.grids import Harmonics, LatLon

GRID = LatLon.gaussian(8)


@pytest.fixture(scope="module")
def members():
    """Five members of a wind that ta follows, and of humidity, over fixed terrain."""
    harmonics, rng = Harmonics(GRID, truncation=5), np.random.default_rng(0)
    psi, chi, noise, moisture = rng.normal(size=(4, 5, 2, 36)) / 6
    (u, v), t = harmonics.winds(3e6 * psi, 1e6 * chi), 260 + harmonics.synthesize(2 * psi + noise / 4)
    arrays = {
        "ua": (u, "m/s"),
        "va": (v, "m/s"),
        "ta": (t, "K"),
        "hus": (1e-3 * np.exp(harmonics.synthesize(moisture) / 4), "1"),
    }
    variables = {
        name: (("member", "plev", "lat", "lon"), np.asarray(x), {"units": units}) for name, (x, units) in arrays.items()
    }
    axes = {"plev": ("plev", [85000.0, 50000], {"units": "Pa"}), "lat": GRID.lat, "lon": GRID.lon}
    return xr.Dataset(variables, axes).assign(orog=(("lat", "lon"), np.ones(GRID.shape)))


@pytest.fixture(scope="module")
def statistics(members, tmp_path_factory):
    """From one file for each member."""
    folder = tmp_path_factory.mktemp("members")
    for i in range(5):
        members.isel(member=i).to_netcdf(folder / f"{i}.nc")
    arguments = ["calibrate", *(f"{folder}/{i}.nc" for i in range(5)), "-o", f"{folder}/b.nc"]
    printed = CliRunner().invoke(app, arguments, catch_exceptions=False).stdout
    assert "4, from ensembles" in printed
    assert "Computed on cpu:0, in float64" in printed
    return fields.read_statistics(folder / "b.nc")


TABLE = pd.DataFrame({"lat": [GRID.lat[2]], "lon": [45.0], "pressure": [500], "ta": [270.0], "hus": [1e-5]})


@pytest.mark.exhaustive
def test_the_file_gives_the_librarys_analysis_in_any_order_of_axes(members, statistics):
    names = {"u": "ua", "v": "va", "t": "ta", "q": "hus"}
    states = {key: members[name].values for key, name in names.items()}
    probe = dassim.operators.Probe(GRID, [[GRID.lat[2], 45.0]], dassim.grids.Levels([850e2, 500e2]), pressure=500e2)
    groups = [
        dassim.Observations([y], probe.observe(key), std=std) for key, y, std in [("t", 270, 1), ("q", 1e-5, 1e-4)]
    ]
    covariance = 2 * dassim.calibration.from_samples(GRID, states)
    expected = dassim.analyze(dassim.Problem({key: x[0] for key, x in states.items()}, covariance, groups)).state

    turned = members.isel(member=0, plev=[1, 0], lat=slice(None, None, -1)).roll(lon=8, roll_coords=True)
    result = fields.analyze(turned.transpose(), TABLE, statistics=statistics, scale=2, observation_std="ta=1,hus=1e-4")
    for key, name in names.items():
        actual = result.dataset[name].reindex_like(members).transpose()
        np.testing.assert_allclose(actual, expected[key], rtol=1e-5, atol=1e-5 * np.std(states[key]))
    assert np.abs(result.dataset["ua_increment"]).max() > 1
    assert result.dataset["hus"].min() > 0
    assert list(fields.summarize(result)["unobserved"]) == ["ua", "va"]


@pytest.mark.parametrize("by_start", [False, True])
def test_forecasts_pair_up_by_their_valid_times(members, by_start):
    ta, hours = members["ta"], np.timedelta64(1, "h")
    starts = np.datetime64("2020-01-01", "ns") + 24 * hours * np.arange(5)
    longer, shorter = (x.rename(member="time") for x in (ta, ta.roll(member=2)))
    if by_start:
        both = xr.concat([shorter.roll(time=1), longer], "step").assign_coords(
            time=starts, step=[24 * hours, 48 * hours]
        )
        with pytest.warns(UserWarning, match="2 of the states have no other"):
            found = fields.calibrate(both)
    else:
        found = fields.calibrate([x.assign_coords(time=starts)[:4] for x in (longer, shorter)], pairs=True)
    expected = dassim.calibration.from_samples(
        GRID, dassim.calibration.Pairs(zip(longer[:4], shorter[:4], strict=True))
    )
    assert (found.attrs["dassim_source"], found.attrs["dassim_samples"]) == ("pairs of forecasts", 3)
    np.testing.assert_allclose(fields.covariance_of(found, members.isel(member=0)).variance()["t"], expected.variance())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop_vars("va"), "describe the variable 'va'"),
        (
            lambda d: d.assign_coords(plev=[85000.0, 70000]),
            "at 850, 500 hPa, and the background 2 pressure levels at 850, 700",
        ),
        (lambda d: d.isel(plev=0), "levels differ"),
        (lambda d: d.isel(lon=slice(None, None, 2)), "16 longitudes from 0 to 337.5, and the background 8"),
        (lambda d: d.assign(ta=d["ta"].assign_attrs(units="degC")), "in K, but the background is in degC"),
        (lambda d: d.where(d["lat"] > 0), "missing cells"),
    ],
)
def test_statistics_that_do_not_fit_are_refused(members, statistics, change, message):
    with pytest.raises(dassim.InputError, match=message):
        fields.analyze(change(members.isel(member=0)), TABLE, statistics=statistics)


def test_only_members_count_as_members(members):
    ta = members["ta"]
    assert fields.calibrate(xr.concat([ta, ta + 10], "case")).attrs["dassim_samples"] == 8
    with pytest.raises(dassim.InputError, match="neither pressure nor hybrid"):
        fields.calibrate(ta.rename(plev="level").assign_coords(level=[1, 2]))


def test_a_newer_format_is_refused(members, statistics):
    with pytest.raises(dassim.InputError, match="format version 2"):
        fields.analyze(members.isel(member=0), TABLE, statistics=statistics.assign_attrs(dassim_format_version=2))


@pytest.mark.exhaustive
def test_the_real_ensemble_twin_experiment(data):
    era5 = fields.read_background(data / "ensemble/era5-members.grib")
    statistics = fields.calibrate(era5.isel(number=slice(1, None), time=slice(3)), scale=2)
    grid, levels = LatLon(era5["latitude"], era5["longitude"]), dassim.grids.Levels([850e2, 500e2])
    covariance, areas = fields.covariance_of(statistics, era5.isel(number=0, time=3)), grid.areas()
    rng, squares = np.random.default_rng(0), 0
    for member in (1, 3, 5, 7):
        truth, background = ({k: era5[k].values[i, 3].astype(float) for k in "zt"} for i in (member, member + 1))
        cells = rng.choice(areas.size, 2000, replace=False, p=areas.ravel() / areas.sum())
        operator = dassim.operators.Probe(grid, grid.points().reshape(-1, 2)[cells], levels, pressure=500e2).observe(
            "z"
        )
        observations = dassim.Observations(rng.normal(truth["z"][1].ravel()[cells], 10.4), operator, std=10.4)
        state = dassim.analyze(dassim.Problem(background, covariance, observations)).state
        squares += np.array(
            [[np.sum(areas * (x[k] - truth[k]) ** 2, (1, 2)) for k in "zt"] for x in (state, background)]
        )
    (z850, z500), t = np.sqrt(squares[0] / squares[1])
    assert z500 <= 0.72
    assert z850 <= 0.98
    assert t.max() <= 1.01
