"""Timing and memory helpers that the benchmarks share."""

import multiprocessing
import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    result: Any
    first: float
    """Seconds for the first call, compilation included."""
    warm: float
    """The median of the later calls."""


def race(contenders: dict[str, Callable[[], Any]], repeats: int = 7) -> dict[str, Timing]:
    """Time the contenders in turns, so that a busy moment on the machine hits them all."""
    results, times = {}, {name: [] for name in contenders}
    for _ in range(repeats + 1):
        for name, run in contenders.items():
            start = time.perf_counter()
            results[name] = jax.block_until_ready(run())
            times[name].append(time.perf_counter() - start)
    return {name: Timing(results[name], first, statistics.median(rest)) for name, (first, *rest) in times.items()}


def peak_memory(function: Callable[..., Any], *arguments: Any) -> float:
    """The peak resident memory, in GB, of a new process that imports, compiles and calls `function`."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run_and_weigh, function, *arguments).result()


def _run_and_weigh(function: Callable[..., Any], *arguments: Any) -> float:
    jax.block_until_ready(function(*arguments))
    if sys.platform == "linux":  # There, getrusage would report the parent's peak if that is higher.
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def describe_machine() -> str:
    return (
        f"{os.cpu_count()} cores, {platform.machine()}, {jax.devices()[0].device_kind}; "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )
