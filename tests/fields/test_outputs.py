import signal
import subprocess
import sys

import pandas as pd
import pytest

import dassim_jax as dassim
from dassim_jax import InputError, fields
from dassim_jax._files import write_together
from dassim_jax.cli import process
from dassim_jax.fields.outputs.files import write_feedback


def test_text_stays_text_in_the_feedback(tmp_path):
    cells = ["=1+1", "@SUM(A1)", " +cmd|x", "-2+3", "-5.2", "-5,2", "007"]
    write_feedback(pd.DataFrame({"=name": cells, "value": -1.0}), tmp_path / "f.csv")
    written = pd.read_csv(tmp_path / "f.csv", dtype=str)
    assert written["'=name"].tolist() == [f"'{cell}" for cell in cells[:4]] + cells[4:]
    assert set(written["value"]) == {"-1"}


@pytest.mark.parametrize(
    ("failure", "raised"), [(OSError(28, "No space left"), dassim.InputError), (KeyboardInterrupt(), KeyboardInterrupt)]
)
def test_a_failed_write_leaves_every_earlier_output(failure, raised, tmp_path):
    def fail(path):
        path.write_text("half")
        raise failure

    (tmp_path / "first").write_text("earlier")
    with pytest.raises(raised):
        write_together({tmp_path / "first": lambda path: path.write_text("new"), tmp_path / "second": fail})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"first": "earlier"}


SIGNALLED = """
import gc, runpy, signal, sys, time
number = int(sys.argv[1])
signal.signal(number, signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL)
runpy.run_path(sys.argv[2])["prepare_process"]()  # Importing the package would take seconds.
gc.callbacks.append(lambda *_: (gc.callbacks.pop(), signal.raise_signal(number)))
try:
    gc.collect()
    time.sleep(20)
except (KeyboardInterrupt, SystemExit):
    print("cleaned up")
"""


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["SIGINT", "SIGHUP"])
def test_a_signal_during_a_collection_still_stops_the_command(name):
    command = [sys.executable, "-c", SIGNALLED, str(int(getattr(signal, name))), process.__file__]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (result.stdout, "Traceback" in result.stderr) == ("cleaned up\n", False)


def test_a_summary_whose_version_an_editor_respelled(tmp_path):
    path = tmp_path / "summary.json"
    path.write_text('{"dassim_format_version": 1.0, "variables": {}}')
    assert fields.read_statistics(path)["variables"] == {}
    path.write_text('{"dassim_format_version": "1"}')
    with pytest.raises(InputError, match="'1', which is no number"):
        fields.read_statistics(path)
