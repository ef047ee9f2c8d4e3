"""A faster way to a product with HBHᵀ, which some covariances have."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from dassim_jax._derivatives import Function


class Shortcut(NamedTuple):
    """A product with H B Hᵀ that never forms a state. It need have no derivatives."""

    product: Function
    error: Array | None = None
    """As a share of B, or None if it is exact."""

    @classmethod
    def total(cls, terms: "list[Shortcut | None]") -> "Shortcut | None":
        known = [term for term in terms if term is not None]
        if len(known) < len(terms):
            return None
        errors = [term.error for term in known if term.error is not None]
        error = jnp.max(jnp.stack(errors)) if errors else None
        return cls(lambda vector: sum(term.product(vector) for term in known), error)
