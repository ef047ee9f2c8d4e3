"""Twin experiments: a known truth, observations simulated from it, and scores against it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from dassim_jax._arrays import replace, row
from dassim_jax._blocks import map_rows
from dassim_jax._compiling import compiled
from dassim_jax._derivatives import Function
from dassim_jax._inputs import as_float_tree, require_count, require_key
from dassim_jax._layout import Layout, ravel
from dassim_jax._tracing import as_pytree
from dassim_jax.covariances import Covariance
from dassim_jax.cycling.dynamics import Dynamics, Model, forecast, sampler
from dassim_jax.cycling.results import Step
from dassim_jax.cycling.scores import Scorer, Scores
from dassim_jax.cycling.series import Groups, Series, as_series
from dassim_jax.errors import InputError
from dassim_jax.problem import Problem


class Twin(eqx.Module):
    """A run of the model that stands for the truth, and noisy observations of it.

    A method is given `twin.observations`, which holds nothing of the truth. Only `keep=twin.scores()` sees that.

    Args:
        model: The truth's. It, `forcing` and `model_error` are as in `cycle`.
        start: The true state at the first time.
        network: Observations in any form that `cycle` takes. Their values are replaced, and NaN stays missing.
        times: Repeat the observations of a single time this often.
        key: For the errors of the observations and of the model.
    """

    truth: PyTree
    """With a first axis of time."""
    observations: Series
    _dynamics: Dynamics = eqx.field(repr=False)

    def __init__(
        self,
        model: Model,
        start: PyTree,
        network: Any,
        *,
        key: PRNGKeyArray,
        times: int | None = None,
        forcing: PyTree = None,
        model_error: Covariance | None = None,
    ):
        base, (for_model, for_noise) = Problem(start, None), jax.random.split(require_key(key, "A twin experiment"))
        if times is not None:
            if isinstance(network, Series):
                raise InputError("A Series has its own number of times. Leave `times` out.")
            network = Series(eqx.Partial(_same, network), jnp.zeros(require_count(times, "times"), bool))
        series = as_series(network, base)
        self.truth = forecast(
            model, base.background, len(series) - 1, forcing=forcing, model_error=model_error, key=for_model
        )
        self.observations = Series(
            eqx.Partial(_filled, series.function), (series.inputs, _simulate(series, self.truth, for_noise))
        )
        self._dynamics = Dynamics(model, base, forcing)

    def scores(
        self, *, leads: int = 0, of: Function | None = None, model: Model | None = None
    ) -> Callable[[Step], Scores]:
        """A `keep` for `cycle`, which makes `run.kept` the `Scores` at each time.

        Args:
            leads: Also forecast this many steps from each analysis.
            of: Score this function of the state, such as the fields of a spectral model on their grid.
            model: What makes those forecasts. The default is the truth's.
        """
        dynamics = self._dynamics
        if model is not None:
            dynamics = Dynamics(model, Problem(as_float_tree(row(self.truth, 0), "The truth"), None), dynamics.forcing)
        return Scorer(self.truth, dynamics, as_pytree(of or _whole), require_count(leads, "leads", 0))


def _whole(state: PyTree) -> PyTree:
    return state


def _same(groups: Any, _: Array) -> Any:
    return groups


def _filled(function: Callable[[PyTree], Groups], inputs: tuple[PyTree, PyTree]) -> Groups:
    return tuple(replace(group, values=values) for group, values in zip(function(inputs[0]), inputs[1], strict=True))


@compiled
def _simulate(series: Series, truth: PyTree, key: PRNGKeyArray) -> PyTree:
    def at(time: Array) -> PyTree:
        groups, state = series[time], row(truth, time)
        keys = jax.random.split(jax.random.fold_in(key, time), len(groups))
        return tuple(
            Layout.of(x.values).unravel(
                jnp.where(x.used, x.predict(state) + ravel(sampler(x.covariance)(key)), jnp.nan)
            )
            for x, key in zip(groups, keys, strict=True)
        )

    return map_rows(at, jnp.arange(len(series)), may_call_lapack=True)
