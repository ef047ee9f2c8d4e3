"""The statistics and choices of an analysis, from the words that a user types."""

import dataclasses
import math
import numbers
import re
from collections.abc import Mapping
from typing import Any

import pint

from dassim_jax import losses
from dassim_jax.errors import InputError
from dassim_jax.fields.statistics import KERNELS, Scale, Statistics
from dassim_jax.methods import OI, PSAS, Incremental, Method, ThreeDVar

LOSSES = {
    "gaussian": losses.Gaussian,
    "huber": losses.Huber,
    "student-t": losses.StudentT,
    "gaussian-plus-flat": losses.GaussianPlusFlat,
}
METHODS: dict[str, type[Method] | None] = {
    "auto": None,
    "psas": PSAS,
    "oi": OI,
    "incremental": Incremental,
    "3dvar": ThreeDVar,
}


@dataclasses.dataclass(frozen=True)
class Settings:
    """None stands for what the user left open. Distances are in metres."""

    kernel: str | None
    length: float | None
    background_std: float | None
    observation_std: float | None
    checks: bool | None
    thin: float | None
    loss: str
    method: Method | None
    statistics: Statistics | None = None
    """The whole error model, if nothing is left to fit."""

    @classmethod
    def parse(
        cls,
        kernel: str | None,
        length: str | float | None,
        background_std: float | None,
        observation_std: float | None,
        quality_control: bool | None,
        thin: str | float | None,
        loss: str,
        method: str | Method | None,
    ) -> "Settings":
        if isinstance(method, str):
            kind = METHODS[_choice(re.sub("(?i)^three.?d", "3d", method), METHODS, "method")]
            method = None if kind is None else kind()
        kernel = None if kernel is None else _choice(kernel, KERNELS, "kernel")
        length = _positive(_metres(length, "length"), "length")
        first, second = _positive(background_std, "background_std"), _positive(observation_std, "observation_std")
        whole = Statistics((Scale(kernel, length, first),), second) if kernel and length and first and second else None
        thin = _positive(_metres(thin, "thin"), "thin")
        return cls(kernel, length, first, second, quality_control, thin, _choice(loss, LOSSES, "loss"), method, whole)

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
        return dataclasses.replace(self, statistics=stored, checks=checked if self.checks is None else self.checks)

    @property
    def quality_control(self) -> bool:
        return self.statistics is None if self.checks is None else self.checks

    @property
    def may_use_heights(self) -> bool:
        return self.statistics.uses_heights if self.statistics else not (self.length or self.background_std)

    def record(self) -> dict[str, str | float]:
        """What an output file records beside the statistics."""
        thinned = {"thin_m": self.thin} if self.thin else {}
        return {"loss": self.loss, "quality_control": "on" if self.quality_control else "off", **thinned}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _choice(text: Any, options: Mapping[str, Any], name: str) -> str:
    """The option that `text` names, whatever its case and punctuation."""

    def plain(word: Any) -> str:
        return re.sub(r"[\W_]", "", str(word).lower())

    for option in options:
        if plain(option) == plain(text):
            return option
    raise InputError(f"{_flag(name)} {text!r} is not known. Choose one of {', '.join(options)}.")


def _positive(value: Any, name: str) -> float | None:
    if value is None:
        return None
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{_flag(name)} is {value!r}. Give a positive, finite number.")
    return float(value)


def _metres(length: Any, name: str) -> Any:
    if not isinstance(length, str):
        return length
    remedy = "Give a distance with its unit, such as 150km or 2500m."
    parts = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-z_]*)\s*", length)
    if parts and not parts[2]:
        raise InputError(f"{_flag(name)} {length} has no unit. {remedy}")
    try:
        if parts:
            unit = "km" if parts[2].lower() == "km" else parts[2]
            return float(pint.get_application_registry().Quantity(float(parts[1]), unit).m_as("m"))
    except (pint.PintError, ValueError):
        pass
    raise InputError(f"{_flag(name)} {length!r} is not a distance. {remedy}")
