"""How the package's own programs are compiled."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from dassim_jax._arrays import is_traced

F = TypeVar("F", bound=Callable[..., Any])

CPU_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
"""With JAX 0.10's older code generator, compiling takes half the time, and evaluating a kernel a quarter."""


def compiled(function: F) -> F:
    """`jit` at full matrix precision, where whatever is no array is static. Only an outermost call can have options."""

    def precise(*arguments: Any, **named: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **named)

    precise.__name__ = precise.__qualname__ = function.__name__
    nested = eqx.filter_jit(precise)
    outermost = eqx.filter_jit(precise, compiler_options=CPU_OPTIONS)  # type: ignore

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        # Under someone else's jit even a constant is traced.
        is_plain = (
            not CPU_OPTIONS or jax.default_backend() != "cpu" or is_traced((arguments, named, jax.lax.iota(int, 1)))
        )
        return (nested if is_plain else outermost)(*arguments, **named)

    return cast(F, call)
