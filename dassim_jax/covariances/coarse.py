"""A stationary covariance whose increments are made on a coarser grid."""

import abc
import math
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dassim_jax._arrays import replace
from dassim_jax._derivatives import Function
from dassim_jax._layout import Layout
from dassim_jax.covariances.circulant import Torus, coarser_size
from dassim_jax.covariances.covariance import Covariance
from dassim_jax.covariances.kernel_covariance import KernelCovariance
from dassim_jax.covariances.knots import along, spline_gain, spline_weights
from dassim_jax.grids import Cartesian


class OnTorus(KernelCovariance):
    """A kernel covariance whose square root is a sum of waves on a torus around its grid."""

    grid: eqx.AbstractVar[Cartesian]

    @property
    @abc.abstractmethod
    def _torus(self) -> Torus:
        """The periodic grid that the square root works on."""

    @abc.abstractmethod
    def _amplitudes(self) -> Array:
        """The square root of the kernel's spectrum on that torus."""


class Coarse(Covariance):
    """The long waves of a `Stationary` covariance, summed on a coarse torus and interpolated by cubic B-splines."""

    fine: OnTorus
    sizes: tuple[int, ...] = eqx.field(static=True)

    def as_sqrt(self) -> Function:
        grid, torus = self.fine.grid, self.fine._torus
        amplitudes = self.fine._amplitudes()[tuple(slice(size // 2 + 1) for size in self.sizes)]
        coarser = [axis for axis, size in enumerate(self.sizes) if size < torus.sizes[axis]]
        for axis in coarser:
            size = self.sizes[axis]
            gain = math.sqrt(size / torus.sizes[axis]) * spline_gain(size)
            amplitudes = amplitudes * along(gain.astype(amplitudes.dtype), axis, amplitudes.ndim)
        kept = [size if axis in coarser else grid.shape[axis] for axis, size in enumerate(self.sizes)]
        knots = Torus(Cartesian(kept), self.sizes, amplitudes.shape)

        def root(control: Array) -> Array:
            field = knots.synthesize(amplitudes, control)
            for axis in reversed(coarser):
                field = _spline(field, np.arange(grid.shape[axis]) * self.sizes[axis] / torus.sizes[axis], axis)
            return self.fine._std * field

        return root

    def is_valid(self) -> Array:
        return self.fine.is_valid()

    def coarsened(self, factor: float) -> Self:
        """The last two axes count as the horizontal ones, and any others stay as they are."""
        horizontal = [coarser_size(size, factor) for size in self.sizes[-2:]]
        return replace(self, sizes=(*self.sizes[:-2], *horizontal))

    @property
    def control_size(self) -> int:
        return math.prod(self.sizes)

    def _refine(self, fine: Covariance, control: Array) -> Array:
        """Zeros go between the positive wavenumbers and the negative ones."""
        control = control.reshape(self.sizes)
        for axis, size in enumerate(fine.sizes if isinstance(fine, Coarse) else self.fine._torus.sizes):
            positive, negative = jnp.split(control, [self.sizes[axis] // 2 + 1], axis)
            gap = jnp.zeros((*control.shape[:axis], size - self.sizes[axis], *control.shape[axis + 1 :]), control.dtype)
            control = jnp.concatenate([positive, gap, negative], axis)
        return control.ravel()

    def _own_layout(self) -> Layout:
        return self.fine._layout

    def _bind(self, layout: Layout) -> Self:
        return replace(self, fine=self.fine._bind(layout), _bound=layout)


def _spline(knots: Array, positions: np.ndarray, axis: int) -> Array:
    """A periodic cubic B-spline along one axis, at positions that count in knots."""
    first, t = np.divmod(positions, 1)
    shares = spline_weights(t)
    terms = [
        jnp.take(knots, (first.astype(int) + i - 1) % knots.shape[axis], axis, mode="clip")
        * along(share.astype(knots.dtype), axis, knots.ndim)
        for i, share in enumerate(shares)
    ]
    return terms[0] + terms[1] + terms[2] + terms[3]
