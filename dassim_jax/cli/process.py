"""Settings for a short-lived process that is the command's own. The library changes none of them."""

import ctypes
import gc
import os
import platform
import signal
import sys

import jax

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8


def prepare_process() -> None:
    """Call this before JAX first computes."""
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # So that drafts are removed.
    gc.set_threshold(100_000, 50, 100)  # Tracing makes many objects, and little garbage.
    if jax.__version_info__ < (0, 11):
        # The older code generator compiles twice as fast, and a run is mostly compilation.
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    if platform.libc_ver()[0] == "glibc":
        # Keep freed memory. Otherwise each step of a fit pays the kernel to map and clear the same pages again.
        for option, value in {_TRIM_THRESHOLD: 2**30, _MMAP_MAX: 0, _ARENA_MAX: 1}.items():
            ctypes.CDLL(None).mallopt(option, value)
