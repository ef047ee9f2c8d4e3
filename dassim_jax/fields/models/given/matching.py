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
from dassim_jax.covariances.made_for import MadeFor
from dassim_jax.errors import InputError
from dassim_jax.fields.inputs.arrangement import Arrangement
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.models.gridded import GriddedState, Key, Variable, nested, one_in_units_of
from dassim_jax.fields.recognition.coordinates import field_names
from dassim_jax.fields.recognition.roles import above_floor, roles_of
from dassim_jax.fields.recognition.spelling import listed
from dassim_jax.grids.points import on_sphere
from dassim_jax.logarithms import PREFIX

_CELL_SHARE = 0.1
"""A covariance's cell may lie this share of the grid's spacing from the background's, as rounded coordinates do."""

_HYBRID_SLACK = 0.5
"""In ln p. Over a high plateau, a hybrid level lies this far above its nominal pressure."""


def described_names(covariance: Covariance, background: xr.Dataset) -> dict[Key, str] | None:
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
        name = meanings.get(key[-1]) or meanings.get(key[-1].removeprefix(PREFIX))
        if name is None:
            raise InputError(
                f"The covariance describes {key[-1]!r}, but the background has only {listed(names)}. Rename one, "
                "so that each of the covariance's keys is the name of a field."
            )
        if name in found.values():
            raise InputError(f"The covariance describes {name} twice. Give each field one key.")
        found[key] = name
    return found


def state_for(covariance: Covariance, fields: Mapping[Key, Field]) -> GriddedState:
    """The fields arranged as B has them: in the background's own order of axes, or else in the library's.

    Args:
        covariance: B.
        fields: Each field under its key in B's state, which is empty for a single array.
    """
    misplaced = None
    for make, keeps_level in itertools.product((Arrangement.as_in_file, Arrangement.as_in_library), (True, False)):
        arrangements = {
            key: dataclasses.replace(make(field), keeps_single_level=keeps_level) for key, field in fields.items()
        }
        if not _has_shapes(covariance, arrangements):
            continue
        mismatch = _misplacement(covariance, list(arrangements.values()))
        if mismatch is None:
            units = dict(pair for about in covariance._made_for() for pair in about.units)
            return GriddedState([_variable(key, arrangement, units) for key, arrangement in arrangements.items()])
        misplaced = misplaced or mismatch
    label = listed(field.name for field in fields.values())
    remedy = "Build it on the grid that dassim.fields.prepare gives for this background."
    if misplaced is not None:
        raise InputError(f"The covariance has the shape of {label}, but is for other places: {misplaced} {remedy}")
    shapes = {key: Arrangement.as_in_file(field).shape for key, field in fields.items()}
    own = covariance._known_layout or f"that its {type(covariance).__name__} parts have"
    raise InputError(
        f"The covariance describes shape {own}, but the background's {label} has shape {nested(shapes)}. " + remedy
    )


def _keys_of(covariance: Covariance) -> list[Key] | None:
    layout = covariance._known_layout
    state = None
    if layout is not None:
        state = layout.abstract
    elif isinstance(covariance, Blocks):  # Some block has no shape of its own.
        state = covariance.blocks
    if not isinstance(state, dict):
        return None
    leaves = jax.tree.leaves_with_path(state, is_leaf=lambda node: isinstance(node, Covariance))
    keys = [tuple(getattr(step, "key", None) for step in path) for path, _ in leaves]
    if not all(isinstance(step, str) for key in keys for step in key):
        raise InputError(f"The covariance describes {layout}. Give it one array, or a dict of arrays by field name.")
    return [tuple(map(str, key)) for key in keys]


def _variable(key: Key, arrangement: Arrangement, units: Mapping[str, str]) -> Variable:
    """`units` has those that B's physics fixes, by key."""
    field = arrangement.field
    if key and key[-1] in units:
        return Variable.of(arrangement, key, one_in_units_of(field, units[key[-1]]))
    if not key or not key[-1].startswith(PREFIX) or key[-1] == field.name:
        return Variable.of(arrangement, key)
    variable = Variable.of(arrangement, (*key[:-1], key[-1].removeprefix(PREFIX)))
    return variable._replace(values=above_floor(variable.values, f"the background's {field.name}"))


def _has_shapes(covariance: Covariance, arrangements: Mapping[Key, Arrangement]) -> bool:
    dtype = jnp.result_type(float)
    state = {key: jax.ShapeDtypeStruct(arrangement.shape, dtype) for key, arrangement in arrangements.items()}
    try:
        covariance._bind(Layout.of(nested(state)))
    except InputError:
        return False
    return True


def _misplacement(covariance: Covariance, arrangements: list[Arrangement]) -> str | None:
    """How a part of B lies elsewhere than every field of its shape, in words, or None if all that tell agree."""
    for about in covariance._made_for():
        for compare in (_horizontal_mismatch, _vertical_mismatch):
            findings = [compare(about, arrangement) for arrangement in arrangements]
            comparable = [finding for finding in findings if finding is not None]
            if comparable and all(comparable):
                return comparable[0]
    return None


def _horizontal_mismatch(about: MadeFor, arrangement: Arrangement) -> str | None:
    """It is empty if the cells agree, and None if they cannot be compared."""
    spacing = arrangement.field.spacing
    for points in (arrangement.horizontal_points(), arrangement.cell_points()):
        if about.positions is not None and points.shape[:-1] == about.positions.shape[:-1]:
            gap = float(np.linalg.norm(on_sphere(points, np) - about.positions, axis=-1).max())
            if gap <= _CELL_SHARE * spacing:
                return ""
            return (
                f"its cells lie up to {gap / 1e3:,.0f} km from the background's. The region may differ, or the "
                "direction of an axis."
            )
    return None


def _vertical_mismatch(about: MadeFor, arrangement: Arrangement) -> str | None:
    """It is empty if the levels agree, and None if they cannot be compared."""
    levels = arrangement.field.levels
    if levels is None or about.heights is None or np.ndim(about.heights) != len(arrangement.shape):
        return None
    if any(size not in (1, own) for size, own in zip(about.heights.shape, arrangement.shape, strict=True)):
        return None
    at_cells = arrangement.from_state(np.broadcast_to(np.asarray(about.heights, float), arrangement.shape))
    heights = at_cells.reshape(levels.size, -1).mean(axis=1)
    expected = np.log(levels.nominal)
    tolerance = _HYBRID_SLACK if levels.is_hybrid else 1e-3
    if np.allclose(heights, expected, rtol=0, atol=tolerance):
        return ""
    hectopascals = np.exp(heights.clip(0, 12)) / 100
    are_whole_hpa = np.allclose(hectopascals, hectopascals.round(), rtol=1e-5, atol=0)
    are_reordered = np.allclose(np.sort(heights), np.sort(expected), rtol=0, atol=tolerance)
    if not (about.heights_are_log_pressure or are_whole_hpa or are_reordered):
        return None  # They are heights of the user's own choosing.
    own, wanted = (", ".join(f"{x:.4g}" for x in values[:12]) for values in (hectopascals, levels.nominal / 100))
    return f"its levels are at {own} hPa, and the background's at {wanted}."
