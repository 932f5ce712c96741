"""The one place where a run is ended, from norms of the recomputed residual alone.

It also tells the loop when to come back. Nothing here depends on a clock or on a watcher.
"""

import math
from typing import NamedTuple

from ..state import (
    BEHIND,
    BROKEN,
    DIVERGED,
    DRAINED,
    ESTIMATE,
    FINAL,
    FLOORED,
    LEAST_SQUARES,
    MAXITER,
    NO_LOSS,
    NO_PROGRESS,
    NOT_DUE,
    PRECISION,
    SOLVED,
    STALLED,
    START,
    TOO_SLOW,
    Run,
)
from ..toolchain.compiler import inline, part

DOUBLE_EPSILON = 2.0**-52


class Criteria(NamedTuple):
    epsilon: float  # of the precision of A and x
    frobenius: float  # of [A; damp·I]
    typical_column: float  # its root mean square column norm
    noise: float  # in the sketched residuals, as a share of ‖r‖
    first_test: int  # steps before the first periodic test
    monotone: bool  # the method lowers ‖r‖ at every step
    exact: bool  # the loop knows its level, and does not estimate it
    accelerated: bool  # a restart loses something
    bounded_drift: bool  # x cannot run off along a null space, and so make rounding look large
    every_leg: bool  # x must be clipped after each


class Evidence(NamedTuple):
    residual: float  # ‖r‖
    gradient: float  # ‖Aᴴr‖, or ∞ if it was not needed
    unitless_gradient: float  # the root mean square of (Aᴴr)_j/‖a_j‖
    level: float  # √(Σ f_i)
    weight: float  # ‖(‖a_j‖·x_j)‖: rounding x moves r by about ε times this
    moved: float  # ‖x − x at the last periodic test‖


@part
def open_plan(run: Run) -> None:
    """Forget what an earlier plan did, apart from its steps and its best iterate."""
    run.plan_start = run.marked_at = run.earliest_test = run.iterations
    run.best_level = run.marked_level = run.marked_residual = run.moved = math.inf
    run.passed_level = 0.0
    run.strikes = run.legs = run.leg_steps = run.place = 0


@inline
def is_periodic(run: Run) -> bool:
    return run.reason != START and run.iterations >= run.next_test


@inline
def is_best(run: Run, residual: float, gradient: float) -> bool:
    """Near a least-squares solution ‖r‖ is flat to rounding, and the gradient decides."""
    if residual < run.best_residual * (1 - 1e-13):
        return True
    return residual <= run.best_residual * (1 + 1e-13) and gradient < run.best_gradient


@part
def _is_least_squares(run: Run, criteria: Criteria, seen: Evidence, exhausted: bool) -> bool:
    residual, gradient = seen.residual, seen.gradient
    passes = gradient <= run.rtol * criteria.frobenius * residual
    slack = 4 * criteria.epsilon
    allowed = passes or run.rtol >= criteria.epsilon
    # An x so large that rounding it swamps b proves nothing by a small gradient. Nor does CG's
    # recurrence, once x shows that the κ² of its normal equations is near 1/ε.
    largest = min(0.01 / criteria.epsilon, 1e7 if criteria.accelerated else math.inf)
    if not seen.weight <= largest * max(run.reference, residual) < math.inf:
        return False
    # Nor may one large column hide the gradient of the others.
    resolution = max(run.rtol, criteria.epsilon ** (2 / 3))
    if not seen.unitless_gradient <= resolution * residual + 25 * slack * seen.weight:
        return False
    if gradient <= slack * criteria.frobenius * (residual + seen.weight) and allowed:
        # Rounding x can hide a small singular value in this gradient. It does not if the loop
        # has solved for the correction, or if the gradient or r itself is negligible.
        if exhausted and criteria.bounded_drift:
            return True
        negligible = gradient <= slack * criteria.typical_column * residual
        rounded = residual <= slack * seen.weight and criteria.bounded_drift
        if (exhausted or run.reason == FINAL) and (negligible or rounded):
            return True
    if run.patient or not passes:
        return False
    # With a given rtol, settle once ‖r‖ stands still while the losses fall on.
    if run.passed_level == 0 or run.passed_residual - residual > min(run.rtol, 1e-4) * residual:
        run.passed_level, run.passed_residual = seen.level, residual
    return run.reason == FINAL or exhausted or seen.level < 0.01 * run.passed_level


@part
def _has_stalled(run: Run, criteria: Criteria, seen: Evidence) -> bool:
    """No sign of progress while the step count grew fourfold."""
    # The residual of a row method can rise for long while x drifts steadily to the solution.
    drifting = 1.3 * run.moved < seen.moved < 4 * run.moved
    run.moved = seen.moved
    spent = run.iterations - run.plan_start
    # With a tolerance beyond the precision's reach, only good progress is worth many steps.
    futile = run.tolerance < criteria.epsilon * run.reference and spent >= 128 * criteria.first_test
    if futile and seen.level > 0.5 * run.marked_level and seen.residual > 0.5 * run.marked_residual:
        return True
    needed = 1 - (1e-13 if criteria.monotone else 1e-9)
    if seen.residual < needed * run.marked_residual or seen.level < 0.99 * run.marked_level:
        run.marked_residual = min(run.marked_residual, seen.residual)
        run.marked_level = min(run.marked_level, seen.level)
        run.marked_at = run.iterations
    elif drifting:
        run.marked_at = run.iterations
    return spent >= 4 * max(run.marked_at - run.plan_start, criteria.first_test)


@part
def _schedule(run: Run, criteria: Criteria, seen: Evidence, improved: bool) -> None:
    """Set the next test, and whether the loop restarts from the true residual."""
    reason, level = run.reason, seen.level
    spent = run.iterations - run.plan_start
    misled = reason in (ESTIMATE, DRAINED) and not improved
    run.restart = run.fresh = (
        not criteria.accelerated
        or reason in (START, DRAINED, BROKEN)
        or (misled and criteria.exact)
    )
    # Rounding in Aᴴr has a part in the null space, which CG amplifies by κ². A true residual
    # replaces the recurrence's while they still agree, and so keeps that part as small as r is.
    run.steady = criteria.monotone and criteria.exact and level < 1e-3 * run.origin
    run.steady &= run.origin > 1e-3 * seen.residual
    if run.steady and not run.restart and abs(level - run.estimate) > 1e-3 * level:
        run.fresh = True
    run.restart |= run.steady
    run.steady &= not run.fresh
    if reason == START or is_periodic(run):
        # Without a tolerance these tests only keep the recurrence from drifting.
        gap = max(spent, criteria.first_test)
        run.next_test = run.iterations + (16 * gap if run.endless else gap)
    if misled and not (criteria.exact or criteria.accelerated):
        run.earliest_test = run.iterations + spent // 4

    # The level must fall as far as ‖r‖ must, and in any case to a new low.
    wanted = max(run.tolerance, 0.0) / seen.residual
    if not run.patient and seen.residual > 0.5 * run.best_residual:
        passing = run.rtol * criteria.frobenius * seen.residual / seen.gradient
        wanted = max(wanted, min(passing, 0.01))
    wanted = 0.5 * min(wanted, run.best_level / level)
    basis = level if criteria.exact or reason == START else run.estimate
    run.goal = 0.0 if misled and criteria.exact else wanted * basis
    if criteria.every_leg:
        run.goal = math.inf
    run.floor = 0.0 if run.endless else criteria.noise * seen.residual
    if reason == START:
        run.paced_lowest = level
    if run.restart:
        run.origin = level
    if run.fresh:
        run.scale = 2.0 ** math.floor(math.log2(max(level, 1e-300)))
        run.lowest = level
    run.tested_lowest = run.lowest
    run.reason = NOT_DUE


@inline
def _stall(run: Run, cause: int) -> None:
    run.reason, run.cause = FINAL, cause


@part
def judge(run: Run, criteria: Criteria, seen: Evidence) -> None:
    """Set ``run.status``, or schedule the next test, or ask for a FINAL look.

    A FINAL look is at the best iterate, unless the cause is that no loss is left.
    """
    # CG has solved for the whole correction if its recurrence outlasted the gradient's noise.
    solved_for = run.reason == FLOORED and criteria.accelerated and criteria.exact
    if run.reason == FLOORED:
        run.reason = DRAINED
    residual, level, reason = seen.residual, seen.level, run.reason
    if residual <= run.tolerance:
        run.status = SOLVED
        return
    if reason == START:
        run.first_level = level
    improved = level < 0.7 * run.best_level or residual < 0.7 * run.best_residual
    if criteria.monotone:  # a gain above rounding, however small beside ‖r‖, is still a gain
        blur = 4 * criteria.epsilon * seen.weight + 1e-13 * residual
        improved |= residual < run.best_residual - blur
    run.best_level = min(run.best_level, level)
    if improved:
        run.strikes = 0
    elif reason == BROKEN or (reason == DRAINED and run.fresh and criteria.exact):
        run.strikes += 1
    no_loss = level <= (0.0 if run.endless else criteria.noise * residual)
    exhausted = no_loss or (reason == DRAINED and run.fresh and not (improved or run.endless))
    exhausted |= solved_for or (reason == FINAL and run.strikes >= 3)

    if _is_least_squares(run, criteria, seen, exhausted):
        run.status = LEAST_SQUARES
    elif reason == FINAL:
        run.status = STALLED
        if residual <= 100 * criteria.epsilon * seen.weight or (
            seen.gradient <= 4 * criteria.epsilon * criteria.frobenius * (residual + seen.weight)
            and run.rtol < criteria.epsilon
        ):
            run.cause = PRECISION
    elif not (residual < math.inf and level < math.inf):
        _stall(run, DIVERGED)
    elif no_loss:
        _stall(run, NO_LOSS)
    elif run.iterations >= run.maxiter:
        run.status = MAXITER
    elif reason == BEHIND:
        run.status = TOO_SLOW
    elif reason == BROKEN and level > 1e3 * (run.first_level if run.endless else run.best_level):
        _stall(run, DIVERGED)
    elif not run.endless and (
        run.strikes >= 3 or (is_periodic(run) and _has_stalled(run, criteria, seen))
    ):
        run.strikes *= reason == DRAINED
        spent = run.best_level <= 1e3 * criteria.epsilon * run.first_level
        _stall(run, NO_LOSS if spent and level <= 1e3 * run.best_level else NO_PROGRESS)
    else:
        _schedule(run, criteria, seen, improved)
