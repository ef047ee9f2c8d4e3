"""Correlation as a function of distance.

Each formula is in r = distance / length. Packages disagree on what "length" means, so compare the formulas.
All of these are positive definite in up to three dimensions, and on the sphere with chordal distance.
"""

import abc
import functools
import math
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from dassim_jax._arrays import is_traced, safe_sqrt
from dassim_jax._extensible import Extensible
from dassim_jax._inputs import as_float
from dassim_jax._storable import Storable
from dassim_jax.errors import InputError

__all__ = ["SOAR", "Exponential", "GaspariCohn", "Gaussian", "Kernel", "Matern52"]


def _as_length(length: ArrayLike | Sequence[float]) -> Array:
    array = as_float(length, "A kernel's length")
    if array.ndim > 1:
        raise InputError(f"A kernel takes one length or one for each axis, not shape {array.shape}.")
    if not is_traced(array) and not np.all(np.isfinite(known := np.asarray(array)) & (known > 0)):
        raise InputError(f"A kernel's length must be positive and finite, but is {known}.")
    return array


class Kernel(Extensible, Storable):
    """A correlation function. To add one, subclass this and define `profile`.

    Args:
        length: One number, or one for each axis, in the units of the positions: metres on the sphere.
    """

    length: Array = eqx.field(converter=_as_length)
    _curvature: ClassVar[float] = 0.0
    """−profile″(0) of a kernel that is smooth there. The square root in r hides it from autodiff."""

    @abc.abstractmethod
    def profile(self, r: Array) -> Array:
        """The correlation at r ≥ 0 lengths, with profile(0) = 1."""

    def __call__(self, distance: ArrayLike) -> Array:
        """The correlation at a distance, for a kernel with one length."""
        if self.length.size > 1:
            raise InputError("This kernel has a length for each axis. Give `across` an offset for each.")
        return self.across([as_float(distance, "distance")])

    def across(self, offsets: Sequence[Array]) -> Array:
        """The correlation across a displacement, given as one array for each axis. They broadcast."""
        dtype = jnp.result_type(*offsets)
        lengths = self.length.astype(dtype)
        if lengths.size > 1:
            offsets = [offset / length for offset, length in zip(offsets, lengths, strict=True)]
        # Dividing by a single length last keeps most of the work out of a derivative with respect to it.
        square = functools.reduce(jnp.add, map(jnp.square, offsets))
        return self._of_square(square, 1 / lengths.reshape(()) if lengths.size == 1 else 1).astype(dtype)

    def _of_square(self, square: Array, scale: Array | int) -> Array:
        """The correlation at r = scale · √square."""
        value = self.profile(scale * safe_sqrt(square))
        if not self._curvature:
            return value
        return value - jnp.where(square > 0, 0, square) * jax.lax.stop_gradient(self._curvature / 2 * scale**2)


class Gaussian(Kernel):
    """exp(−r²/2): 0.61 at one length. Its fields are infinitely smooth."""

    def profile(self, r: Array) -> Array:
        return self._of_square(r**2, 1)

    def _of_square(self, square: Array, scale: Array | int) -> Array:
        return jnp.exp(-(scale**2) / 2 * square)


class Exponential(Kernel):
    """exp(−r): 0.37 at one length. Its fields are continuous and rough (Matérn 1/2)."""

    def profile(self, r: Array) -> Array:
        return jnp.exp(-r)


class SOAR(Kernel):
    """(1 + r) exp(−r), the second-order autoregressive function: 0.74 at one length.

    It is Matérn 3/2 with a length √3 times shorter, and its fields have one derivative.
    """

    _curvature: ClassVar[float] = 1.0

    def profile(self, r: Array) -> Array:
        return (1 + r) * jnp.exp(-r)


class Matern52(Kernel):
    """(1 + √5 r + 5r²/3) exp(−√5 r): 0.52 at one length. Its fields have two derivatives."""

    _curvature: ClassVar[float] = 5 / 3

    def profile(self, r: Array) -> Array:
        s = math.sqrt(5) * r
        return (1 + s + s**2 / 3) * jnp.exp(-s)


class GaspariCohn(Kernel):
    """Gaspari and Cohn's fifth-order function. `length` is the half-width: 0.21 there, and zero from twice it.

    1 − 5r²/3 + 5r³/8 + r⁴/2 − r⁵/4        for r ≤ 1,
    (2 − r)⁴ (2r² + 4r − 1) / (24r)        for 1 < r ≤ 2.

    It is close to a Gaussian whose length is 0.55 half-widths.
    """

    _curvature: ClassVar[float] = 10 / 3

    def profile(self, r: Array) -> Array:
        a, b = jnp.where(r > 1, 1, r), jnp.clip(r, 0.5, 2)
        near = 1 + a**2 * (-5 / 3 + a * (5 / 8 + a * (1 / 2 - a / 4)))
        far = (2 - b) ** 4 * (2 * b**2 + 4 * b - 1) / (24 * b)
        return jnp.where(r > 1, far, near)
