"""Sparse Cholesky factorisation of a Gram matrix H, for the plan with one block.

SuperLU's fixed costs alone are several times this whole plan on matrices of a few hundred rows,
and it cannot say beforehand what a factor will cost. The graph is a matrix of bits, which suits
orders up to some ten thousand.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..residuals.whiteners import Cholesky, unwhiten, whiten
from ..toolchain.compiler import Array, at, inline, kernel, lowest_bit, population, signed
from .matrices import Sparse, add_row, entry, span
from .vectors import clear, inner, scattered, square

_ONE = np.uint64(1)
_ELIMINATED = 1 << 30


class Factors(NamedTuple):
    """H = MMᴴ + shift·I, from the rows of M and of Mᴴ; or H = M."""

    rows: Sparse
    columns: Sparse
    hermitian: bool
    shift: float


@inline
def _add_column(gram: Factors, v: int, out: Array) -> None:
    """out ← out + H[:, v]."""
    out[v] += gram.shift
    if gram.hermitian:
        add_row(gram.rows, v, 1.0, out)
    else:
        first, last = span(gram.rows, v)
        for position in range(first, last):
            k, value = entry(gram.rows, v, position)
            add_row(gram.columns, signed(k), value.conjugate(), out)


@kernel
def densify(gram: Factors, out: Array) -> None:
    """Add Hᵀ to ``out``."""
    for v in range(len(out)):
        _add_column(gram, v, out[v])


@inline
def _bit(j: int) -> Any:
    return _ONE << np.uint64(j & 63)


@kernel
def order_by_degree(gram: Factors, graph: Array, degrees: Array, order: Array, limit: float) -> int:
    """Minimum degree ordering, of a ``graph`` that comes in as zeros.

    Row v of the graph ends as the pattern of row v of the factor. Returns the number of its
    entries, or −1 as soon as its flops promise to pass ``limit``.
    """
    size, words = graph.shape
    for v in range(size):
        first, last = span(gram.rows, v)
        for position in range(first, last):
            k = signed(entry(gram.rows, v, position)[0])
            if gram.hermitian:
                graph[v, at(k >> 6)] |= _bit(k)
                graph[at(k), v >> 6] |= _bit(v)
            else:
                start, stop = span(gram.columns, k)
                for other in range(start, stop):
                    u = signed(entry(gram.columns, k, other)[0])
                    graph[v, at(u >> 6)] |= _bit(u)
    for v in range(size):
        graph[v, v >> 6] &= ~_bit(v)
        degrees[v] = 0
        for word in range(words):
            degrees[v] += population(graph[v, word])

    entries, flops = 0, 0.0
    for step in range(size):
        least = _ELIMINATED << 32
        for v in range(size):
            least = min(least, (signed(degrees[v]) << 32) | v)
        pivot, degree = least & 0xFFFFFFFF, least >> 32
        if flops + degree**2 * (size - step) / 3 > limit:  # degrees seldom fall before the end
            return -1
        order[step], degrees[at(pivot)] = pivot, _ELIMINATED
        entries += degree
        flops += degree * (degree + words)
        clique = degree == size - step - 1
        for word in range(words):
            bits = graph[at(pivot), word]
            while bits:
                u = at(64 * word + lowest_bit(bits))
                bits &= bits - _ONE
                count = degree + 1
                if not clique:
                    count = 0
                    for other in range(words):
                        graph[u, other] |= graph[at(pivot), other]
                        count += population(graph[u, other])
                graph[u, signed(u) >> 6] &= ~_bit(signed(u))
                graph[u, at(pivot >> 6)] &= ~_bit(pivot)
                degrees[u] = count - 2
    return entries


@inline
def _link(graph: Array, order: Array, starts: Array, bounds: Array, earlier: Array) -> None:
    """Make room for each row of the factor, and list for each v the pivots that reach it."""
    size = len(order)
    clear(bounds)
    starts[0] = 0
    for v in range(size):
        starts[v + 1] = starts[v]
        for word in range(graph.shape[1]):
            bits = graph[v, word]
            starts[v + 1] += population(bits)
            while bits:
                bounds[at(64 * word + lowest_bit(bits) + 2)] += 1
                bits &= bits - _ONE
    for v in range(size):
        bounds[v + 2] += bounds[v + 1]
    for step in range(size):
        for word in range(graph.shape[1]):
            bits = graph[at(order[step]), word]
            while bits:
                slot = at(64 * word + lowest_bit(bits) + 1)
                earlier[at(bounds[slot])] = order[step]
                bounds[slot] += 1
                bits &= bits - _ONE


@kernel
def eliminate(
    gram: Factors, graph: Array, result: Cholesky, diagonal: Array, work: Array, lists: Array
) -> tuple[int, float]:
    """Fill in the factor and H's diagonal, by up-looking elimination.

    A row that depends on those before it is left out. Returns how many non-zero rows were,
    and the flops.
    """
    upper: Any = result.above
    size = len(result.order)
    ends, bounds, earlier = lists[:size], lists[size : 2 * size + 2], lists[2 * size + 2 :]
    _link(graph, result.order, upper.starts, bounds, earlier)
    dependent, flops = 0, 0.0
    for step in range(size):
        v = result.order[step]
        ends[v] = upper.starts[v]
        clear(work)
        _add_column(gram, v, work)
        pivot = diagonal[v] = work[v].real
        for k in range(bounds[v], bounds[v + 1]):
            row = at(earlier[at(k)])
            value = work[row] * result.inverse_diagonal[row]
            for position in range(signed(upper.starts[row]), ends[row]):
                column = at(upper.indices[at(position)])
                work[column] -= upper.values[at(position)].conjugate() * value
            upper.indices[at(ends[row])], upper.values[at(ends[row])] = v, value
            ends[row] += 1
            flops += 2 * (ends[row] - signed(upper.starts[row]))
            pivot -= square(value)
        independent = pivot > 1e-12 * diagonal[v]
        result.inverse_diagonal[v] = 1 / math.sqrt(pivot) if independent else 0.0
        dependent += not independent and diagonal[v] != 0
    return dependent, flops


@kernel
def smallest_eigenvalue(factor: Cholesky, diagonal: Array, vector: Array, work: Array) -> float:
    """About that of H scaled to a unit diagonal, by two steps of inverse iteration."""
    for j in range(len(vector)):
        vector[j] = scattered(j)
    growth = 1.0
    for _ in range(2):
        size = math.sqrt(inner(vector, vector))
        for j in range(len(vector)):
            vector[j] *= math.sqrt(diagonal[j]) / size
        whiten(factor, vector, work)
        unwhiten(factor, work, vector)
        for j in range(len(vector)):
            vector[j] *= math.sqrt(diagonal[j])
        growth = math.sqrt(inner(vector, vector))
    return 1 / growth if growth > 0 else 0.0
