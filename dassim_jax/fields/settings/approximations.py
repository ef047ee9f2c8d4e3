"""Local OI, Cressman and Barnes, which a user may ask for in place of the optimal analysis."""

import dataclasses

import numpy as np

from dassim_jax.errors import InputError
from dassim_jax.fields.network import distinct_positions, spacing
from dassim_jax.methods import Barnes, Cressman, LocalOI, Method
from dassim_jax.methods.corrections import Corrections

APPROXIMATE = {"local-oi": ("radius", "neighbors"), "cressman": ("radius",), "barnes": ("passes",)}
"""Each with its own flags."""

_RADII = np.array([4, 2.5, 1.5])
"""Cressman's, in station spacings."""


@dataclasses.dataclass(frozen=True)
class Approximation:
    """A method by its name and flags, or as it was given. Distances are in metres."""

    kind: str | Method
    radius: tuple[float, ...] = ()
    neighbors: int | None = None
    passes: int | None = None

    def __post_init__(self) -> None:
        for flag in ("radius", "neighbors", "passes"):
            if getattr(self, flag) not in [(), None] and flag not in APPROXIMATE.get(str(self.kind), ()):
                owners = " or ".join(name for name, flags in APPROXIMATE.items() if flag in flags)
                more = " Barnes takes its size from --length." * (self.kind == "barnes")
                raise InputError(f"--{flag} belongs to --method {owners}. Choose that, or leave it out.{more}")
        if self.kind == "local-oi" and len(self.radius) > 1:
            raise InputError("Local OI has one radius of influence. Give a single --radius.")
        self.method(np.zeros((1, 2)), 1.0, 1.0)

    @property
    def is_statistical(self) -> bool:
        """Whether it uses B, and can have a loss."""
        return self.kind == "local-oi" or isinstance(self.kind, LocalOI)

    def method(self, points: np.ndarray, length: float | None, extent: float) -> Method:
        """For stations at these points, on a grid of this extent."""
        if isinstance(self.kind, Method):
            return self.kind
        if self.kind == "cressman":
            return Cressman(self.radius or tuple(_RADII * _spacing(points, extent)))
        if self.kind == "barnes":
            return Barnes(length or _spacing(points, extent), passes=2 if self.passes is None else self.passes)
        return LocalOI(neighbors=20 if self.neighbors is None else self.neighbors, radius=next(iter(self.radius), None))


def goes_by_distance(method: Method) -> bool:
    """Whether it has a radius or a length, and does not merely take the nearest observations."""
    return isinstance(method, Corrections) or (isinstance(method, LocalOI) and method.radius is not None)


def _spacing(points: np.ndarray, extent: float) -> float:
    """The usual distance to the fourth nearest station, which is about the side of the area that each one has."""
    positions = distinct_positions(points)
    return spacing(positions, 4) if len(positions) > 4 else extent / 20


def describe_method(method: Method) -> str:
    """Its name with its settings, as an analysis file records it."""

    def kilometres(metres: object) -> str:
        return ", ".join(f"{x / 1e3:.4g}" for x in np.atleast_1d(np.asarray(metres))) + " km"

    if isinstance(method, Cressman):
        return f"Cressman ({kilometres(method.radius)})"
    if isinstance(method, Barnes):
        return f"Barnes ({kilometres(method.length)}, {method.passes} passes)"
    if isinstance(method, LocalOI):
        reach = "" if method.radius is None else f" within {kilometres(method.radius)}"
        return f"LocalOI ({method.neighbors} neighbors{reach})"
    return type(method).__name__
