"""The base of the classes that users subclass."""

from dataclasses import FrozenInstanceError
from typing import TYPE_CHECKING, Any

import equinox as eqx


class Extensible(eqx.Module):
    """An Equinox module that explains itself to those who have not met one."""

    if not TYPE_CHECKING:  # A type checker would take any attribute as allowed.

        def __setattr__(self, name: str, value: Any) -> None:
            try:
                super().__setattr__(name, value)
            except FrozenInstanceError:
                owner = type(self).__name__
                raise FrozenInstanceError(
                    f"A {owner} cannot change once it is made. Make a new one, or use equinox.tree_at."
                    if name in self.__dataclass_fields__
                    else f"{owner} has no field `{name}`. Declare it in the class's body, as in `{name}: jax.Array`, "
                    "and set it only in __init__."
                ) from None
