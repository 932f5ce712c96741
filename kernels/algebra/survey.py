"""Passes over A at set-up: its checks, its norms, and rearranged copies."""

import math

from ..toolchain.compiler import Array, at, kernel, signed
from .matrices import Matrix, Sparse, add_row, dot_row, element, entry, span, squared_norms
from .vectors import clear, scattered

CANONICAL, UNSORTED, MALFORMED = range(3)


@kernel
def check_structure(matrix: Sparse) -> int:
    """Whether all indices are in range, and increase along each row. Reads nothing unchecked."""
    starts, indices, faults = matrix.starts, matrix.indices, 0
    for i in range(matrix.height):
        faults += starts[i] > starts[i + 1]
    if faults or starts[0] != 0 or starts[matrix.height] != len(indices):
        return MALFORMED
    descents = 0
    for k in range(len(indices)):
        faults += indices[k] >= at(matrix.width)
    for k in range(len(indices) - 1):
        descents += indices[k] >= indices[at(k + 1)]
    for i in range(matrix.height):  # a descent from one row to the next is in order
        first, last = span(matrix, i)
        if 0 < first < last:
            descents -= indices[at(first - 1)] >= indices[at(first)]
    return MALFORMED if faults else UNSORTED if descents else CANONICAL


@kernel
def sum_squares(matrix: Matrix, of_columns: bool, out: Array) -> float:
    """Fill in squared row or column norms, and return their sum."""
    squared_norms(matrix, of_columns, out)
    total = 0.0
    for k in range(len(out)):
        total += out[k]
    return total


@kernel
def transpose(matrix: Sparse, starts: Array, indices: Array, values: Array) -> None:
    """Write the rows of the conjugate transpose of the stored rows. ``starts`` has two spare."""
    clear(starts)
    for k in range(len(matrix.indices)):
        starts[at(signed(matrix.indices[k]) + 2)] += 1
    for j in range(matrix.width):
        starts[j + 2] += starts[j + 1]
    for i in range(matrix.height):
        first, last = span(matrix, i)
        for position in range(first, last):
            column, value = entry(matrix, i, position)
            place = starts[at(signed(column) + 1)]
            starts[at(signed(column) + 1)] += 1
            indices[place], values[place] = i, value.conjugate()


@kernel
def probe_symmetry(
    matrix: Matrix, squares: Array, diagonal: Array, probe: Array, difference: Array
) -> float:
    """Fill in Re M_ii, and return max |(M − Mᴴ)v|_i / ‖M_i‖ for a scattered v in (−1, 1).

    This reads M once and in order, where comparing M_ij with M_ji would read it across.
    """
    for i in range(matrix.height):
        probe[i] = 2 * scattered(i)
        difference[i] = diagonal[i] = 0
    for i in range(matrix.height):
        difference[i] += dot_row(matrix, i, probe)
        add_row(matrix, i, -probe[i], difference)
        diagonal[i] = element(matrix, i, i).real
    worst = 0.0
    for i in range(matrix.height):
        if difference[i] != 0:
            worst = max(worst, abs(difference[i]) / math.sqrt(squares[i]))
    return worst


@kernel
def block_grams(matrix: Matrix, members: Array, zeros: Array, out: Array) -> None:
    """out[i] ← M_I·M_Iᴴ for each block of rows I = members[i]."""
    for block in range(len(members)):
        for k in range(members.shape[1]):
            add_row(matrix, members[block, k], 1.0, zeros)
            for row in range(members.shape[1]):
                out[block, row, k] = dot_row(matrix, members[block, row], zeros)
            add_row(matrix, members[block, k], -1.0, zeros)
