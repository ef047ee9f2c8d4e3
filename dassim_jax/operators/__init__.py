"""Observation operators. Any JAX function of the state is one; grids supply interpolation."""

from dassim_jax.operators.entries import Entries
from dassim_jax.operators.matrix import Matrix

__all__ = ["Entries", "Matrix"]
