"""Files out: all of them whole, or none."""

import os
import secrets
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from dassim_jax.errors import InputError


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse, before the work starts, a path that cannot be written or would replace something needed."""
    taken = list(inputs)
    for path in outputs:
        target = path.resolve()
        if any(
            target == other.resolve() or (target.exists() and other.exists() and target.samefile(other))
            for other in taken
        ):
            raise InputError(f"{path} is also an input or another output. Choose another name.")
        if target.exists() and not target.is_file():
            raise InputError(f"{path} is a folder or a device. Give the name of a file.")
        if not target.parent.is_dir():
            raise InputError(f"The folder of {path} does not exist. Create it, or choose another path.")
        if not os.access(target.parent, os.W_OK):
            raise InputError(f"The folder of {path} is not writable. Choose another path.")
        taken.append(path)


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
