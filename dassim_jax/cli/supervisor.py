"""Run the command in a worker process, so that a signal ends it at once and leaves nothing behind.

A process cannot promise that for itself. Python runs a signal's handler only once a call into XLA has returned, and
a second thread has to wait while pandas or Matplotlib hold the interpreter's lock. So the process that the user started
does no work: on a signal it kills the worker, and undoes what that was writing.
"""

import contextlib
import multiprocessing
import multiprocessing.connection
import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from typing import Any

from dassim_jax import _drafts

_STOPS = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")]
_POLL_SECONDS = 0.05
"""How long a signal may wait to be noticed: too short for a person to tell."""
_SIGNALED = 128
"""Shells report a command that a signal ended with this status plus the signal's number."""


def supervise(work: Callable[[], None]) -> int:
    """Run a module's function in a process of its own, and return the command's exit status."""
    received: list[int] = []
    _handle_stops(lambda number, _: received.append(number))
    if sys.platform != "win32":
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # If it stayed ignored, the worker's status would be lost.
    context: Any = multiprocessing.get_context(_start_method())
    receiver, sender = context.Pipe(duplex=False)
    with _scratch_folder() as scratch:
        worker = context.Process(target=_run_worker, args=(work, sender, scratch), name="dassim")
        worker.start()
        sender.close()
        cleanup = _drafts.Cleanup()
        while worker.is_alive() and not received:
            multiprocessing.connection.wait([worker.sentinel, receiver], _POLL_SECONDS)
            cleanup = _latest(receiver, cleanup)
        worker.kill()
        worker.join()
        _latest(receiver, cleanup).run()
    if received:
        return _SIGNALED + received[0]
    if worker.exitcode < 0:
        _explain_death(-worker.exitcode)
        return _SIGNALED - worker.exitcode
    return worker.exitcode


def _handle_stops(handler: Any) -> None:
    """Set the handler of the signals that end a command. One that is ignored, as under nohup, stays so."""
    for number in _STOPS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, handler)


def _start_method() -> str:
    """Forking takes no time, but is safe only on Linux, and only before JAX has started its threads."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    if sys.platform != "linux" or (bridge is not None and bridge.backends_are_initialized()):
        return "spawn"
    return "fork"


@contextlib.contextmanager
def _scratch_folder() -> Iterator[str | None]:
    """A folder for all of the worker's temporary files, or None if there is nowhere to make one."""
    try:
        folder = tempfile.mkdtemp(prefix="dassim-")
    except OSError:
        folder = None
    try:
        yield folder
    finally:
        if folder is not None:
            shutil.rmtree(folder, ignore_errors=True)


def _latest(receiver: Any, cleanup: _drafts.Cleanup) -> _drafts.Cleanup:
    """The last cleanup that the worker has sent, or the given one if there is no newer."""
    with contextlib.suppress(EOFError, OSError):  # The worker has ended.
        while receiver.poll():
            cleanup = receiver.recv()
    return cleanup


def _explain_death(number: int) -> None:
    """Say why the worker ended, unless someone asked it to."""
    if number in _STOPS:
        return
    message = f"Error: The system ended the run with signal {number} ({signal.strsignal(number)})."
    if number == signal.SIGKILL:
        message += " If the memory ran out, cut the background to a region, thin the rows, or ask for more memory."
    print(message, file=sys.stderr)


def _run_worker(work: Callable[[], None], sender: Any, scratch: str | None) -> None:
    """The worker's whole life. A signal that reaches it too, as Ctrl-C does, ends it with no traceback."""
    _handle_stops(signal.SIG_DFL)
    if scratch is not None:
        tempfile.tempdir = scratch
        os.environ["TMPDIR"] = scratch
    cleanups = [_drafts.Cleanup()]

    def report(cleanup: _drafts.Cleanup) -> None:
        cleanups.append(cleanup)
        with contextlib.suppress(OSError):  # The supervisor is gone, and the thread below is about to act.
            sender.send(cleanup)

    def end_with_supervisor() -> None:
        """SIGKILL gives the supervisor no chance to act. The worker must not go on, and write outputs later."""
        supervisor = multiprocessing.parent_process()
        assert supervisor is not None
        supervisor.join()
        cleanups[-1].run()
        if scratch is not None:
            shutil.rmtree(scratch, ignore_errors=True)
        os._exit(1)

    _drafts.listeners.append(report)
    threading.Thread(target=end_with_supervisor, daemon=True).start()
    work()
