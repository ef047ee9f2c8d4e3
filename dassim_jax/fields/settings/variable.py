"""One variable's statistics and choices, as far as the user gave them."""

import dataclasses
from collections.abc import Callable

import numpy as np

from dassim_jax import losses
from dassim_jax.fields.settings.approximations import Approximation
from dassim_jax.methods import PSAS, Method, Tiled

LOSSES = {
    "gaussian": losses.Gaussian,
    "huber": losses.Huber,
    "student-t": losses.StudentT,
    "gaussian-plus-flat": losses.GaussianPlusFlat,
}


@dataclasses.dataclass(frozen=True)
class Settings:
    """What holds for one variable. None stands for what the user left open. Distances are in metres."""

    kernel: str | None
    checks: bool | None
    thin: float | None
    loss: str
    method: Method | None
    approximation: Approximation | None
    length: float | None = None
    vertical_length: float | None = None
    background_std: float | None = None
    observation_std: float | None = None
    std_factor: np.ndarray | None = None
    """A given map of the background's std over its RMS, which is `background_std`. It has the field's shape."""

    @property
    def is_whole(self) -> bool:
        """Whether the kernel, its length and both stds are given."""
        return all([self.kernel, self.length, self.background_std, self.observation_std])

    @property
    def quality_control(self) -> bool:
        """Whether duplicates and gross errors are set aside. A model settles the default before it asks."""
        assert self.checks is not None
        return self.checks

    def checking_by_default(self, checks: bool) -> "Settings":
        """With the checks on or off, unless the user chose."""
        return dataclasses.replace(self, checks=checks if self.checks is None else self.checks)

    def approximate_method(self, points: np.ndarray, extent: float) -> Method | None:
        """The method that takes the optimal analysis's place, for stations at these points on a grid of this size."""
        if self.approximation is None:
            return None
        return self.approximation.method(points, self.length, extent)

    def record(self) -> dict[str, str | float]:
        """What an output file records beside the statistics."""
        record: dict[str, str | float] = {"loss": self.loss, "quality_control": "on" if self.quality_control else "off"}
        if self.thin:
            record["thin_m"] = self.thin
        if self.std_factor is not None:
            record["background_std"] = "map"
        return record


Progress = Callable[[str], object]
"""Called with a few words as each stage starts."""

TOO_FEW = 20
"""Below this many observations nothing is fitted."""


def needs_square_root(method: Method | None) -> bool:
    """Whether an exact method works with a factor of B."""
    return method is not None and not isinstance(method, PSAS | Tiled)
