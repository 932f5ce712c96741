"""The default's x itself is right, whichever plan comes first."""

import numpy as np
import pytest
from campaign import FORCED, WAYS, trial
from references import by_extended_precision, by_fractions, by_pivoted_qr
from support import relative_error

from adasketch._planning.once import Once

needs_extended_precision = pytest.mark.skipif(
    np.finfo(np.longdouble).eps > 1e-18, reason="longdouble is no longer than double here"
)


@needs_extended_precision
@pytest.mark.parametrize("shape", [(9, 4), (4, 9), (5, 5)])
def test_the_references_agree(shape):
    rng = np.random.default_rng(0)
    A, b = (
        rng.standard_normal(shape) * np.geomspace(1, 1e3, shape[1]),
        rng.standard_normal(shape[0]),
    )
    assert relative_error(by_extended_precision(A, b), by_fractions(A, b)) < 2e-16
    assert relative_error(by_pivoted_qr(A, b), by_fractions(A, b)) < 1e-12
    A = A + 1j * rng.standard_normal(shape)
    assert relative_error(by_extended_precision(A, b), np.linalg.pinv(A) @ b) < 1e-11


def check(trials, way):
    assert not [each.details for each in trials if each.verdict == "wrong"]
    right = sum(each.verdict == "right" for each in trials)
    assert right >= (0.5 if way == "no factor" else 0.9) * len(trials)


@pytest.mark.parametrize("way", WAYS)
def test_small_systems_against_exact_arithmetic(way):
    check([trial(seed, way, 7, "d") for seed in range(40)], way)


@needs_extended_precision
@pytest.mark.parametrize("way", WAYS)
def test_larger_systems_against_pivoted_qr(way):
    # Other types cost a compilation under each plan, so they go where nothing is forced.
    dtypes = "d" if way in FORCED else "dDf"
    check([trial(seed, way, 60, dtypes) for seed in range(100, 140)], way)


@pytest.mark.parametrize("name", FORCED)
def test_each_plan_is_really_forced(name, monkeypatch):
    built, once = [], Once.__call__

    def spy(self, key, *arguments):
        built.append(once(self, key, *arguments) and key)
        return once(self, key, *arguments)

    monkeypatch.setattr(Once, "__call__", spy)
    for seed in range(40):
        trial(seed, name, 7, "d")
    assert built.count(name) >= 3
