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
from dassim_jax.cli.signals import SIGNALED, STOPS, handling

_POLL_SECONDS = 0.05
"""How long a signal may wait to be noticed: too short for a person to tell."""


def start_method() -> str | None:
    """How multiprocessing is to start the worker, or None if the work has to stay in this process.

    A program that calls the command's function may capture its output, or have started JAX, whose threads a fork
    would lose. Spawning is no way out, since it runs that program's script a second time.
    """
    is_output_captured = sys.stdout is not sys.__stdout__ or sys.stderr is not sys.__stderr__
    is_main_thread = threading.current_thread() is threading.main_thread()
    if is_output_captured or not is_main_thread or multiprocessing.parent_process() is not None:
        return None
    bridge = sys.modules.get("jax._src.xla_bridge")
    if bridge is not None and bridge.backends_are_initialized():
        return None
    if sys.platform == "linux" and threading.active_count() == 1:
        return "fork"  # It takes no time, but is safe nowhere else.
    return "spawn" if _is_started_as_command() else None


def _is_started_as_command() -> bool:
    """Whether Python is running the installed script, Windows's launcher, or python -m dassim_jax.cli."""
    script = os.path.normpath(getattr(sys.modules["__main__"], "__file__", ""))
    folder, name = os.path.split(script)
    is_this_package = folder == os.path.dirname(__file__)
    return is_this_package or name in ("dassim", "dassim-script.py") or os.path.basename(folder) == "dassim.exe"


def supervise(work: Callable[[], None], method: str) -> int:
    """Run a module's function in a process of its own, and return the command's exit status."""
    received: list[int] = []
    if sys.platform != "win32":
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # If it stayed ignored, the worker's status would be lost.
    context: Any = multiprocessing.get_context(method)
    receiver, sender = context.Pipe(duplex=False)
    with handling(STOPS, lambda number, _: received.append(number)), _scratch_folder() as scratch:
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
        return SIGNALED + received[0]
    if worker.exitcode < 0:
        _explain_death(-worker.exitcode)
        return SIGNALED - worker.exitcode
    return worker.exitcode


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
    if number in STOPS:
        return
    message = f"Error: The system ended the run with signal {number} ({signal.strsignal(number)})."
    if number == signal.SIGKILL:
        message += " If the memory ran out, cut the background to a region, thin the rows, or ask for more memory."
    print(message, file=sys.stderr)


def _run_worker(work: Callable[[], None], sender: Any, scratch: str | None) -> None:
    """The worker's whole life. A signal that reaches it too, as Ctrl-C does, ends it with no traceback."""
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
    with handling(STOPS, signal.SIG_DFL):
        work()
