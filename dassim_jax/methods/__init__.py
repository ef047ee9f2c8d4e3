"""Ways to find the minimum of a problem's cost, and the choice among them."""

from dassim_jax.methods.corrections import Barnes, Cressman
from dassim_jax.methods.derivative import Implicit
from dassim_jax.methods.driver import analyze
from dassim_jax.methods.incremental import Incremental
from dassim_jax.methods.local_oi import LocalOI
from dassim_jax.methods.method import Estimate, Method
from dassim_jax.methods.nudging import Nudging
from dassim_jax.methods.oi import OI
from dassim_jax.methods.psas import PSAS
from dassim_jax.methods.three_d_var import ThreeDVar
from dassim_jax.methods.tiled import Tiled
from dassim_jax.methods.unrolled import Unrolled

__all__ = [
    "OI",
    "PSAS",
    "Barnes",
    "Cressman",
    "Estimate",
    "Implicit",
    "Incremental",
    "LocalOI",
    "Method",
    "Nudging",
    "ThreeDVar",
    "Tiled",
    "Unrolled",
    "analyze",
]
