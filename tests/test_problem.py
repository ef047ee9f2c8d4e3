import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import dassim_jax as dassim
from dassim_jax import Observations, Problem
from dassim_jax.covariances import Blocks, Dense, Diagonal, Mapped, Stationary
from tests.reference import blue, random_covariance

GRID = dassim.grids.Cartesian((4, 5))


def test_cost_is_the_textbook_one_and_serves_any_optimizer():
    rng = np.random.default_rng(0)
    xb, b, h, r, y = (
        rng.normal(size=5),
        random_covariance(rng, 5),
        rng.normal(size=(3, 5)),
        random_covariance(rng, 3),
        rng.normal(size=3),
    )
    problem = Problem(xb, Dense(b), Observations(y, h, covariance=Dense(r)))
    control = rng.normal(size=problem.control_size)
    x = np.asarray(problem.state(control))
    expected = (x - xb) @ np.linalg.solve(b, x - xb) / 2 + (y - h @ x) @ np.linalg.solve(r, y - h @ x) / 2
    assert problem.cost(control) == pytest.approx(expected)
    best = scipy.optimize.minimize(jax.jit(jax.value_and_grad(problem.cost)), control, jac=True, tol=1e-10).x
    np.testing.assert_allclose(problem.state(best), blue(xb, b, h, r, y)[0], atol=1e-6)


def test_newton_takes_one_step_on_a_quadratic_cost():
    problem = Problem([0.0, 0.0], Diagonal([1.0, 2.0]), Observations([1.0], [[1.0, 1.0]], std=1.0))
    start = jnp.array([3.0, -4.0])
    step = jnp.linalg.solve(jax.hessian(problem.cost)(start), jax.grad(problem.cost)(start))
    np.testing.assert_allclose(problem.state(start - step), [1 / 6, 4 / 6])


@pytest.mark.parametrize("operator", [scipy.sparse.eye_array(2), np.eye(2, dtype=int), [[1, 0], [0, 1]], 1.0])
def test_an_operator_can_be_any_kind_of_matrix(operator):
    problem = Problem(np.zeros(2, int), Diagonal(1), Observations([1, 2], operator, std=1))
    np.testing.assert_allclose(dassim.analyze(problem).state, [0.5, 1])


def test_a_problem_with_plain_functions_passes_through_plain_jit():
    covariance = Mapped(Diagonal(1.0), lambda x: 2 * x)
    problem = Problem([0.0], covariance, Observations([5.0], lambda x: x, std=1.0), transform=lambda x: x)
    np.testing.assert_allclose(jax.jit(dassim.analyze)(problem).state, [4])


def test_a_masked_array_marks_missing_values():
    values = np.ma.array([1.0, -999.0], mask=[False, True])
    assert Observations(values, np.eye(2), std=1.0).used.tolist() == [True, False]


def stations(values=(1.0,), operator=lambda x: x.ravel()[:1], **options):
    return Observations(list(values), operator, **(options or {"std": 1.0}))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: stations(std=-1.0), "std cannot be negative"),
        (lambda: stations(std=0.0), "std is 0"),
        (lambda: stations(std=[1.0, 2.0]), r"std has shape \(2,\)"),
        (lambda: stations(mask=[True]), "exactly one of"),
        (lambda: stations(std=1.0, mask=[True, False]), "mask has shape"),
        (lambda: stations(std=1.0, loss="huber"), "losses.Huber"),
        (lambda: stations(covariance=np.eye(1)), "covariances.Dense"),
        (lambda: stations(covariance=Dense(np.eye(2))), r"Give it shape \(1, 1\)"),
        (lambda: Problem(np.zeros(3), np.eye(3), stations()), "covariances.Dense"),
        (lambda: Problem(np.zeros(3), Dense(np.eye(2)), stations()), r"Give it shape \(3, 3\)"),
        (lambda: Problem(np.zeros(3), Diagonal([1.0, 2.0]), stations()), "does not fit"),
        (lambda: Problem(np.zeros((5, 4)), Stationary(GRID, dassim.kernels.SOAR(1.0))), r"\(4, 5\), but .* \(5, 4\)"),
        (lambda: Problem({"a": 0.0, "b": 0.0}, Blocks({"a": Diagonal(1.0)})), "one block for each variable"),
        (lambda: Problem(np.zeros(3), Mapped(Diagonal(1.0), jnp.exp)), "must be linear"),
        (lambda: Problem({"a": "text"}, Diagonal(1.0)), "real numbers"),
        (lambda: Problem(np.zeros(3), Diagonal(1.0), np.ones(3)), "dassim.Observations"),
        (lambda: Problem(np.zeros(3), Diagonal(1.0), stations([1.0, 2.0])), r"returns shape \(1,\)"),
        (lambda: Problem(np.zeros(3), Diagonal(1.0), stations(operator=np.ones((1, 4)))), r"\(m, 3\)"),
        (lambda: Problem(np.zeros(1), Diagonal(1.0), stations(operator=lambda x: np.exp(x))), "jax.numpy"),
        (lambda: Problem(np.zeros(3), Diagonal(1.0), stations(operator=lambda x: jnp.ones(2) @ x)), "fails on a state"),
        (
            lambda: Problem(np.zeros((2, 3)), Diagonal(1.0), Observations(np.ones((3, 2)), lambda x: x, std=1)),
            "returns shape",
        ),
        (lambda: Problem(np.zeros((5, 4)), Diagonal(1.0), stations(operator=GRID.interpolator([[0, 0]]))), "grid has"),
        (
            lambda: Problem({"t": np.zeros((4, 5))}, Diagonal(1.0), stations(operator=GRID.interpolator([[0, 0]]))),
            "variable=",
        ),
        (lambda: Problem(np.zeros(3), Diagonal(1.0), constraints=lambda x: x**2), "one number"),
        (lambda: Problem(np.zeros(3), Diagonal(1.0)).cost(np.zeros(4)), "control_size"),
        (lambda: dassim.analyze(Problem(0.0, Diagonal(1.0)), dassim.PSAS), "an instance"),
        (lambda: dassim.PSAS(rtol=-1), "rtol"),
        (lambda: dassim.PSAS(max_iterations=0), "max_iterations"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(dassim.InputError, match=message):
        build()


def test_importing_is_light_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import dassim_jax as dassim
problem = dassim.Problem([0.0], dassim.covariances.Diagonal(1.0), dassim.Observations([1.0], 1.0, std=1.0))
analysis = dassim.analyze(problem)
assert analysis.state.dtype == "float32" and abs(analysis.state[0] - 0.5) < 1e-6
assert not {"xarray", "pandas", "matplotlib"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
assert callable(dassim.fields.analyze)
assert all(getattr(dassim, name).__name__.endswith(name) for name in dassim.__all__)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
