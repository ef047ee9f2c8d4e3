"""The one owner of the temporary folders into which inputs are unpacked."""

import atexit
import shutil
import tempfile
from pathlib import Path

_folders: set[Path] = set()


def new_folder() -> Path:
    """A private folder in the system's place for temporary files. It lasts until `remove`, or until the exit."""
    folder = Path(tempfile.mkdtemp(prefix="dassim-"))
    _folders.add(folder)
    return folder


def remove(folder: Path) -> None:
    """Remove a folder from `new_folder`, with all that it holds."""
    shutil.rmtree(folder, ignore_errors=True)
    if not folder.exists():  # Windows keeps a file that is still open. The exit tries again.
        _folders.discard(folder)


@atexit.register
def _remove_all() -> None:
    """Remove the folders of lazy datasets that were never closed."""
    for folder in _folders.copy():
        remove(folder)
