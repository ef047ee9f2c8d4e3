"""Fits, checks, cross-validation, robust losses and tiles give the results that were pinned."""

import json

import numpy as np
import pytest

from tests.fields.pinned_cases import CASES, FOLDER, digest

QUICK = {"surface"}


def assert_holds(found, pinned, path):
    """All that was pinned is there and the same. A summary may gain entries."""
    if isinstance(pinned, dict):
        for key, value in pinned.items():
            assert_holds(found[key], value, f"{path}.{key}")
    elif isinstance(pinned, list):
        assert len(found) == len(pinned), path
        for number, value in enumerate(pinned):
            assert_holds(found[number], value, f"{path}[{number}]")
    else:
        assert found == (pytest.approx(pinned, rel=1e-4, abs=1e-9) if isinstance(pinned, float) else pinned), path


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[] if case in QUICK else [pytest.mark.exhaustive]) for case in CASES]
)
def test_the_pinned_results_hold(case):
    pinned = json.loads((FOLDER / f"{case}.json").read_text())
    found = digest(CASES[case]())
    assert found["set_aside"] == pinned["set_aside"]
    assert_holds(found["summary"], pinned["summary"], "summary")
    for part in ("fields", "columns"):
        for name, values in pinned[part].items():
            expected = np.array(values, float)
            tolerance = 1e-4 * np.nanstd(expected) + 1e-7 * np.nanmax(np.abs(expected))
            np.testing.assert_allclose(np.array(found[part][name], float), expected, 0, tolerance, err_msg=name)
