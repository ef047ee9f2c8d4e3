"""Compiled iterative solvers on pytrees, for a method of your own. They know nothing about assimilation."""

from dassim_jax.solvers.interface import minimize, solve
from dassim_jax.solvers.solution import History, Solution, Status

__all__ = ["History", "Solution", "Status", "minimize", "solve"]
