"""Constraint terms Jc for `Problem(constraints=...)`. Any scalar JAX function of the state is one.

These two hold a quantity of the increment near zero, as an observation of zero in each cell would:
Jc = ½ Σ w (residual / std)², where w is the cell's area over the mean one. They read "u" and "v" from a dict.
"""

import abc
from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import is_traced
from dassim_jax._constants import EARTH_ROTATION
from dassim_jax._inputs import as_float, as_float_tree
from dassim_jax._layout import Layout, ravel
from dassim_jax.covariances import AnalyticBalance
from dassim_jax.covariances.balance import Balance
from dassim_jax.errors import InputError
from dassim_jax.grids import Cartesian, Grid, Harmonics, LatLon
from dassim_jax.grids.calculus import Differences
from dassim_jax.grids.harmonics import is_global
from dassim_jax.grids.variables import field_on

__all__ = ["Divergence", "Imbalance"]


class _Constraint(eqx.Module):
    background: dict[str, Array]
    std: PyTree
    _weights: Array
    _derivatives: Harmonics | Differences
    """By spherical harmonics on a global grid, and else by centered differences."""

    def __init__(self, grid: Grid, background: Mapping[str, ArrayLike], names: list[str], std: PyTree):
        self.background = {name: field_on(grid.shape, background, name) for name in names}
        self.std, areas = as_float_tree(std, "std"), grid.areas()
        if not is_traced(self.std) and not all(np.all(np.asarray(x) > 0) for x in jax.tree.leaves(self.std)):
            raise InputError("A constraint's std must be positive. A smaller one holds the increment more tightly.")
        self._weights = as_float(areas / areas.mean(), "The areas")
        self._derivatives = Harmonics(grid) if isinstance(grid, LatLon) and is_global(grid) else Differences(grid)

    def __call__(self, state: Mapping[str, Array]) -> Array:
        residual = self.residual(state)
        layout = Layout.of(residual)
        stds, weights = layout.cast(layout.broadcast(self.std, "std")), self._weights.astype(layout.dtype)
        return jnp.sum(ravel(jax.tree.map(lambda x, std: jnp.sum(weights * (x / std) ** 2), residual, stds))) / 2

    def residual(self, state: Mapping[str, Array]) -> PyTree:
        """What is held near zero, on the grid."""
        fields = {name: field_on(self._weights.shape, state, name) for name in self.background}
        return self._of_increment({name: x - self.background[name].astype(x.dtype) for name, x in fields.items()})

    @abc.abstractmethod
    def _of_increment(self, increment: dict[str, Array]) -> PyTree: ...


class Divergence(_Constraint):
    """A penalty on the divergence of the wind's increment.

    Args:
        grid: The horizontal grid. A Cartesian one's axes point north and east, in metres.
        background: The problem's.
        std: The divergence that is tolerated, in 1/s, such as 1e-6.
    """

    def __init__(self, grid: Grid, background: Mapping[str, ArrayLike], *, std: ArrayLike):
        super().__init__(grid, background, ["u", "v"], std)

    def _of_increment(self, increment: dict[str, Array]) -> Array:
        derivatives, u, v = self._derivatives, increment["u"], increment["v"]
        if isinstance(derivatives, Differences):
            return derivatives.divergence(u, v)
        return derivatives.synthesize(derivatives.potentials(u, v)[1] * derivatives.laplacian.astype(u.dtype))


class Imbalance(_Constraint):
    """A penalty on what the wind's increment does not explain of the others, by linear and hydrostatic balance.

    On the globe the residual is the unbalanced part of each variable. A region does not determine ψ, so there it is
    the Laplacian of that part, times length².

    Args:
        grid: A grid on the sphere.
        background: The problem's.
        balance: `covariances.AnalyticBalance(levels)`. On the globe, a `RegressedBalance` serves too.
        std: For each variable to constrain, the imbalance that is tolerated, such as `{"t": 0.5, "ps": 50.0}`.
        length: On a regional grid, the scale in metres at which `std` holds.
    """

    balance: Balance
    _coriolis: Array
    length: float | None = eqx.field(static=True)

    def __init__(
        self,
        grid: Grid,
        background: Mapping[str, ArrayLike],
        balance: Balance,
        *,
        std: Mapping[str, ArrayLike],
        length: float | None = None,
    ):
        if isinstance(grid, Cartesian) or not isinstance(balance, Balance) or not isinstance(std, Mapping):
            raise InputError(
                "Imbalance takes a grid on the sphere, a balance such as covariances.AnalyticBalance(levels), and a "
                "std for each variable, such as {'t': 0.5}."
            )
        if not is_global(grid) and not (length and isinstance(balance, AnalyticBalance)):
            raise InputError("On a regional grid, Imbalance needs an AnalyticBalance and a `length`, such as 300e3.")
        super().__init__(grid, background, ["u", "v", *std], dict(std))
        self.balance, self.length = balance, length
        self._coriolis = as_float(2 * EARTH_ROTATION * np.sin(np.radians(grid.points()[..., 0])), "The grid")

    def _of_increment(self, increment: dict[str, Array]) -> dict[str, Array]:
        derivatives, u, v = self._derivatives, increment["u"], increment["v"]
        fields = {name: increment[name] for name in self.std}
        shapes = {name: field.shape for name, field in fields.items()}
        if isinstance(derivatives, Harmonics):
            psi = derivatives.potentials(u, v)[0]
            parts = self.balance._parts(derivatives, derivatives.synthesize(psi), psi, shapes)
        else:
            assert isinstance(self.balance, AnalyticBalance)
            assert self.length is not None
            factor = self._coriolis.astype(u.dtype) * self.length**2
            parts = self.balance._hydrostatic(derivatives.vorticity(factor * u, factor * v), shapes)
            fields = {name: self.length**2 * derivatives.laplacian(field) for name, field in fields.items()}
        if missing := set(fields) - set(parts):
            raise InputError(f"The balance says nothing of {min(missing)!r}. Leave it out of `std`.")
        return {name: field - parts[name] for name, field in fields.items()}
