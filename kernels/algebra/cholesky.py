"""The Cholesky factor of a sparse matrix whose factor has few entries in a column.

There it does half the work of `lu`, whose supernodes gain only on longer columns.
"""

import math

from ..toolchain.compiler import Array, at, kernel, signed
from .matrices import Sparse, entry, span
from .vectors import square


@kernel
def count_factor(matrix: Sparse, order: Array, lists: Array, starts: Array) -> None:
    """Find the elimination tree of a Hermitian M, and where each row of U will start.

    Column k of U meets the rows on the paths up the tree from the entries of column k of M.
    """
    place, parent, seen = lists[0], lists[1], lists[2]
    for k in range(len(order)):
        place[at(order[k])] = k
    for k in range(len(order)):
        parent[k], seen[k], starts[k + 1] = -1, k, 0
        first, last = span(matrix, order[k])
        for position in range(first, last):
            i = place[entry(matrix, 0, position)[0]]
            while i < k and seen[at(i)] != k:
                seen[at(i)] = k
                starts[at(i + 1)] += 1
                if parent[at(i)] < 0:
                    parent[at(i)] = k
                i = parent[at(i)]
    starts[0] = 0
    for k in range(len(order)):
        starts[k + 1] += starts[k]


@kernel
def eliminate(
    matrix: Sparse,
    shifts: Array,
    order: Array,
    lists: Array,
    upper: Sparse,
    inverse: Array,
    zeros: Array,
) -> bool:
    """Fill in U with UᴴU = M + diag(shifts), after `count_factor`, a column at a time.

    Returns whether all pivots were positive.
    """
    place, parent, seen, ends, stack = lists[0], lists[1], lists[2], lists[3], lists[4]
    size = len(order)
    for k in range(size):
        seen[k], ends[k], top = k, upper.starts[k], size
        first, last = span(matrix, order[k])
        for position in range(first, last):
            column, value = entry(matrix, 0, position)
            i, path = place[column], 0
            if i <= k:
                zeros[at(i)] = value.conjugate()
            # Each new path goes on the stack before the earlier ones, which it leads into.
            while i < k and seen[at(i)] != k:
                seen[at(i)], stack[path] = k, i
                i, path = parent[at(i)], path + 1
            for step in range(path - 1, -1, -1):
                top -= 1
                stack[at(top)] = stack[at(step)]
        pivot, zeros[k] = zeros[k].real + shifts[at(order[k])], 0
        for step in range(top, size):
            row = at(stack[at(step)])
            value, zeros[row] = zeros[row] * inverse[row], 0
            for position in range(signed(upper.starts[row]), ends[row]):
                known = upper.values[at(position)].conjugate()
                zeros[at(upper.indices[at(position)])] -= known * value
            upper.indices[at(ends[row])], upper.values[at(ends[row])] = k, value
            ends[row] += 1
            pivot -= square(value)
        if not pivot > 0:
            return False
        inverse[k] = 1 / math.sqrt(pivot)
    return True
