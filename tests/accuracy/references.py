"""What x should be, by means that share no code with the product."""

from fractions import Fraction

import numpy as np
import scipy.linalg


def by_fractions(A, b):
    """Exactly, from the normal equations of the short side. For real data."""
    A, b = (np.vectorize(Fraction, [object])(np.asarray(each, float)) for each in (A, b))
    tall = A.shape[0] >= A.shape[1]
    table = np.c_[A.T @ A, A.T @ b] if tall else np.c_[A @ A.T, b]
    for k in range(len(table)):
        table[k] /= table[k, k]
        others = np.arange(len(table)) != k
        table[others] -= np.outer(table[others, k], table[k])
    return (table[:, -1] if tall else A.T @ table[:, -1]).astype(float)


def _extended_qr(M, rank=None):
    """Householder's, with column pivoting, in NumPy's longest floating-point type."""
    M, reflectors, pivots = M.astype(np.result_type(M, np.longdouble)), [], np.arange(M.shape[1])
    for k in range(rank or M.shape[1]):
        best = k + (abs(M[k:, k:]) ** 2).sum(axis=0).argmax()
        M[:, [k, best]], pivots[[k, best]] = M[:, [best, k]], pivots[[best, k]]
        v = M[k:, k].copy()
        v[0] += (v[0] / abs(v[0]) if v[0] else 1) * np.linalg.norm(v)
        reflectors.append(v / np.linalg.norm(v))
        M[k:, k:] -= 2 * np.outer(reflectors[k], reflectors[k].conj() @ M[k:, k:])
    return reflectors, np.triu(M[: len(reflectors)]), pivots


def by_extended_precision(A, b, rank=None):
    """Three digits beyond pivoted QR in double, where `longdouble` has them."""
    if rank is not None and rank < min(A.shape):
        reflectors, R, pivots = _extended_qr(A, rank)
        y = b.astype(np.result_type(R, b))
        for k, v in enumerate(reflectors):
            y[k:] -= 2 * v * (v.conj() @ y[k:])
        return by_extended_precision(R, y[:rank])[np.argsort(pivots)]
    tall = A.shape[0] >= A.shape[1]
    M = A if tall else A.conj().T
    order = np.argsort(-abs(M).max(axis=1))
    reflectors, R, pivots = _extended_qr(M[order])
    x, y = (np.zeros(size, np.result_type(R, b)) for size in (A.shape[1], len(M)))
    if tall:
        y[:] = b[order]
        for k, v in enumerate(reflectors):
            y[k:] -= 2 * v * (v.conj() @ y[k:])
        for k in reversed(range(len(R))):
            x[pivots[k]] = (y[k] - R[k] @ x[pivots]) / R[k, k]
        return x
    for k in range(len(R)):
        y[k] = (b[pivots[k]] - R[:, k].conj() @ y[: len(R)]) / R[k, k].conj()
    for k, v in reversed(list(enumerate(reflectors))):
        y[k:] -= 2 * v * (v.conj() @ y[k:])
    x[order] = y
    return x


def by_pivoted_qr(A, b, rank=None):
    """In the precision of the data. At a lower rank, a second QR finds the shortest solution."""
    if rank is not None:
        Q, R, pivots = scipy.linalg.qr(A, mode="economic", pivoting=True)
        return by_pivoted_qr(R[:rank], Q[:, :rank].conj().T @ b)[np.argsort(pivots)]
    if A.shape[0] >= A.shape[1]:
        Q, R, pivots = scipy.linalg.qr(A, mode="economic", pivoting=True)
        return scipy.linalg.solve_triangular(R, Q.conj().T @ b)[np.argsort(pivots)]
    Q, R, pivots = scipy.linalg.qr(A.conj().T, mode="economic", pivoting=True)
    return Q @ scipy.linalg.solve_triangular(R, b[pivots], trans="C")
