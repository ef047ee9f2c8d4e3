"""What the user asked for, from the words that they typed."""

import contextlib
import dataclasses
import math
import re
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from dassim_jax.covariances.length_checks import LengthWarning
from dassim_jax.errors import InputError, warn
from dassim_jax.fields.recognition.spelling import listed, plain
from dassim_jax.fields.recognition.units import in_units
from dassim_jax.fields.settings.approximations import APPROXIMATE, Approximation
from dassim_jax.fields.settings.kernels import KERNELS
from dassim_jax.fields.settings.variable import LOSSES, Settings
from dassim_jax.methods import OI, PSAS, Incremental, Method, ThreeDVar, Tiled

METHODS: dict[str, type[Method] | None] = {
    "auto": None,
    "psas": PSAS,
    "oi": OI,
    "incremental": Incremental,
    "3dvar": ThreeDVar,
    "tiles": Tiled,
}

ByVariable = float | str | Mapping[str, float | str] | Sequence[str] | None
"""One value for all variables, or some for single ones: a mapping, or texts such as "z=15"."""

StdMap = np.ndarray | jax.Array | xr.DataArray | xr.Dataset
"""A standard deviation for each cell of the background."""

_SIZES = ("length", "vertical_length", "background_std", "observation_std")
_ALL = ""


@dataclasses.dataclass(frozen=True)
class Request:
    """What the user asked for, over all variables."""

    shared: Settings
    sizes: dict[str, dict[str, float]]
    """For each length and std, the values by variable."""
    std_maps: dict[str, StdMap]
    """The background's stds that are maps, by variable."""
    coupling: float | None
    """The strength of the geostrophic coupling between the height and the wind."""
    scale: float | str | None
    """A factor on a given B, or "fit"."""

    @classmethod
    def parse(cls, options: Mapping[str, Any]) -> "Request":
        """From the arguments of `analyze`."""
        exact, approximation = _methods(options["method"], options["radius"], options["neighbors"], options["passes"])
        kernel = None if options["kernel"] is None else _choice(options["kernel"], KERNELS, "kernel")
        thin = None if options["thin"] is None else _size(options["thin"], "thin")
        loss = _choice(options["loss"], LOSSES, "loss")
        if approximation and not approximation.is_statistical and loss != "gaussian":
            raise InputError("That method minimizes no cost, so it has no --loss. Use --quality-control for outliers.")
        shared = Settings(kernel, options["quality_control"], thin, loss, exact, approximation)
        given = {name: by_variable(options[name]) for name in _SIZES}
        std_maps = {name: value for name, value in given["background_std"].items() if _is_map(value)}
        given["background_std"] = {name: x for name, x in given["background_std"].items() if name not in std_maps}
        sizes = {flag: {name: _size(x, flag) for name, x in values.items()} for flag, values in given.items()}
        return cls(shared, sizes, std_maps, options["geostrophic"], options["scale"])

    @property
    def describes_background(self) -> bool:
        """Whether it says anything about B but its scale."""
        sizes = [values for name, values in self.sizes.items() if name != "observation_std"]
        return bool(self.shared.kernel or any(sizes) or self.std_maps or self.coupling is not None)

    def std_map(self, variable: str) -> StdMap | None:
        """The map of this variable's background error, unless it has a number of its own."""
        if variable in self.sizes["background_std"]:
            return None
        return self.std_maps.get(variable, self.std_maps.get(_ALL))

    def own(self, variable: str, name: str) -> float | None:
        """What was given for this very variable."""
        return self.sizes[name].get(variable)

    def settings(self, variable: str, own_errors: np.ndarray | None = None) -> Settings:
        """If some rows have their own errors, the median of those is the default for the others."""
        sizes: dict[str, Any] = {name: values.get(variable, values.get(_ALL)) for name, values in self.sizes.items()}
        if own_errors is not None and np.isfinite(own_errors).any():
            sizes["observation_std"] = sizes["observation_std"] or float(np.nanmedian(own_errors))
        return dataclasses.replace(self.shared, **sizes)

    def require_among(self, variables: Collection[str]) -> None:
        """Refuse a value for a variable that is not among those analyzed."""
        for name, values in [*self.sizes.items(), ("background_std", self.std_maps)]:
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
        is_optimal = method.implicit or method._stops_short or isinstance(method, Tiled)
        return (method, None) if is_optimal else (None, approximation)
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


def by_variable(given: Any) -> dict[str, Any]:
    """A `ByVariable` as a mapping from names to values. The value for all variables is under the empty name."""
    if given is None:
        return {}
    if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
        return dict(given)
    is_text = isinstance(given, str) or (isinstance(given, Sequence) and all(map(np.isscalar, given)))
    if not is_text:
        return {_ALL: given}
    texts = [given] if isinstance(given, str) else given
    # A comma divides only where a name follows, so that a decimal comma is refused and not misread.
    parts = [part.rpartition("=") for text in texts for part in re.split(r",(?=[^,=]*=)", str(text))]
    return {variable.strip(): value for variable, _, value in parts}


def _is_map(value: Any) -> bool:
    return isinstance(value, xr.Dataset) or np.size(value) > 1


def _size(given: Any, name: str) -> float:
    value = plain_number(metres(given, name) if name in ("length", "thin", "radius") else given, name)
    if not (0 < value < math.inf or (value == 0 and name == "vertical_length")):
        raise InputError(f"{_flag(name)} is {value!r}. Give a positive, finite number.")
    return value


def in_precision(name: str) -> contextlib.AbstractContextManager:
    if name not in ("float64", "float32"):
        raise InputError(f"--precision is {name}. Give float64 or float32.")
    return jax.enable_x64(name == "float64")


@contextlib.contextmanager
def working_in(precision: str) -> Iterator[None]:
    """JAX's setting for an analysis of files. Lengths are judged in the words of the flags, so the library is quiet."""
    with in_precision(precision), warnings.catch_warnings(action="ignore", category=LengthWarning):
        yield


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
