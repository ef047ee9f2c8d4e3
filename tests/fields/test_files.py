import pytest

import dassim_jax as dassim
from dassim_jax.fields import read_observations
from dassim_jax.fields.outputs import write_together

CLEAN = 'station,lat,lon,t\n007,50,1,280.5\n"Zürich, CH",47,8,\n'


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        (CLEAN + ",,,\n\n").replace("\n", "\r\n").encode(),
    ],
)
def test_cells_are_read_as_written(content, tmp_path):
    (tmp_path / "t.csv").write_bytes(content)
    assert read_observations(tmp_path / "t.csv").to_dict("list") == {
        "station": ["007", "Zürich, CH"],
        "lat": ["50", "47"],
        "lon": ["1", "8"],
        "t": ["280.5", ""],
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no observations"),
        (CLEAN.encode("cp1252"), "line 3, is not UTF-8"),
        (b"lat;lon;t\n50;1;280\n", "commas"),
        (b"lat,lon,t\n50,1,280,5\n", "line 2, has 4 cells"),
        (b'lat,lon,t\n"50,1,280\n51,1,280\n', "quotes"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(content, message, tmp_path):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(dassim.InputError, match=message):
        read_observations(tmp_path / "t.csv")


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
