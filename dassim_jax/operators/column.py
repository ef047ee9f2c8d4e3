"""Where a point lies among the levels above and below it."""

from typing import Any, NamedTuple

from dassim_jax.grids import Levels
from dassim_jax.grids.stencil import Stencil


class Column(NamedTuple):
    """A vertical coordinate at each point, in NumPy or JAX as `xp` says."""

    levels: Any
    """With shape (levels, m), or (levels, 1) if they are the same everywhere. It may rise or fall."""
    ground: Any
    """With shape (m,), if the levels follow the ground, and else None."""
    xp: Any

    @classmethod
    def of_pressures(cls, levels: Levels, surface_pressure: Any, xp: Any) -> "Column":
        """In ln p."""
        a, b = (xp.asarray(x, surface_pressure.dtype)[:, None] for x in (levels.a, levels.b))
        return (
            cls(xp.log(a + b * surface_pressure), xp.log(surface_pressure), xp)
            if levels.is_hybrid
            else cls(xp.log(a), None, xp)
        )

    def bracket(self, target: Any) -> Stencil:
        """The two levels around each point, and their weights. Beyond the last level, that one has all of it."""
        xp, last = self.xp, len(self.levels) - 1
        levels, target = xp.nan_to_num(self.levels), xp.nan_to_num(target)
        passed = xp.sum(xp.where(levels[-1] > levels[0], levels <= target, levels >= target), axis=0, dtype="int32")
        low = xp.clip(passed - 1, 0, max(last - 1, 0))
        pair = xp.stack([low, xp.minimum(low + 1, last)])
        first, second = xp.take_along_axis(levels, pair, axis=0)
        share = (target - first) / xp.where(first == second, 1, second - first)
        share = xp.where(share < 0, 0, xp.where(share > 1, 1, share))
        return Stencil(pair.T, xp.column_stack([1 - share, share]))

    def contains(self, target: Any, margin: float = 0.0) -> Any:
        """Files round their levels to float32, so that much beyond one is on it."""
        xp, levels = self.xp, self.levels
        ends = xp.stack(xp.broadcast_arrays(levels[0], levels[-1], levels[0] if self.ground is None else self.ground))
        slack = margin + 1e-6 * xp.abs(ends).max(axis=0)
        return (target >= ends.min(axis=0) - slack) & (target <= ends.max(axis=0) + slack)
