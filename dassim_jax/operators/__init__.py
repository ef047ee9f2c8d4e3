"""Observation operators. Any JAX function of the state is one.

Most are a conversion after an interpolation: `Probe(...).observe(wind_speed)`.
"""

from dassim_jax.operators.area import AreaMean
from dassim_jax.operators.atmosphere import air_density, layer_mean, refractivity, relative_humidity, wind_speed
from dassim_jax.operators.entries import Entries
from dassim_jax.operators.probe import Probe
from dassim_jax.operators.radar import doppler_velocity, mixed_reflectivity, rain_reflectivity
from dassim_jax.operators.radiation import Sounder, brightness_temperature, clear_sky_radiance, irradiance, planck

__all__ = [
    "AreaMean",
    "Entries",
    "Probe",
    "Sounder",
    "air_density",
    "brightness_temperature",
    "clear_sky_radiance",
    "doppler_velocity",
    "irradiance",
    "layer_mean",
    "mixed_reflectivity",
    "planck",
    "rain_reflectivity",
    "refractivity",
    "relative_humidity",
    "wind_speed",
]
