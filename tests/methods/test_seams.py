"""Many tiles against dense NumPy: the steps between them, their anchors, and the exact increment that mends them."""

import jax
import numpy as np
import pytest
import scipy.linalg

import dassim_jax as dassim
from dassim_jax import Observations, Problem, Tiled, analyze
from dassim_jax._parts import listening
from dassim_jax.innovations import limits
from tests.reference import cells, kernel_matrix

pytestmark = pytest.mark.usefixtures("optimized")


class Case:
    """A draw from the statistics, observed in some cells of a square that has a gap, and its exact analysis."""

    def __init__(self, side, count, kernel, length, noise, stride=1):
        rng = np.random.default_rng(0)
        places = cells((side, side))
        is_clear = np.linalg.norm(places - 0.4 * side, axis=1) > 0.12 * side
        observed = rng.choice(np.flatnonzero(is_clear), count, replace=False)
        points = places[observed]
        root = np.linalg.cholesky(kernel_matrix(kernel, points, points, length) + noise**2 * np.eye(count))
        whitened = rng.normal(size=count)
        stations = Observations(root @ whitened, dassim.operators.Entries(observed), std=noise)
        covariance = dassim.covariances.Pairwise(places, getattr(dassim.kernels, kernel)(length))
        self.problem = Problem(np.zeros(len(places)), covariance, stations)
        self.stride = stride
        half = scipy.linalg.solve_triangular(root, kernel_matrix(kernel, points, places[::stride], length), lower=True)
        self.state = whitened @ half
        self.std = np.sqrt(1 - np.sum(half**2, axis=0))

    def errors(self, analysis):
        """Those of the state and of its std, in the exact analysis's stds."""
        assert analysis.converged
        state = np.asarray(analysis.state)[:: self.stride]
        std = np.sqrt(analysis.variance)[:: self.stride]
        return (state - self.state) / self.std, std / self.std - 1


def test_no_step_shows_between_tiles():
    case = Case(90, 2000, "Exponential", 10.0, 0.3)
    reports = []
    with listening(lambda *report: reports.append(report)):
        error, _ = case.errors(analyze(case.problem, Tiled(neighbors=limits.TILE_NEIGHBORS)))
    assert np.abs(error).max() > 1e-6
    for axis in (0, 1):
        assert np.abs(np.diff(error.reshape(90, 90), axis=axis)).max() < 0.02
    assert reports == [(1, 2), (2, 2)]


@pytest.mark.exhaustive
def test_tiles_that_disagree_give_way_to_the_exact_increment(monkeypatch):
    """Noisy observations of a smooth field all matter everywhere, so each tile's choice of them shows."""
    monkeypatch.setattr(limits, "EXACT_LIMIT", 500)
    monkeypatch.setattr(limits, "TILE_NEIGHBORS", 64)
    case = Case(40, 700, "Gaussian", 12.0, 1.0)
    assert np.abs(case.errors(analyze(case.problem, Tiled(neighbors=64)))[0]).max() > 0.1
    error, std_error = case.errors(analyze(case.problem, Tiled()))
    assert np.abs(error).max() < 1e-8
    assert std_error.min() > -1e-9
    assert std_error.max() > 0.01


@pytest.mark.parametrize(
    ("kernel", "length"),
    [
        ("SOAR", 25.0),
        *(pytest.param(*x, marks=pytest.mark.exhaustive) for x in [("Exponential", 60.0), ("Gaussian", 40.0)]),
    ],
)
def test_anchors_carry_the_far_observations_to_a_fine_grid(kernel, length):
    case = Case(230, 500, kernel, length, 0.5, stride=7)
    method = Tiled(neighbors=499).prepared(case.problem)
    assert method._plan.of_state.anchors.size
    for error in case.errors(analyze(case.problem, method)):
        assert 1e-9 < np.abs(error).max() < 0.05


@pytest.mark.exhaustive
def test_parts_a_trace_and_the_accelerators_variant_agree():
    case = Case(40, 300, "SOAR", 4.0, 0.5)
    method = Tiled(neighbors=60).prepared(case.problem)
    in_parts = analyze(case.problem, method)

    def traced():
        analysis = analyze(case.problem, method)
        return analysis.state, analysis.variance

    for kind in ("cpu", "accelerator"):
        with dassim.shaped_for(kind, memory=2e7):
            np.testing.assert_allclose(jax.jit(traced)(), [in_parts.state, in_parts.variance], atol=1e-10)
