"""Settings for a short-lived process that is the command's own. The library changes none of them."""

import ctypes
import functools
import gc
import os
import platform
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8
_STOPS = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")]


def prepare_process() -> None:
    """Call this before JAX is imported."""
    _stop_cleanly()
    gc.set_threshold(100_000, 50, 100)  # Tracing makes many objects, and little garbage.
    # On some processors XLA logs a false alarm for each program that it loads from the cache.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    from dassim_jax._compiling import CPU_OPTIONS

    os.environ.setdefault("XLA_FLAGS", " ".join(f"--{name}={value}".lower() for name, value in CPU_OPTIONS.items()))
    if platform.libc_ver()[0] == "glibc":
        # Keep freed memory. Otherwise each step of a fit pays the kernel to map and clear the same pages again.
        for option, value in {_TRIM_THRESHOLD: 2**30, _MMAP_MAX: 0, _ARENA_MAX: 1}.items():
            ctypes.CDLL(None).mallopt(option, value)


def _stop_cleanly() -> None:
    """A signal raises an exception, so that drafts are removed. One that is ignored, as under nohup, stays so."""
    for number in _STOPS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, _: sys.exit(128 + number))
    sys.unraisablehook = functools.partial(_send_again, sys.unraisablehook)


def _send_again(report: Callable[[Any], object], lost: Any) -> None:
    """Python drops what is raised in a finalizer or a collector's callback, and JAX has one for every collection."""
    error = lost.exc_value
    stops = [number for number in _STOPS if isinstance(error, SystemExit) and error.code == 128 + number]
    if stops or isinstance(error, KeyboardInterrupt):
        # Sent at once, it would be lost in this hook.
        threading.Timer(0.02, os.kill, (os.getpid(), stops[0] if stops else signal.SIGINT)).start()
    else:
        report(lost)
