"""Height and wind, coupled through the derivatives of one kernel."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dassim_jax._arrays import every, is_traced, matmul, replace, safe_sqrt
from dassim_jax._constants import EARTH_ROTATION, GRAVITY
from dassim_jax._derivatives import Function, stop_gradient
from dassim_jax._inputs import as_float, as_share
from dassim_jax._layout import Layout
from dassim_jax._storable import Storable
from dassim_jax.covariances.covariance import Covariance
from dassim_jax.covariances.kernel_covariance import in_position_units, kernel_reach, require_kernel, require_std
from dassim_jax.covariances.length_checks import check_between
from dassim_jax.covariances.made_for import MadeFor
from dassim_jax.covariances.placement import Origin, in_precision, place, with_origin
from dassim_jax.covariances.pointwise import Pointwise, cross_product, state_features
from dassim_jax.errors import InputError
from dassim_jax.grids import Cartesian, Grid, Levels
from dassim_jax.grids.points import east_and_north, known_on_earth
from dassim_jax.grids.stencil import Stencil
from dassim_jax.kernels import Kernel

_TROPICS = math.radians(20)
"""From this latitude to the equator the coupling fades, and the wind's std stops growing."""


class _Sites(NamedTuple):
    """Each is height · Z + gradient · ∇(μ Z + ν Z′), for two independent fields Z and Z′ with the kernel."""

    position: tuple[Array, ...]
    log_pressure: Array
    height: Array
    gradient: tuple[Array, ...]
    mu: Array
    nu: Array


class Geostrophic(Covariance, Pointwise, Storable):
    """The covariance of {"z", "u", "v"} under u = −(g/f) ∂z/∂y and v = (g/f) ∂z/∂x, for regional analyses.

    The height z is in metres, and the winds point east and north, in m/s. Like `Pairwise`, it is evaluated block
    by block, and serves `PSAS` and `OI`.

    Args:
        points: A grid, or (latitude, longitude) in degrees with shape (..., 2).
        kernel: The correlation of z, with its length in metres. It must be smooth, as all but `Exponential` are.
        std: The std of z: one number, or a map that broadcasts to the field.
        coupling: The correlation of the wind with its geostrophic value, from 0 to 1. From 20° to the equator it
            fades to zero.
        wind_std: The std of u and of v. The default is the geostrophic wind's, with f no smaller than at 20°.
        levels: `Levels`, which give the fields a first axis, or else the pressure at each point.
        vertical: A kernel of the difference in ln p. With None, `Levels` are independent of each other.
        latitude: For a `Cartesian` grid, the latitude of its plane. Its two axes point north and east.
    """

    _positions: Float[Array, "*shape 3"]
    _origin: Origin = eqx.field(static=True, repr=False)
    """From where the positions are counted."""
    _latitudes: Float[Array, "*shape"]
    _directions: Float[Array, "2 *shape 3"]
    """Those in which u and v are the slope of the streamfunction: south and east."""
    _log_pressure: Array
    kernel: Kernel
    vertical: Kernel | None
    std: Array
    wind_std: Array | None
    coupling: Array
    _shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        points: Grid | ArrayLike,
        kernel: Kernel,
        std: ArrayLike = 1.0,
        *,
        coupling: ArrayLike = 0.9,
        wind_std: ArrayLike | None = None,
        levels: Levels | ArrayLike | None = None,
        vertical: Kernel | None = None,
        latitude: float | None = None,
    ):
        (self._positions, self._origin), self._latitudes, self._directions = _geometry(points, latitude, kernel)
        shape = self._latitudes.shape
        if isinstance(levels, Levels):
            self._shape, pressure = (levels.size, *shape), levels.nominal.reshape(-1, *[1] * len(shape))
        else:
            self._shape, pressure = shape, np.ones(shape) if levels is None else as_float(levels, "levels")
            if pressure.shape != shape or (levels is None) != (vertical is None):
                raise InputError(f"Give `levels` as grids.Levels, or as pressures of shape {shape} with a `vertical`.")
        self._log_pressure = as_float((jnp if is_traced(pressure) else np).log(pressure), "levels")
        self.kernel, self.std = _smooth(require_kernel(kernel, 1)), require_std(std, self._shape)
        check_between(kernel, points, self._positions, sphere=True)
        self.vertical = None if vertical is None else require_kernel(vertical, 1)
        self.wind_std = None if wind_std is None else require_std(wind_std, self._shape)
        self.coupling = as_share(coupling, "The coupling")

    def as_product(self) -> Function:
        """With `Levels`, one evaluation of the horizontal part serves all of them."""
        if self._shape == self._latitudes.shape:
            return super().as_product()
        dtype, count, one = self._layout.dtype, self._shape[0], jnp.ones((), self._layout.dtype)
        flat = {"_shape": self._latitudes.shape, "_log_pressure": 0 * self._latitudes, "vertical": None, "_bound": None}
        level = replace(self, std=one, wind_std=one, **flat)
        level = level._bind(level._layout.with_dtype(dtype))
        sites = state_features(level, level._layout)
        stds = self._stack(self._stds)
        heights = self._log_pressure.reshape(count, 1)
        vertical = self._decay((heights - heights.T).astype(dtype))

        def product(state: dict[str, Array]) -> dict[str, Array]:
            columns = matmul(jnp.moveaxis(stds * self._stack(state), 1, -1).reshape(-1, count), vertical)
            columns = cross_product(level, sites, sites, columns).reshape(3, *self._shape[1:], count)
            return self._layout.unravel((stds * jnp.moveaxis(columns, -1, 1)).ravel())

        return product

    def variance(self) -> dict[str, Array]:
        return jax.tree.map(jnp.square, self._stds)

    def is_valid(self) -> Array:
        lengths = [kernel.length > 0 for kernel in (self.kernel, self.vertical) if kernel is not None]
        return every(
            [
                *lengths,
                self.std >= 0,
                (self.coupling >= 0) & (self.coupling <= 1),
                self.wind_std is None or self.wind_std >= 0,
            ]
        )

    @property
    def _stds(self) -> dict[str, Array]:
        wind = self.wind_std
        if wind is None:
            coriolis = 2 * EARTH_ROTATION * jnp.sin(jnp.maximum(jnp.abs(self._latitudes), _TROPICS))
            wind = GRAVITY / coriolis * self.std * self._slope / self.kernel.length.reshape(())
        stds = {"u": wind, "v": wind, "z": self.std}
        return {name: jnp.broadcast_to(std, self._shape).astype(self._layout.dtype) for name, std in stds.items()}

    @property
    def _slope(self) -> Array:
        """The std of the slope of a field with unit variance, for each length."""
        return jnp.sqrt(-_derivatives(self.kernel, jnp.zeros((), self._layout.dtype))[2])

    def _stack(self, state: dict[str, Array]) -> Array:
        return jnp.stack([state["u"], state["v"], state["z"]])

    def _arguments(self) -> dict[str, Any]:
        """The points and the levels are found again from the geometry that they gave."""
        arguments = super()._arguments()
        latitudes = np.degrees(np.asarray(self._latitudes, float))
        pressure = np.exp(np.asarray(self._log_pressure, float))
        if self._shape != latitudes.shape:
            arguments["levels"] = Levels.hybrid(pressure.ravel(), np.zeros(pressure.size))
        elif self.vertical is not None:
            arguments["levels"] = pressure
        positions = with_origin(self._positions, self._origin)
        if known_on_earth(positions) is not None:
            east = np.asarray(self._directions[1], float)
            longitudes = np.degrees(np.arctan2(-east[..., 0], east[..., 1]))
            return arguments | {"points": np.stack([latitudes.clip(-90, 90), longitudes], axis=-1)}
        first, last = np.asarray(positions, float)[[0, -1], [0, -1], :2]
        spacing = np.where(last > first, (last - first) / np.maximum(np.array(latitudes.shape) - 1, 1), 1)
        plane = Cartesian(latitudes.shape, spacing.tolist(), origin=first.tolist())
        return arguments | {"points": plane, "latitude": float(latitudes.flat[0].clip(-90, 90))}

    def _own_layout(self) -> Layout:
        return Layout.of(dict.fromkeys("uvz", jax.ShapeDtypeStruct(self._shape, self._positions.dtype)))

    def _made_for(self) -> Iterator[MadeFor]:
        has_levels = self.vertical is not None or self._shape != self._latitudes.shape
        heights = self._log_pressure if has_levels else None
        positions = known_on_earth(with_origin(self._positions, self._origin))
        yield MadeFor(positions, heights, True, (("u", "m/s"), ("v", "m/s"), ("z", "m")))

    def features(self, stencil: Stencil) -> _Sites:
        indices, weights = stencil
        dtype = self._layout.dtype
        (variable, entry), point = jnp.divmod(indices, math.prod(self._shape)), indices % self._latitudes.size

        def mean(values: Array) -> Array:
            return jnp.sum(weights * values, axis=-1).astype(dtype)

        std = self._stack(self._stds).ravel()[indices]
        gradient = self._directions.reshape(2, -1, 3)[variable % 2, point] * jnp.where(variable < 2, std, 0)[..., None]
        positions = in_precision(self._positions.reshape(-1, 3), dtype)
        mu = self.coupling * jnp.sin(jnp.pi / 2 * jnp.clip(self._latitudes.ravel()[point] / _TROPICS, -1, 1))
        return _Sites(
            tuple(mean(axis[point]) for axis in positions.T),
            mean(jnp.broadcast_to(self._log_pressure, self._shape).ravel()[entry]),
            mean(jnp.where(variable == 2, std, 0)),
            tuple(mean(gradient[..., i]) / self._slope for i in range(3)),
            mean(mu),
            mean(safe_sqrt(1 - mu**2)),
        )

    def between(self, a: _Sites, b: _Sites) -> Array:
        offsets = [x - y for x, y in zip(a.position, b.position, strict=True)]
        length, distance = self.kernel.length.astype(a.mu.dtype).reshape(()), safe_sqrt(_dot(offsets, offsets))
        # Each gradient's component along the line from b to a.
        along_a, along_b = (_dot(offsets, x.gradient) / jnp.where(distance > 0, distance, 1) for x in (a, b))
        r = distance / length
        value, slope, curvature = _derivatives(self.kernel, r)
        is_far = r > jnp.finfo(r.dtype).eps ** 0.5
        across = jnp.where(is_far, slope / jnp.where(is_far, r, 1), curvature)
        heights = a.height * b.height * value
        mixed = slope * (b.height * a.mu * along_a - a.height * b.mu * along_b)
        winds = (across - curvature) * along_a * along_b - across * _dot(a.gradient, b.gradient)
        return (heights + mixed + (a.mu * b.mu + a.nu * b.nu) * winds) * self._decay(a.log_pressure - b.log_pressure)

    def _decay(self, offset: Array) -> Array:
        return (
            (jnp.abs(offset) < 1e-5).astype(offset.dtype) if self.vertical is None else self.vertical.across([offset])
        )

    def coordinates(self, features: _Sites) -> Array:
        depth = 0.01 if self.vertical is None else self.vertical.length
        horizontal = jnp.stack(features.position, axis=-1) / self.kernel.length
        return jnp.column_stack([horizontal, features.log_pressure / depth])

    def _metric_coordinates(self, features: _Sites) -> Array:
        return in_position_units(self.coordinates(features), self.kernel)

    def _within_reach(self, features: _Sites) -> list[Array]:
        return [self.coordinates(features)[:, :-1] / kernel_reach(self.kernel)]

    @property
    def _is_pairwise(self) -> bool:
        return True


def _geometry(
    points: Grid | ArrayLike, latitude: float | None, kernel: Kernel
) -> tuple[tuple[Array, Origin], Array, Array]:
    """The positions with their origin, the latitudes in radians, and the directions south and east."""
    if isinstance(points, Cartesian) != (latitude is not None) or (latitude is not None and not abs(latitude) <= 90):
        raise InputError("Give a `latitude` in degrees with a Cartesian grid, and with nothing else.")
    if not isinstance(points, Cartesian):
        positions, origin = place(points, True, kernel)
        degrees = as_float(points.points() if isinstance(points, Grid) else points, "points")
        xp = jnp if is_traced(degrees) else np
        degrees = xp.asarray(degrees).reshape(*positions.shape[:-1], 2)
        east, north = east_and_north(degrees, xp)
        latitudes = as_float(xp.radians(degrees[..., 0]), "points")
        return (positions, origin), latitudes, as_float(xp.stack([-north, east]), "points")
    if len(points.shape) != 2 or any(points.periodic):
        raise InputError("Geostrophic needs a plane with two bounded axes. Give the vertical one as `levels`.")
    positions = np.pad(points.points(), [(0, 0), (0, 0), (0, 1)])
    directions = np.array([[-1.0, 0, 0], [0, 1, 0]])[:, None, None] + 0 * positions
    latitudes = np.full(points.shape, math.radians(latitude or 0))
    return place(positions, False, kernel), as_float(latitudes, "latitude"), as_float(directions, "points")


@eqx.filter_jit
def _derivatives(kernel: Kernel, r: Array) -> tuple[Array, Array, Array]:
    """The profile, and its first two derivatives."""
    one = jnp.ones_like(r)
    (value, slope), (_, curvature) = jax.jvp(lambda r: jax.jvp(kernel.profile, (r,), (one,)), (r,), (one,))
    return value, slope, curvature


def _smooth(kernel: Kernel) -> Kernel:
    with jax.ensure_compile_time_eval():
        slope = _derivatives(stop_gradient(replace(kernel, length=None)), jnp.zeros(()))[1]
    if not is_traced(slope) and abs(float(slope)) > 1e-5:
        raise InputError(
            f"Fields with the {type(kernel).__name__} kernel have no slope, and so no wind. Use Gaussian, Matern52, "
            "SOAR or GaspariCohn."
        )
    return kernel


def _dot(a: tuple[Array, ...] | list[Array], b: tuple[Array, ...] | list[Array]) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
