"""What the pipeline asks of an error model."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import PyTree

from dassim_jax._padding import padded, padded_size
from dassim_jax.covariances.covariance import FACTOR_LIMIT
from dassim_jax.fields.inputs.field import Field
from dassim_jax.fields.inputs.observed import Observed
from dassim_jax.fields.models.gridded import Change, OnGrid
from dassim_jax.fields.settings.variable import needs_square_root
from dassim_jax.innovations.departures import with_mask
from dassim_jax.innovations.left_out import Predictors
from dassim_jax.innovations.limits import is_exact_affordable
from dassim_jax.methods import Tiled
from dassim_jax.methods.method import Method
from dassim_jax.problem import Problem
from dassim_jax.quality.checks import find_flags

StatisticsT = TypeVar("StatisticsT")


class Description(NamedTuple):
    """A model's errors in words, one line for each term."""

    background: list[str]
    observations: list[str]


class ErrorModel(abc.ABC, Generic[StatisticsT]):
    """The errors of some fields that are analyzed together, and of their observations.

    A model's observations are the chosen rows of its variables, one variable after the other. Every mask and every
    vector below runs over those. Its statistics are whatever `fit` returns: the pipeline only hands them back.

    In its problems, missing observations follow those up to their `padded_size`, and a state that holds the rows is
    padded likewise. So a new number of rows runs the programs that are compiled already.

    Args:
        observed: The rows of each variable. The last one's settings hold for what all share, such as the loss.
        fields: All the fields that are analyzed, by name. The default is those of `observed`.
    """

    name: ClassVar[str]
    """What an analysis file calls this model."""
    not_reusable: ClassVar[str | None] = None
    """What to tell a user who gives such a file as the statistics, if it does not hold all of them."""

    def __init__(self, observed: Sequence[Observed], fields: Mapping[str, Field] | None = None):
        self.observed = list(observed)
        self.fields = dict(fields or {own.name: own.field for own in observed})
        self.settings = observed[-1].settings
        self.label = ", ".join(self.fields)
        self.variable = np.repeat(np.arange(len(observed)), [len(own.innovations) for own in observed])
        """For each observation, the number of its variable in `observed`."""
        self.predictors = Predictors()
        """Of each observation from the others, which the fit, the checks and the report share."""
        points = np.concatenate([own.rows.points[own.chosen] for own in observed])
        self.approximate_method = self.settings.approximate_method(points, observed[-1].field.extent)

    @property
    @abc.abstractmethod
    def is_fitted(self) -> bool:
        """Whether `fit` has anything to find from the observations."""

    @abc.abstractmethod
    def fit(self, training: np.ndarray) -> StatisticsT:
        """The statistics from the observations in `training`, which may hold gross errors."""

    @abc.abstractmethod
    def problem(self, statistics: StatisticsT, used: np.ndarray) -> Problem:
        """The smallest problem that has all the observations, with those that are not `used` masked.

        The checks and the cross-validation work on it, so its state need not reach the grid.
        """

    @abc.abstractmethod
    def map_problem(self, statistics: StatisticsT, used: np.ndarray) -> Problem:
        """The problem with the same observations whose state `to_fields` reads."""

    @abc.abstractmethod
    def to_fields(self, statistics: StatisticsT, state: PyTree, std: PyTree) -> dict[str, Change]:
        """What the analysis of `map_problem`, which has this error, does to each field."""

    @abc.abstractmethod
    def on_grid(self, statistics: StatisticsT, used: np.ndarray) -> OnGrid:
        """The problem that `prepare` hands to users: the fields on their grid, and only the `used` observations."""

    @abc.abstractmethod
    def expected_std(self, statistics: StatisticsT) -> np.ndarray:
        """About how large each innovation should be, in its field's units."""

    @abc.abstractmethod
    def to_record(self, statistics: StatisticsT, name: str) -> dict[str, Any]:
        """What the analysis file records for one field. Under "statistics" it has plain JSON."""

    @classmethod
    @abc.abstractmethod
    def from_record(cls, statistics: Any) -> Any:
        """Read what `to_record` put under "statistics". It raises an `InputError` for anything else."""

    @classmethod
    @abc.abstractmethod
    def describe(cls, record: Mapping[str, Any], units: str) -> Description:
        """What `to_record` recorded, in words for the terminal."""

    def method(self, statistics: StatisticsT) -> Method | None:
        """What solves `map_problem`. None leaves the choice to `dassim.analyze`."""
        return self.settings.method

    def tiled(self, unknowns: int) -> Tiled:
        """Tiles for a state of this size, or a single one if that is affordable. The padding does not count."""
        count = len(self.variable)
        if is_exact_affordable(unknowns, count):
            return Tiled(neighbors=padded_size(count))
        return Tiled()

    def padded_rows(self, rows: int, others: int, *, copies: int = 1) -> int:
        """How many rows a state is padded to that has `copies` entries for each, beside some others."""
        size = padded_size(rows)
        is_pushed_over = copies * rows + others <= FACTOR_LIMIT < copies * size + others
        if is_pushed_over and needs_square_root(self.settings.method):
            return rows
        return size

    def check(self, statistics: StatisticsT, training: np.ndarray) -> np.ndarray:
        """A `Flag` for each observation, from the checks against the background and the neighbors."""
        problem = self.problem(statistics, training)
        # Only its own kind can confirm a departure, so each variable is checked by itself.
        of_each = [padded(training & (self.variable == i), False) for i in np.unique(self.variable)]
        flags = [find_flags(with_mask(problem, mask), predictors=self.predictors) for mask in of_each]
        return np.min(flags, axis=0)[: len(training)]

    @property
    def predicts_left_out(self) -> bool:
        """Whether it is affordable to predict each observation from all the others."""
        return True

    @property
    def problem_units(self) -> np.ndarray | float:
        """For each observation, one of its units in `problem`, in those of its field."""
        return 1.0

    def warn_of_mistakes(self, statistics: StatisticsT, used: np.ndarray) -> None:
        """Of what looks like a slip in the settings or the values. It raises if no observation of a field is left."""
        expected = self.expected_std(statistics)
        for i, observed in enumerate(self.observed):
            own = self.variable == i
            if own.any():
                observed.warn_of_mistakes(used[own], expected[own], is_fitted=self.is_fitted)

    def rejection_notes(self, statistics: StatisticsT) -> np.ndarray:
        """For each observation, text to add to the reason if it is rejected."""
        return np.full(len(self.variable), "", object)

    def for_approximate_method(self, problem: Problem) -> Problem:
        """One of this model's problems as `approximate_method` should see it."""
        return problem

    def bounded(self, increment: np.ndarray, background: np.ndarray) -> np.ndarray:
        """The increment, changed where it would take the field to impossible values."""
        return increment
