"""A signal ends the command at any stage, and leaves the folder as it was.

Each stage here would last for many minutes, so that ending at all shows that the signal was not put off.
"""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests.cli.test_commands import STATISTICS

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these signals and limits are Linux's")

PATIENCE = 120
"""Seconds, enough for the slowest machine."""

STAGED = """
import ctypes, os, sys, tempfile
from pathlib import Path
from dassim_jax._files import write_together
from dassim_jax.cli import supervisor

def stall(stage):
    if stage == sys.argv[1]:
        print(os.getpid(), flush=True)
        library = ctypes.CDLL(None) if "unlocked" in sys.argv else ctypes.PyDLL(None)  # This keeps Python's lock.
        while True:
            library.sleep(1000)

def write(path):
    path.write_text("new")
    stall("writing")

def replace(source, target, replace=os.replace):
    replace(source, target)
    if Path(target).name == "fresh.csv":
        stall("renaming")

def work():
    tempfile.mkdtemp()
    stall("reading")
    os.replace = replace
    write_together({Path(name): write for name in ("out.nc", "fresh.csv", "s.csv")})
    if sys.argv[1] == "input":
        print(os.getpid(), flush=True)
        os.read(0, 1)
    sys.exit(2)

if __name__ == "__main__":
    sys.exit(supervisor.supervise(work, "spawn" if "spawn" in sys.argv else "fork"))
"""

COMPILED = """
import os, sys
from dassim_jax import cli, fields
import jax, xarray

def spin(*_, **__):
    loop = jax.jit(lambda x: jax.lax.while_loop(lambda y: y < 2, jax.numpy.sin, x)).lower(1.0).compile()
    print(os.getpid(), flush=True)
    loop(1.0).block_until_ready()

def write(self, path, write=xarray.Dataset.to_netcdf, **options):
    write(self, path, **options)
    with xarray.backends.locks.HDF5_LOCK:
        spin()

if sys.argv.pop(1) == "computing":
    fields.analyze = spin
else:
    xarray.Dataset.to_netcdf = write
cli.main()
"""


HOST = """
import contextlib, io, os, signal, sys, threading
from dassim_jax.cli import commands, main
import jax

def status():
    try:
        main()
    except SystemExit as exit:
        return exit.code

print("the script runs", flush=True)
sys.argv = ["dassim", "--version"]
handlers = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
assert status() == 0
with contextlib.redirect_stdout(io.StringIO()) as captured:
    assert status() == 0
assert captured.getvalue().startswith("dassim-jax")
thread = threading.Thread(target=status)
thread.start()
thread.join()
jax.devices()
assert status() == 0
commands.app = lambda **_: os.kill(os.getpid(), signal.SIGTERM)
assert status() == 143
assert handlers == (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM))
"""


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def start(folder, tmp_path_factory):
    """Starts a script in a process group of its own, and waits until it prints its worker's id."""
    (folder / "temporary").mkdir()
    script = tmp_path_factory.mktemp("script") / "script.py"
    started = []

    def start(text, *arguments, ignored=None):
        shell = "import os, signal, sys\n"
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            shell += f"signal.signal({number}, signal.{'SIG_IGN' if number == ignored else 'SIG_DFL'})\n"
        shell += "os.execv(sys.executable, [sys.executable, *sys.argv[1:]])"
        script.write_text(text)
        process = subprocess.Popen(
            [sys.executable, "-c", shell, script, *arguments],
            env=os.environ | {"TMPDIR": str(folder / "temporary")},
            start_new_session=True,
            text=True,
            **dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE),
        )
        started.append(process)
        return process, int(process.stdout.readline())

    yield start
    for process in started:
        if process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.communicate()


@pytest.mark.parametrize(
    ("name", "arguments", "whom"),
    [
        ("SIGTERM", "reading", "command"),
        ("SIGTERM", "writing", "command"),
        ("SIGTERM", "renaming", "command"),
        ("SIGTERM", "writing", "worker"),
        ("SIGHUP", "writing", "command"),
        ("SIGINT", "renaming", "group"),
        ("SIGINT", "writing spawn", "group"),
    ],
)
def test_a_signal_ends_a_call_that_holds_the_interpreter(name, arguments, whom, start, folder):
    before = contents(folder)
    number = getattr(signal, name)
    process, worker = start(STAGED, *arguments.split())
    os.kill({"command": process.pid, "worker": worker, "group": -process.pid}[whom], number)
    process.wait(PATIENCE)
    assert contents(folder) == before
    assert (process.returncode, process.communicate(timeout=PATIENCE)) == (128 + number, ("", ""))


def test_under_nohup_the_work_goes_on_and_its_status_is_the_commands(start):
    process, _ = start(STAGED, "input", ignored=signal.SIGHUP)
    os.killpg(process.pid, signal.SIGHUP)
    process.communicate("\n", PATIENCE)
    assert (process.returncode, Path("out.nc").read_text()) == (2, "new")


def test_a_worker_that_the_system_kills_is_reported_and_cleaned_up_after(start, folder):
    before = contents(folder)
    process, worker = start(STAGED, "writing")
    os.kill(worker, signal.SIGKILL)
    assert "memory ran out" in process.communicate(timeout=PATIENCE)[1]
    assert (process.returncode, contents(folder)) == (137, before)


def test_the_worker_does_not_outlive_a_killed_command(start, folder):
    before = contents(folder)
    process, _ = start(STAGED, "writing", "unlocked")
    process.kill()
    process.communicate(timeout=PATIENCE)  # The pipes close when the worker ends.
    assert contents(folder) == before


def test_a_program_may_call_main_in_its_own_process(folder):
    Path("host.py").write_text(HOST)
    run = subprocess.run([sys.executable, "host.py"], capture_output=True, text=True, timeout=PATIENCE)
    assert (run.returncode, run.stderr) == (0, "")
    assert [line.split()[0] for line in run.stdout.splitlines()] == ["the"] + 3 * ["dassim-jax"]


@pytest.mark.exhaustive
@pytest.mark.parametrize("stage", ["computing", "writing"])
def test_the_real_command_ends_inside_xla(stage, start, folder):
    before = contents(folder)
    process, _ = start(COMPILED, stage, *f"analyze f.nc s.csv -o out.nc {STATISTICS}".split())
    process.terminate()
    assert "Traceback" not in process.communicate(timeout=PATIENCE)[1]
    assert (process.returncode, contents(folder)) == (143, before)


@pytest.mark.exhaustive
def test_a_disk_that_fills_up_gets_a_message(folder):
    """A limit on the size of files fails a write as a full disk does."""
    axes = {"lat": np.linspace(0, 1, 40), "lon": np.linspace(0, 2, 50)}
    xr.Dataset({"t": (tuple(axes), np.zeros((40, 50)))}, axes).to_netcdf("f.nc")
    before = contents(folder)
    script = (
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (20000, 20000)); import dassim_jax.cli.__main__"
    )
    command = [sys.executable, "-B", "-c", script, *f"analyze f.nc s.csv -o out.nc {STATISTICS}".split()]
    run = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert "Error: out.nc cannot be written" in run.stderr
    assert "Traceback" not in run.stderr
    assert (run.returncode, contents(folder)) == (2, before)


@pytest.mark.exhaustive
def test_standard_output_on_a_full_disk_gets_a_message():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "dassim_jax.cli", "--version"]
        run = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, timeout=PATIENCE)
    assert (run.returncode, "No space left" in run.stderr, "Traceback" in run.stderr) == (2, True, False)
