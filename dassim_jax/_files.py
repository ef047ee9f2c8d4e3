"""Stored files: written whole or not at all, and refused if they are from a newer format."""

import importlib.metadata
import numbers
import secrets
from collections.abc import Callable, Mapping
from pathlib import Path

from dassim_jax.errors import InputError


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
    """Let each writer fill a draft beside its path, and move the drafts into place once all are complete."""
    drafts: dict[Path, Path] = {}
    try:
        for path, write in writers.items():
            drafts[path] = path.resolve().with_name(f".dassim-{secrets.token_hex(6)}{path.suffix}")
            try:
                write(drafts[path])
            except (OSError, RuntimeError) as error:  # netCDF4 reports a full disk as a RuntimeError.
                cause = getattr(error, "strerror", None) or error
                raise InputError(
                    f"{path} cannot be written: {cause}. Free some space, or choose another path."
                ) from error
        for path, draft in drafts.items():
            draft.replace(path.resolve())
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
