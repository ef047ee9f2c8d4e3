"""The error model of a field, as numbers that can be stored and as a covariance."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from dassim_jax import kernels
from dassim_jax._padding import padded
from dassim_jax.covariances import LowRank, Pairwise, Sum
from dassim_jax.errors import InputError
from dassim_jax.fields.settings.kernels import KERNELS, named_kernel

_TRENDS: tuple[str, ...] = ("offset_std", "height_slope_std", "terrain_slope_std", "detail_std")

OFF_STD, OFF_LENGTH = 1e-35, 1e30
"""A std and a length that switch a term off without changing any shape, in either precision."""


class Places(NamedTuple):
    """Where increments are wanted."""

    points: np.ndarray
    heights: np.ndarray
    above_terrain: np.ndarray
    """Each height less the grid's own there."""
    detail: np.ndarray
    """The background less its mean over the surroundings."""
    trust: np.ndarray
    """The share of the trends that holds this far from the stations."""
    std_factor: np.ndarray
    """A factor on the std of the scales, from a map that the user gave."""

    @classmethod
    def at(cls, points: np.ndarray, heights: np.ndarray, above_terrain: np.ndarray | float = 0.0) -> "Places":
        zeros = np.zeros(len(points))
        return cls(points, heights, above_terrain + zeros, zeros, zeros + 1, zeros + 1)

    def take(self, rows: np.ndarray) -> "Places":
        return Places(*(array[rows] for array in self))

    def padded(self, size: int | None = None) -> "Places":
        """With the last place repeated up to this size, or to the `padded_size`."""
        return Places(*(padded(array, size=size) for array in self))

    def followed_by(self, *others: "Places") -> "Places":
        """These places and then the others, in one list."""
        return Places(*map(np.concatenate, zip(self, *others, strict=True)))


@dataclasses.dataclass(frozen=True)
class Scale:
    """std² · kernel(distance / length), times SOAR(difference in height / height length) if there is one."""

    kernel: str
    length_m: float
    std: float
    height_length_m: float | None = None


@dataclasses.dataclass(frozen=True)
class Statistics:
    """The background error is a sum of scales and trends. The slopes are for each metre."""

    scales: tuple[Scale, ...]
    observation_std: float
    offset_std: float | None = None
    height_slope_std: float | None = None
    terrain_slope_std: float | None = None
    detail_std: float | None = None
    """Of the share by which the background's detail within `detail_length_m` is wrong."""
    detail_length_m: float | None = None

    @property
    def uses_heights(self) -> bool:
        return any([self.height_slope_std, self.terrain_slope_std, *(scale.height_length_m for scale in self.scales)])

    @property
    def is_plain(self) -> bool:
        """Whether it is one horizontal kernel and nothing else."""
        return len(self.scales) == 1 and not self.uses_heights and not self.trends

    @property
    def in_force(self) -> "Statistics":
        """Without the terms that are switched off. A fit keeps those, so that any outcome runs the same programs."""
        scales = []
        for scale in self.scales:
            if scale.height_length_m == OFF_LENGTH:
                scale = dataclasses.replace(scale, height_length_m=None)
            if scale.std != OFF_STD:
                scales.append(scale)
        gone = {name: None for name, std in self.trends.items() if std == OFF_STD}
        return dataclasses.replace(self, scales=tuple(scales), **gone)

    def covariance(self, places: Places, make_kernel: Callable[[str, float], kernels.Kernel] = named_kernel) -> Sum:
        """B between places of any shape: one part for each scale, then one for each trend."""
        std_factor = 1 if np.all(places.std_factor == 1) else places.std_factor
        scales = [
            Pairwise(
                places.points,
                make_kernel(scale.kernel, scale.length_m),
                scale.std * std_factor,
                sphere=True,
                heights=places.heights if scale.height_length_m else None,
                vertical=kernels.SOAR(scale.height_length_m) if scale.height_length_m else None,
            )
            for scale in self.scales
        ]
        patterns = dict(zip(_TRENDS, [1, places.heights, places.above_terrain, places.detail], strict=True))
        return Sum(*scales, *(LowRank((places.trust * patterns[name])[None], std) for name, std in self.trends.items()))

    def read_from(self, covariance: Any, observation_std: Array | float) -> "Statistics":
        """These statistics with the values that a covariance built from them has now."""
        scales = []
        for scale, part in zip(self.scales, covariance.parts, strict=False):
            std = scale.std if part.std.ndim else float(part.std)  # A map is never fitted.
            height_length = part.vertical and float(part.vertical.length)
            scales.append(Scale(scale.kernel, float(part.kernel.length), std, height_length))
        trends = zip(self.trends, covariance.parts[len(scales) :], strict=True)
        stds = {name: float(part.std) for name, part in trends}
        return dataclasses.replace(self, scales=tuple(scales), observation_std=float(observation_std), **stds)

    def times(self, factor: float) -> "Statistics":
        """With every std multiplied, which changes the analysis error but not the analysis."""

        def scaled(std: float) -> float:
            return OFF_STD if std == OFF_STD else factor * std

        scales = tuple(dataclasses.replace(scale, std=scaled(scale.std)) for scale in self.scales)
        stds = {name: scaled(std) for name, std in self.trends.items()}
        return dataclasses.replace(self, scales=scales, observation_std=factor * self.observation_std, **stds)

    @property
    def trends(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in _TRENDS if getattr(self, name) is not None}

    def to_json(self) -> dict[str, Any]:
        scales = [{key: value for key, value in vars(scale).items() if value is not None} for scale in self.scales]
        length = {"detail_length_m": self.detail_length_m} if self.detail_std else {}
        return {"scales": scales, **self.trends, **length, "observation_std": self.observation_std}

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> "Statistics":
        try:
            found = cls(**{**record, "scales": tuple(Scale(**scale) for scale in record["scales"])})
        except (KeyError, TypeError) as error:
            raise InputError(f"The statistics are not in the form that an analysis records ({error}).") from error
        values = [found.observation_std, *found.trends.values(), found.detail_length_m if found.detail_std else 1]
        for scale in found.scales:
            values += [scale.length_m, scale.std, 1 if scale.height_length_m is None else scale.height_length_m]
        if not found.scales or not all(isinstance(x, numbers.Real) and 0 < float(x) < math.inf for x in values):
            raise InputError("The statistics need one or more scales, and positive numbers throughout.")
        if unknown := [scale.kernel for scale in found.scales if str(scale.kernel) not in KERNELS]:
            raise InputError(f"The statistics name the kernel {unknown[0]!r}. Use one of {', '.join(KERNELS)}.")
        return found
