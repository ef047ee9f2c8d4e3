"""Timing and memory helpers that the benchmarks share."""

import compileall
import contextlib
import io
import multiprocessing
import os
import platform
import re
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np


class Timing(NamedTuple):
    result: Any
    first: float
    """Seconds for the first call, compilation included."""
    warm: float
    """The median of the later calls."""


class Contest(NamedTuple):
    """Two ways to the same answer."""

    ours: Callable[[], Any]
    peer: Callable[[], Any]
    judge: Callable[[Any, Any], tuple[str, bool]]
    """From our result and the peer's: their accuracy in words, and whether ours is as good."""
    repeats: int = 7


def agreement(ours: np.ndarray, peer: np.ndarray, tolerance: float) -> tuple[str, bool]:
    difference = np.abs(ours - peer).max()
    return f"differ by {difference:.0e}", difference <= tolerance


def solved_alike(ours: tuple[np.ndarray, int], peer: tuple[np.ndarray, int]) -> tuple[str, bool]:
    """Each is a state and the iterations that it took."""
    words, is_close = agreement(ours[0], peer[0], 1e-3)
    return f"{words}; {ours[1]} iterations, against {peer[1]}", is_close


def clusters(rng: np.random.Generator, count: int) -> np.ndarray:
    """Points in the unit square. A tenth are uniform, and the rest lie in 20 clusters of different widths."""
    centers, widths = rng.uniform(size=(20, 2)), np.geomspace(0.002, 0.05, 20)[:, None]
    own = rng.integers(20, size=count)
    points = (centers[own] + widths[own] * rng.normal(size=(count, 2))) % 1
    return np.where(rng.uniform(size=(count, 1)) < 0.1, rng.uniform(size=(count, 2)), points)


def race(contenders: dict[str, Callable[[], Any]], repeats: int = 7) -> dict[str, Timing]:
    """Time the contenders in turns, so that a busy moment on the machine hits them all."""
    results, times = {}, {name: [] for name in contenders}
    for _ in range(repeats + 1):
        for name, run in contenders.items():
            start = time.perf_counter()
            results[name] = jax.block_until_ready(run())
            times[name].append(time.perf_counter() - start)
    return {name: Timing(results[name], first, statistics.median(rest)) for name, (first, *rest) in times.items()}


@contextlib.contextmanager
def compile_time() -> Iterator[SimpleNamespace]:
    """Its `seconds` are those until JAX last finished compiling: the tracing and compiling of one call."""
    spent, start = SimpleNamespace(seconds=0.0), time.perf_counter()

    def listen(event: str, duration: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration") and duration > 0.5:
            spent.seconds = time.perf_counter() - start

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield spent
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


@contextlib.contextmanager
def at_revision(revision: str) -> Iterator[Path]:
    """Inside this context, new processes import the package as it was at a git revision. Yields its temporary folder.

    `python -m` and `python -c` look in their working folder first, so start those outside the checkout.
    """
    command = ["git", "archive", "--format=zip", revision, "dassim_jax"]
    archive = subprocess.run(command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, check=True).stdout
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        compileall.compile_dir(folder, quiet=1)  # As an installation does.
        # A command reads PYTHONPATH, and `in_new_process` hands on this process's own path.
        with mock.patch.dict(os.environ, PYTHONPATH=folder), mock.patch.object(sys, "path", [folder, *sys.path]):
            yield Path(folder)


def alone(make: Callable[..., Callable[[], Any]], *arguments: Any, repeats: int) -> tuple[Timing, float]:
    """Time what `make` returns in a new process, and give that one's peak memory too."""
    return in_new_process(_time_and_weigh, make, arguments, repeats)


def _time_and_weigh(make: Callable[..., Callable[[], Any]], arguments: tuple, repeats: int) -> tuple[Timing, float]:
    return race({"": make(*arguments)}, repeats)[""], own_peak_memory()


def own_peak_memory() -> float:
    """The peak resident memory of this process so far, in GB."""
    if sys.platform == "linux":  # There, getrusage would report the parent's peak if that is higher.
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def describe_machine() -> str:
    about = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    processor = next(iter(re.findall(r"model name\s*: (.*)", about)), platform.machine())
    device = jax.devices()[0]
    return (
        f"{os.cpu_count()} cores of {processor}{f' and {device.device_kind}' * (device.platform != 'cpu')}, "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )


def publish(name: str, header: str, rows: list[str]) -> None:
    """Replace the table between this name's two marks in the manual."""
    page, mark = Path(__file__).parents[1] / "docs" / "performance.md", f"<!-- {name} -->"
    before, _, after = page.read_text().split(mark)
    table = "".join(f"| {row} |\n" for row in [header, " | ".join("---" for _ in header.split("|")), *rows])
    page.write_text(f"{before}{mark}\n\n{table}\nMeasured on {describe_machine()}.\n\n{mark}{after}")
