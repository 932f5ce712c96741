"""The default's x itself is right, whichever plan comes first."""

import numpy as np
import pytest
from campaign import FORCED, LARGE_WAYS, WAYS, WITHOUT_FACTOR, large_trial, trial
from references import by_extended_precision, by_fractions, by_pivoted_qr
from support import relative_error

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
    assert right >= (0.5 if way in WITHOUT_FACTOR else 0.9) * len(trials)


@pytest.mark.parametrize("way", WAYS)
def test_small_systems_against_exact_arithmetic(way):
    check([trial(seed, way, 7, "d") for seed in range(40)], way)


@pytest.mark.long
@needs_extended_precision
@pytest.mark.parametrize("way", WAYS)
def test_larger_systems_against_pivoted_qr(way):
    # Other types cost a compilation under each plan, so they go where nothing is forced.
    dtypes = "d" if way in FORCED else "dDf"
    check([trial(seed, way, 60, dtypes) for seed in range(100, 140)], way)


@pytest.mark.long
@pytest.mark.parametrize("way", LARGE_WAYS)
def test_large_structured_systems_in_little_memory(way):
    trials = [large_trial(seed, way, 2000) for seed in range(30)]
    assert not [each.details for each in trials if each.verdict == "wrong"]
    assert sum(each.verdict == "right" for each in trials) >= len(trials) / 2


@pytest.mark.parametrize("name", FORCED)
def test_each_plan_is_really_forced(name):
    trials = [trial(seed, name, 7, "d") for seed in range(60)]
    assert sum(each.row == name and each.verdict == "right" for each in trials) >= 3
