"""A sketch set under a rule, made ready for the loop: all that threads can share."""

import math

import numpy as np

from .._input.checks import Array
from .._methods import is_single
from .._result import Plan
from .._rules import Rule, name_of
from ..kernels.driving.iterates import Equations
from ..kernels.driving.review import Sketching
from ..kernels.residuals.whiteners import Scales
from ..kernels.state import COLUMNS, ROWS
from ..kernels.stopping.schedule import Pace
from ..kernels.stopping.verdict import DOUBLE_EPSILON
from . import gram
from .sketch_set import SketchSet

_EMPTY = np.empty(0)
_LEAST_LEG = 32  # steps that hide the cost of a look at the progress
_LOCAL_LOOKS = 256  # in a sweep of steps that each touch few losses, while a look reads all
_SWEEPS_TO_TEST = 16  # so that periodic tests add a few percent
_ACCELERATED_SWEEPS_TO_TEST = 64  # CG's residual can rise for long on its way
_RECURRENCE_NOISE = 32  # ε that a recurrence gathers before it is replaced
_REPLACEMENT = 1e-6  # CGLS's gradient is replaced by the true one after falling so far
_ROUNDING = 4  # ε of misfit that restarted iterations reliably reach, beside that of long sums


class Iteration:
    """``solves`` will share its set-up. With ``precise`` the loop is in double, whatever A is.

    A ``last_resort`` has no plan after it, so it keeps a good iterate in case it diverges.
    """

    def __init__(
        self,
        sketches: SketchSet,
        rule: Rule,
        accelerate: bool,
        relaxation: float,
        bounds: Array,
        solves: float,
        precise: bool,
        last_resort: bool = True,
    ) -> None:
        rule._check(sketches)
        problem, side = sketches.problem, sketches.side
        self.problem, self.method, self.count = problem, sketches.method, sketches.count
        self.sketches, self.rule, self.accelerate = sketches, rule, accelerate
        self.relaxation, self.bounded = relaxation, bounds.shape[1] > 0
        self.single = sketches.dtype.char in "fF" and not precise
        self.form = gram.choose(sketches, rule, solves, self.bounded and side == ROWS)
        self.local = self.form.name in (gram.SPARSE, gram.PRODUCT)
        self.rows = sketches.rows() if self.form.name == gram.ON_DEMAND else None
        self.by_image = self.rows is not None and side == ROWS and not problem.damp
        self.setup_flops = sketches.flops + self.form.flops
        name = self.method.name if is_single(self.method) else self.method  # type: ignore[union-attr]
        self.plan = Plan(name, name_of(rule), accelerate, self.form.name)
        self.kept = rule._kept(sketches)
        self.equations = Equations(
            problem.matrix, problem.exponent, problem.damp, bounds, self.kept
        )

        # As many sketches as make up the short side of A: about so many determine x.
        short = max(min(problem.shape) * self.count // max(sketches.size, 1), _LEAST_LEG)
        self.leg = self._leg(short)
        self.pace = self._pace(short, last_resort)
        whitener, lengths = sketches.explicit or sketches.whitener, _EMPTY
        if self.bounded:
            lengths = np.ones(problem.shape[1])
            if side == COLUMNS and isinstance(whitener, Scales):
                whitener = Scales(np.where(whitener.scales > 0, whitener.scales, 1.0))
                lengths = 1 / whitener.scales
        row = problem.entries / max(problem.shape[0], 1) or problem.shape[1]
        limits = problem.limits(DOUBLE_EPSILON * (_ROUNDING + math.sqrt(row) / 2))
        limits = limits._replace(accelerated=accelerate, bounded_drift=not sketches.hermitian)
        null_space = np.empty((0, problem.shape[1]), problem.double)
        self.sketching = Sketching(side, whitener, lengths, null_space, limits, self.pace)

    def _leg(self, short: int) -> int:
        """The steps between two looks at the progress, where a look costs about a dense step."""
        count, rule = self.count, self.rule
        if rule._all_at_once or (rule._passes == 2 and self.accelerate):
            return max(count * rule._passes, 1)
        if self.accelerate or self.rows is not None or rule._trims:
            return max(min(count, 2 * short), 1)
        return max(min(count, _LEAST_LEG), count // _LOCAL_LOOKS if self.local else 1)

    def _pace(self, short: int, last_resort: bool) -> Pace:
        sketches, count, accelerate = self.sketches, self.count, self.accelerate
        by_columns, by_rows = sketches.side == COLUMNS, sketches.side == ROWS
        greedy = self.rule._tracks and not self.local
        sweep = min(count, 4 * short) if greedy else max(count, self.leg)
        if self.problem.damp and by_rows:
            sweep *= 8  # it cannot be inconsistent, only slow
        sweeps = _ACCELERATED_SWEEPS_TO_TEST if accelerate else _SWEEPS_TO_TEST
        gradient_noise = math.hypot(self.problem.epsilon, DOUBLE_EPSILON * math.sqrt(sketches.size))
        return Pace(
            first_test=max(sweeps * sweep, 256 if count > 1 else 4),
            exact=self.rows is None and not self.kept,
            monotone=by_columns,
            noise=_RECURRENCE_NOISE * (2.0**-23 if self.single else DOUBLE_EPSILON),
            endless_noise=0.0 if accelerate else 1e-15 if self.single else 1e-100,
            gradient_noise=gradient_noise if by_columns else 0.0,
            replacement=_REPLACEMENT if accelerate and by_columns and self.rows is None else 0.0,
            fragile=accelerate and last_resort and not by_columns,
            every_leg=self.bounded and by_rows and self.rule._all_at_once,
        )
