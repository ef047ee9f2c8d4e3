"""The global multivariate transform."""

from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dassim_jax._arrays import replace
from dassim_jax._blocks import sum_of_squares
from dassim_jax._derivatives import Function
from dassim_jax._layout import Layout
from dassim_jax._storable import Storable
from dassim_jax.covariances.balance import AnalyticBalance, Balance
from dassim_jax.covariances.covariance import FACTOR_LIMIT, Composite, Covariance, VarianceKind, require_covariance
from dassim_jax.covariances.made_for import MadeFor
from dassim_jax.covariances.mapped import Mapped
from dassim_jax.covariances.spherical import Spherical
from dassim_jax.errors import InputError
from dassim_jax.grids import Harmonics, LatLon
from dassim_jax.grids.harmonics import largest_truncation, require_global
from dassim_jax.grids.points import on_sphere

_SAMPLES = 100


class Multivariate(Composite, Storable):
    """L = W K Lᵤ: the unbalanced variables, then the balance K, then the wind k × ∇ψ + ∇χ.

    The state is a dict with "u" and "v" in m/s, and every unbalanced variable but "psi" and "chi". Name the
    humidity "log_q": a `Problem` whose background has "q" then analyzes its logarithm, which keeps it positive.

    Args:
        grid: A global grid.
        unbalanced: The covariance of a dict with "psi" in m²/s, and any of "chi", "t", "log_q", "ps" and others.
            It is usually `Blocks` of `Spherical`, and a block may hold several variables. A kernel of length
            ℓ gives winds of about std / ℓ.
        balance: An `AnalyticBalance` or a `RegressedBalance`. With None, the wind is independent of the rest.
    """

    harmonics: Harmonics
    unbalanced: Covariance
    balance: Balance | None

    def __init__(self, grid: LatLon, unbalanced: Covariance, balance: Balance | None = None):
        self.unbalanced, self.balance = require_covariance(unbalanced, "unbalanced"), balance
        self.harmonics = Harmonics(grid, truncation=_truncation(unbalanced, largest_truncation(grid)))
        require_global(grid)
        fields = _by_name(unbalanced._layout.abstract)
        if "psi" not in fields or {"u", "v"} & set(fields):
            raise InputError(
                f"The unbalanced covariance describes {unbalanced._layout}. Give it a dict with 'psi' and 'chi' in "
                "place of 'u' and 'v', as in Blocks({'psi': ..., 'chi': ..., 't': ...})."
            )
        if not isinstance(balance, Balance | None):
            raise InputError(f"The balance must be one such as covariances.AnalyticBalance(levels), not {balance!r}.")
        eqx.filter_eval_shape(_transform, self.harmonics, balance, fields)

    def as_product(self) -> Function:
        return self._chain.as_product()

    def as_sqrt(self) -> Function:
        return self._chain.as_sqrt()

    def variance(self) -> PyTree:
        """Exact up to 4,096 entries, and beyond that estimated from 100 samples.

        That has a relative error of 14%, or of a few percent where no std varies with longitude, for then it is
        averaged around each row.
        """
        return super().variance() if self._layout.size <= FACTOR_LIMIT else self._estimated_variance()

    def coarsened(self, factor: float) -> Self:
        unbalanced = self.unbalanced.coarsened(factor)
        harmonics = self.harmonics._truncated(_truncation(unbalanced, self.harmonics.truncation))
        return replace(self, unbalanced=unbalanced, harmonics=harmonics)

    @property
    def _variance_kind(self) -> VarianceKind:
        return VarianceKind.PROBES if self._layout.size <= FACTOR_LIMIT else VarianceKind.ESTIMATE

    @property
    def _chain(self) -> Mapped:
        unbalanced = self.unbalanced._bind(self.unbalanced._layout.with_dtype(self._layout.dtype))
        return Mapped(unbalanced, lambda fields: _transform(self.harmonics, self.balance, _by_name(fields)))

    @eqx.filter_jit
    def _estimated_variance(self) -> PyTree:
        root, layout = self.as_sqrt(), self._layout
        keys = jax.random.split(jax.random.key(0), _SAMPLES)
        total = sum_of_squares(
            lambda key: root(jax.random.normal(key, (self.control_size,), layout.dtype)), keys, layout
        )
        is_zonal = all(
            isinstance(part, Spherical) and all(std.shape[-1:] in [(), (1,)] for std in jax.tree.leaves(part.std))
            for part in self._leaves()
        )
        return jax.tree.map(
            lambda x: jnp.broadcast_to(x.mean(-1, keepdims=True) if is_zonal else x, x.shape) / _SAMPLES, total
        )

    def _made_for(self) -> Iterator[MadeFor]:
        positions = on_sphere(self.harmonics.grid.points(), np)
        if not isinstance(self.balance, AnalyticBalance):
            yield MadeFor(positions)  # A regression is in the units of its samples.
            return
        heights = np.log(self.balance.levels.nominal)[:, None, None]
        yield MadeFor(positions, heights, True, (("u", "m/s"), ("v", "m/s"), ("z", "m"), ("ps", "Pa")))

    def _arguments(self) -> dict[str, Any]:
        return {"grid": self.harmonics.grid, "unbalanced": self.unbalanced, "balance": self.balance}

    def _own_layout(self) -> Layout:
        fields = _by_name(self.unbalanced._layout.abstract)
        return Layout.of({**_without_potentials(fields), "u": fields["psi"], "v": fields["psi"]})


@eqx.filter_jit
def _transform(harmonics: Harmonics, balance: Balance | None, fields: dict[str, Array]) -> dict[str, Array]:
    psi, fields = harmonics.analyze(fields["psi"]), dict(fields)
    if balance is not None:
        shapes = {name: field.shape for name, field in fields.items()}
        # The mean of ψ moves no air, so nothing may follow from it.
        for name, part in balance._parts(harmonics, fields["psi"] - psi[..., :1, None], psi, shapes).items():
            fields[name] += part
    u, v = harmonics.winds(psi, harmonics.analyze(fields["chi"]) if "chi" in fields else jnp.zeros_like(psi))
    return {**_without_potentials(fields), "u": u, "v": v}


def _truncation(unbalanced: Covariance, limit: int) -> int:
    """One more than the unbalanced variables have, since f times ψ reaches that far."""
    own = [part.harmonics.truncation + 1 if isinstance(part, Spherical) else limit for part in unbalanced._leaves()]
    return min(max(own), limit)


def _by_name(state: PyTree) -> dict[str, PyTree]:
    """Each field under its innermost key."""
    return {getattr(path[-1], "key", "") if path else "": field for path, field in jax.tree.leaves_with_path(state)}


def _without_potentials(fields: dict[str, PyTree]) -> dict[str, PyTree]:
    return {name: field for name, field in fields.items() if name not in ("psi", "chi")}
