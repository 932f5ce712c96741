"""A plan made ready for one A: all that threads can share."""

import math
from typing import Any

import numpy as np

from .._methods import is_single
from .._planning.options import Options
from .._result import Plan
from .._rules import RULES, Quantile, Rule, Shuffled, Simultaneous, Symmetric
from ..kernels.driving.iterates import Equations
from ..kernels.driving.review import COLUMNS, ROWS, Frame
from ..kernels.residuals.whiteners import Cholesky, Scales
from ..kernels.stopping.judge import DOUBLE_EPSILON, Criteria
from . import gram
from .sketch_set import SketchSet

_NAMES = {id(rule): name for name, rule in RULES.items()}
_EMPTY = np.empty(0)


class Stage:
    """A sketch set under a rule.

    ``budget`` is the number of sweeps after which another plan would have been cheaper; with
    none, the plan gets a single step. With ``precise`` the loop's vectors are in double
    precision whatever A's type.
    """

    def __init__(
        self,
        sketches: SketchSet,
        rule: Rule,
        accelerate: bool,
        options: Options,
        solves: float,
        budget: float = math.inf,
        precise: bool = False,
    ) -> None:
        rule._check(sketches)
        operand, count, side = sketches.operand, sketches.count, sketches.side
        self.sketches, self.rule, self.accelerate = sketches, rule, accelerate
        self.relaxation, self.budget, self.precise = options.relaxation, budget, precise
        self.bounded = options.bounds.shape[1] > 0
        clips = self.bounded and side == ROWS
        self.form = gram.choose(sketches, rule, solves, clips)
        direct = self.form.name == gram.DIRECT
        self.rows = sketches.rows() if direct else None
        self.by_image = direct and side == ROWS and not operand.damp
        self.setup_flops = sketches.flops + self.form.flops
        # Right-hand sides can share one loop if it keeps nothing across a stopping test.
        self.lockstep = not accelerate and not isinstance(rule, Shuffled)
        # On a singular A the others may leave the row space, if only by rounding a huge y.
        self.hands_over = side == COLUMNS or (side == ROWS and count > 1 and not accelerate)
        method: Any = sketches.method
        name = method.name if is_single(method) else method
        self.plan = Plan(name, _NAMES.get(id(rule), rule), accelerate, self.form.name)

        kept = rule._rank(sketches) if isinstance(rule, Quantile) else 0
        self.equations = Equations(
            operand.matrix, operand.exponent, operand.damp, options.bounds, kept
        )
        short = max(min(operand.shape) * count // max(sketches.size, 1), 32)
        self.leg = self._leg(short)
        local = self.form.name in (gram.SPARSE, gram.PRODUCT)
        sweep = min(count, 4 * short) if rule._tracks and not local else max(count, self.leg)
        if operand.damp and side == ROWS:
            sweep *= 8  # it cannot be inconsistent, only slow
        noise = math.hypot(operand.epsilon, DOUBLE_EPSILON * math.sqrt(sketches.size))
        criteria = Criteria(
            epsilon=operand.epsilon,
            frobenius=operand.frobenius,
            typical_column=operand.frobenius / math.sqrt(max(operand.shape[1], 1)),
            noise=noise if side == COLUMNS else 0.0,
            first_test=max((64 if accelerate else 16) * sweep, 256 if count > 1 else 4),
            monotone=side == COLUMNS,
            exact=not (direct or kept),
            accelerated=accelerate,
            bounded_drift=not sketches.hermitian or isinstance(sketches.whitener, Cholesky),
            every_leg=clips and isinstance(rule, Simultaneous),
        )
        whitener, lengths = sketches.explicit or sketches.whitener, _EMPTY
        if self.bounded:
            lengths = np.ones(operand.shape[1])
            if side == COLUMNS and isinstance(whitener, Scales):
                whitener = Scales(np.where(whitener.scales > 0, whitener.scales, 1.0))
                lengths = 1 / whitener.scales
        self.frame = Frame(side, whitener, lengths, criteria)
        self.pools: dict[Any, list[Any]] = {}  # of workspaces at rest

    def _leg(self, short: int) -> int:
        """The steps between two looks at the progress, where a look costs about a dense step."""
        count, rule = self.sketches.count, self.rule
        if isinstance(rule, Simultaneous) or (isinstance(rule, Symmetric) and self.accelerate):
            return max(count * getattr(rule, "passes", 1), 1)
        if self.accelerate or self.form.name == gram.DIRECT or isinstance(rule, Quantile):
            return max(min(count, 2 * short), 1)
        local = self.form.name in (gram.SPARSE, gram.PRODUCT)
        return max(min(count, 32), count // 256 if local else 1)
