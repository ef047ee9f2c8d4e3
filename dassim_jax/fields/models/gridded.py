"""Fields as the state of a problem on their own grid, which the rows observe by interpolation."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from dassim_jax._compiling import compiled
from dassim_jax._inputs import as_float, as_indices
from dassim_jax._padding import padded, padded_size
from dassim_jax.covariances.covariance import Covariance, pointwise_form
from dassim_jax.covariances.pointwise import Pointwise
from dassim_jax.errors import InputError
from dassim_jax.fields.inputs.arrangement import Arrangement
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.inputs.observed import Observed
from dassim_jax.fields.recognition.units import in_units
from dassim_jax.fields.settings.variable import LOSSES
from dassim_jax.grids import Stencil
from dassim_jax.grids.variables import pick
from dassim_jax.innovations import limits
from dassim_jax.innovations.departures import known_present
from dassim_jax.innovations.neighbor_sets import coordinates_of
from dassim_jax.innovations.signal import stencil_block
from dassim_jax.methods import Method, Tiled
from dassim_jax.observations import Observations
from dassim_jax.operators.weighted import WeightedSums
from dassim_jax.problem import Problem, layout_of

Key = tuple[str, ...]
"""The keys that lead to a field in a state of dicts. It is empty if the field is the whole state."""


class Change(NamedTuple):
    """What an analysis did to one field, in the field's units."""

    increment: np.ndarray
    """Shaped like the field's values."""
    std: np.ndarray
    """Of the analysis error, with the same shape."""
    increment_at_rows: np.ndarray
    """At the located rows."""
    std_at_rows: np.ndarray


class Variable(NamedTuple):
    """One field in a state."""

    key: Key
    arrangement: Arrangement
    values: np.ndarray
    """The background, shaped like the field's values and in its units, with no gaps."""
    unit: float = 1.0
    """One of the state's units, in the field's. A geostrophic B takes a geopotential as metres of height."""

    @classmethod
    def of(cls, arrangement: Arrangement, key: Key = (), unit: float = 1.0) -> "Variable":
        """With the mean of the other cells in those that are masked, since a state has no gaps."""
        values = arrangement.field.values
        return cls(key, arrangement, np.where(np.isfinite(values), values, np.nanmean(values)), unit)


class ObservedSums(NamedTuple):
    """Some of a field's rows as observations of the state, in its units. Its arrays are NumPy's."""

    observed: Observed
    rows: np.ndarray
    """Their numbers in the table."""
    values: np.ndarray
    stencil: Stencil
    """Into the flattened state."""
    neighbors: np.ndarray
    unit: float

    def observations(self, std: np.ndarray) -> Observations:
        """With these errors, in the field's units. They are made in JAX's present precision."""
        stencil = Stencil(as_indices(self.stencil.indices), as_float(self.stencil.weights, "The weights"))
        points = as_float(self.observed.rows.points[self.rows], "The points")
        operator = WeightedSums(stencil, points, as_indices(self.neighbors))
        errors = std[0] if np.all(std == std[0]) else std  # A single one is among what `trainable` takes by default.
        loss = LOSSES[self.observed.settings.loss]()
        return Observations(self.values, operator, std=errors / self.unit, loss=loss, name=self.observed.name)


def padded_sums(stencil: Stencil, points: np.ndarray, neighbors: np.ndarray) -> WeightedSums:
    """An operator with its last row repeated up to the `padded_size`. The padding has no neighbors."""
    own = np.arange(padded_size(len(points)))[:, None]
    neighbors = np.where(own < len(points), padded(neighbors), own)
    stencil = Stencil(as_indices(padded(stencil.indices)), as_float(padded(stencil.weights), "The weights"))
    return WeightedSums(stencil, as_float(padded(points), "The points"), as_indices(neighbors))


def padded_observations(sums: Sequence[ObservedSums], stds: Sequence[np.ndarray], used: np.ndarray) -> Observations:
    """The rows of several fields as one type of observation, with missing ones up to the `padded_size`.

    Args:
        sums: The rows of each field.
        stds: Their errors, in each field's units.
        used: Which of all the rows count.
    """

    def side_by_side(tables: list[Any], mode: Any) -> np.ndarray:
        width = max(table.shape[1] for table in tables)
        return np.concatenate([np.pad(table, [(0, 0), (0, width - table.shape[1])], mode) for table in tables])

    indices = side_by_side([own.stencil.indices for own in sums], "edge")
    weights = side_by_side([own.stencil.weights for own in sums], "constant")
    starts = np.cumsum([0, *(len(own.rows) for own in sums)])
    neighbors = np.concatenate([start + own.neighbors for start, own in zip(starts, sums, strict=False)])
    points = np.concatenate([own.observed.rows.points[own.rows] for own in sums])
    return Observations(
        padded(np.concatenate([own.values for own in sums]), np.nan),
        padded_sums(Stencil(indices, weights), points, neighbors),  # type: ignore
        std=padded(np.concatenate([std / own.unit for std, own in zip(stds, sums, strict=True)])),
        mask=padded(used, False),
        loss=LOSSES[sums[-1].observed.settings.loss](),
        name=", ".join(own.observed.name for own in sums),
    )


class GriddedState:
    """One field as an array, or several as a dict."""

    def __init__(self, variables: Sequence[Variable]):
        self.variables = {variable.arrangement.field.name: variable for variable in variables}

    def background(self) -> PyTree:
        """The state before the analysis."""
        return nested({x.key: x.arrangement.to_state(x.values / x.unit) for x in self.variables.values()})

    def values_in(self, state: PyTree, name: str) -> np.ndarray:
        """One field of a state, shaped like its values and in the state's units."""
        variable = self.variables[name]
        return variable.arrangement.from_state(np.asarray(functools.reduce(pick, variable.key, state)))

    def sums(self, observed: Observed, among: np.ndarray | None = None) -> ObservedSums:
        """A field's chosen rows, or those `among` them, as observations of this state."""
        variable = self.variables[observed.name]
        among = np.ones(len(observed.innovations), bool) if among is None else among
        rows = np.flatnonzero(observed.chosen)[among]
        found = observed.interpolation(among, with_neighbors=True)
        indices, weights = map(np.asarray, found.stencil)
        values = observed.rows.values[rows]
        # Beside masked cells a row's background comes from the others alone. Its innovation has to stay that.
        touches_mask = np.any(~observed.valid.ravel()[indices] & (weights != 0), axis=1)
        filled = np.sum(weights * variable.values.ravel()[indices], axis=1)
        values = np.where(touches_mask, filled + observed.innovations[among], values)
        stencil = Stencil(self._start_of(variable) + variable.arrangement.indices_in_state(indices), weights)  # type: ignore
        return ObservedSums(observed, rows, values / variable.unit, stencil, found.neighbors, variable.unit)

    def changes(self, state: PyTree, std: PyTree, observed: Sequence[Observed]) -> dict[str, Change]:
        """What an analysis with this error did to each field. One that is not observed has no rows."""
        samplers = {own.name: own.sample for own in observed}
        changes = {}
        for name, variable in self.variables.items():
            increment = self.values_in(state, name) * variable.unit - variable.arrangement.field.values
            error = self.values_in(std, name) * variable.unit
            sample = samplers.get(name, lambda _: np.zeros(0))
            changes[name] = Change(increment, error, sample(increment), sample(error))
        return changes

    def _start_of(self, variable: Variable) -> int:
        """Where a field begins in the flattened state, in which JAX sorts a dict by its keys."""
        earlier = [x for x in self.variables.values() if x.key < variable.key]
        return sum(x.values.size for x in earlier)


class OnGrid(NamedTuple):
    """The parts of a problem on the background's grid, of the rows that passed."""

    state: GriddedState
    make_covariance: Callable[[], Covariance]
    """Gives B in JAX's present precision."""
    sums: list[ObservedSums]
    stds: list[np.ndarray]
    """The observation errors of each of those."""

    def problem(self, dtype: Any = float) -> Problem:
        """The problem in this precision, as far as JAX's present settings allow."""
        background = jax.tree.map(lambda values: values.astype(dtype), self.state.background())
        groups = [sums.observations(std) for sums, std in zip(self.sums, self.stds, strict=True)]
        return Problem(background, self.make_covariance(), groups)

    def padded_problem(self) -> Problem:
        """The same problem in a shape that is likely to be compiled already."""
        used = np.ones(sum(len(std) for std in self.stds), bool)
        return Problem(self.state.background(), self.make_covariance(), padded_observations(self.sums, self.stds, used))


def nested(leaves: Mapping[Key, Any]) -> PyTree:
    """The state that has each of these under its keys."""
    if () in leaves:
        return leaves[()]
    state: dict[str, Any] = {}
    for (*parents, last), leaf in leaves.items():
        branch = state
        for parent in parents:
            branch = branch.setdefault(parent, {})
        branch[last] = leaf
    return state


def one_in_units_of(field: Field, unit: str) -> float:
    """One of the unit that a covariance's physics fixes, in the field's own. A geopotential counts as a height."""
    own_unit = field.units
    if not own_unit and field.source.attrs.get("standard_name") == "geopotential":
        own_unit = "m2 s-2"
    one = in_units(1.0, unit, own_unit)
    if one is None:
        raise InputError(f"{field.name} is in {field.units!r}, which is not like {unit}. Give --background-units.")
    return float(one)


def default_method(problem: Problem) -> Method | None:
    """Tiles where B's products go pair by pair and an exact analysis would be slow, and else the library's choice."""
    assert problem.covariance is not None
    is_quick = limits.is_pairwise_quick(layout_of(problem).size, int(known_present(problem).sum()))
    if problem.covariance._is_pairwise and not is_quick and coordinates_of(problem) is not None:
        return Tiled()
    return None


def unresolved_variance(covariance: Covariance, at_rows: np.ndarray, from_cells: Stencil) -> np.ndarray:
    """The variance of the error at each row less its interpolation from the cells, which a grid cannot represent.

    Args:
        covariance: A pointwise B of a state that holds both the rows and the cells.
        at_rows: Each row's own entry in that state.
        from_cells: Its interpolation from the cells' entries.
    """
    form = pointwise_form(covariance)
    assert form is not None
    indices = np.column_stack([at_rows, from_cells.indices])
    weights = np.column_stack([np.ones(len(at_rows)), -np.asarray(from_cells.weights)])
    differences = Stencil(as_indices(padded(indices)[:, None]), as_float(padded(weights)[:, None], "The weights"))
    return np.maximum(np.asarray(_variances(form, differences), float)[: len(at_rows)], 0)


@compiled
def _variances(form: Pointwise, differences: Stencil) -> Array:
    return jax.vmap(functools.partial(stencil_block, form))(differences, differences).ravel()
