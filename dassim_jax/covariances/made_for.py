"""What a covariance tells about the state that it was made for, beyond its shape."""

from typing import Any, NamedTuple

import numpy as np


class MadeFor(NamedTuple):
    """One part's places and units, by which an analysis of files can tell that B is for another background."""

    positions: np.ndarray | None = None
    """Of its cells in space, in metres with shape (*cells, 3), if they are known and lie on the Earth."""
    heights: Any = None
    """A vertical position that broadcasts to its cells."""
    heights_are_log_pressure: bool = False
    """If not, they may be that or anything else."""
    units: tuple[tuple[str, str], ...] = ()
    """The keys of the state whose units its physics fixes, with those units."""
