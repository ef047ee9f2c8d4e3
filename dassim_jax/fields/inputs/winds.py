"""Winds that follow a projected grid's axes are turned to east and north for the analysis, and back after it."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import xarray as xr

from dassim_jax.errors import InputError, warn
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.recognition.coordinates import field_names, plane_axis
from dassim_jax.fields.recognition.roles import follows_grid, roles_of, wind_pairs
from dassim_jax.fields.recognition.vocabulary import quantity_of
from dassim_jax.grids import Curvilinear
from dassim_jax.grids.points import east_and_north, on_sphere


class Turn(NamedTuple):
    """The rotation of one pair of wind components between a grid's axes and east and north."""

    u: str
    v: str
    angle: xr.Variable
    """Of the grid's x axis, counterclockwise from east."""

    def applied(self, dataset: xr.Dataset, sign: int, ending: str = "") -> xr.Dataset:
        """Turn the pair with this ending of its names: to east and north if `sign` is 1, and back if it is -1."""
        u = dataset[self.u + ending]
        v = dataset[self.v + ending]
        cos, sin = self._cos_and_sin(sign)
        turned_u = _like(u, cos * u.variable - sin * v.variable)
        turned_v = _like(v, sin * u.variable + cos * v.variable)
        return dataset.assign({u.name: turned_u, v.name: turned_v})

    def undone(self, result: xr.Dataset) -> xr.Dataset:
        """An analysis with its winds along the grid's axes again. The two components' errors count as independent."""
        u = result[f"{self.u}_std"]
        v = result[f"{self.v}_std"]
        cos, sin = self._cos_and_sin(1)
        u_std = _like(u, np.hypot(cos * u.variable, sin * v.variable))
        v_std = _like(v, np.hypot(cos * v.variable, sin * u.variable))
        result = self.applied(result, -1)
        result = self.applied(result, -1, "_increment")
        return result.assign({u.name: u_std, v.name: v_std})

    def _cos_and_sin(self, sign: int) -> tuple[xr.Variable, xr.Variable]:
        return self.angle.copy(data=np.cos(self.angle.values)), self.angle.copy(data=sign * np.sin(self.angle.values))


def turns_for(dataset: xr.Dataset, analyzed: Collection[str], winds: str | None, *, coupled: bool) -> list[Turn]:
    """`winds` is what the user said that they follow. If `coupled`, the wind is analyzed even if not observed."""
    if winds not in (None, "grid", "earth"):
        raise InputError(f"--winds is {winds!r}. Give grid, or earth for winds that point east and north.")
    every = {name: dataset[name] for name in field_names(dataset)}
    pairs = wind_pairs(every)
    if coupled:
        roles = roles_of(every) | roles_of({name: every[name] for name in analyzed})
        analyzed = dict.fromkeys([*analyzed, *(roles[role] for role in "uv" if role in roles)])
    turns = []
    for name in analyzed:
        field = Field.among_others(dataset, name)
        quantity = quantity_of(name, field.source.attrs.get("standard_name"))
        if quantity not in ("u", "v"):
            continue
        along = follows_grid(field.source) if winds is None else winds == "grid"
        if not isinstance(field.grid, Curvilinear):
            if along:
                _require_no_turn(field)
            continue
        if along is None:
            warn(f"{name} is taken to point east or north. If it follows the grid, give --winds grid.")
        pair = next((pair for pair in pairs if name in pair and set(pair) <= set(analyzed)), None)
        if along and pair is None:
            raise InputError(
                f"{name} follows the grid's axes, so both components are needed, on one grid. Give --variable for "
                "each. If they are staggered, interpolate them to the cells' centers first."
            )
        if along and pair and quantity == "u":
            turns.append(Turn(*pair, _angle(field)))
    return turns


def _require_no_turn(field: Field) -> None:
    """Some of GRIB's grids are read as a list of cells, though their axes do not point east and north."""
    kind = field.source.attrs.get("GRIB_gridType")
    if kind in ("reduced_rotated_gg", "space_view", "transverse_mercator"):
        raise InputError(
            f"{field.name} follows the axes of a grid of the type {kind}, on which winds are not turned. Turn them "
            "to east and north first, and give --winds earth."
        )


def _angle(field: Field) -> xr.Variable:
    axes, points = field.axes[-2:], field.grid.points()
    x = plane_axis(field.dataset, axes, "X") or axes[-1]
    step = np.gradient(on_sphere(points, np), axis=axes.index(x), edge_order=2 if min(field.grid.shape) > 2 else 1)
    is_backward = field.dataset[x].values[1] < field.dataset[x].values[0] or field.source.attrs.get(
        "GRIB_iScansNegatively"
    )
    east, north = (np.sum(step * direction, axis=-1) for direction in east_and_north(points, np))
    return xr.Variable(axes, np.arctan2(north, east) + np.pi * bool(is_backward))


def _like(array: xr.DataArray, values: object) -> xr.DataArray:
    assert isinstance(values, xr.Variable)
    return array.copy(data=values.transpose(*array.dims).values.astype(np.promote_types(array.dtype, "f4")))
