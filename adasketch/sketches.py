"""Random sketch sets for `adasketch.SketchAndProject`.

A projection depends only on the range of its sketch, so no sketch here is normalised.
"""

from typing import Any

import numpy as np
import scipy.sparse

from ._input.checks import Array, check_count, check_rng

__all__ = ["gaussian", "sparse_sign"]


def gaussian(m: int, size: int, count: int, rng: Any = None) -> list[Array]:
    """Dense sketches with independent standard normal entries.

    Each mixes all equations evenly, at the price of a dense product with A in the set-up.

    Parameters
    ----------
    m : int
        The number of rows of A.
    size : int
        The columns of each sketch: the paper's τ.
    count : int
        The number of sketches: the paper's q. Unless ``size * count`` is at least the rank of A,
        they miss part of the system.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    list of (m, size) arrays

    Examples
    --------
    >>> import adasketch
    >>> A, b, x = adasketch.gallery.gaussian(50, 10, rng=0)
    >>> method = adasketch.SketchAndProject(gaussian(50, 4, 12, rng=0))
    >>> adasketch.solve(A, b, method=method, rule="max_distance").converged
    True
    """
    m, size, count = _check_sizes(m, size, count)
    return list(check_rng(rng).standard_normal((count, m, size)))


def sparse_sign(
    m: int, size: int, count: int, rng: Any = None, *, nonzeros: int = 1
) -> list[scipy.sparse.csc_array]:
    """Sparse sketches that add each equation, with a random sign, to a few random columns.

    Applying one costs ``nonzeros`` passes over A, whatever its size.

    Parameters
    ----------
    m, size, count, rng
        As for `gaussian`.
    nonzeros : int
        The entries ±1 in each row of a sketch, at most ``size``. One gives CountSketch.

    Returns
    -------
    list of (m, size) sparse arrays

    Examples
    --------
    >>> sketches = sparse_sign(100, 8, 5, rng=0, nonzeros=2)
    >>> len(sketches), sketches[0].shape, sketches[0].nnz
    (5, (100, 8), 200)
    """
    m, size, count = _check_sizes(m, size, count)
    nonzeros, rng = check_count("nonzeros", nonzeros, 1), check_rng(rng)
    if nonzeros > size:
        raise ValueError(f"nonzeros must be at most size, which is {size}; got {nonzeros}")
    return [_sign_sketch(m, size, nonzeros, rng) for _ in range(count)]


def _check_sizes(m: Any, size: Any, count: Any) -> tuple[int, int, int]:
    return check_count("m", m, 1), check_count("size", size, 1), check_count("count", count, 1)


def _sign_sketch(m: int, size: int, nonzeros: int, rng: np.random.Generator) -> Any:
    # Floyd's sampling without replacement, for all rows at once.
    columns = np.empty((m, nonzeros), np.int64)
    for k, top in enumerate(range(size - nonzeros, size)):
        drawn = rng.integers(top + 1, size=m)
        columns[:, k] = np.where((columns[:, :k] == drawn[:, None]).any(axis=1), top, drawn)
    signs, rows = rng.choice([-1.0, 1.0], m * nonzeros), np.arange(m).repeat(nonzeros)
    return scipy.sparse.csc_array((signs, (rows, columns.ravel())), shape=(m, size))
