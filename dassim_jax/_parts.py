"""A long computation in parts that the host calls one by one, so that all cores work and its progress shows."""

import contextlib
import contextvars
import functools
import importlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import threadpoolctl
from jaxtyping import PyTree

from dassim_jax._arrays import is_traced
from dassim_jax._platform import default_device, platform, shaped_for

PartT = TypeVar("PartT")
ResultT = TypeVar("ResultT")

Listener = Callable[[int, int], object]
"""Is told how many parts are done, and of how many."""

_MOST_THREADS = 8
"""Each holds a part's temporaries, and Python's own share of a call leaves little to gain from more."""

_listener: contextvars.ContextVar[Listener | None] = contextvars.ContextVar("listener", default=None)


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Inside this context, long computations report their progress to the listener."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def can_work_in_parts(arguments: PyTree) -> bool:
    """Whether these are known values on a single CPU device, outside any trace."""
    # Under someone else's jit even a constant is traced.
    if platform().is_accelerator or is_traced((arguments, jax.lax.iota(int, 1))):
        return False
    return all(len(leaf.devices()) == 1 for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array))


def map_parts(function: Callable[[PartT], ResultT], parts: Sequence[PartT], *, reports: bool = False) -> list[ResultT]:
    """Call a compiled function with each part, and bring its results to the host. It is for a CPU, outside a trace.

    XLA runs a loop's passes one after the other, and small ones on a single core. Separate calls can run side by side.

    Args:
        function: It compiles at its first call, and the parts should share that program.
        parts: Its arguments.
        reports: Whether these parts are all of some stage, whose progress they then tell.
    """
    is_double = jax.config.jax_enable_x64  # type: ignore
    device = default_device()
    listener = _listener.get() if reports else None

    def in_thread(part: PartT) -> ResultT:
        with jax.enable_x64(is_double), jax.default_device(device), shaped_for("cpu"):  # JAX keeps these by thread.
            return jax.device_get(function(part))

    if len(parts) == 1:
        return [in_thread(parts[0])]
    pool = ThreadPoolExecutor(min(_usable_cores(), _MOST_THREADS))
    results = []
    with one_blas_thread():
        try:
            for result in pool.map(in_thread, parts):
                results.append(result)
                if listener is not None:
                    listener(len(results), len(parts))
        finally:
            pool.shutdown(cancel_futures=True)
    return results


def one_blas_thread() -> contextlib.AbstractContextManager:
    """Inside this context, BLAS and LAPACK work in the thread that calls them.

    Their own threads spin while they wait, also long after a call. That holds XLA up, and takes ages on busy cores.
    """
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    """Those of NumPy and of SciPy, whose LAPACK is JAX's too."""
    importlib.import_module("scipy.linalg")
    return threadpoolctl.ThreadpoolController()


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
