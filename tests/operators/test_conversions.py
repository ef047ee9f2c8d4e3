import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import constants

from dassim_jax import operators


def test_right_answers():
    @jax.jit
    def values():
        return {
            "rain": (operators.rain_reflectivity(1e-3, 1.0), 43.1),
            "warm": (operators.mixed_reflectivity(1e-3, 1.0, 1e-3, 1e-3, background_t=283.15), 43.1),
            "dry snow": (
                operators.mixed_reflectivity(1e-3, 1.0, 1e-3, background_t=260.0),
                10 * np.log10(9.8e8) - 52.5,
            ),
            "melting": (
                operators.mixed_reflectivity(1e-3, 1.0, 1e-3, 1e-3, background_t=275.65),
                10 * np.log10(0.75 * 3.63e9 + 0.25 * (4.26e11 + 4.33e10)) - 52.5,
            ),
            "speed": (operators.wind_speed(3.0, -4.0), 5),
            "irradiance": (operators.irradiance(300.0), constants.sigma * 300**4),
            "doppler": (
                operators.doppler_velocity(10.0, 4.0, 1.0, azimuth=90, elevation=30, fall_speed=5),
                5 * 3**0.5 - 2,
            ),
            # The tables give 23.39 hPa over water at 20 °C, which at 1000 hPa is 14.68 g/kg.
            "saturated": (100 * operators.relative_humidity(293.15, 1e5, 14.67e-3), 100),
            "refractivity": (
                operators.refractivity(293.15, 1e5, 14.68e-3),
                77.6e3 / 293.15 + 3.73e5 * 23.39 / 293.15**2,
            ),
            "density": (operators.air_density(288.15, 101_325.0), 1.225),
        }

    for name, (actual, expected) in values().items():
        assert float(actual) == pytest.approx(float(expected), rel=5e-4), name


@pytest.mark.parametrize("q", [0.0, -1e-4])
def test_derivatives_are_finite_with_no_rain_and_no_wind(q):
    def total(q):
        mixed = operators.mixed_reflectivity(q, 1.0, q, q, background_t=273.0)
        return operators.rain_reflectivity(q, 1.0) + mixed + operators.wind_speed(0 * q, 0 * q)

    assert jax.jit(lambda q: (total(q), jax.grad(total)(q), jax.hessian(total)(q)))(q) == pytest.approx((-60, 0, 0))


def test_planck_in_si_units():
    wavelength = 1e-2 / 700
    exponent = constants.h * constants.c / (wavelength * constants.k * 250)
    expected = 2 * constants.h * constants.c**2 / wavelength**3 / np.expm1(exponent) * 1e5
    assert operators.planck(250.0, 700.0) == pytest.approx(expected)


def test_a_sounder_sees_where_its_weighting_functions_peak():
    p, peaks = np.geomspace(1, 1e5, 400), np.array([50e2, 300e2])
    sounder = operators.Sounder([680, 720], peaks, brightness=True)

    @jax.jit
    def seen(t, p):
        return (
            sounder(t, p),
            sounder(jnp.full_like(t, 250), p),
            sounder.weighting_functions(p),
            jax.jacrev(sounder)(t, p),
        )

    t = 250 + 0.1 * np.log(p / 1e4)
    brightness, isothermal, weights, jacobian = seen(t, p)
    np.testing.assert_allclose(isothermal, 250)
    np.testing.assert_allclose(p[np.argmax(weights, axis=1)], peaks, rtol=0.03)
    np.testing.assert_allclose(brightness, 250 + 0.1 * (np.log(peaks / 1e4) - np.euler_gamma / 2), atol=1e-4)
    np.testing.assert_allclose(jacobian, weights, atol=1e-4)
    np.testing.assert_allclose(seen(t[::-1], p[::-1])[2], weights[:, ::-1])


def test_a_surface_mirrors_the_sky():
    layer, surface = operators.planck(np.array([250.0, 300.0]), 900.0)
    radiance = operators.clear_sky_radiance(
        jnp.array([250.0]), transmittance=jnp.array([[1.0, 0.6]]), wavenumber=900.0, surface_t=300.0, emissivity=0.9
    )
    assert radiance[0] == pytest.approx(0.4 * layer + 0.6 * (0.9 * surface + 0.1 * 0.4 * layer))
