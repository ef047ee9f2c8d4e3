"""Fitting B and R to data: to the innovations, or to samples of the background's error."""

from dassim_jax.calibration.fitting import Fitted, fit
from dassim_jax.calibration.samples import Ensembles, Pairs
from dassim_jax.calibration.scales import Scales, fit_scales
from dassim_jax.calibration.spectral import from_samples

__all__ = ["Ensembles", "Fitted", "Pairs", "Scales", "fit", "fit_scales", "from_samples"]
