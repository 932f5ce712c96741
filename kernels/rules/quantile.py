"""Uniformly among the losses up to a quantile."""

from typing import NamedTuple

from ..algebra.sampling import uniform_index
from ..loop import measure_leg, pick
from ..residuals.folds import loss
from ..residuals.systems import System, rounding_scale
from ..state import Run
from ..toolchain.compiler import Array, at


class QuantileRule(NamedTuple):
    fold: None
    candidates: Array  # the sketches that are not identically zero
    rank: int  # of the quantile among all losses, from 1


@pick.register(QuantileRule)
def _pick(rule: QuantileRule, system: System, run: Run) -> int:
    # By rejection: f_i is within the quantile when fewer than `rank` losses lie below it. A
    # count vectorises, where a selection would not.
    while True:
        i = rule.candidates[at(uniform_index(run, len(rule.candidates)))]
        value, below = loss(system, i), 0
        for j in range(system.layout.sketches):
            below += loss(system, j) < value
        run.step_flops += 2 * system.layout.sketches
        if below < rule.rank:
            return i


@measure_leg.register(QuantileRule)
def _loss_without_outliers(rule: QuantileRule, system: System, run: Run) -> tuple[float, float]:
    return run.leg_loss * rule.rank / max(run.leg_steps, 1), rounding_scale(system)
