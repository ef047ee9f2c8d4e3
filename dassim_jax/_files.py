"""Stored files: written whole or not at all, and refused if they are from a newer format."""

import contextlib
import importlib.metadata
import numbers
import os
import secrets
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path

from dassim_jax._drafts import Cleanup, announce
from dassim_jax.errors import InputError

_NEARLY_FULL = 2**20
"""In bytes. A write that has filled a disk leaves a few blocks at most."""


def require_readable(version: object, newest: int, source: object) -> None:
    """Refuse a file whose format version is not one of those up to `newest`."""
    if not isinstance(version, numbers.Real):
        raise InputError(f"{source} has the format version {version!r}, which is no number. Restore it, as in 1.")
    if version not in range(1, newest + 1):  # Some editors of JSON write 1.0.
        raise InputError(
            f"{source} has format version {version}, and dassim-jax {importlib.metadata.version('dassim-jax')} reads "
            f"those up to {newest}. Upgrade dassim-jax."
        )


def write_together(writers: Mapping[Path, Callable[[Path], object]]) -> None:
    """Let each writer fill a draft beside its path, and move the drafts into place once all are complete.

    If anything fails, even one of the moves, all the earlier files are as they were.
    """
    targets = {path: path.resolve() for path in writers}
    drafts = {path: _hidden_beside(target, path.suffix) for path, target in targets.items()}
    cleanup = announce(Cleanup(remove=tuple(drafts.values())))
    try:
        for path, write in writers.items():
            try:
                write(drafts[path])
            except (OSError, RuntimeError) as error:  # netCDF4 reports a full disk as a RuntimeError.
                raise InputError(f"{path} cannot be written: {_why_unwritten(error, drafts[path])}") from error

        backups = {target: _hidden_beside(target, ".earlier") for target in targets.values() if target.is_file()}
        created = [target for target in targets.values() if not target.exists()]
        restore = tuple((backup, target) for target, backup in backups.items())
        cleanup = announce(Cleanup((*drafts.values(), *created), restore))
        for path, target in targets.items():
            try:
                if target in backups:
                    _back_up(target, backups[target])
                drafts[path].replace(target)
            except OSError as error:
                raise held_open(path, error) from error
        cleanup = announce(Cleanup(remove=tuple(backups.values())))
    finally:
        cleanup.run()
        announce(Cleanup())


def held_open(path: Path, error: OSError) -> InputError:
    """The error for an output that cannot be replaced. Windows refuses that while any program has it open."""
    return InputError(
        f"{path} cannot be replaced: {error.strerror or error}. If another program has it open, close it there. "
        "Or choose another path. No output was changed."
    )


def _hidden_beside(target: Path, suffix: str) -> Path:
    return target.with_name(f".dassim-{secrets.token_hex(6)}{suffix}")


def _back_up(target: Path, backup: Path) -> None:
    """Give a file a second name, so that readers never find it missing. Where that cannot be, move it there."""
    if os.name == "posix":  # Windows could not remove the second name of a file that is open.
        with contextlib.suppress(OSError):
            os.link(target, backup)
            return
    target.replace(backup)


def _why_unwritten(error: Exception, draft: Path) -> str:
    """The cause and a remedy. HDF5 hides the cause: it reports any failure to create a file as a lack of permission."""
    with contextlib.suppress(OSError):
        if shutil.disk_usage(draft.parent).free < _NEARLY_FULL:
            return "the disk is full. Free some space, or choose another path."
    cause = getattr(error, "strerror", None) or error
    if isinstance(error, PermissionError | BlockingIOError) and os.access(draft.parent, os.W_OK):
        return (
            f"{cause}. Check your disk quota, or choose another path. If it is NetCDF on a file system without locks, "
            "set HDF5_USE_FILE_LOCKING=FALSE."
        )
    return f"{cause}. Free some space, or choose another path."
