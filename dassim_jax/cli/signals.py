"""The signals that end the command."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from typing import Any

STOPS = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")]
SIGNALED = 128
"""Shells report a command that a signal ended with this status plus the signal's number."""

_RESEND_SECONDS = 0.02
"""Long enough to leave the hook in which a signal would be lost again."""


@contextlib.contextmanager
def handling(numbers: Iterable[int], handler: Any) -> Iterator[None]:
    """Give signals a handler for a while. One that is ignored, as under nohup, or handled outside Python stays so."""
    changed = [number for number in numbers if signal.getsignal(number) not in (signal.SIG_IGN, None)]
    earlier = {number: signal.signal(number, handler) for number in changed}
    try:
        yield
    finally:
        for number, earlier_handler in earlier.items():
            signal.signal(number, earlier_handler)


@contextlib.contextmanager
def stopping_by_exception() -> Iterator[None]:
    """For work with no supervisor: a signal raises SystemExit, which removes drafts. A compiled call puts it off."""
    if threading.current_thread() is not threading.main_thread():  # No other may handle signals.
        yield
        return
    report = sys.unraisablehook

    def send_again(lost: Any) -> None:
        """Python drops what is raised in a collector's callback, and JAX has one for every collection."""
        statuses = {SIGNALED + number: number for number in STOPS}
        if isinstance(lost.exc_value, SystemExit) and lost.exc_value.code in statuses:
            threading.Timer(_RESEND_SECONDS, signal.raise_signal, [statuses[lost.exc_value.code]]).start()
        else:
            report(lost)

    sys.unraisablehook = send_again
    try:
        with handling(STOPS, lambda number, _: sys.exit(SIGNALED + number)):
            yield
    finally:
        sys.unraisablehook = report
