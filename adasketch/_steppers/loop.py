"""The compiled loop, in pieces short enough for Ctrl-C.

Every method is a matrix M, whose rows are the sketches, and a whitener W. With G = WMMᴴWᴴ, the loop
solves Gy = R⁰ from y = 0, where R⁰ is W times the true residual. `projections.py` and
`simultaneous.py` say how it steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._input.checks import Array
from .._input.lazy import lazy
from .._input.precision import EPSILON
from .._methods import is_single
from .._problem.problem import Spread
from .._problem.request import Request, refuse_right_hand_side
from .._result import Plan
from .._rules import name_of
from .._sketching.gram import Form
from .._sketching.sketch_set import SketchSet
from .._sketching.workspace import all_records, new_corrections, new_iterates
from ..kernels import loop, state
from ..kernels.driving.embedded import ByLoop, Handle
from ..kernels.driving.iterates import Norms, begin
from ..kernels.driving.review import Sketching, review
from ..kernels.loop import Loop, iterate
from ..kernels.residuals.acceleration import Subspace
from ..kernels.residuals.systems import System
from ..kernels.residuals.whiteners import Scales
from ..kernels.state import COLUMNS, ROWS, Tolerances
from ..kernels.toolchain.compiler import INTERPRETED, specialised
from ..kernels.toolchain.numba_private import fingerprint
from .iteration import REPLACEMENT, UNDERFLOW, Iteration, IterativeRun, steps_to_first_test
from .stepper import Observation, Outcome, Run

_NO_NORMS = Norms(np.empty(0), np.empty(0))
_PIECE = 1e7  # flops between two returns to Python
_WIDEST = 32  # right-hand sides whose vectors stay in cache beside a tile of A
_PANEL_BYTES = 1 << 25
_UNEVEN_FOR_LEAST_NORM = 1e3  # null vectors found with scaled columns then lose too many digits


class LoopOptions(NamedTuple):
    accelerate: bool
    relaxation: float = 1.0
    solves: float = 1.0  # that will share the set-up
    in_double: bool = True  # whatever the precision of A
    by_default: bool = False  # it is no named method, and another plan can follow it


class _Kernels(NamedTuple):
    begin: Callable[..., None]
    review: Callable[..., bool]
    iterate: Callable[..., bool]


_SPECIALISED: dict[bytes, _Kernels] = {}


class CompiledLoop(Iteration):
    """A subclass sets ``form``, and ``leg``: the steps between two looks at the progress."""

    form: Form
    leg: int
    is_random = False
    suits_handle = True

    def __init__(self, sketches: SketchSet, rule: Any, options: LoopOptions, sweep: int) -> None:
        problem, method, side = sketches.problem, sketches.method, sketches.side
        self.sketches, self.options, self.method = sketches, options, method
        self.count, self.setup_flops = max(sketches.count, 1), sketches.flops + self.form.flops
        name = method.name if is_single(method) else method  # type: ignore[union-attr]
        plan = Plan(name, name_of(rule), options.accelerate, self.form.name)
        if problem.damp and side == ROWS:
            sweep *= 8  # it cannot be inconsistent, only slow
        first_test = steps_to_first_test(sweep, self.count, options.accelerate)
        super().__init__(problem, plan, side, sketches.size, first_test)
        self.equations = problem.equations(self.kept)
        self.null_space = np.empty((0, problem.shape[1]), problem.double)
        self.scales_columns = side == COLUMNS and not sketches.common_scale
        self.single = sketches.dtype.char in "fF" and not options.in_double
        self.limits = self.limits._replace(
            bounded_drift=not sketches.hermitian,
            least_singular_value=problem.damp if options.by_default else 0.0,
        )
        is_tracked, accelerate = self.form.rows is None, options.accelerate
        self.pace = self.pace._replace(
            exact=is_tracked and not self.kept,
            noise=self.pace.noise * (EPSILON["f"] / EPSILON["d"] if self.single else 1),
            endless_noise=0.0 if accelerate else 1e-15 if self.single else UNDERFLOW,
            replacement=REPLACEMENT if accelerate and side == COLUMNS and is_tracked else 0.0,
            fragile=accelerate and side != COLUMNS and not options.by_default,
        )
        if not accelerate:  # the loop then keeps nothing across a test, so several b can share it
            height, width = problem.shape
            self.panel_width = max(min(_WIDEST, _PANEL_BYTES // (32 * height + 56 * width + 1)), 1)
        self.pools: dict[tuple[np.dtype[Any], int], list[tuple[Handle, _Kernels]]] = {}

    def _new_parts(self, dtype: np.dtype[Any]) -> tuple[System, loop.Rule, Subspace | None]:
        """The system, the rule and the acceleration of one thread's loop."""
        raise NotImplementedError

    @lazy
    def sketching(self) -> Sketching:
        whitener, lengths = self.sketches.explicit or self.sketches.whitener, np.empty(0)
        if self.problem.constraint is not None:
            lengths = np.ones(self.problem.shape[1])
            if self.side == COLUMNS and isinstance(whitener, Scales):
                whitener = Scales(np.where(whitener.scales > 0, whitener.scales, 1.0))
                lengths = 1 / whitener.scales
        return Sketching(self.side, whitener, lengths, self.null_space, self.limits, self.pace)

    def keep_out_of(self, null_space: Array) -> None:
        """Take the span of these orthonormal rows out of every later move of x."""
        self.null_space = null_space
        self.sketching = self.sketching._replace(null_space=null_space)

    def new_handle(self, dtype: np.dtype[Any], columns: int = 1) -> Handle:
        iterates = new_iterates(self.problem.shape, self.problem.damp > 0, dtype, columns)
        corrections = new_corrections(self.sketches, self.form, iterates.x.dtype, columns)
        parts = self._new_parts(np.dtype("dDfF"[2 * self.single + (dtype.kind == "c")]))
        own_loop = Loop(*parts, self.leg, self.options.relaxation, self.pace)
        way = ByLoop(self.sketching, _NO_NORMS, corrections, own_loop)
        return Handle(self.equations, iterates, all_records(columns), way)

    def start(self, b: Array, x0: Array | None, request: Request) -> Run:
        return _LoopRun(self, b, x0, request)


def _kernels_for(handle: Any) -> _Kernels:
    """Numba takes longer to find the types of these arguments than a small solve takes to run.

    So they are found once. The parts in the key fix the types of all the rest.
    """
    equations, iterates, records, (sketching, norms, corrections, parts), *_ = handle
    varying = equations.matrix, sketching.whitener, parts.system, parts.rule, parts.search
    key = None if INTERPRETED else fingerprint((*varying, iterates.cell))
    if key is None:
        return _Kernels(begin, review, iterate)
    if key not in _SPECIALISED:
        tolerances = Tolerances(0.0, 0.0, 0, True, True)
        _SPECIALISED[key] = _Kernels(
            specialised(begin, equations, iterates, records, tolerances, True),
            specialised(review, equations, sketching, norms, iterates, records, corrections),
            specialised(iterate, parts, records, corrections, 0, 0.0),
        )
    return _SPECIALISED[key]


class _LoopRun(IterativeRun):
    def __init__(self, stepper: CompiledLoop, b: Array, x0: Array | None, request: Request) -> None:
        self._stepper, self._request, self._is_panel = stepper, request, b.ndim == 2
        columns = b.shape[1] if self._is_panel else 1
        self._handle: Any
        self._pool = stepper.pools.setdefault((request.dtype, columns), [])
        try:
            self._handle, self._kernels = self._pool.pop()
        except IndexError:
            self._handle = stepper.new_handle(request.dtype, columns)
            self._kernels = _kernels_for(self._handle)
        _, iterates, records, (_, norms, corrections, parts), *_ = self._handle
        self.records, self._iterated = records, (parts, records, corrections)
        iterates.b[:] = b.T
        if x0 is not None:
            iterates.x[:] = x0.T
        if stepper.is_random:
            records.runs["random"] = request.seeds()
        records.tasks["persistent"] = request.sweeps is not None
        if request.to_rounding_level:
            iterates.column_squares[:], norms = stepper.problem.squares(True), stepper.problem.norms
        self._kernels.begin(stepper.equations, iterates, records, request.tolerances, x0 is None)
        if state.NOT_FINITE in records.runs["status"].tolist():
            refuse_right_hand_side(b, x0)
        self._reviewed = stepper.equations, stepper.sketching, norms, iterates, records, corrections
        self.is_running = self._kernels.review(*self._reviewed)

    def advance(self, pause: int) -> bool:
        is_due = self._kernels.iterate(*self._iterated, pause, _PIECE)
        self.iterations = self.records.runs["iterations"][0]
        return is_due

    def test(self) -> None:
        self.is_running = self._kernels.review(*self._reviewed)
        if self._request.to_rounding_level:
            self._note_if_accepted(self._handle.iterates.x[0])

    def observe(self) -> Observation:
        iterates, runs = self._handle.iterates, self.records.runs
        if self.iterations:  # a review that is not due brings x up to date, and judges nothing
            reason, runs["reason"] = runs["reason"][0], state.NOT_DUE
            self._kernels.review(*self._reviewed)
            runs["reason"] = reason
        run, task = state.read(runs), state.read(self.records.tasks)
        counts = run.iterations, run.index, run.step_flops, task.plain_residual
        return Observation(*counts, iterates.x[0], iterates.b[0], task.x_unit, task.b_unit)

    def stop(self, status: int) -> None:
        self.records.runs["status"], self.is_running = status, False

    def finish(self) -> Outcome:
        stepper, x = self._stepper, self._handle.iterates.x
        read = _read_all if self._is_panel else state.read
        run, task = read(self.records.runs), read(self.records.tasks)
        answer = (x.T if self._is_panel else x[0]) * task.x_unit
        outcome = Outcome(
            x=answer.astype(self._request.dtype, copy=False),
            status=run.status,
            cause=task.cause,
            iterations=run.iterations,
            residual_norm=task.plain_residual * task.b_unit,
            relative_residual=task.residual / (task.reference + (task.reference == 0)),
            flops=run.step_flops + task.test_flops,
        )
        if self._request.to_rounding_level and outcome.status <= state.LEAST_SQUARES:
            self._assess(outcome, stepper, x[0], run.least_curvature)
            if len(stepper.null_space):
                spread = Spread.of(stepper.column_squares)
                outcome.doubtful |= spread.over_least > _UNEVEN_FOR_LEAST_NORM
        self._pool.append((self._handle, self._kernels))
        return outcome


def _read_all(records: Array) -> Any:
    return records.copy().view(np.recarray)
