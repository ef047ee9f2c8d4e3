"""How good an analysis is, whether its statistics fit, and whether an operator is fit for one."""

from dassim_jax.diagnostics.checks import AdjointCheck, TaylorCheck, check_adjoint, check_taylor
from dassim_jax.diagnostics.consistency import ChiSquared, Desroziers, chi_squared, desroziers
from dassim_jax.diagnostics.influence import Information, Representers, impact, information, representers
from dassim_jax.diagnostics.likelihood import log_likelihood
from dassim_jax.diagnostics.residuals import LeftOut, leave_one_out
from dassim_jax.diagnostics.separation import HollingsworthLonnberg, hollingsworth_lonnberg
from dassim_jax.diagnostics.uncertainty import posterior

__all__ = [
    "AdjointCheck",
    "ChiSquared",
    "Desroziers",
    "HollingsworthLonnberg",
    "Information",
    "LeftOut",
    "Representers",
    "TaylorCheck",
    "check_adjoint",
    "check_taylor",
    "chi_squared",
    "desroziers",
    "hollingsworth_lonnberg",
    "impact",
    "information",
    "leave_one_out",
    "log_likelihood",
    "posterior",
    "representers",
]
