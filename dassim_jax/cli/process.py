"""Settings for a short-lived process that is the command's own. The library changes none of them."""

import contextlib
import ctypes
import errno
import gc
import os
import platform
import sys
from collections.abc import Iterator

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8


def prepare_process() -> None:
    """Call this before JAX is imported."""
    gc.set_threshold(100_000, 50, 100)  # Tracing makes many objects, and little garbage.
    # On some processors XLA logs a false alarm for each program that it loads from the cache.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # OpenBLAS's idle threads spin for 2**26 cycles by default, which takes a core from XLA after each of its calls.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")
    from dassim_jax._compiling import CPU_OPTIONS

    os.environ.setdefault("XLA_FLAGS", " ".join(f"--{name}={value}".lower() for name, value in CPU_OPTIONS.items()))
    if platform.libc_ver()[0] == "glibc":
        # Keep freed memory. Otherwise each step of a fit pays the kernel to map and clear the same pages again.
        for option, value in {_TRIM_THRESHOLD: 2**30, _MMAP_MAX: 0, _ARENA_MAX: 1}.items():
            ctypes.CDLL(None).mallopt(option, value)


@contextlib.contextmanager
def reporting_a_full_disk() -> Iterator[None]:
    """For what is not among the outputs: the summary, if it is sent to a file, and temporary files."""
    try:
        try:
            yield
        finally:
            if sys.stdout is not None:
                sys.stdout.flush()
    except OSError as error:
        if error.errno == errno.EPIPE:  # Its reader has left, as head does.
            sys.stdout = None
            sys.exit(1)
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        what = error.filename or "Standard output or a temporary file"
        print(f"Error: {what} cannot be written: {error.strerror}. Free some space.", file=sys.stderr)
        sys.stdout = None  # Python would try to flush it again.
        sys.exit(2)
