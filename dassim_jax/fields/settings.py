"""The statistics and choices of an analysis, from the words that a user types."""

import dataclasses
import math
import numbers
import re
from collections.abc import Mapping
from typing import Any

import pint

from dassim_jax import kernels, losses
from dassim_jax.errors import InputError
from dassim_jax.methods import OI, PSAS, Incremental, Method, ThreeDVar

KERNELS = {
    "gaussian": kernels.Gaussian,
    "exponential": kernels.Exponential,
    "soar": kernels.SOAR,
    "matern52": kernels.Matern52,
    "gaspari-cohn": kernels.GaspariCohn,
}
LOSSES = {"gaussian": losses.Gaussian, "huber": losses.Huber}
METHODS: dict[str, type[Method] | None] = {
    "auto": None,
    "psas": PSAS,
    "oi": OI,
    "incremental": Incremental,
    "3dvar": ThreeDVar,
}


@dataclasses.dataclass(frozen=True)
class Settings:
    kernel: str
    length: float
    """In metres."""
    background_std: float
    observation_std: float
    loss: str
    method: Method | None

    @classmethod
    def parse(cls, *, loss: str, method: str | Method | None, **statistics: Any) -> "Settings":
        if missing := [_flag(name) for name, value in statistics.items() if value is None]:
            raise InputError(
                f"The error statistics lack {', '.join(missing)}. Give all four, for example "
                "--kernel gaussian --length 100km --background-std 1.8 --observation-std 1.8."
            )
        if isinstance(method, str):
            kind = METHODS[_choice(re.sub("(?i)^three.?d", "3d", method), METHODS, "method")]
            method = None if kind is None else kind()
        return cls(
            _choice(statistics["kernel"], KERNELS, "kernel"),
            _positive(_metres(statistics["length"]), "length"),
            _positive(statistics["background_std"], "background_std"),
            _positive(statistics["observation_std"], "observation_std"),
            _choice(loss, LOSSES, "loss"),
            method,
        )

    def attributes(self) -> dict[str, str | float]:
        """What an output file records."""
        return {
            "kernel": self.kernel,
            "length_m": self.length,
            "background_std": self.background_std,
            "observation_std": self.observation_std,
            "loss": self.loss,
        }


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


def _positive(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{_flag(name)} is {value!r}. Give a positive, finite number.")
    return float(value)


def _metres(length: Any) -> Any:
    if not isinstance(length, str):
        return length
    remedy = "Give a distance with its unit, such as 150km or 2500m."
    parts = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-z_]*)\s*", length)
    if parts and not parts[2]:
        raise InputError(f"--length {length} has no unit. {remedy}")
    try:
        if parts:
            unit = "km" if parts[2].lower() == "km" else parts[2]
            return float(pint.get_application_registry().Quantity(float(parts[1]), unit).m_as("m"))
    except (pint.PintError, ValueError):
        pass
    raise InputError(f"--length {length!r} is not a distance. {remedy}")
