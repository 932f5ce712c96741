import doctest

import numpy as np
import pytest
import scipy.sparse
import scipy.stats

import adasketch
from adasketch import gallery, sketches
from adasketch.sketches import gaussian, sparse_sign

each_maker = pytest.mark.parametrize("make", [gaussian, sparse_sign])


def stacked(made):
    return np.array([scipy.sparse.csr_array(sketch).toarray() for sketch in made])


@each_maker
def test_a_seed_fixes_a_set_of_distinct_sketches(make):
    made = stacked(make(30, 4, 5, rng=0))
    assert made.shape == (5, 30, 4)
    assert len(np.unique(made, axis=0)) == 5
    assert np.array_equal(made, stacked(make(30, 4, 5, np.random.default_rng(0))))
    assert not np.array_equal(made, stacked(make(30, 4, 5, rng=1)))


def test_gaussian_entries_are_standard_normal():
    assert scipy.stats.kstest(np.ravel(gaussian(100, 5, 10, rng=0)), "norm").pvalue > 0.01


@pytest.mark.parametrize("nonzeros", [1, 3, 5])
def test_every_signed_pattern_of_a_row_is_equally_likely(nonzeros):
    made = sparse_sign(4000, 5, 2, rng=0, nonzeros=nonzeros)
    assert all(map(scipy.sparse.issparse, made))
    patterns, counts = np.unique(np.vstack(stacked(made)), axis=0, return_counts=True)
    assert np.isin(patterns, [-1, 0, 1]).all()
    assert (np.count_nonzero(patterns, axis=1) == nonzeros).all()
    assert len(patterns) == {1: 10, 3: 80, 5: 32}[nonzeros]
    assert scipy.stats.chisquare(counts).pvalue > 0.001


@each_maker
def test_sketches_solve_a_system(make):
    A, b, x = gallery.gaussian(40, 12, rng=0)
    method = adasketch.SketchAndProject(make(40, 3, 10, rng=0))
    result = adasketch.solve(A, b, method=method, rule="max_distance")
    assert result.converged
    np.testing.assert_allclose(result.x, x, atol=1e-7)


@each_maker
@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((0, 1, 1), ValueError, "m must be at least 1"),
        ((5, 1.5, 1), TypeError, "size must be an integer"),
        ((5, 1, -1), ValueError, "count must be at least 1"),
        ((5, 1, 1, "seed"), TypeError, "rng must be"),
    ],
)
def test_bad_input_is_named(make, arguments, error, message):
    with pytest.raises(error, match=message):
        make(*arguments)


def test_a_row_cannot_hold_more_entries_than_columns():
    with pytest.raises(ValueError, match="nonzeros must be at most size"):
        sparse_sign(5, 2, 1, nonzeros=3)


def test_examples():
    outcome = doctest.testmod(sketches)
    assert outcome.attempted and not outcome.failed
