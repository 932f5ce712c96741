"""The two methods that run over ranks: what a rank keeps, and what a step sends."""

from typing import cast

import numpy as np

from .._input.checks import Array
from .._input.storage import to_array, to_kernel
from .._methods import METHODS
from .._problem.problem import Problem
from .._rules import RULES, Site
from .._sketching import sketch_set
from ..kernels.driving import distributed
from ..kernels.loop import Corrections, Loop
from ..kernels.residuals.grams import Implicit
from ..kernels.residuals.layouts import Singles
from ..kernels.residuals.tracked import Tracked
from ..kernels.sweeps.simultaneous import SimultaneousSweep
from ._ranks import Ranks


class ColumnSweeps:
    """CGLS. AᴴAp is the sum of the ranks' terms, and rank 0 alone makes the steps of CG.

    If each rank made its own, unlike processors would round apart, and sum terms of different p.
    """

    def __init__(
        self, ranks: Ranks, problem: Problem, loop: Loop, runs: Array, corrections: Corrections
    ) -> None:
        self._ranks, self._targets, self._runs = ranks, corrections.targets, runs
        system, rule = loop.system, loop.rule
        assert isinstance(system, Tracked) and isinstance(system.gram, Implicit)
        self._direction = cast(SimultaneousSweep, rule).direction
        self._gram = system.gram._replace(
            matrix=problem.operator(True),
            shift=0.0 if ranks.rank else system.gram.shift,  # damp²p enters the sum once
            middle=np.empty(problem.shape[0] * problem.matrix.adjoint, system.image.dtype),
        )
        self._system, self.flops = system, 0.0

    def restart(self) -> None:
        distributed.restart_share(self._system, None, self._runs, self._targets[0])

    def advance(self, steps: int) -> tuple[int, bool]:
        """Returns the steps made, and whether no loss was left. A sweep is never split."""
        run, count = self._runs[0], len(self._direction)
        if run["iterations"] + count > run["maxiter"]:
            run["maxiter"] = run["iterations"]
            return 0, False
        y, image, change = self._system.coefficients, self._system.image, self._gram.result
        if self._ranks.rank == 0:
            distributed.turn(image, self._direction, self._runs)
        self._ranks.share(self._direction)
        self.flops += distributed.apply_share(self._gram, self._direction)
        self._ranks.add_on_first(change)
        if self._ranks.rank == 0:
            distributed.descend_together(y, image, self._direction, change, self._runs)
            self.flops += 10 * count
        return count, False

    def sums(self) -> tuple[float, float]:
        return distributed.sums(self._system, self._runs)

    def move(self) -> Array:
        return self._system.coefficients


class GreedyRows:
    """Max-distance Kaczmarz. A rank tracks the losses of its rows, and the winner sends its row."""

    def __init__(
        self,
        ranks: Ranks,
        problem: Problem,
        loop: Loop,
        runs: Array,
        residual: Array,
        longest: int,
    ) -> None:
        self._ranks, self._runs, self._residual = ranks, runs, residual
        self._relaxation, self.flops = loop.relaxation, 0.0
        (height, width), dtype = problem.shape, residual.dtype
        sketches = sketch_set.build(problem, METHODS["kaczmarz"])
        gram = rows = sketches.rows()
        if problem.sparse:
            gram = to_kernel((sketches.whitening() @ to_array(rows)).conj().T)
        y, image, steps = np.empty((3, height), dtype)
        self._block = distributed.Block(
            Tracked(gram, Singles(height), y, image, steps, 0.0),
            RULES["max_distance"]
            ._build(Site(sketches, height, False, dtype, problem.sparse, False, 0.0))
            .fold,  # type: ignore[arg-type]
            rows,
            sketches.whitener.scales,  # type: ignore[union-attr]
            np.zeros(width, dtype),
            np.zeros(width, dtype),
        )
        self._buffer = np.zeros(1 + longest + longest * dtype.itemsize // 8, np.int64)
        entries, columns, values = np.split(self._buffer, [1, 1 + longest])
        self._step = distributed.Step(entries, columns, values.view(dtype))

    def sketched_residual(self) -> Array:
        return self._block.scales * self._residual

    def restart(self) -> None:
        block = self._block
        block.move[:] = 0
        distributed.restart_share(block.system, block.fold, self._runs, self.sketched_residual())

    def advance(self, steps: int) -> tuple[int, bool]:
        """Returns the steps made, and whether no loss was left."""
        for made in range(steps):
            loss, owner = self._ranks.highest(distributed.bid(self._block.fold))
            if loss == 0:
                return made, True
            if owner == self._ranks.rank:
                distributed.write_step(self._block, self._relaxation, self._step)
            self._ranks.share(self._buffer, owner)
            self.flops += distributed.apply_step(self._block, self._step)
        return steps, False

    def sums(self) -> tuple[float, float]:
        totals = np.array(distributed.sums(self._block.system, self._runs))
        self._ranks.add(totals)
        return totals[0], totals[1]

    def move(self) -> Array:
        return self._block.move
