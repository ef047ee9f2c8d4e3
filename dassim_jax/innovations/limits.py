"""The sizes at which one way of working with HBHᵀ + R gives way to another."""

EXACT_LIMIT = 4096
"""Up to this many observations, statistics come from the dense matrix. Its factor takes about a second."""

STORED_LIMIT = 4096
"""Up to this many observations, the matrix of a pairwise covariance is evaluated once and kept for all products."""

SHORTCUT_FROM = 2**18
"""From this many unknowns, the time that a cheaper product saves is worth compiling it."""

SINGLE_PRECISION_FROM = 2**13
"""From this many observations of a grid, the preconditioner is built in single precision, in half the time."""

LIKELIHOOD_NEIGHBORS = 20
"""Beyond `EXACT_LIMIT`, the earlier observations that each one's density is conditioned on."""

LEFT_OUT_NEIGHBORS = 192
"""Beyond `EXACT_LIMIT`, the observations from which one that is left out is predicted."""

TILE_NEIGHBORS = 504
"""The observations that each tile of the state is analyzed with. With 512, the entries of a column would share one
place in a CPU's cache, and a tile would take a third longer."""

ANCHORED_FROM = 100
"""From this many entries of the state for each observation, a tile's anchors save more time than they take."""

ANCHORED_SIZE = 2**13
"""The entries in a tile with anchors. Evaluating them then takes about twice as long as the tile's factor."""

NEAR_NEIGHBORS = 96
"""The observations that each entry of such a tile is evaluated with. The others act through the anchors."""

ANCHORS = 48
"""On a surface, these carry the farther observations' part to about a hundredth of the analysis error."""

TRIED_ENTRIES = 32
"""The further entries of a tile at which the anchors' answer is compared with the exact one."""

_PAIRWISE_LIMIT = 20_000
"""With up to this many unknowns and observations, a product that goes pair by pair takes under a second."""

DENSE_WORK = 2e9
"""Unknowns times products with B that take about a minute."""

_EXACT_WORK = 2e10
"""About as many evaluations of a kernel as take a minute."""


def is_exact_affordable(unknowns: int, size: int) -> bool:
    """Whether the variance of this many unknowns, from a dense factor of this size, is worth its time."""
    return size <= EXACT_LIMIT and unknowns * size * (4 + size / 256) <= _EXACT_WORK


def is_mending_affordable(unknowns: int, count: int) -> bool:
    """Whether the increment alone, without its variance, can come from one dense factor in about ten seconds."""
    return count <= 2 * EXACT_LIMIT and unknowns * count <= _EXACT_WORK / 6


def is_pairwise_quick(unknowns: int, count: int) -> bool:
    """Whether an exact analysis of `count` observations is quick, with a B whose products go pair by pair."""
    return count <= EXACT_LIMIT or max(unknowns, count) <= _PAIRWISE_LIMIT
