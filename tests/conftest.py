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


@pytest.fixture
def optimized():
    """For tests whose programs run for longer than they compile."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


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
