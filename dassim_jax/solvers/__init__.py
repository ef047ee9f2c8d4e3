"""Compiled iterative solvers on pytrees. They know nothing about assimilation."""

from dassim_jax.solvers.cg import conjugate_gradient
from dassim_jax.solvers.gauss_newton import gauss_newton
from dassim_jax.solvers.lbfgs import lbfgs
from dassim_jax.solvers.minimizers import newton, nonlinear_cg, steepest_descent
from dassim_jax.solvers.solution import History, Solution, Status

__all__ = [
    "History",
    "Solution",
    "Status",
    "conjugate_gradient",
    "gauss_newton",
    "lbfgs",
    "newton",
    "nonlinear_cg",
    "steepest_descent",
]
