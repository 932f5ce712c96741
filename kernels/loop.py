"""The paper's loop: pick a sketch, project, update what the rule watches.

It runs in legs of a fixed number of steps. After each it may accelerate, and it decides whether
its iterate is due for a test. A pause in between changes nothing in the run.
"""

import math
from typing import Any, NamedTuple

from .acceleration import Subspace, add_settled, close_leg, open_leg
from .residuals.systems import System, export, project, reset, rounding_scale, total_loss
from .state import (
    BEHIND,
    BROKEN,
    CHECKPOINT,
    DRAINED,
    ESTIMATE,
    FLOORED,
    NOT_DUE,
    PERIODIC,
    RUNNING,
    Run,
)
from .toolchain.compiler import Array, by_reference, generic, inline, kernel, part

Rule = Any
_TRIAL_LEGS = 4  # before the pace is first compared with the budget


class Pace(NamedTuple):
    leg: int  # steps
    relaxation: float
    noise: float  # the relative level at which a recurrence stops meaning anything
    endless_floor: float  # takes its place without a tolerance, where only underflow matters
    replacement: float  # the relative level at which its residual is replaced by the true one
    fragile: bool  # an inconsistent system makes it diverge, so good iterates must be noted
    budget: float  # steps after which another plan would have been cheaper
    horizon: float  # steps within which it should end, however slow it seems


class Engine(NamedTuple):
    system: System
    rule: Rule
    search: Subspace | None
    pace: Pace


class Exchange(NamedTuple):
    """What passes between the loop and the judge, a row for each right-hand side."""

    runs: Array
    targets: Array  # R⁰ = W·residual
    limits: Array  # bounds on the move
    moves: Array
    by_image: bool  # a move is that of x, not of y


@generic
def pick(rule: Rule, system: System, run: Run) -> int:
    """The next sketch, or −1 if every loss is zero. Each rule registers its own."""
    raise NotImplementedError


@generic
def sweep(rule: Rule, system: System, run: Run, omega: float, stop: int, flops: float) -> bool:
    """Step until iteration ``stop``, or until the flop count passes ``flops``.

    Returns whether there was nothing left to pick.
    """
    while run.iterations < stop and run.step_flops < flops:
        i = pick(rule, system, run)
        if i < 0:
            return True
        loss, cost = project(system, rule.fold, i, omega)
        run.index = i
        run.iterations += 1
        run.leg_steps += 1
        run.leg_loss += loss
        run.step_flops += cost
    return False


@generic
def remaining_loss(rule: Rule, system: System, run: Run) -> float:
    """The total loss that the rule means to remove."""
    return total_loss(system, run)


@inline
def _has_doubled(run: Run) -> bool:
    return run.legs & (run.legs - 1) == 0


@inline
def _falls_behind(pace: Pace, run: Run) -> bool:
    """Whether, at the rate of the last doubling of the legs, the budget will be overrun."""
    if not _has_doubled(run) or pace.budget == math.inf:
        return False
    gained = math.log(run.paced_lowest / run.lowest)
    run.paced_lowest = run.lowest
    needed = math.log(run.lowest / max(run.goal, run.floor, pace.noise * run.origin))
    spent = run.iterations - run.plan_start
    hopeless = needed * (run.legs // 2) * pace.leg > gained * pace.budget
    finishing = spent < pace.horizon < spent + pace.budget
    return run.legs >= _TRIAL_LEGS and hopeless and not finishing


@inline
def _reason_to_test(pace: Pace, run: Run, level: float, size: float) -> int:
    run.estimate = level
    run.lowest = min(run.lowest, level)
    if run.broken or not level <= 1e6 * max(run.lowest, pace.noise * run.origin):
        return BROKEN
    if run.iterations - run.plan_start > 2 * pace.budget > 0:
        return BEHIND
    noise = pace.noise * max(size, run.origin)
    if run.iterations >= run.earliest_test:
        if run.endless and pace.endless_floor > 0:
            noise = pace.endless_floor * run.origin
        if level <= max(noise, run.floor):
            return FLOORED if noise < run.floor else DRAINED
        if level <= run.goal:
            return ESTIMATE
    if _falls_behind(pace, run):
        return BEHIND
    if run.iterations >= run.next_test:
        return PERIODIC
    stale = level < pace.replacement * run.origin and pace.noise * run.origin > run.floor
    if stale or (pace.fragile and _has_doubled(run)):
        return CHECKPOINT
    return NOT_DUE


@part
def end_leg(pace: Pace, run: Run, loss: float, size: float, idle: bool) -> None:
    """Decide from the total loss and the rounding scale whether a test is due."""
    run.legs += 1
    run.leg_steps, run.leg_loss = 0, 0.0
    level = math.sqrt(loss) * run.scale
    run.reason = _reason_to_test(pace, run, level, math.sqrt(size) * run.scale)
    if run.reason == NOT_DUE and (idle or run.iterations >= run.maxiter):
        run.reason = DRAINED if idle else PERIODIC


@inline
def restart(system: System, fold: Any, run: Run, target: Array, limits: Array) -> None:
    reset(system, fold, target, limits, 1 / run.scale)
    run.restart = run.broken = False
    run.leg_steps, run.leg_loss = 0, 0.0
    if not run.steady:
        run.directions = 0


@inline
def _advance(engine: Engine, run: Run, pause: int, flops: float) -> None:
    system, rule, search, pace = engine.system, engine.rule, engine.search, engine.pace
    while run.reason == NOT_DUE:
        if run.leg_steps == 0:
            if run.iterations >= pause or run.step_flops >= flops:
                return
            open_leg(search, system, run)
        stop = min(run.iterations + pace.leg - run.leg_steps, pause, run.maxiter)
        idle = sweep(rule, system, run, pace.relaxation, stop, flops)
        if run.leg_steps < pace.leg and not idle:
            if run.iterations >= run.maxiter:
                run.reason = PERIODIC
            return
        close_leg(search, system, rule.fold, run, pace.relaxation)
        end_leg(pace, run, remaining_loss(rule, system, run), rounding_scale(system), idle)


@kernel
def iterate(engine: Engine, exchange: Exchange, pause: int, flops: float) -> bool:
    """Advance each run until it is due for a test, and write its move.

    Pauses at iteration ``pause``, or after about ``flops``. Returns whether every run got as
    far as its test. The runs share the engine, so several must restart at every test.
    """
    engine = by_reference(engine)
    system = engine.system
    for c in range(len(exchange.runs)):
        run = exchange.runs[c]
        if run.status != RUNNING or run.reason != NOT_DUE:
            continue
        if run.restart:
            restart(system, engine.rule.fold, run, exchange.targets[c], exchange.limits[c])
        spent = run.step_flops
        _advance(engine, run, pause, spent + flops)
        flops -= run.step_flops - spent
        if run.reason == NOT_DUE and run.iterations < pause:
            return False
        export(system, exchange.by_image, run.scale, exchange.moves[c])
        if run.leg_steps > 0 and not exchange.by_image:
            add_settled(engine.search, run.scale, exchange.moves[c])
        if run.reason == NOT_DUE:
            return False
    return True
