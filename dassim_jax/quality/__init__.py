"""Quality control: gross errors, duplicates, thinning, and bias. Robust losses are in `losses`."""

from dassim_jax.quality.background import background_check
from dassim_jax.quality.bias import correct_bias
from dassim_jax.quality.checks import Checked, Flag, check
from dassim_jax.quality.thinning import Superobs, duplicates, superob, thin

__all__ = ["Checked", "Flag", "Superobs", "background_check", "check", "correct_bias", "duplicates", "superob", "thin"]
