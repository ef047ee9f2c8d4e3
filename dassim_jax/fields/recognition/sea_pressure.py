"""The depth in the sea at which the water has a given pressure."""

import numpy as np


def depth_at(decibars: np.ndarray | float, latitude: np.ndarray | float) -> np.ndarray:
    """The depth in meters, in a standard ocean of 0 °C and a salinity of 35.

    This is the formula of Saunders and Fofonoff, in UNESCO's Technical Papers in Marine Science 44 (1983). A real
    ocean's density moves the answer by up to 2 m at depth.

    Args:
        decibars: The sea pressure, which is 0 at the surface.
        latitude: In degrees. Gravity grows by 0.5% from the equator to a pole.
    """
    sine_squared = np.sin(np.radians(latitude)) ** 2
    surface_gravity = 9.780318 * (1 + 5.2788e-3 * sine_squared + 2.36e-5 * sine_squared**2)
    mean_gravity = surface_gravity + 1.092e-6 * decibars
    geopotential = np.polynomial.polynomial.polyval(decibars, [0, 9.72659, -2.2512e-5, 2.279e-10, -1.82e-15])
    return geopotential / mean_gravity
