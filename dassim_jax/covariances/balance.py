"""The balance K: the part of each variable that follows from the streamfunction."""

import abc
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from dassim_jax._constants import DRY_AIR, EARTH_ROTATION, GRAVITY
from dassim_jax._inputs import as_float
from dassim_jax._sharding import mixing
from dassim_jax._storable import Storable
from dassim_jax.errors import InputError
from dassim_jax.grids import Harmonics, Levels
from dassim_jax.grids.legendre import epsilon

Shapes = Mapping[str, tuple[int, ...]]


class Balance(Storable):
    """A linear map from the streamfunction to the balanced parts of other variables."""

    @abc.abstractmethod
    def _parts(self, harmonics: Harmonics, psi: Array, coefficients: Array, shapes: Shapes) -> dict[str, Array]:
        """From ψ on the grid and its coefficients, the parts of those variables among `shapes` that have one."""


class AnalyticBalance(Balance):
    """Linear and hydrostatic balance, for use with no samples.

    ∇²δΦ = ∇·(f ∇δψ) gives the geopotential. From it follow δt = −(1/Rd) ∂δΦ/∂ln p in K, δps = ρ δΦ on the lowest
    level in Pa, and δz = δΦ/g in metres, for whichever of "t", "ps" and "z" the state has.

    Args:
        levels: The levels of ψ. Hybrid ones count as lying at their nominal pressures.
        density: ρ at the ground, in kg/m³.
    """

    levels: Levels = eqx.field(static=True)
    density: float = eqx.field(static=True, default=1.225, kw_only=True)

    def _parts(self, harmonics: Harmonics, psi: Array, coefficients: Array, shapes: Shapes) -> dict[str, Array]:
        return self._hydrostatic(harmonics.synthesize(linear_balance(harmonics, coefficients)), shapes)

    def _hydrostatic(self, geopotential: Array, shapes: Shapes) -> dict[str, Array]:
        """The parts that go with a change of geopotential."""
        pressure = self.levels.nominal
        if geopotential.shape[:-2] != pressure.shape or ("t" in shapes and len(pressure) < 2):
            raise InputError(
                f"The balance has {len(pressure)} levels, and the wind has shape {geopotential.shape}. Give it the "
                "levels of the wind's first axis. A balanced temperature needs two or more."
            )
        parts = {"z": geopotential / GRAVITY, "ps": self.density * geopotential[np.argmax(pressure)]}
        if "t" in shapes:
            slopes = np.asarray(np.gradient(np.eye(len(pressure)), np.log(pressure), axis=0)) / -DRY_AIR
            parts["t"] = _across_levels("ab", slopes.astype(geopotential.dtype), geopotential)
        return _fitting({name: part for name, part in parts.items() if name in shapes}, shapes)


class RegressedBalance(Balance):
    """Regressions on ψ by latitude band, such as δχ = E δψ and δ(t, ps) = N δψ. `calibration` estimates them.

    Args:
        bands: The rising latitudes of the bands' centers. Coefficients are interpolated linearly between them,
            since a step would show in the wind.
        coefficients: For each variable, an array of shape (bands, its levels, ψ's levels). A variable with no axis
            of levels, or a ψ with none, has none here either.
    """

    bands: tuple[float, ...] = eqx.field(static=True)
    coefficients: dict[str, Array]

    def __init__(self, bands: ArrayLike, coefficients: Mapping[str, ArrayLike]):
        bands = np.atleast_1d(np.asarray(bands, float))
        self.bands = tuple(bands.tolist())
        self.coefficients = {name: as_float(values, f"The balance of {name}") for name, values in coefficients.items()}
        if not np.all(np.diff(bands) > 0) or any(x.shape[:1] != bands.shape for x in self.coefficients.values()):
            raise InputError("Give the bands' latitudes in rising order, and each variable a first axis as long.")

    def _parts(self, harmonics: Harmonics, psi: Array, coefficients: Array, shapes: Shapes) -> dict[str, Array]:
        shares, parts = band_shares(self.bands, harmonics.grid.lat).astype(psi.dtype), {}
        layers = psi.reshape(-1, *psi.shape[-2:])
        for name, values in self.coefficients.items():
            if name not in shapes or values.shape[1:] != shapes[name][:-2] + psi.shape[:-2]:
                raise InputError(
                    f"The balance of {name!r} has shape {values.shape}, which does not fit the variables "
                    f"{dict(shapes)}. Give (bands, its levels, the levels of psi), for a variable among those."
                )
            matrices = values.astype(psi.dtype).reshape(len(values), -1, len(layers))
            by_row = jnp.einsum("jc,cab->jab", shares, matrices, precision="highest")
            parts[name] = _across_levels("jab", by_row, layers).reshape(shapes[name])
        return parts


def band_shares(bands: ArrayLike | tuple[float, ...], lat: np.ndarray) -> np.ndarray:
    """The (latitudes, bands) weights of linear interpolation."""
    return np.column_stack([np.interp(lat, np.asarray(bands), unit) for unit in np.eye(np.size(bands))])


def linear_balance(harmonics: Harmonics, psi: Array) -> Array:
    """The coefficients of Φ with ∇²Φ = ∇·(f ∇ψ). Its mean is that of f ψ, so a local ψ changes nothing far away."""
    (n, m), own = harmonics.wavenumbers, np.arange(harmonics.size)
    below, above = (n - 1) / np.maximum(n, 1) * epsilon(n, m), np.where(n, (n + 2) / (n + 1), 1) * epsilon(n + 1, m)
    terms = [(below, own - 2 * n), (above * (n < n[-1]), np.minimum(own + 2 * n + 2, own[-1]))]
    first, second = ((2 * EARTH_ROTATION * factor).astype(psi.dtype) * psi.T[index].T for factor, index in terms)
    return first + second


def _across_levels(axes: str, matrix: ArrayLike, layers: Array) -> Array:
    return mixing(lambda x: jnp.einsum(f"{axes},bjl->ajl", matrix, x, precision="highest"), layers, 0)


def _fitting(parts: dict[str, Array], shapes: Shapes) -> dict[str, Array]:
    for name, part in parts.items():
        if part.shape != shapes[name]:
            raise InputError(f"The balance gives {name!r} shape {part.shape}, not {shapes[name]}. Make them agree.")
    return parts
