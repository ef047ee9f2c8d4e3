import errno
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest

import dassim_jax as dassim
from dassim_jax import InputError, fields
from dassim_jax._files import write_together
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


def test_a_summary_whose_version_an_editor_respelled(tmp_path):
    path = tmp_path / "summary.json"
    path.write_text('{"dassim_format_version": 1.0, "variables": {}}')
    assert fields.read_statistics(path)["variables"] == {}
    path.write_text('{"dassim_format_version": "1"}')
    with pytest.raises(InputError, match="'1', which is no number"):
        fields.read_statistics(path)


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("held", ["first", "last"])
def test_an_output_that_is_held_open_gets_a_message_and_no_other_changes(held, has_links, tmp_path, monkeypatch):
    """Windows refuses both to move such a file and to move another over it."""
    replace = os.replace

    def replace_as_on_windows(source, target):
        if held in (Path(source).name, Path(target).name):
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    def refuse_link(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    (tmp_path / "first").write_text("earlier")
    (tmp_path / "last").write_text("earlier")
    writers = {tmp_path / name: lambda path: path.write_text("new") for name in ("first", "fresh", "last")}
    if not has_links:
        monkeypatch.setattr(os, "link", refuse_link)
    monkeypatch.setattr(os, "replace", replace_as_on_windows)
    with pytest.raises(InputError, match=f"{held} cannot be replaced: Access is denied.*close it"):
        write_together(writers)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"first": "earlier", "last": "earlier"}

    monkeypatch.setattr(os, "replace", replace)
    write_together(writers)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"] * 3


@pytest.mark.parametrize(("free", "words"), [(0, "the disk is full"), (10**9, "HDF5_USE_FILE_LOCKING=FALSE")])
def test_what_hdf5_calls_a_lack_of_permission_is_explained(free, words, tmp_path, monkeypatch):
    def fail(_):
        raise PermissionError(errno.EACCES, "Permission denied")

    usage = shutil.disk_usage(tmp_path)._replace(free=free)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(InputError, match=words):
        write_together({tmp_path / "a.nc": fail})
