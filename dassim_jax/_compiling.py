"""How the package's own programs are compiled."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from dassim_jax._arrays import is_traced
from dassim_jax._sharding import on_mesh_of

F = TypeVar("F", bound=Callable[..., Any])

_MOST_CODE_UNITS = 32
"""XLA's default for the number of parts in which it generates a program's code side by side."""

_OLDER_GENERATOR = {
    "xla_cpu_use_fusion_emitters": False,
    # Each part has a cost of its own, so there are only enough to keep the cores busy.
    "xla_cpu_parallel_codegen_split_count": min(2 * (os.cpu_count() or 1), _MOST_CODE_UNITS),
}

CPU_OPTIONS: dict[str, Any] = _OLDER_GENERATOR if jax.__version_info__ < (0, 11) else {}
"""JAX 0.10's older code generator compiles in about half the time, evaluates a kernel four times as fast, and runs a
small cycle a tenth faster. On the global transform it is slower."""


def compiled(function: F) -> F:
    """`jit` at full matrix precision, where whatever is no array is static.

    It gets `CPU_OPTIONS` if an argument `_takes_cpu_options`, and the call is the outermost, as options must be.
    One that `XLA_FLAGS` sets is left as it is there.
    """

    def precise(*arguments: Any, **named: Any) -> Any:
        with jax.default_matmul_precision("highest"), on_mesh_of((arguments, named)):
            return function(*arguments, **named)

    precise.__name__ = precise.__qualname__ = function.__name__
    nested = eqx.filter_jit(precise)
    options = {name: value for name, value in CPU_OPTIONS.items() if name not in os.environ.get("XLA_FLAGS", "")}
    outermost = eqx.filter_jit(precise, compiler_options=options)  # type: ignore

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        is_wanted = options and any(getattr(x, "_takes_cpu_options", False) for x in arguments)
        # Under someone else's jit even a constant is traced.
        if is_wanted and jax.default_backend() == "cpu" and not is_traced((arguments, named, jax.lax.iota(int, 1))):
            return outermost(*arguments, **named)
        return nested(*arguments, **named)

    return cast(F, call)
