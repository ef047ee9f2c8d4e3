"""Files as a `Problem`, and back."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import dassim_jax as dassim
from dassim_jax import fields
from tests.fields import pinned_cases
from tests.fields.small import DATASET, FLAGS, GRID, MASKED, TABLE, assert_same_result, pairwise
from tests.reference import relative_error


@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lon", "lat", "time")])
def test_prepare_analyze_and_result_match_the_flags(order):
    dataset = MASKED.transpose(*order)
    table = TABLE.assign(t=TABLE["t"] + 20 * (TABLE.index == 10))
    settings = FLAGS | {"quality_control": True, "cross_validate": 2}
    prepared = fields.prepare(dataset, table, **settings)
    expected = fields.analyze(dataset, table, **settings)
    assert_same_result(prepared.result(dassim.analyze(prepared.problem)), expected)
    assert prepared.rows[0].tolist() == np.flatnonzero(expected.feedback["status"] == "used").tolist()
    assert 10 not in prepared.rows[0]
    field = dataset["t"].squeeze()
    np.testing.assert_array_equal(prepared.grid.points()[..., 0], field["lat"].broadcast_like(field))
    np.testing.assert_array_equal(np.where(field.notnull(), prepared.problem.background, np.nan), field)


@pytest.mark.exhaustive
def test_gradients_match_finite_differences_through_the_problem_and_through_prepare_itself():
    problem = fields.prepare(DATASET, TABLE, **FLAGS).problem

    def score(problem):
        return jnp.sum(dassim.analyze(problem, dassim.PSAS(rtol=1e-11)).increment ** 2)

    @jax.jit
    def changed(length):
        return score(eqx.tree_at(lambda x: x.covariance.kernel.length, problem, length))

    def prepared_anew(length):
        return score(fields.prepare(DATASET, TABLE, covariance=pairwise(length=length), observation_std=0.5).problem)

    expected = float(changed(120e3 + 10) - changed(120e3 - 10)) / 20
    assert jax.grad(changed)(120e3) == pytest.approx(expected, rel=1e-5)
    assert jax.grad(prepared_anew)(120e3) == pytest.approx(expected, rel=1e-5)
    with pytest.raises(dassim.InputError, match="outside jit"):
        jax.jit(prepared_anew)(120e3)


@pytest.mark.parametrize("is_given", [False, True])
def test_the_problem_is_in_the_callers_precision(is_given):
    with jax.enable_x64(False):
        settings = {"covariance": pairwise(GRID), "observation_std": 0.5} if is_given else FLAGS
        prepared = fields.prepare(DATASET, TABLE, **settings)
        analysis = dassim.analyze(prepared.problem)
        assert {leaf.dtype.itemsize for leaf in jax.tree.leaves(prepared.problem)} == {4}
        found, expected = prepared.result(analysis), fields.analyze(DATASET, TABLE, **FLAGS)
    assert_same_result(found, expected, 3e-3)
    assert found.dataset.attrs["dassim_precision"] == "float32"
    assert expected.dataset.attrs["dassim_precision"] == "float64"


def test_another_analysis_gets_its_own_error_and_status():
    prepared = fields.prepare(DATASET, TABLE, **FLAGS)
    optimal = fields.analyze(DATASET, TABLE, **FLAGS).dataset
    found = prepared.result(dassim.analyze(prepared.problem, dassim.Unrolled(max_iterations=2))).dataset
    assert found["t"].attrs["dassim_status"] == "iteration limit"
    assert np.abs(found["t"] - optimal["t"]).max() > 0.1
    np.testing.assert_allclose(found["t_std"], np.hypot(optimal["t_std"], found["t"] - optimal["t"]), atol=1e-4)


def test_what_is_no_analysis_of_the_problem_is_refused():
    prepared = fields.prepare(DATASET, TABLE, **FLAGS)
    with pytest.raises(dassim.InputError, match=r"prepared\.problem"):
        prepared.result(dassim.analyze(fields.prepare(DATASET, TABLE[:20], **FLAGS).problem))
    broken = eqx.tree_at(lambda x: x.covariance.std, prepared.problem, jnp.array(jnp.nan))
    with pytest.raises(dassim.AnalysisError, match="non finite input"):
        prepared.result(dassim.analyze(broken, check=False))
    with pytest.raises(TypeError, match="lenght"):
        fields.prepare(DATASET, TABLE, lenght="5km")


def test_the_grid_misses_a_stations_height_so_its_error_grows():
    dataset, table = pinned_cases.surface(90)
    prepared = fields.prepare(dataset, table, statistics=pinned_cases.TWO_SCALES, quality_control=True)
    (stations,) = prepared.problem.observations
    above = table["elevation"].to_numpy()[prepared.rows[0]] - stations.operator(dataset["orog"].values)
    assert np.all(stations.covariance.std >= np.hypot(0.3, 0.99 * 5e-3 * above))
    assert np.corrcoef(stations.covariance.std, np.abs(above))[0, 1] > 0.95


@pytest.mark.exhaustive
def test_geostrophic_fields_beside_another_in_any_order_of_axes(tmp_path):
    background, table = pinned_cases.soundings()
    background = background.assign(z=(9.80665 * background["z"]).assign_attrs(units="m2 s-2"))
    background = background.transpose("lat", "level", "lon")
    table = table.drop(9).assign(z=9.80665 * table["z"])
    errors = "z=100,u=3,v=3,q=0.001"
    flags = {"kernel": "gaussian", "length": "400km", "vertical_length": 0.3, "geostrophic": 0.8}
    flags |= {"background_std": "z=150,q=0.001", "observation_std": errors}
    prepared = fields.prepare(background, table, **flags)
    assert prepared.problem.background["u, v, z"]["z"].shape == prepared.problem.background["q"].shape == (7, 4, 9)
    found = prepared.result(dassim.analyze(prepared.problem)).dataset
    expected = fields.analyze(background, table, **flags).dataset
    for name in ("z", "u", "q"):  # They differ by the interpolation over cells of a degree.
        assert relative_error(found[f"{name}_increment"], expected[f"{name}_increment"]) < 0.05
        assert relative_error(found[f"{name}_std"], expected[f"{name}_std"]) < 0.05
    dassim.covariances.save(prepared.problem.covariance, tmp_path / "b.npz")
    again = fields.analyze(background, table, fields.read_statistics(tmp_path / "b.npz"), observation_std=errors)
    for name in ("z", "u"):
        assert relative_error(again.dataset[f"{name}_increment"], found[f"{name}_increment"]) < 0.01
    seen = again.feedback.query("variable == 'z'")
    assert 100 < seen["left_out_std"].min() < seen["left_out_std"].max() < np.hypot(150, 100)


@pytest.mark.exhaustive
def test_calibrated_statistics():
    background, table, statistics = pinned_cases.globe()
    prepared = fields.prepare(background, table, statistics=statistics)
    expected = fields.analyze(background, table, statistics=statistics)
    found = prepared.result(dassim.analyze(prepared.problem))
    xr.testing.assert_allclose(found.dataset, expected.dataset, rtol=1e-6, atol=1e-3)
