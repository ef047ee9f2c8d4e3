"""Where a field's values lie, and interpolation from there to points."""

from dassim_jax.grids.cartesian import Cartesian
from dassim_jax.grids.curvilinear import Curvilinear
from dassim_jax.grids.grid import Grid, Interpolator
from dassim_jax.grids.harmonics import Harmonics
from dassim_jax.grids.latlon import LatLon
from dassim_jax.grids.levels import Levels
from dassim_jax.grids.stencil import Stencil
from dassim_jax.grids.unstructured import Unstructured

__all__ = [
    "Cartesian",
    "Curvilinear",
    "Grid",
    "Harmonics",
    "Interpolator",
    "LatLon",
    "Levels",
    "Stencil",
    "Unstructured",
]
