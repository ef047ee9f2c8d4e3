"""Fitting B and R to data."""

from dassim_jax.calibration.fitting import Fit, fit

__all__ = ["Fit", "fit"]
