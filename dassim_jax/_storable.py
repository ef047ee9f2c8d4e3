"""The built-in objects that can be saved: each is its class's name and the arguments that make it again."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx


class Storable(eqx.Module):
    """A public class whose constructor can make an instance again.

    Public names and arguments never change, so what is stored in this way outlives any change of private structure.
    """

    def _arguments(self) -> dict[str, Any]:
        """The constructor's keyword arguments for an equal object. By default they are the public fields."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> "Storable":
        """The inverse of `_arguments`."""
        return cls(**arguments)


def storable_classes() -> dict[str, type[Storable]]:
    """This package's own, by name. No other class is ever made from a file."""

    def descendants(parent: type[Storable]) -> Iterator[type[Storable]]:
        for child in parent.__subclasses__():
            yield child
            yield from descendants(child)

    return {cls.__name__: cls for cls in descendants(Storable) if cls.__module__.startswith("dassim_jax.")}
