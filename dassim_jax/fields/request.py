"""What the user asked for, from the words that they typed."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from dassim_jax.errors import InputError, warn
from dassim_jax.fields.approximations import APPROXIMATE, Approximation
from dassim_jax.fields.kernels import KERNELS
from dassim_jax.fields.recognition.spelling import listed, plain
from dassim_jax.fields.recognition.units import in_units
from dassim_jax.fields.settings import LOSSES, Settings
from dassim_jax.fields.surface.statistics import Scale, Statistics
from dassim_jax.methods import OI, PSAS, Incremental, Method, ThreeDVar

METHODS: dict[str, type[Method] | None] = {
    "auto": None,
    "psas": PSAS,
    "oi": OI,
    "incremental": Incremental,
    "3dvar": ThreeDVar,
}

ByVariable = float | str | Mapping[str, float | str] | Sequence[str] | None
"""One value for all variables, or some for single ones: a mapping, or texts such as "z=15"."""

_ALL = ""


@dataclasses.dataclass(frozen=True)
class Request:
    """What the user asked for, over all variables."""

    shared: Settings
    sizes: dict[str, dict[str, float]]
    """For each length and std, the values by variable."""

    @classmethod
    def parse(
        cls,
        kernel: str | None,
        sizes: Mapping[str, ByVariable],
        quality_control: bool | None,
        thin: str | float | None,
        loss: str,
        method: str | Method | None,
        local: Mapping[str, Any],
    ) -> "Request":
        """`local` has the radius, neighbors and passes."""
        exact, approximation = _methods(method, **local)
        kernel = None if kernel is None else _choice(kernel, KERNELS, "kernel")
        thin = None if thin is None else _size(thin, "thin")
        shared = Settings(kernel, quality_control, thin, _choice(loss, LOSSES, "loss"), exact, approximation)
        if approximation and not approximation.is_statistical and shared.loss != "gaussian":
            raise InputError("That method minimizes no cost, so it has no --loss. Use --quality-control for outliers.")
        return cls(shared, {name: _by_variable(given, name) for name, given in sizes.items()})

    @property
    def describes_background(self) -> bool:
        return bool(
            self.shared.kernel or any(values for name, values in self.sizes.items() if name != "observation_std")
        )

    def own(self, variable: str, name: str) -> float | None:
        """What was given for this very variable."""
        return self.sizes[name].get(variable)

    def settings(self, variable: str, own_errors: np.ndarray | None = None) -> Settings:
        """If some rows have their own errors, the median of those is the default for the others."""
        sizes: dict[str, Any] = {name: values.get(variable, values.get(_ALL)) for name, values in self.sizes.items()}
        if own_errors is not None and np.isfinite(own_errors).any():
            sizes["observation_std"] = sizes["observation_std"] or float(np.nanmedian(own_errors))
        x = dataclasses.replace(self.shared, **sizes)
        if not (x.kernel and x.length and x.background_std and x.observation_std):
            return x
        whole = Statistics((Scale(x.kernel, x.length, x.background_std),), x.observation_std)
        return dataclasses.replace(x, statistics=whole)

    def require_among(self, variables: Collection[str]) -> None:
        for name, values in self.sizes.items():
            if unknown := set(values) - {_ALL, *variables}:
                raise InputError(
                    f"{_flag(name)} names {min(unknown)!r}, which is not analyzed. Use {listed(variables)}."
                )

    def warn_if_shared(self, units: Mapping[str, str], *, ignored: Collection[str] = ()) -> None:
        """Of one std for variables in different units. The `ignored` ones take no background std from it."""
        for name, skipped in {"background_std": ignored, "observation_std": ()}.items():
            sharing = {x: plain(unit) for x, unit in units.items() if x not in {*self.sizes[name], *skipped} and unit}
            if _ALL in self.sizes[name] and len(set(sharing.values())) > 1:
                warn(
                    f"{_flag(name)} {self.sizes[name][_ALL]:g} holds for {listed(sharing)}, whose units differ. Give "
                    f"each its own, as in {_flag(name)} {next(iter(sharing))}={self.sizes[name][_ALL]:g}."
                )


def _methods(
    method: str | Method | None, radius: Any, neighbors: int | None, passes: int | None
) -> tuple[Method | None, Approximation | None]:
    """The exact method, and the one that stands in for it."""
    if not isinstance(method, Method):
        method = _choice(re.sub("(?i)^three.?d", "3d", str(method or "auto")), {**METHODS, **APPROXIMATE}, "method")
    parts = [] if radius is None else np.atleast_1d(np.asarray(radius, object))
    # As with the lengths, a comma between digits is a decimal comma, which is refused.
    radii = [x for part in parts for x in (re.split(r"(?<=[A-Za-z])\s*,", part) if isinstance(part, str) else [part])]
    approximation = Approximation(method, tuple(_size(x, "radius") for x in radii), neighbors, passes)
    if isinstance(method, Method):
        return (method, None) if method.implicit or method._stops_short else (None, approximation)
    if method in APPROXIMATE:
        return None, approximation
    kind = METHODS[method]
    return None if kind is None else kind(), None


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _choice(text: Any, options: Mapping[str, Any], name: str) -> str:
    """The option that `text` names, whatever its case and punctuation."""
    for option in options:
        if plain(option) == plain(text):
            return option
    raise InputError(f"{_flag(name)} {text!r} is not known. Choose one of {', '.join(options)}.")


def _by_variable(given: ByVariable, name: str) -> dict[str, float]:
    if isinstance(given, str | Sequence):
        texts = [given] if isinstance(given, str) else given
        # A comma divides only where a name follows, so that a decimal comma is refused and not misread.
        parts = [part.rpartition("=") for text in texts for part in re.split(r",(?=[^,=]*=)", str(text))]
        given = {variable.strip(): value for variable, _, value in parts}
    values = given if isinstance(given, Mapping) else {} if given is None else {_ALL: given}
    return {variable: _size(value, name) for variable, value in values.items()}


def _size(given: Any, name: str) -> float:
    value = plain_number(metres(given, name) if name in ("length", "thin", "radius") else given, name)
    if not (0 < value < math.inf or (value == 0 and name == "vertical_length")):
        raise InputError(f"{_flag(name)} is {value!r}. Give a positive, finite number.")
    return value


def in_precision(name: str) -> contextlib.AbstractContextManager:
    if name not in ("float64", "float32"):
        raise InputError(f"--precision is {name}. Give float64 or float32.")
    return jax.enable_x64(name == "float64")


def plain_number(value: Any, name: str) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{_flag(name)} is {value!r}. Give a plain number, with a decimal point.") from None


def metres(length: Any, name: str) -> Any:
    if not isinstance(length, str):
        return length
    remedy = "Give a distance with its unit, such as 150km or 2500m."
    parts = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-z_]*)\s*", length)
    if parts and not parts[2]:
        raise InputError(f"{_flag(name)} {length} has no unit. {remedy}")
    if parts and (found := in_units(float(parts[1]), parts[2], "m")) is not None:
        return float(found)
    raise InputError(f"{_flag(name)} {length!r} is not a distance. {remedy}")
