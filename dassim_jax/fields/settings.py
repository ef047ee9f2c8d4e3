"""One variable's statistics and choices: those that were given, and those that were stored."""

import dataclasses
from typing import Any

import numpy as np

from dassim_jax import losses
from dassim_jax.errors import InputError
from dassim_jax.fields.approximations import Approximation
from dassim_jax.fields.layers.statistics import Layered
from dassim_jax.fields.surface.statistics import Statistics
from dassim_jax.methods import Method

LOSSES = {
    "gaussian": losses.Gaussian,
    "huber": losses.Huber,
    "student-t": losses.StudentT,
    "gaussian-plus-flat": losses.GaussianPlusFlat,
}


@dataclasses.dataclass(frozen=True)
class Settings:
    """One variable's. None stands for what the user left open. Distances are in metres."""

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
    statistics: Statistics | None = None
    """The whole error model of a surface, if nothing is left to fit."""
    layered: Layered | None = None
    """That of levels, if it was stored."""

    def completed(self, stored: Statistics, checked: bool) -> "Settings":
        """With stored statistics for what was left open."""
        changes = {"kernel": self.kernel, "length_m": self.length, "std": self.background_std}
        if changes := {key: value for key, value in changes.items() if value}:
            if len(stored.scales) > 1:
                raise InputError(
                    "These statistics have several scales, so --kernel, --length and --background-std cannot change "
                    "them. Leave those out, or edit the JSON summary and give that as --statistics."
                )
            stored = dataclasses.replace(stored, scales=tuple(dataclasses.replace(x, **changes) for x in stored.scales))
        stored = dataclasses.replace(stored, observation_std=self.observation_std or stored.observation_std)
        return dataclasses.replace(self, statistics=stored).checking_by_default(checked)

    def completed_on_levels(self, stored: Layered, checked: bool) -> "Settings":
        names = {"kernel": "kernel", "length": "length_m"} | {
            x: x for x in ("vertical_length", "background_std", "observation_std")
        }
        given = {key: value for name, key in names.items() if (value := getattr(self, name)) is not None}
        flat = {key.replace("std", "profile"): [1.0] * len(stored.pressure_pa) for key in given if key.endswith("std")}
        alone = dict.fromkeys(["sounding_std", "sounding_length"] if self.observation_std else [])
        stored = dataclasses.replace(stored, **given, **flat, **alone)
        whole: dict[str, Any] = {name: getattr(stored, key) for name, key in names.items()}
        return dataclasses.replace(self, layered=stored, **whole).checking_by_default(checked)

    def checking_by_default(self, checks: bool) -> "Settings":
        return dataclasses.replace(self, checks=checks if self.checks is None else self.checks)

    @property
    def quality_control(self) -> bool:
        return self.statistics is None if self.checks is None else self.checks

    @property
    def is_plain(self) -> bool:
        """Whether a surface's error model is one kernel and nothing else."""
        return self.statistics.is_plain if self.statistics else bool(self.length or self.background_std)

    @property
    def may_use_heights(self) -> bool:
        return self.statistics.uses_heights if self.statistics else not self.is_plain

    def stand_in(self, points: np.ndarray, extent: float) -> Method | None:
        """The method that takes the optimal analysis's place, for stations at these points."""
        return self.approximation and self.approximation.method(points, self.length, extent)

    def record(self) -> dict[str, str | float]:
        """What an output file records beside the statistics."""
        thinned = {"thin_m": self.thin} if self.thin else {}
        return {"loss": self.loss, "quality_control": "on" if self.quality_control else "off", **thinned}


TOO_FEW = 20
"""Below this many observations nothing is fitted."""
