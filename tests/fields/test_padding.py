"""Another table of a like size compiles nothing."""

import pytest

from dassim_jax import fields
from tests.fields import pinned_cases
from tests.fields.small import DATASET, FLAGS, TABLE, pairwise
from tests.reference import only_some


def plain(**settings):
    return DATASET, TABLE, settings


def surface(count=110, **settings):
    return *pinned_cases.surface(count), settings


def soundings(**settings):
    return *pinned_cases.soundings(), settings


def calibrated(**settings):
    background, table, statistics = pinned_cases.globe()
    return background, table, {"statistics": statistics, **settings}


CASES = {
    "fitted": surface,
    "given kernel": lambda: plain(**FLAGS),
    "given covariance": lambda: plain(covariance=pairwise(), observation_std=0.5),
    "cross-validated": lambda: surface(cross_validate=3, quality_control=False),
    "robust": lambda: surface(statistics=pinned_cases.TWO_SCALES, loss="huber"),
    "tiles": lambda: surface(5200, statistics=pinned_cases.TWO_SCALES),
    "local OI": lambda: plain(**FLAGS, method="local-oi"),
    "Cressman": lambda: plain(**FLAGS, method="cressman"),
    "levels": lambda: soundings(variable="z"),
    "calibrated": lambda: calibrated(scale="fit"),
}


@pytest.mark.parametrize("name", only_some(CASES, [0, 1]))
def test_fewer_rows_compile_nothing(name, compilations):
    background, table, settings = CASES[name]()
    first = fields.analyze(background, table, **settings)
    with compilations() as names:
        second = fields.analyze(background, table.drop(table.index[10::11]), **settings)
    assert names == []
    assert len(second.feedback) < len(first.feedback)
