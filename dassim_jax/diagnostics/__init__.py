"""How good an analysis is, and whether an operator is fit for one."""

from dassim_jax.diagnostics.checks import AdjointCheck, TaylorCheck, check_adjoint, check_taylor
from dassim_jax.diagnostics.posterior import posterior

__all__ = ["AdjointCheck", "TaylorCheck", "check_adjoint", "check_taylor", "posterior"]
