"""Small models for tests and teaching. Each maps a state to the next, and its parameters can be differentiated."""

from dassim_jax.models.advection import Advection
from dassim_jax.models.lorenz import Lorenz63, Lorenz96

__all__ = ["Advection", "Lorenz63", "Lorenz96"]
