"""The stage that the command is in, and a bar for one that takes a while. It all goes to standard error."""

import contextlib
import threading
import time
from collections.abc import Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

from dassim_jax._parts import listening

_REFRESH = 0.125
"""In seconds, between two drawings of the bar on a terminal."""

_PATIENCE = 1.0
"""In seconds. A stage that is shorter gets no bar."""

_BETWEEN_LINES = 4.0
"""In seconds. A log has no bar that moves, so it gets a line this often, and ever more seldom after a minute."""

_WIDTH = 30


class Stages:
    """Each stage's name as a line, and under the last one a bar. That pulses while the work left is not known."""

    def __init__(self, console: Console):
        self._console = console
        self._lock = threading.Lock()
        self._bar: Progress | None = None
        self._start: float | None = None
        """When the stage began, or None between stages."""
        self._next_line = _BETWEEN_LINES
        self._share: float | None = None

    def begin(self, text: str) -> None:
        """End the last stage, and begin one with this name."""
        with self.paused():
            self._start = time.monotonic()
            self._next_line = _BETWEEN_LINES
            self._share = None
            self._console.print(f"{text} ...", style="dim")

    def end(self) -> None:
        """End the last stage."""
        with self.paused():
            self._start = None

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """With no bar in the way of other output."""
        with self._lock:
            self._clear()
            yield

    @contextlib.contextmanager
    def showing(self) -> Iterator[None]:
        """Draw the bar from a thread of its own, since the work may be one long compiled call."""
        has_ended = threading.Event()

        def keep_drawing() -> None:
            while not has_ended.wait(_REFRESH):
                with self._lock, contextlib.suppress(OSError):  # The work does not depend on its reader.
                    self._draw()

        thread = threading.Thread(target=keep_drawing, daemon=True)
        thread.start()
        try:
            with listening(self._advance):
                yield
        finally:
            has_ended.set()
            thread.join()
            self._clear()

    def _advance(self, done: int, total: int) -> None:
        self._share = done / total

    def _draw(self) -> None:
        if self._start is None:
            return
        elapsed = time.monotonic() - self._start
        if self._console.is_interactive and elapsed > _PATIENCE:
            self._draw_in_place()
        elif elapsed > self._next_line:
            self._next_line = elapsed + max(_BETWEEN_LINES, elapsed / 15)
            self._console.print(f"  {self._in_letters()} {elapsed:.0f} s", style="dim", markup=False)

    def _draw_in_place(self) -> None:
        if self._bar is None:
            columns = BarColumn(_WIDTH), TaskProgressColumn(), TimeElapsedColumn()
            self._bar = Progress(
                *columns, console=self._console, transient=True, auto_refresh=False, redirect_stdout=False
            )
            self._bar.add_task("", total=None)
            self._bar.tasks[0].start_time = self._start
            self._bar.start()
            self._console.show_cursor()  # A signal may end the process, and must not leave it hidden.
        if self._share is not None:
            self._bar.update(self._bar.task_ids[0], total=1, completed=min(self._share, 0.99))
        self._bar.refresh()

    def _in_letters(self) -> str:
        if self._share is None:
            return f"[{'working':.^{_WIDTH}}]"
        return f"[{'#' * int(self._share * _WIDTH):.<{_WIDTH}}] {self._share:.0%},"

    def _clear(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None
