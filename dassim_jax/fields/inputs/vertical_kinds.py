"""The kinds of vertical coordinate that are known."""

from dassim_jax.fields.inputs.height_levels import HeightLevels
from dassim_jax.fields.inputs.pressure_levels import PressureLevels
from dassim_jax.fields.inputs.vertical import Vertical

VERTICALS: list[type[Vertical]] = [PressureLevels, HeightLevels]
"""The kinds of levels that are recognized in a dataset, in the order in which they are tried."""


def sounding_verticals() -> list[type[Vertical]]:
    """The kinds of levels whose column in a table suggests that its rows are aloft."""
    return [kind for kind in VERTICALS if kind.marks_soundings]
