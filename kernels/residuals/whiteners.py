"""W = CᴴSᴴ, which maps residuals to sketched residuals whose squared norms are the losses."""

from typing import Any, NamedTuple

from ..algebra.matrices import Matrix, Triangle, add_row, dot_row, multiply_rows, stored_entries
from ..algebra.vectors import assign, clear
from ..toolchain.compiler import Array, at, generic, inline, kernel


class Scales(NamedTuple):
    """Single rows: W is diagonal."""

    scales: Array


class Blocks(NamedTuple):
    """Block i holds rows ``members[starts[i]:starts[i + 1]]``, and a square factor of W."""

    starts: Array
    members: Array
    offsets: Array  # of each block's row-major factor in ``factors``
    factors: Array


class Cholesky(NamedTuple):
    """One block of all rows: W = U⁻ᴴ, where U is triangular in the order of elimination."""

    above: Matrix | Triangle  # U without its diagonal
    inverse_diagonal: Array  # zero at a dependent row
    order: Array


class Explicit(NamedTuple):
    """General sketches in a general norm. Unwhitening goes all the way to the move of x."""

    sketches: Matrix  # CᴴSᴴ
    directions: Matrix  # B⁻¹AᴴSC


class Sample(NamedTuple):
    """One block I of rows of full column rank, whose move is (A_IᴴA_I)⁻¹A_Iᴴr_I."""

    members: Array
    rows: Matrix
    factor: Cholesky


Whitener = Scales | Blocks | Cholesky | Explicit | Sample


@inline
def block_factor(blocks: Blocks, i: int, row: int, column: int) -> Any:
    size = blocks.starts[at(i + 1)] - blocks.starts[at(i)]
    return blocks.factors[at(blocks.offsets[at(i)] + row * size + column)]


@generic
def whiten(whitener: Scales, vector: Array, out: Array) -> None:
    """out ← W·vector."""
    for k in range(len(out)):
        out[k] = whitener.scales[k] * vector[k]


@whiten.register(Blocks)
def _whiten_blocks(blocks: Blocks, vector: Array, out: Array) -> None:
    for i in range(len(blocks.starts) - 1):
        first, size = blocks.starts[i], blocks.starts[i + 1] - blocks.starts[i]
        for row in range(size):
            total = out.dtype.type(0)
            for k in range(size):
                total += block_factor(blocks, i, row, k) * vector[at(blocks.members[at(first + k)])]
            out[at(first + row)] = total


@whiten.register(Cholesky)
def _substitute_forward(factor: Cholesky, vector: Array, out: Array) -> None:
    assign(out, 1.0, vector)
    for step in range(len(out)):
        i = factor.order[step]
        out[at(i)] *= factor.inverse_diagonal[at(i)]
        add_row(factor.above, i, -out[at(i)], out)


@whiten.register(Explicit)
def _sketch(general: Explicit, vector: Array, out: Array) -> None:
    multiply_rows(general.sketches, False, 0, len(out), vector, out)


@whiten.register(Sample)
def _whiten_sample(sample: Sample, vector: Array, out: Array) -> None:
    clear(out)
    for k in range(len(sample.members)):
        add_row(sample.rows, k, vector[at(sample.members[k])], out)
    whiten(sample.factor, out, out)


@generic
def unwhiten(whitener: Scales, sketched: Array, out: Array) -> None:
    """out ← Wᴴ·sketched."""
    for k in range(len(out)):
        out[k] = whitener.scales[k] * sketched[k]


@unwhiten.register(Blocks)
def _unwhiten_blocks(blocks: Blocks, sketched: Array, out: Array) -> None:
    clear(out)
    for i in range(len(blocks.starts) - 1):
        first, size = blocks.starts[i], blocks.starts[i + 1] - blocks.starts[i]
        for row in range(size):
            value = sketched[at(first + row)]
            for k in range(size if value != 0 else 0):
                member = at(blocks.members[at(first + k)])
                out[member] += block_factor(blocks, i, row, k).conjugate() * value


@unwhiten.register(Cholesky)
def _substitute_backward(factor: Cholesky, sketched: Array, out: Array) -> None:
    for step in range(len(out) - 1, -1, -1):
        i = factor.order[at(step)]
        known = dot_row(factor.above, i, out)
        out[at(i)] = (sketched[at(i)] - known) * factor.inverse_diagonal[at(i)]


@unwhiten.register(Explicit)
def _follow_directions(general: Explicit, sketched: Array, out: Array) -> None:
    multiply_rows(general.directions, False, 0, len(out), sketched, out)


@unwhiten.register(Sample)
def _unwhiten_sample(sample: Sample, sketched: Array, out: Array) -> None:
    unwhiten(sample.factor, sketched, out)


@generic
def whitening_flops(whitener: Scales) -> int:
    return len(whitener.scales)


@whitening_flops.register(Blocks)
def _block_flops(blocks: Blocks) -> int:
    return 2 * len(blocks.factors)


@whitening_flops.register(Cholesky)
def _substitution_flops(factor: Cholesky) -> int:
    return 2 * stored_entries(factor.above)


@whitening_flops.register(Explicit)
def _product_flops(general: Explicit) -> int:
    return stored_entries(general.sketches) + stored_entries(general.directions)


@whitening_flops.register(Sample)
def _sample_flops(sample: Sample) -> int:
    return stored_entries(sample.rows) + whitening_flops(sample.factor)


@kernel
def apply_whitener(whitener: Whitener, vector: Array, out: Array) -> None:
    whiten(whitener, vector, out)
