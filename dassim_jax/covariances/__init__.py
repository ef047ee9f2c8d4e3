"""Error covariances, applied without being stored.

Compose them with `a + b`, `0.5 * a`, `Blocks` and `Mapped`. Keep one with `save` and `load`.
"""

from dassim_jax.covariances.balance import AnalyticBalance, RegressedBalance
from dassim_jax.covariances.blocks import Blocks
from dassim_jax.covariances.covariance import Covariance, Scaled, Sum
from dassim_jax.covariances.dense import Dense
from dassim_jax.covariances.diagonal import Diagonal
from dassim_jax.covariances.ensemble import Ensemble
from dassim_jax.covariances.geostrophic import Geostrophic
from dassim_jax.covariances.low_rank import LowRank
from dassim_jax.covariances.mapped import Mapped
from dassim_jax.covariances.multivariate import Multivariate
from dassim_jax.covariances.pairwise import Pairwise
from dassim_jax.covariances.pointwise import Pointwise
from dassim_jax.covariances.spherical import Spherical
from dassim_jax.covariances.stationary import Stationary
from dassim_jax.covariances.storage import load, save

__all__ = [
    "AnalyticBalance",
    "Blocks",
    "Covariance",
    "Dense",
    "Diagonal",
    "Ensemble",
    "Geostrophic",
    "LowRank",
    "Mapped",
    "Multivariate",
    "Pairwise",
    "Pointwise",
    "RegressedBalance",
    "Scaled",
    "Spherical",
    "Stationary",
    "Sum",
    "load",
    "save",
]
