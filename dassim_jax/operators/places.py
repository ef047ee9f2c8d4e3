"""What a probe works out once: where its points lie among the cells and the levels."""

import equinox as eqx
from jaxtyping import Array

from dassim_jax.grids import Levels
from dassim_jax.grids.stencil import Stencil


class Places(eqx.Module):
    """The located points of a `Probe`, from which a `Reading` takes a state's values."""

    _cells: Stencil | None
    """The horizontal interpolation, found once."""
    _inside: Array
    _target: Array | None
    """Each point's ln p or height."""
    _vertical: Stencil | None
    """The two levels around each point, if those do not move with the state."""
    _fixed: dict[str, Array]
    """At the points, those of surface_pressure, level_heights and surface_height that are not in the state."""
    _neighbors: Array
    _shape: tuple[int, ...] = eqx.field(static=True)
    levels: Levels | None = eqx.field(static=True)
    _coordinate: str = eqx.field(static=True)
    _variables: tuple[tuple[str, str], ...] = eqx.field(static=True)
    """The others, with their variables."""

    @property
    def _moves(self) -> bool:
        """Whether the levels' positions depend on the state."""
        if self._target is None or self._coordinate == "height":
            return self._target is not None and "level_heights" not in self._fixed
        return self.levels is not None and self.levels.is_hybrid and "surface_pressure" not in self._fixed
