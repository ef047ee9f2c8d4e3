"""The statistics of a field on levels: a horizontal kernel times the same one in the vertical, and profiles."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from dassim_jax.errors import InputError
from dassim_jax.fields.inputs.vertical import Vertical
from dassim_jax.fields.settings.kernels import KERNELS


@dataclasses.dataclass(frozen=True)
class Layered:
    """One variable's statistics, as they are stored. A geostrophic wind takes all of B but its std from the height."""

    kernel: str
    length_m: float
    vertical_length: float
    background_std: float | None
    observation_std: float | None
    """None for a variable that was not observed."""
    coupling: float | None
    levels: list[float]
    background_profile: list[float]
    """A factor on the std at each of those levels."""
    observation_profile: list[float]
    sounding_std: float | None = None
    """A further observation error that one station's rows share, with the correlation exp(−distance / length)."""
    sounding_length: float | None = None

    def factors(self, profile: list[float], vertical: Vertical, positions: np.ndarray) -> np.ndarray:
        """One of the profiles, interpolated to some vertical positions."""
        known = vertical.position(np.array(self.levels))
        order = np.argsort(known)
        return np.interp(positions, known[order], np.array(profile)[order])

    def to_json(self, vertical: Vertical) -> dict[str, Any]:
        """As it is stored, where the levels have the name that their coordinate gives them."""
        return {vertical.record_key if key == "levels" else key: value for key, value in vars(self).items()}

    @classmethod
    def from_json(cls, record: Mapping[str, Any], vertical: type[Vertical]) -> "Layered":
        """The inverse of `to_json`, for a record that a user may have edited."""
        try:
            found = cls(**{"levels" if key == vertical.record_key else key: value for key, value in record.items()})
            profiles = np.array([found.background_profile, found.observation_profile], float)
            levels = np.array(found.levels, float).reshape(profiles.shape[1])
            optional = [found.observation_std, found.background_std, found.sounding_std, found.sounding_length]
            sizes = [found.length_m, *filter(None, optional), *profiles.ravel()]
            is_positive = all(0 < x < np.inf for x in sizes) and found.vertical_length >= 0
            is_sound = (
                found.kernel in KERNELS and is_positive and np.all(vertical.is_valid(levels) & np.isfinite(levels))
            )
        except (AttributeError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"The statistics are not those of an analysis on levels ({error}). Fit them.") from error
        if not is_sound:
            raise InputError("The statistics need a known kernel, and positive numbers throughout.")
        return found
