"""Which of the background's fields a given B describes, and in which order of axes."""

import dataclasses
import itertools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from dassim_jax._layout import Layout
from dassim_jax.covariances import Blocks, Covariance
from dassim_jax.errors import InputError
from dassim_jax.fields.inputs.arrangement import Arrangement
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.models.gridded import GriddedState, Variable
from dassim_jax.fields.recognition.coordinates import field_names
from dassim_jax.fields.recognition.roles import above_floor, roles_of
from dassim_jax.fields.recognition.spelling import listed
from dassim_jax.grids.points import on_sphere
from dassim_jax.logarithms import PREFIX

_CELL_SHARE = 0.1
"""A covariance's cell may lie this share of the grid's spacing from the background's, as rounded coordinates do."""


def described_names(covariance: Covariance, background: xr.Dataset) -> dict[str, str] | None:
    """For each key of a B whose state is a dict, the field that it means. It is None for a B of one array.

    A key is a field's name, or its role such as "u" or "q". Either may follow "log_".
    """
    keys = _keys_of(covariance)
    if keys is None:
        return None
    names = field_names(background)
    roles = roles_of({name: background[name] for name in names})
    meanings = roles | {f"other_{name}": name for name in names} | {name: name for name in names}
    found = {}
    for key in keys:
        name = meanings.get(key) or meanings.get(key.removeprefix(PREFIX))
        if name is None:
            raise InputError(
                f"The covariance describes {key!r}, but the background has only {listed(names)}. Rename one, so that "
                "each of the covariance's keys is the name of a field."
            )
        found[key] = name
    return found


def state_for(covariance: Covariance, fields: Mapping[str | None, Field]) -> GriddedState:
    """The fields arranged as B has them: in the background's own order of axes, or else in the library's.

    Args:
        covariance: B.
        fields: Each field under its key in B's state, which is None for a single array.
    """
    misplaced = None
    for make, keeps_level in itertools.product((Arrangement.as_in_file, Arrangement.as_in_library), (True, False)):
        arrangements = {
            key: dataclasses.replace(make(field), keeps_single_level=keeps_level) for key, field in fields.items()
        }
        if not _has_shapes(covariance, arrangements):
            continue
        gap = _misplacement(covariance, list(arrangements.values()))
        if gap is None:
            return GriddedState([_variable(key, arrangement) for key, arrangement in arrangements.items()])
        misplaced = misplaced or gap
    label = listed(field.name for field in fields.values())
    remedy = "Build it on the grid that dassim.fields.prepare gives for this background."
    if misplaced is not None:
        raise InputError(
            f"The covariance has the shape of {label}, but is for other places: its cells lie up to "
            f"{misplaced / 1e3:,.0f} km from the background's. The region may differ, or the direction of an axis. "
            + remedy
        )
    shapes = {key: Arrangement.as_in_file(field).shape for key, field in fields.items()}
    own = covariance._bound or covariance._own_layout() or f"that its {type(covariance).__name__} parts have"
    raise InputError(
        f"The covariance describes shape {own}, but the background's {label} has shape {shapes.get(None, shapes)}. "
        + remedy
    )


def _keys_of(covariance: Covariance) -> list[str] | None:
    layout = covariance._bound or covariance._own_layout()
    state = None
    if layout is not None:
        state = layout.abstract
    elif isinstance(covariance, Blocks):  # Some block has no shape of its own.
        state = covariance.blocks
    if not isinstance(state, dict):
        return None
    if not all(isinstance(key, str) and not isinstance(value, dict) for key, value in state.items()):
        raise InputError(f"The covariance describes {layout}. Give it one array, or a dict of arrays by field name.")
    return list(state)


def _variable(key: str | None, arrangement: Arrangement) -> Variable:
    field = arrangement.field
    if key is None or not key.startswith(PREFIX) or key == field.name:
        return Variable.of(arrangement, key)
    variable = Variable.of(arrangement, key.removeprefix(PREFIX))
    return variable._replace(values=above_floor(variable.values, f"the background's {field.name}"))


def _has_shapes(covariance: Covariance, arrangements: Mapping[str | None, Arrangement]) -> bool:
    dtype = jnp.result_type(float)
    state = {key: jax.ShapeDtypeStruct(arrangement.shape, dtype) for key, arrangement in arrangements.items()}
    try:
        covariance._bind(Layout.of(state.get(None, state)))
    except InputError:
        return False
    return True


def _misplacement(covariance: Covariance, arrangements: list[Arrangement]) -> float | None:
    """How far the cells of a part of B are from those of any field, in metres, or None if all that tell agree."""
    for part in covariance._leaves():
        positions = part._positions_on_earth()
        if positions is None:
            continue
        gaps = []
        for arrangement in arrangements:
            spacing = float(np.sqrt(np.median(arrangement.field.grid.areas())))
            for points in (arrangement.horizontal_points(), arrangement.cell_points()):
                if points.shape[:-1] == positions.shape[:-1]:
                    gap = float(np.linalg.norm(on_sphere(points, np) - positions, axis=-1).max())
                    gaps.append(gap if gap > _CELL_SHARE * spacing else 0.0)
        if gaps and min(gaps) > 0:
            return min(gaps)
    return None
