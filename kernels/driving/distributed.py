"""One rank's part of a step, cut where the ranks must communicate. Python does that in between."""

from typing import NamedTuple

from .. import loop
from ..algebra.matrices import Dense, Matrix, Sparse, dot_row, entry, span
from ..algebra.vectors import clear, norm
from ..residuals.folds import MAX_WIDTH, ROOT, Maxima, largest, refold_all, refold_touched
from ..residuals.grams import Implicit, apply_gram, subtract_row
from ..residuals.systems import rounding_scale, total_loss
from ..residuals.tracked import Tracked
from ..stopping.judge import Records
from ..stopping.schedule import Pace
from ..sweeps import simultaneous
from ..toolchain.compiler import Array, at, generic, kernel, signed


@kernel
def length(vector: Array) -> float:
    return norm(vector)


@kernel
def restart_share(system: Tracked, fold: Maxima | None, runs: Array, target: Array) -> None:
    loop.restart(system, fold, runs[0], target, target)  # without bounds, no limits are read


@kernel
def sums(system: Tracked, runs: Array) -> tuple[float, float]:
    return total_loss(system, runs[0]), rounding_scale(system)


@kernel
def end_shared_leg(pace: Pace, records: Records, loss: float, size: float, idle: bool) -> None:
    """Decide from the whole system's `sums`, as the serial loop does, whether a test is due."""
    loop.end_leg(pace, records.runs[0], records.schedules[0], loss, size, idle)


@kernel
def turn(image: Array, direction: Array, runs: Array) -> None:
    """CG's next direction p."""
    simultaneous.next_direction(runs[0], image, direction)


@kernel
def apply_share(gram: Implicit, direction: Array) -> int:
    """This rank's term of Gp, left in ``gram.result``. Returns its flops."""
    return apply_gram(gram, direction, False, True)


@kernel
def descend_together(y: Array, image: Array, direction: Array, change: Array, runs: Array) -> None:
    """CG from the summed ``change`` = Gp on."""
    simultaneous.descend(runs[0], y, image, direction, change, 1.0, 0.0)


class Step(NamedTuple):
    """The move d of x by one projection, as the row's owner sends it: views of one buffer."""

    entries: Array  # how many are in use
    columns: Array
    values: Array


class Block(NamedTuple):
    """This rank's rows under Kaczmarz."""

    system: Tracked  # its ``gram`` is the rows if they are dense, and else those of (WA)ᴴ
    fold: Maxima
    rows: Matrix
    scales: Array  # W
    zeros: Array
    move: Array  # of x, since the restart


@kernel
def bid(fold: Maxima) -> float:
    """The bits of the largest loss that the serial rule compares, as a whole number."""
    return float(fold.keys[ROOT] // MAX_WIDTH)


@kernel
def write_step(block: Block, relaxation: float, step: Step) -> None:
    """d = ωR_i·(WA)_iᴴ for this rank's largest loss."""
    i = largest(block.fold)
    taken = relaxation * block.system.image[i]
    block.system.coefficients[i] += taken
    first, last = span(block.rows, i)
    step.entries[0] = last - first
    for k in range(last - first):
        column, value = entry(block.rows, i, first + k)
        step.columns[k] = signed(column)
        step.values[k] = taken * (block.scales[i] * value.conjugate())


@generic
def _follow(rows: Dense, block: Block, step: Step) -> int:
    """R ← R − WAd, and the fold with it. Returns the entries of A that were read."""
    for k in range(step.entries[0]):
        block.zeros[at(step.columns[k])] = step.values[k]
    for i in range(rows.height):
        block.system.image[i] -= block.scales[i] * dot_row(rows, i, block.zeros)
    clear(block.zeros)
    refold_all(block.fold, block.system, rows.height)
    return rows.height * rows.width


@_follow.register(Sparse)
def _follow_columns(columns: Sparse, block: Block, step: Step) -> int:
    read = queued = 0
    for k in range(step.entries[0]):
        size, queued = subtract_row(
            columns, step.columns[k], step.values[k], block.system, block.fold, queued
        )
        read += size
    refold_touched(block.fold, block.system, queued)
    return read


@kernel
def apply_step(block: Block, step: Step) -> int:
    """Returns the flops."""
    for k in range(step.entries[0]):
        block.move[at(step.columns[k])] += step.values[k]
    return 2 * _follow(block.system.gram, block, step) + step.entries[0]
