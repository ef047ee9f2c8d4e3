"""A kernel on an evenly spaced grid, applied by FFT."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from dassim_jax._arrays import is_traced, safe_sqrt
from dassim_jax._derivatives import Function, stop_gradient, tabulated
from dassim_jax._inputs import require_memory
from dassim_jax._layout import Layout
from dassim_jax._sharding import copied
from dassim_jax._storable import Storable
from dassim_jax.covariances import knots
from dassim_jax.covariances.circulant import Torus
from dassim_jax.covariances.coarse import Coarse, OnTorus
from dassim_jax.covariances.covariance import Covariance
from dassim_jax.covariances.kernel_covariance import (
    NEGLIGIBLE,
    Sites,
    in_position_units,
    require_kernel,
    require_std,
)
from dassim_jax.covariances.length_checks import check_on_grid, known_length, warn_if_unresolved
from dassim_jax.covariances.shortcut import Shortcut
from dassim_jax.errors import InputError, warn
from dassim_jax.grids import Cartesian
from dassim_jax.grids.stencil import Stencil, cells_of
from dassim_jax.kernels import Kernel

_SQRT_TOLERANCE = 1e-3
"""How far LLᵀ may be from the kernel."""

_SHORTCUTS = [(1.125, 0.3), (1.5, 0.15), (1.4, 1.0)]
"""(padding, share of wavenumbers), cheapest first. Products use the first that is exact for the kernel."""

_SMALL = 2**16
"""Up to this many cells, speed matters less than compiling once for any length."""

_LONG_AXIS = 64
_PADDINGS = [1.25, 1.5, 2, 3, 4, 6, 8, *(2**power for power in range(4, 21))]


class Stationary(OnTorus, Storable):
    """σ(x) σ(x′) k(x − x′) on a Cartesian grid, in O(n log n).

    On a bounded grid, products equal the kernel's to 1e-13 for any length: nothing wraps around. On a periodic
    axis, distance is taken the short way around. A kernel that has not decayed halfway around is then no
    covariance, so the nearest one that is takes its place, with a warning.

    Args:
        grid: The grid.
        kernel: The correlation, with one length or one for each axis.
        std: One standard deviation, or a map of them.
        padding: The square root works on a grid this many times as long on each bounded axis, and a long
            kernel needs much of it: about 2 + 16 length / extent for SOAR. The default suits the kernel as
            it is now. Set it if the length is traced or will grow in training. A square root that would
            miss the kernel by over 1e-3 is reported as not positive definite.
    """

    grid: Cartesian = eqx.field(static=True)
    padding: tuple[float, ...] = eqx.field(static=True)

    def __init__(
        self,
        grid: Cartesian,
        kernel: Kernel,
        std: ArrayLike = 1.0,
        *,
        padding: float | Sequence[float] | None = None,
    ):
        if not isinstance(grid, Cartesian):
            raise InputError(
                f"Stationary needs a grids.Cartesian first, not {type(grid).__name__}. "
                "Use covariances.Spherical on the globe, and covariances.Pairwise on any other grid."
            )
        self.grid = grid
        self.kernel, self.std = require_kernel(kernel, len(grid.shape)), require_std(std, grid.shape)
        check_on_grid(kernel, grid)
        warn_if_unresolved(np.multiply(grid.shape, grid.spacing), known_length(kernel), kernel.length.dtype)
        if padding is None:
            padding = _default_padding(grid, kernel)
        elif np.shape(padding) not in [(), (len(grid.shape),)] or not np.all(np.asarray(padding) >= 1):
            raise InputError(f"padding is {padding}. Give a factor of at least 1, or one for each axis.")
        self.padding = tuple(np.broadcast_to(np.asarray(padding, float), len(grid.shape)).tolist())
        if any(grid.periodic) and not is_traced(kernel):
            _warn_if_too_long(self._torus, kernel)

    def as_product(self) -> Function:
        dtype, std = self._layout.dtype, self._std
        wraps = any(self.grid.periodic)
        exact = self._torus if wraps else Torus.around(self.grid, [2] * len(self.grid.shape))
        tori = [*self._shortcuts(), exact]

        # The length may be traced, so which torus it allows is decided at run time.
        tolerance = max(NEGLIGIBLE, 5 * float(jnp.finfo(dtype).eps))
        fits = [torus.error(stop_gradient(self.kernel), dtype) <= tolerance for torus in tori[:-1]]
        choice = jnp.argmax(jnp.array([*fits, True]))
        table = copied(tabulated(functools.partial(_chosen_spectrum, tori, dtype), self.kernel, choice))

        def convolve(torus: Torus, table: Array, field: Array) -> Array:
            spectrum = table[tuple(map(slice, torus.bands))]
            if std.ndim == 0:  # Scaling the spectrum saves two passes over the grid.
                return torus.convolve(std**2 * spectrum, field)
            return std * torus.convolve(spectrum, std * field)

        branches = [functools.partial(convolve, torus) for torus in tori]
        if len(branches) > 1:  # Else a gradient would fill the intermediates of the branches not taken with zeros.
            branches = [jax.checkpoint(branch) for branch in branches]
        return jax.checkpoint(lambda field: jax.lax.switch(choice, branches, table, field))

    def as_sqrt(self) -> Function:
        torus, amplitudes = self._torus, self._amplitudes()
        return lambda control: self._std * torus.synthesize(amplitudes, control)

    def coarsened(self, factor: float) -> Covariance:
        return Coarse(self, self._torus.sizes, _bound=self._bound).coarsened(factor)

    def _amplitudes(self) -> Array:
        torus, dtype = self._torus, self._layout.dtype
        require_memory(
            30 * self.control_size,
            dtype,
            f"The square root of this Stationary covariance, on a grid padded to {torus.sizes},",
            "Check the units of the kernel's length, or use PSAS(), which needs no square root.",
        )
        spectrum, error = _nearest_valid(torus, torus.spectrum(self.kernel, dtype))
        sound = error + torus.error(self.kernel, dtype) <= _SQRT_TOLERANCE
        if any(self.grid.periodic):
            sound |= self._is_padded_enough()
        return jnp.where(sound, safe_sqrt(spectrum), jnp.nan)

    def is_valid(self) -> Array:
        mixed = any(self.grid.periodic) and not all(self.grid.periodic)
        return super().is_valid() & (self._is_padded_enough() if mixed else True)

    @property
    def control_size(self) -> int:
        return math.prod(self._torus.sizes)

    @property
    def _torus(self) -> Torus:
        return Torus.around(self.grid, self.padding)

    def _is_padded_enough(self) -> Array:
        """Whether the kernel decays within the padding, so that only a periodic axis can spoil the spectrum."""
        return self._torus.tail(self.kernel, self._layout.dtype) <= _SQRT_TOLERANCE

    def _shortcuts(self) -> list[Torus]:
        shape = self.grid.shape
        if math.prod(shape) <= _SMALL:
            return []
        return [
            Torus.around(
                self.grid,
                [padding if n >= _LONG_AXIS else 2 for n in shape],
                [band if n >= _LONG_AXIS else 1 for n in shape],
            )
            for padding, band in _SHORTCUTS
        ]

    def _own_layout(self) -> Layout:
        return Layout.array(self.grid.shape, jnp.result_type(self.std, self.kernel.length))

    def features(self, stencil: Stencil) -> Sites:
        indices, weights = stencil
        position = []
        for axis, cells in enumerate(cells_of(indices, self.grid.shape)):
            cells = cells.astype(weights.dtype) * self.grid.spacing[axis]
            position.append(cells[..., 0] + jnp.sum(weights * self._shortest(cells - cells[..., :1], axis), axis=-1))
        return Sites(tuple(position), self._std_at(indices, weights))

    def _interpolated(self, stencil: Stencil) -> Shortcut | None:
        shape = self.grid.shape
        if min(shape) < _LONG_AXIS or len(stencil.indices) * knots.WIDTH ** len(shape) > 4 * self._layout.size:
            return None
        std = self._std_at(stencil.indices[..., None], stencil.weights[..., None])
        torus = Torus.around(self.grid, np.minimum(self.padding, 2).tolist())
        return Shortcut(*knots.through_knots(torus, self.kernel, Stencil(stencil.indices, std)))

    def _offsets(self, a: Sites, b: Sites) -> list[Array]:
        return [self._shortest(offset, axis) for axis, offset in enumerate(super()._offsets(a, b))]

    def coordinates(self, features: Sites) -> Array:
        """In lengths, with a periodic axis bent into a circle."""
        columns, lengths = [], jnp.broadcast_to(self.kernel.length, len(self.grid.shape))
        for axis, x in enumerate(features.position):
            radius = self.grid.shape[axis] * self.grid.spacing[axis] / (2 * math.pi)
            bent = [radius * jnp.cos(x / radius), radius * jnp.sin(x / radius)] if self.grid.periodic[axis] else [x]
            columns += [column / lengths[axis] for column in bent]
        return jnp.stack(columns, axis=-1)

    def _metric_coordinates(self, features: Sites) -> Array:
        return in_position_units(self.coordinates(features), self.kernel)

    @property
    def _is_exact(self) -> bool:
        return not any(self.grid.periodic)

    @property
    def _takes_cpu_options(self) -> bool:
        return True

    def _shortest(self, offset: Array, axis: int) -> Array:
        period = self.grid.shape[axis] * self.grid.spacing[axis]
        return offset - period * jnp.round(offset / period) if self.grid.periodic[axis] else offset

    @property
    def _work(self) -> int:
        return 4 * 2 ** len(self.grid.shape) * self._layout.size


def _chosen_spectrum(tori: list[Torus], dtype: Any, kernel: Kernel, choice: Array) -> Array:
    """The kernel's spectrum on one of the tori, padded to a shape that holds any. All but the last are shortcuts."""
    room = np.max([torus.bands for torus in tori], axis=0)

    def stored(torus: Torus) -> Array:
        is_shortcut = torus is not tori[-1]
        spectrum = torus.spectrum(kernel, dtype, decayed=is_shortcut)
        if not is_shortcut and any(torus.grid.periodic):
            spectrum, _ = _nearest_valid(torus, spectrum)
        return jnp.pad(spectrum, [(0, spare) for spare in room - torus.bands])

    branches = [functools.partial(stored, torus) for torus in tori]
    return jax.checkpoint(lambda: jax.lax.switch(choice, branches))()


def _nearest_valid(torus: Torus, spectrum: Array) -> tuple[Array, Array]:
    """Drop the negative eigenvalues and restore unit variance. Also return a bound on the change."""
    kept = jnp.where(spectrum < 0, 0, spectrum)
    variance = torus.mean(kept)
    return kept / variance, 2 * (variance - 1)


def _default_padding(grid: Cartesian, kernel: Kernel) -> list[float]:
    """A factor for each axis, from a short ladder so that similar lengths compile to one program."""
    bounded = sum(not wraps for wraps in grid.periodic)
    kernel = stop_gradient(kernel)  # Under `grad` alone, that leaves the length known.
    budget = 16 * _SMALL if is_traced(kernel) else _SMALL
    affordable = [factor for factor in _PADDINGS if factor <= 8 and factor**bounded * math.prod(grid.shape) <= budget]
    least = max(affordable, default=_PADDINGS[0])
    if is_traced(kernel):
        return [max(least, 2)] * len(grid.shape)
    radii = np.geomspace(0.1, 1e3, 400)
    with jax.ensure_compile_time_eval():
        profile = np.abs(np.asarray(_profile(kernel, radii)))
    extent = np.array(grid.shape) * grid.spacing / np.asarray(kernel.length)
    least_level = NEGLIGIBLE if any(grid.periodic) else 1e-7  # With a periodic axis, products use this padding too.
    gone, faint = (np.max(radii, where=profile > level, initial=0) / extent for level in (least_level, 3e-4))
    # Beyond twice the extent nothing wraps. The spectrum stays positive if the kernel fades halfway around.
    needed = np.maximum(np.maximum(1 + np.minimum(gone, 1), 2 * faint), least)
    factors = np.array(_PADDINGS)[np.searchsorted(_PADDINGS[:-1], needed)]
    return np.where(grid.periodic, 1, factors).tolist()


@eqx.filter_jit
def _profile(kernel: Kernel, radii: ArrayLike) -> Array:
    return kernel.profile(jnp.asarray(radii))


@eqx.filter_jit
def _periodic_error(torus: Torus, kernel: Kernel) -> Array:
    return _nearest_valid(torus, torus.spectrum(kernel, kernel.length.dtype))[1]


def _warn_if_too_long(torus: Torus, kernel: Kernel) -> None:
    require_memory(4 * math.prod(torus.sizes), float, "This covariance", "Check the units of the kernel's length.")
    with jax.ensure_compile_time_eval():
        error = float(_periodic_error(torus, kernel))
    if error > 2 * _SQRT_TOLERANCE:
        warn(
            f"This kernel is too long to be a covariance on the periodic grid. The nearest valid one is used, "
            f"and differs from it by up to {error:.2g}. A shorter length avoids that."
        )
