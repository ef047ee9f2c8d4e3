"""Error covariances, applied without being stored.

Compose them with `a + b`, `0.5 * a`, `Blocks` and `Mapped`.
"""

from dassim_jax.covariances.blocks import Blocks
from dassim_jax.covariances.covariance import Covariance, Scaled, Sum
from dassim_jax.covariances.dense import Dense
from dassim_jax.covariances.diagonal import Diagonal
from dassim_jax.covariances.low_rank import LowRank
from dassim_jax.covariances.mapped import Mapped
from dassim_jax.covariances.pairwise import Pairwise
from dassim_jax.covariances.stationary import Stationary

__all__ = ["Blocks", "Covariance", "Dense", "Diagonal", "LowRank", "Mapped", "Pairwise", "Scaled", "Stationary", "Sum"]
