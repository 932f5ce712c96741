"""Runs steps whose heavy work is BLAS, under the compiled loop's own judge."""

import math
from collections.abc import Callable

import numpy as np

from .._adaptive.grams import Gram
from .._adaptive.steps import Steps
from .._input.blas import norm
from .._input.checks import Array
from .._input.lazy import lazy
from .._methods import Method
from .._result import Plan
from .._rules import Rule
from .._sketching.sketch_set import side_of
from .._sketching.workspace import all_records
from ..kernels import state
from ..kernels.driving.iterates import reset_records
from ..kernels.state import COLUMNS, COORDINATES, NEVER, NOT_DUE, RUNNING
from ..kernels.stopping.judge import Trial, judge
from ..kernels.stopping.schedule import Pace, is_periodic, reason_to_test
from ..kernels.stopping.stall import is_best, note_best
from ..kernels.stopping.verdict import DOUBLE_EPSILON, Evidence
from .accuracy import Polishing, estimate_error, over_least, unresolved_error
from .iterative import consult
from .lookout import LEAVE, Lookout
from .prepared import Outcome, Request, Seeds
from .solution import Solution, UncompiledPlan
from .watchers import Sighting, Watcher

_SWEEPS_TO_TEST = 32  # a test costs a pass, and most solves end sooner
_RECURRENCE_NOISE = 32 * DOUBLE_EPSILON


class SteppedPlan(UncompiledPlan):
    """A step counts at least ``stride`` projections, and a sweep ``count``."""

    kept, panel_width, hands_over = 0, 1, False

    def __init__(
        self,
        gram: Gram,
        new_steps: Callable[[Seeds], Steps],
        method: Method,
        rule: Rule,
        plan: Plan,
        count: int,
        stride: int,
        setup_flops: float,
    ) -> None:
        problem, side = gram.problem, side_of(method)
        super().__init__(problem, side, DOUBLE_EPSILON * (4 + math.sqrt(problem.shape[1]) / 2))
        self.limits = self.limits._replace(
            accelerated=plan.accelerate, bounded_drift=side != COORDINATES
        )
        self.new_steps, self.method, self.rule, self.plan = new_steps, method, rule, plan
        self.count, self.stride, self.setup_flops = count, stride, setup_flops
        diagonal = gram.diagonal
        self.roots = np.sqrt(diagonal)
        self.scales = np.divide(1, self.roots, out=np.zeros(len(diagonal)), where=diagonal > 0)
        noise = math.hypot(problem.epsilon, DOUBLE_EPSILON * math.sqrt(len(diagonal)))
        self.pace = Pace(
            first_test=_SWEEPS_TO_TEST * count * (1 + (stride > 1)),
            exact=True,
            monotone=side == COLUMNS,
            noise=max(_RECURRENCE_NOISE, gram.entry_error * math.sqrt(len(diagonal))),
            endless_noise=0.0,
            gradient_noise=noise if side == COLUMNS else 0.0,
            replacement=0.0,
            fragile=False,
            every_leg=False,
        )

    @lazy
    def typical_diagonal(self) -> float:
        return float(np.median(self.roots)) ** 2

    def expected_loss(self, residual: Array, squared_norm: Callable[[Array], float]) -> float:
        return math.nan

    def run(
        self,
        b: Array,
        x0: Array | None,
        request: Request,
        seeds: Seeds,
        watcher: Watcher | None = None,
        lookout: Lookout | None = None,
    ) -> Outcome:
        return self.stepping(b, x0, request, seeds).run(watcher, lookout)

    def stepping(self, b: Array, x0: Array | None, request: Request, seeds: Seeds) -> "Stepping":
        return Stepping(self, b, x0, request, self.new_steps(seeds))


class Stepping(Solution):
    """What `kernels.driving.review` is to the compiled loop."""

    plan: SteppedPlan

    def __init__(
        self, plan: SteppedPlan, b: Array, x0: Array | None, request: Request, steps: Steps
    ) -> None:
        super().__init__(plan, b, x0, request)
        self.steps, self._records, self._polishing = steps, all_records(1), Polishing()
        self._run, self._task, self._schedule, self._stall = map(state.view, self._records)
        reset_records(self._run, self._task, self._schedule, self._stall, request.tolerances)
        self._task.tolerance, self._task.reference = self.goal.tolerance, self.goal.reference
        self._task.start_residual = self.plain_residual
        self._task.forced_size = self.goal.forced_size
        self._task.persistent = request.sweeps is not None
        self._base = self._best = self._earlier = self.x
        self._base_duals, self._moved_at = self.duals, 0

    def moved(self) -> Array:
        """x, which stands at its last restart, after the steps since then."""
        return self.x + self.lifted(self.steps.coefficients, self._first)

    def movable(self, slopes: Array) -> Array:
        """The part of a gradient that x may follow."""
        return slopes

    def restart(self, target: Array) -> None:
        self.steps.restart(target)

    def foresee(self, level: float) -> None:
        """After a leg. It may move the level at which the next test is due."""

    def _update(self) -> None:
        """Bring x and its true residual up to date."""
        if self._run.iterations > self._moved_at:
            self.x, self.duals = self._base, self._base_duals
            self.x = self.as_returned(self.moved())
            self._moved_at = self._run.iterations
            self.measure()

    def _test(self) -> None:
        plan, run, task, stall = self.plan, self._run, self._task, self._stall
        solved, task.misfit = self.is_solved(plan.limits)
        task.residual = self.residual
        if solved:
            run.status = state.SOLVED
            return
        if task.misfit < math.inf:
            task.row_residual, task.row_reference = (
                norm(plan.balance[0] * each) for each in (self.r, self.yardstick)
            )
        # The gradient of a Hermitian A would cost a pass, and cannot end its solve.
        gradient = None if plan.side == COORDINATES else self.gradient()
        judged = None if gradient is None else self.movable(gradient)
        seen = Evidence(*np.array(self.evidence(judged, task.misfit)))
        first, periodic = run.reason == state.START, is_periodic(self._schedule, run)
        target = self.sketched(gradient, first)
        level = np.float64(norm(plan.scales * self.movable(target)))
        moved = norm(self.x - self._earlier)
        self._earlier = self.x if periodic else self._earlier
        best = is_best(stall, seen)
        judge(Trial(run, task, self._schedule, stall, seen, level, moved), plan.limits, plan.pace)
        if best:
            note_best(stall, seen)
            self._best = self.x
        if run.status == RUNNING and run.reason == state.FINAL:
            if task.cause != state.NO_LOSS and self.x is not self._best:
                self.x = self._best
                self.measure()
        elif run.status == RUNNING and run.restart:
            self._base, self._base_duals, self._first = self.x, self.duals, first
            self.restart(target)

    def _step(self, pause: int) -> None:
        plan, run, steps = self.plan, self._run, self.steps
        if run.iterations + plan.stride > run.maxiter:
            run.maxiter, run.reason = run.iterations, state.PERIODIC
            return
        run.iterations += steps.step(int(min(run.maxiter, pause) - run.iterations))
        run.broken, level = steps.broken, steps.level(plan.scales)
        if level is not None:
            self.foresee(level)
            size = norm(plan.roots * steps.coefficients)
            run.reason = reason_to_test(self._schedule, plan.pace, run, level, size)

    def run(self, watcher: Watcher | None, lookout: Lookout | None) -> Outcome:
        run, task, plan = self._run, self._task, self.plan
        if watcher is not None:
            watcher.enter(plan, self._sighting())
        while run.status == RUNNING:
            if run.reason != NOT_DUE:
                self._update()
                self._test()
                if task.accepted_at >= 0:
                    self._polishing.note_accepted(self.x, self.residual)
                    if lookout is not None:
                        lookout.note_accepted(task.accepted_at)
                continue
            self._step(NEVER if watcher is None else watcher.pause)
            self.check_cancelled()
            if watcher is not None:
                watcher.follow(self._records)
                if run.iterations >= watcher.pause and watcher.look(plan, self._sighting()):
                    run.status = state.STOPPED
            is_due = (
                lookout is not None and run.reason == NOT_DUE and run.iterations >= lookout.pause
            )
            if is_due and consult(lookout, self._records, plan.limits.rounding) == LEAVE:  # type: ignore[arg-type]
                run.status = state.TOO_SLOW
        self._update()
        self.flops += self.steps.flops
        outcome = self.outcome(int(run.status), int(task.cause), int(run.iterations))
        if self.request.to_rounding_level and outcome.status <= state.LEAST_SQUARES:
            self._assess(outcome)
        return outcome

    def _assess(self, outcome: Outcome) -> None:
        plan, task = self.plan, self._task
        condition = max(plan.typical_diagonal / self.steps.least_curvature, 1.0)
        condition = condition if plan.side == COORDINATES else math.sqrt(condition)
        noise = self.residual / (norm(plan.lengths * self.x) + self.residual or 1.0)
        imbalance = max(over_least(plan.problem.squares(side)) for side in (False, True))
        imbalance = 1.0 if plan.side == COORDINATES else imbalance  # those steps ignore units
        fits = task.misfit <= plan.limits.rounding
        outcome.error, outcome.doubtful = estimate_error(
            plan.problem.epsilon, condition, imbalance, task.misfit, noise, task.verified, fits
        )
        if not task.verified:
            gradient = min(task.least_gradient, norm(self.movable(self.gradient())))
            weight = norm(plan.lengths * self.x)
            unresolved = unresolved_error(
                plan.limits, self.residual, gradient, weight, norm(self.x)
            )
            polished = self._polishing.error(self.x, self.residual)
            outcome.error = max(outcome.error, polished, unresolved)

    def _sighting(self) -> Sighting:
        self._update()
        counts = int(self._run.iterations), -1, self.steps.flops, self.plain_residual
        return Sighting(*counts, self.x, self.b, self.x_unit, self.b_unit)
