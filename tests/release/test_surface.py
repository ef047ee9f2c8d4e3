"""A program that was written against a release keeps working."""

import inspect

import pytest
import typer.main

from dassim_jax import fields
from dassim_jax.cli.commands import app
from tests.release.surface import LISTING, broken, describe, public_names

RELEASED = LISTING.read_text().splitlines()


def test_nothing_released_is_removed_or_changed():
    assert broken(RELEASED, describe()) == []


def test_the_listing_has_all_that_is_public():
    assert describe() == RELEASED, "Run python tests/release/surface.py, if the additions are meant to stay forever."


@pytest.mark.parametrize(
    ("now", "is_kept"),
    [
        ("f(a, b=1, *, c=2)", True),
        ("f(a, b=1, e=0, *, d=3, c=2)", True),
        ("g(a, b=1, *, c=2)", False),
        ("f(x, b=1, *, c=2)", False),
        ("f(a, e=0, b=1, *, c=2)", False),
        ("f(a, b=2, *, c=2)", False),
        ("f(a, *, b=1, c=2)", False),
        ("f(a, b=1)", False),
        ("f(a, b=1, *, c=2, d)", False),
        ("f", False),
    ],
)
def test_only_additions_with_defaults_keep_a_signature(now, is_kept):
    assert (broken(["f(a, b=1, *, c=2)"], [now]) == []) == is_kept


def test_all_that_is_public_has_a_docstring():
    """Python gives a dataclass or a named tuple that has none its signature."""
    docs = {name: thing.__doc__ or "" for name, thing in public_names().items()}
    assert [name for name, doc in docs.items() if not doc or doc.startswith(name.split(".")[-1] + "(")] == []


@pytest.mark.parametrize("name", ["analyze", "calibrate"])
def test_each_setting_has_one_name_in_the_command_and_in_python(name):
    about_files = {"output", "feedback", "plot", "json", "encoding", "sheet", "device", "grid_file", "stations"}
    options = [x.opts[0] for x in typer.main.get_command(app).commands[name].params if x.opts[0].startswith("--")]
    flags = {option[2:].replace("-", "_") for option in options} - about_files
    parameters = inspect.signature(getattr(fields, name)).parameters.values()
    assert flags == {x.name for x in parameters if x.kind == x.KEYWORD_ONLY} - {"progress"}
