import contextlib
import os
from pathlib import Path

import hypothesis
import jax
import pytest

from dassim_jax.cli.process import prepare_process

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
os.environ["DASSIM_CACHE"] = ""

# Nearly all the suite's time is tracing and compiling small programs, which these settings more than halve.
jax.config.update("jax_disable_most_optimizations", True)
prepare_process()
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_parallel_codegen_split_count=1"
# Parallel workers inherit this. Their BLAS threads would otherwise spin while they wait for each other's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

hypothesis.settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("DASSIM_DATA"):
        pytest.skip("set DASSIM_DATA to the folder of real cases")
    return Path(os.environ["DASSIM_DATA"]).resolve()


class Optimizations:
    """The switch for XLA's optimizations.

    JAX reads the setting when it compiles, but leaves it out of the keys of its caches. A program that was compiled
    without optimizations would be used again after they are switched on, so such programs are dropped first.
    """

    def __init__(self):
        self.are_on = False
        self.has_unoptimized_programs = True
        jax.monitoring.register_event_duration_secs_listener(self._note_compilation)

    def _note_compilation(self, event, _duration, **_details):
        if event.endswith("backend_compile_duration") and not self.are_on:
            self.has_unoptimized_programs = True

    @contextlib.contextmanager
    def switched_on(self):
        """Inside this context, every program that runs was compiled with optimizations."""
        if self.has_unoptimized_programs:
            jax.clear_caches()
            self.has_unoptimized_programs = False
        self.are_on = True
        jax.config.update("jax_disable_most_optimizations", False)
        try:
            yield
        finally:
            self.are_on = False
            jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session")
def optimizations():
    """The process's one switch for XLA's optimizations."""
    return Optimizations()


@pytest.fixture
def optimized(optimizations):
    """Switch XLA's optimizations on, for tests whose programs run for longer than they compile.

    XLA_FLAGS is read once, at start-up, so the code generator stays the one that the command line uses.
    tests/test_optimized.py runs the library with JAX's defaults, in a process of its own.
    """
    with optimizations.switched_on():
        yield


@pytest.fixture
def compilations():
    """A context manager that lists what JAX compiles inside it."""

    @contextlib.contextmanager
    def watch():
        names = []

        def listen(event, _duration, **details):
            if event.endswith("backend_compile_duration"):
                names.append(details.get("fun_name"))

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield names
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return watch


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
