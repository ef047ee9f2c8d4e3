"""The bar under a stage that takes a while. The clock is the test's own."""

import io
import re
import threading
from types import SimpleNamespace

import pytest
from rich.console import Console

from dassim_jax._parts import map_parts
from dassim_jax.cli import progress


class Screen(io.StringIO):
    def __init__(self):
        super().__init__()
        self.changed = threading.Condition()

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def shows(self, pattern):
        """Now or soon, since another thread draws."""
        with self.changed:
            return self.changed.wait_for(lambda: re.search(pattern, self.getvalue()), timeout=60)


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def test_a_log_gets_lines_with_the_share_that_is_done(clock):
    log = Screen()
    stages = progress.Stages(Console(file=log, force_terminal=False))

    def part(number):
        if number == 3:
            assert log.shows(r"75%")
        return number

    def after_three(done, total):
        advance(done, total)
        clock.now += 10 * (done == 3)

    advance, stages._advance = stages._advance, after_three
    with stages.showing():
        stages.begin("Reading")
        stages.begin("Analyzing")
        clock.now = 5
        assert log.shows("working")
        assert map_parts(part, range(4), reports=True) == [0, 1, 2, 3]
    assert log.getvalue().splitlines() == [
        "Reading ...",
        "Analyzing ...",
        "  [...........working............] 5 s",
        "  [######################........] 75%, 15 s",
    ]


def test_a_terminal_gets_a_bar_that_is_wiped_and_keeps_its_cursor(clock):
    screen = Screen()
    stages = progress.Stages(Console(file=screen, force_terminal=True, force_interactive=True, _environ={}))
    with stages.showing():
        stages.begin("Analyzing")
        clock.now = 2
        map_parts(abs, range(4), reports=True)
        assert screen.shows(r"━.*99%")
        assert screen.getvalue().rindex("\x1b[?25h") > screen.getvalue().rindex("\x1b[?25l")
    assert screen.getvalue().endswith("\x1b[2K")
