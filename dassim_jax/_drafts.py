"""What has to be undone if the writing of some files stops halfway. Another process can do that too."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple


class Cleanup(NamedTuple):
    """The way back to a tidy folder. It can be run from any point of the writing, and more than once."""

    remove: tuple[Path, ...] = ()
    """Files that must not stay, if they exist."""
    restore: tuple[tuple[Path, Path], ...] = ()
    """Each backup of an earlier output, if it has been made, and the path that it goes back to."""

    def run(self) -> None:
        """Put the earlier outputs back, and remove the rest. A backup that cannot go back is kept."""
        for backup, path in self.restore:
            with contextlib.suppress(OSError):
                if path.exists() and path.samefile(backup):
                    backup.unlink()
                else:
                    os.replace(backup, path)
        for path in self.remove:
            with contextlib.suppress(OSError):
                path.unlink()


listeners: list[Callable[[Cleanup], None]] = []
"""Those who clean up if this process is killed. Only the command adds one."""


def announce(cleanup: Cleanup) -> Cleanup:
    """Tell the listeners of a cleanup, which replaces the last one. Do so before the step that it undoes."""
    for listener in listeners:
        listener(cleanup)
    return cleanup
