"""Compiled programs kept from one run of the command to the next. Losing them costs only time."""

import contextlib
import os
import platform
import re
import stat
import sys
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

_MOST_BYTES = 256 * 2**20
_COMPLAINT = re.compile("Error (reading|writing) persistent compilation cache")


@contextlib.contextmanager
def keeping_programs() -> Iterator[None]:
    """JAX never replaces an entry that it cannot read, so after any complaint all of them go."""
    if jax.config.jax_compilation_cache_dir or (folder := _folder()) is None:  # type: ignore
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    show = warnings.showwarning

    def show_or_empty(message: Any, *arguments: Any, **named: Any) -> None:
        if _COMPLAINT.match(str(message)):
            _trim(folder, 0)
        else:
            show(message, *arguments, **named)

    _trim(folder, _MOST_BYTES)
    with warnings.catch_warnings():
        warnings.showwarning = show_or_empty
        yield


def _folder() -> Path | None:
    """None if there is to be no cache, or no folder for it that only this user can write to: it holds code."""
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dassim-jax"
        if not (chosen := os.environ.get("DASSIM_CACHE", home)):
            return None
        folder = Path(chosen).expanduser().absolute() / f"programs-{_processor():08x}"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        about, around = folder.stat(), folder.parent.stat().st_mode
    except (OSError, RuntimeError):
        return None
    is_shared = about.st_mode & 0o022 or (around & stat.S_IWOTH and not around & stat.S_ISVTX)
    is_private = os.name != "posix" or (about.st_uid == os.getuid() and not is_shared)
    return folder if is_private and os.access(folder, os.W_OK) else None


def _processor() -> int:
    """Machines that share a home folder must not run each other's instructions."""
    about = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    features = re.search(r"^(flags|Features).*", about, re.MULTILINE)
    return zlib.crc32((features[0] if features else platform.node()).encode())


def _trim(folder: Path, room: int) -> None:
    """Keep the entries that were used last. Another run may be doing the same."""
    with contextlib.suppress(OSError):
        entries = sorted(((path.stat(), path) for path in folder.glob("*-cache")), key=lambda x: -x[0].st_atime)
        for about, path in entries:
            room -= max(about.st_size, 1)
            if room < 0:
                path.unlink(missing_ok=True)
