"""A homogeneous, isotropic correlation on the sphere, applied by spherical harmonics."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from dassim_jax._arrays import every, matmul, replace, safe_sqrt
from dassim_jax._blocks import map_rows
from dassim_jax._derivatives import Function, transpose
from dassim_jax._inputs import as_float, as_float_tree, require_not_negative
from dassim_jax._layout import Layout, ravel
from dassim_jax._platform import platform
from dassim_jax._sharding import mixing, whole_lines
from dassim_jax._storable import Storable
from dassim_jax.covariances.covariance import Covariance
from dassim_jax.covariances.factors import is_semidefinite, square_root
from dassim_jax.covariances.kernel_covariance import require_kernel
from dassim_jax.covariances.made_for import MadeFor
from dassim_jax.covariances.pointwise import Pointwise
from dassim_jax.covariances.rings import Rings
from dassim_jax.covariances.shortcut import Shortcut
from dassim_jax.covariances.spectra import (
    Tabulated,
    kernel_spectrum,
    multiplicity,
    suitable_truncation,
    warn_if_unresolved,
)
from dassim_jax.covariances.spherical_form import SphericalForm
from dassim_jax.errors import InputError
from dassim_jax.grids import Harmonics, LatLon
from dassim_jax.grids.harmonics import largest_truncation
from dassim_jax.grids.points import on_sphere
from dassim_jax.grids.stencil import Stencil
from dassim_jax.kernels import Kernel


class Spherical(Covariance, Storable):
    """L = Σ S⁻¹ V Λ^½: standard deviations, after a synthesis, after the root of each wavenumber's covariance.

    The state is one field, or K of them with shape (K, *grid.shape), or a dict that `variables` describes.

    Args:
        grid: A latitude-longitude grid.
        kernel: The correlation, with its length in metres of chord. One that the truncation misses by over 1% gets
            a warning.
        std: One number, or a map that broadcasts to the state. For a dict state, it may be a dict of those.
        spectrum: In place of a kernel, the bₙ of C(θ) = Σ (2n + 1) bₙ Pₙ(cos θ) for n from 0 up. The variance is
            then std² Σ (2n + 1) bₙ. With shape (T + 1, K, K), each wavenumber has its own covariance between the K
            fields, which is the non-separable form.
        vertical: A (K, K) correlation between the fields that is the same for every wavenumber.
        variables: Divides the K fields, in order, among named variables: `{"t": 34, "ps": None}` has t on 34
            levels, and ps with no axis for levels.
        truncation: T. The default is the spectrum's, or what the kernel needs as it is now, up to the grid's limit.
    """

    harmonics: Harmonics
    kernel: Kernel | None
    spectrum: Array | None
    vertical: Array | None
    std: PyTree
    variables: tuple[tuple[str, int | None], ...] | None = eqx.field(static=True)

    def __init__(
        self,
        grid: LatLon,
        kernel: Kernel | None = None,
        std: PyTree = 1.0,
        *,
        spectrum: ArrayLike | None = None,
        vertical: ArrayLike | None = None,
        variables: Mapping[str, int | None] | None = None,
        truncation: int | None = None,
    ):
        if (kernel is None) == (spectrum is None):
            raise InputError("Spherical needs its correlation: give exactly one of `kernel` and `spectrum`.")
        self.kernel = None if kernel is None else require_kernel(kernel, 1)
        self.spectrum = None if spectrum is None else as_float(spectrum, "The spectrum")
        self.vertical = None if vertical is None else as_float(vertical, "vertical")
        self.variables = None if variables is None else tuple(variables.items())
        self.std = as_float_tree(std, "std")
        self._check_shapes()
        if self.spectrum is not None:
            truncation = len(self.spectrum) - 1 if truncation is None else min(truncation, len(self.spectrum) - 1)
        elif kernel is not None and truncation is None:
            truncation = suitable_truncation(kernel, largest_truncation(grid))
        self.harmonics = Harmonics(grid, truncation=truncation)
        if kernel is not None:
            warn_if_unresolved(kernel, self.harmonics.truncation)
        require_not_negative(self.std, "std")
        jax.eval_shape(lambda std: self._layout.broadcast(std, "std"), self.std)

    def as_product(self) -> Function:
        """No square root is taken, so the derivatives stay finite where a spectrum is zero or singular."""
        spectrum, vertical = self._spectrum, self._vertical
        adjoint = transpose(self._to_state, jax.ShapeDtypeStruct((self.harmonics.size, self._count), spectrum.dtype))
        return lambda state: self._to_state(self._mix(spectrum, vertical, adjoint(state)))

    def as_sqrt(self) -> Function:
        spectrum, vertical = self._spectrum, self._vertical
        roots = safe_sqrt(spectrum) if spectrum.ndim == 1 else map_rows(square_root, spectrum)
        root = None if vertical is None else square_root(vertical)
        return lambda control: self._to_state(self._mix(roots, root, control.reshape(-1, self._count)))

    def variance(self) -> PyTree:
        spectrum, vertical = self._spectrum, self._vertical
        own = spectrum[:, None] if spectrum.ndim == 1 else jnp.diagonal(spectrum, axis1=1, axis2=2)
        total = matmul(jnp.asarray(multiplicity(self.harmonics.truncation), own.dtype), own)
        total = total if vertical is None else total * jnp.diag(vertical)
        return jax.tree.map(lambda std, x: std**2 * x, self._stds, self._split(total[:, None, None]))

    def is_valid(self) -> Array:
        def is_covariance(matrix: Array) -> Array:
            return is_semidefinite(matrix, self._layout.dtype)

        conditions = [std >= 0 for std in jax.tree.leaves(self.std)]
        if self.kernel is not None:
            conditions.append(self.kernel.length > 0)
        if self.spectrum is not None:
            conditions.append(self.spectrum >= 0 if self.spectrum.ndim == 1 else map_rows(is_covariance, self.spectrum))
        return every(conditions if self.vertical is None else [*conditions, is_covariance(self.vertical)])

    def coarsened(self, factor: float) -> Self:
        """A factor of 2 takes T127 to T63, and 3 to T42. The wavenumbers that stay keep their variance."""
        truncation = math.ceil((self.harmonics.truncation + 1) / factor - 1e-9) - 1
        return replace(self, harmonics=self.harmonics._truncated(truncation), kernel=None, spectrum=self._spectrum)

    @property
    def control_size(self) -> int:
        return self.harmonics.size * self._count

    def _refine(self, fine: Covariance, control: Array) -> Array:
        return jnp.pad(control, (0, fine.control_size - len(control)))

    def _mix(self, by_wavenumber: Array, vertical: Array | None, coefficients: Array) -> Array:
        """Multiply (size, K) coefficients by their total wavenumber's number or matrix, and by a common matrix."""
        n, m = self.harmonics.wavenumbers
        if by_wavenumber.ndim == 1:
            scaled = by_wavenumber[n, None] * coefficients
            return scaled if vertical is None else whole_lines(mixing(lambda x: matmul(x, vertical.T), scaled, 1), 0)
        # Each wavenumber's row is filled up from the next ones, which makes it one batched product.
        rows = np.arange(n[-1] + 1)[:, None] ** 2 + np.arange(2 * n[-1] + 1)
        mixed = mixing(lambda x: matmul(x, by_wavenumber.mT), whole_lines(coefficients, 0)[rows], 2)
        return whole_lines(mixed, 0)[n, n + m]

    def _to_state(self, coefficients: Array) -> PyTree:
        fields = jax.tree.map(self.harmonics.synthesize, self._split(coefficients.T))
        return jax.tree.map(jnp.multiply, self._stds, fields)

    def _split(self, rows: Array) -> PyTree:
        """Divide a first axis of length K among the variables."""
        if self.variables is None:
            return rows if self._matrix is not None else rows[0]
        parts = jnp.split(rows, np.cumsum([count or 1 for _, count in self.variables])[:-1])
        return {name: part if count else part[0] for (name, count), part in zip(self.variables, parts, strict=True)}

    @property
    def _matrix(self) -> Array | None:
        """What couples the fields, if there is an axis of them."""
        return self.spectrum if self.spectrum is not None and self.spectrum.ndim == 3 else self.vertical

    @property
    def _count(self) -> int:
        return 1 if self._matrix is None else self._matrix.shape[-1]

    @property
    def _spectrum(self) -> Array:
        if self.spectrum is None:
            assert self.kernel is not None
            return kernel_spectrum(self.kernel, self.harmonics.truncation, self._layout.dtype)
        spectrum = self.spectrum[: self.harmonics.truncation + 1].astype(self._layout.dtype)
        return spectrum if spectrum.ndim == 1 else _symmetric(spectrum)

    @property
    def _vertical(self) -> Array | None:
        return None if self.vertical is None else _symmetric(self.vertical.astype(self._layout.dtype))

    @property
    def _stds(self) -> PyTree:
        return self._layout.cast(self._layout.broadcast(self.std, "std"))

    def _arguments(self) -> dict[str, Any]:
        arguments = super()._arguments()
        harmonics = arguments.pop("harmonics")
        variables = None if self.variables is None else dict(self.variables)
        return arguments | {"grid": harmonics.grid, "truncation": harmonics.truncation, "variables": variables}

    def _own_layout(self) -> Layout:
        dtype = Layout.of((self.kernel, self.spectrum, self.std)).dtype

        def field(count: int | None) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(((count,) if count else ()) + self.harmonics.grid.shape, dtype)

        if self.variables is None:
            return Layout.of(field(None if self._matrix is None else self._count))
        return Layout.of({name: field(count) for name, count in self.variables})

    def _check_shapes(self) -> None:
        spectrum, vertical = self.spectrum, self.vertical
        if spectrum is not None and spectrum.ndim == 1 and len(spectrum):
            require_not_negative(spectrum, "The spectrum")
        elif spectrum is not None and (spectrum.shape[1:] != spectrum.shape[-1:] * 2 or vertical is not None):
            raise InputError(
                f"The spectrum has shape {spectrum.shape}. Give (T + 1,), or (T + 1, K, K) and no `vertical`."
            )
        if vertical is not None and vertical.shape != vertical.shape[-1:] * 2:
            raise InputError(f"vertical has shape {vertical.shape}. Give a square matrix, with a row for each level.")
        if self.variables is not None and (total := sum(count or 1 for _, count in self.variables)) != self._count:
            raise InputError(
                f"The variables have {total} fields together, but the spectrum or `vertical` couples {self._count}. "
                "Give a row for each. For variables that are not correlated, use covariances.Blocks."
            )

    def _made_for(self) -> Iterator[MadeFor]:
        yield MadeFor(on_sphere(self.harmonics.grid.points(), np))

    @property
    def _field_rows(self) -> Array:
        """For each field of the flattened state, its row among the K."""
        return ravel(self._split(jnp.arange(self._count, dtype="int32")))

    def _interpolated(self, stencil: Stencil) -> Shortcut | None:
        """Ring by ring, which suits a CPU's cache. An accelerator transforms all the rings of all fields at once."""
        if platform().is_accelerator:
            return None
        cells = math.prod(self.harmonics.grid.shape)
        field, cell = jnp.divmod(stencil.indices, cells)
        weights = stencil.weights * ravel(self._stds)[stencil.indices]
        nodes = Stencil(self._field_rows[field] * cells + cell, weights)
        return Shortcut(Rings(self.harmonics, self._spectrum, self._vertical, nodes, self._count))

    def _pointwise(self, approximate: bool) -> Pointwise | None:
        """Only a kernel can be evaluated. Of a spectrum, the mean correlation and the total serve as a surrogate."""
        grid = self.harmonics.grid
        if self.kernel is not None:
            return SphericalForm(grid, self.kernel, self._vertical, ravel(self._stds), self._field_rows)
        if not approximate:
            return None
        spectrum = self._spectrum
        shares = jnp.asarray(multiplicity(self.harmonics.truncation), spectrum.dtype)
        if spectrum.ndim == 1:
            std = safe_sqrt(jnp.sum(shares * spectrum)) * ravel(self._stds)
            return SphericalForm(grid, Tabulated(spectrum), self._vertical, std, self._field_rows)
        total = jnp.sum(shares[:, None, None] * spectrum, axis=0)
        own = jnp.diagonal(spectrum, axis1=1, axis2=2)
        mean = jnp.sum(jnp.nan_to_num(own / jnp.diag(total)), axis=1)
        return SphericalForm(grid, Tabulated(mean), total, ravel(self._stds), self._field_rows)


def _symmetric(matrices: Array) -> Array:
    """This makes a gradient symmetric too, so that a step along it leaves a covariance."""
    return (matrices + matrices.mT) / 2
