"""`Solver` and `solve`: check, plan, drive, report."""

import os
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ._direct.threads import threads_for
from ._input.checks import (
    Array,
    as_numbers,
    check_count,
    check_flag,
    check_number,
    check_rng,
    require_finite,
)
from ._input.operand import Operand
from ._input.unstored import is_unstored
from ._input.workers import allowing, count_workers
from ._methods import Method
from ._planning.operators import operand_of
from ._planning.options import check_options
from ._planning.planner import Planner
from ._result import ConvergenceWarning, Result, ScalingWarning, Snapshot, Status
from ._rules import Rule
from ._run.accuracy import FEW_DIGITS
from ._run.messages import describe, describe_noise_column
from ._run.prepared import Prepared, Request, default_rtol, flop_weight
from ._run.refinement import PANEL_WIDTH
from ._run.small import solve_small
from ._run.watchers import ProgressBar, Watcher
from ._throughput.batch import Batch
from ._throughput.embedding import make_handle, make_preconditioner
from .kernels.driving.embedded import Handle

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

Seed = int | np.random.Generator | np.random.SeedSequence | None
MatrixLike = (
    Any  # what NumPy or scipy.sparse holds, or a `RowOperator`; SciPy has no type for these
)
Callback = Callable[[Snapshot], bool | None]
_Watching = tuple[Callback | None, int | None, int, ArrayLike | None, bool]
_REUSE = 32  # the solves that a Solver's set-up is expected to serve
_STATUSES = tuple(Status)
_PLAIN = "auto", "auto", 1.0, 0.0, 0.0, 0, False, None  # the options of a call that is left alone
_PLAIN_TYPES = tuple(map(type, _PLAIN))
_Report = tuple[Result, bool, Array | None]  # and whether x has few sure digits; A's column squares


class Solver:
    """The work on A, done once for any number of right-hand sides.

    It may refer to A without copying it, so leave A alone meanwhile. It may be shared between
    threads, used after a fork, and pickled. With "auto" it takes on a costlier set-up than
    `solve` would, for cheaper calls.

    Parameters
    ----------
    A : (m, n) array, sparse matrix, numpy.memmap, `RowOperator` or `KernelMatrix`
        Single precision stays single; double, integers and booleans give double.
    method : str or method object
        "auto", "kaczmarz", "coordinate_descent", "gauss_seidel"; or `Kaczmarz`,
        `CoordinateDescent`, `GaussSeidel`, `SketchAndProject`.
    rule : str or rule object
        "auto", "max_distance", "proportional", "capped", "uniform", "norm", "cyclic",
        "shuffled", "symmetric", "simultaneous"; or `Capped`, `Fixed`, `Adaptive`, `Sampled`,
        `Quantile`, `Simultaneous`, `AdaptiveBlocks`.
    accelerate : bool, optional
        Take a line search in the span of recent sweeps. By default it is allowed with
        ``rule="auto"``, and off for a named rule, which is then exactly the paper's.
    relaxation : float in (0, 2)
        Scales each step.
    damp : float
        Minimise ‖Ax − b‖² + damp²‖x‖², whatever ``x0`` is.
    bounds : (lower, upper), optional
        Scalars or vectors. Coordinate descent and the default minimise over the box; Kaczmarz
        clips after each step.
    memory_limit : int, optional
        Bytes for a Gram matrix or factor. By default a quarter of the machine's or container's.

    Attributes
    ----------
    shape, dtype
        A's shape, and the type that x has for a real b.

    Examples
    --------
    >>> solver = Solver([[2, 1], [1, 3]])
    >>> solver.solve([3, 4]).x.round(8)
    array([1., 1.])
    """

    def __init__(
        self,
        A: MatrixLike,
        *,
        method: str | Method = "auto",
        rule: str | Rule = "auto",
        accelerate: bool | None = None,
        relaxation: float = 1.0,
        damp: float = 0.0,
        bounds: tuple[ArrayLike, ArrayLike] | None = None,
        memory_limit: float | None = None,
    ) -> None:
        self.__setstate__((A, method, rule, accelerate, relaxation, damp, bounds, memory_limit))

    def __getstate__(self) -> tuple[Any, ...]:
        return self._arguments

    def __setstate__(self, arguments: tuple[Any, ...]) -> None:
        self._check(arguments, _REUSE)
        with np.errstate(all="ignore"), threads_for(self._work):
            self._planner.operand.survey()
            self._planner.first(_REUSE)

    def _check(self, arguments: tuple[Any, ...], solves: float) -> None:
        A, method, rule, accelerate, relaxation, damp, bounds, memory_limit = arguments
        if memory_limit is not None and memory_limit != np.inf:
            memory_limit = check_number("memory_limit", memory_limit)
        damp = check_number("damp", damp)
        if is_unstored(A):
            is_open = all(isinstance(each, str) and each == "auto" for each in (method, rule))
            operand = operand_of(A, damp, memory_limit, is_open, bounds is not None)
        else:
            operand = Operand(A, damp, memory_limit)
        options = check_options(operand, method, rule, accelerate, relaxation, bounds)
        self._arguments = (*arguments[:6], None if bounds is None else options.bounds, memory_limit)
        self._planner = Planner(operand, options, solves)
        self._work = operand.entries * min(operand.shape)  # about the flops of a dense factor
        self.shape = operand.shape
        self.dtype = operand.dtype
        if getattr(options.method, "_complex", False):
            self.dtype = np.result_type(self.dtype, np.complex64)

    def __repr__(self) -> str:
        _, method, rule, *_ = self._arguments
        size = " × ".join(map(str, self.shape))
        return f"<Solver for {size} {self.dtype}, method={method!r}, rule={rule!r}>"

    def solve(
        self,
        b: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        rtol: float | None = None,
        atol: float = 0.0,
        maxiter: int | None = None,
        rng: Seed = None,
        callback: Callback | None = None,
        callback_every: int | None = None,
        record: int = 0,
        x_true: ArrayLike | None = None,
        progress: bool = False,
        workers: int = 1,
    ) -> Result:
        """Solve Ax = b, or minimise ‖Ax − b‖.

        Parameters
        ----------
        b : (m,) or (m, k) array
        x0 : (n,) or (n, k) array, optional
            The start; zero by default.
        rtol, atol : float
            Solved means ‖b − Ax‖ ≤ max(rtol·‖b‖, atol). ``rtol=None`` is 1e-8 in double
            precision and 1e-5 in single, and takes a least-squares problem to rounding level.
            With the method, the rule and ``atol`` left alone too, it takes every problem there.
            With both 0, exactly ``maxiter`` steps are made unless every loss becomes zero.
        maxiter : int, optional
            The most projections to make: each sketch applied counts one.
        rng : int or numpy.random.Generator, optional
            The same seed gives the same result.
        callback : function of a `Snapshot`, optional
            Returning True stops the solve.
        callback_every : int, optional
            In projections; one sweep by default.
        record : int
            Keep a row of `History` every so many projections.
        x_true : (n,) array, optional
            Adds errors and step factors to the history. Never used for stopping.
        progress : bool
            Show a bar toward the tolerance. Needs tqdm.
        workers : int
            Threads, over right-hand sides or else over the products of a `KernelMatrix`; -1 for
            all cores. The result does not depend on it.

        Warns
        -----
        ConvergenceWarning
            If the status is MAXITER or STALLED, or if the default could neither factor A nor
            make sure of three digits of x.
        ScalingWarning
            If a column that is below rounding level beside the largest dominates the default's x.
        """
        watching = callback, callback_every, record, x_true, progress
        return self._solve(b, x0, rtol, atol, maxiter, rng, watching, workers)

    def _solve(
        self,
        b: ArrayLike,
        x0: ArrayLike | None,
        rtol: float | None,
        atol: float,
        maxiter: int | None,
        rng: Seed,
        watching: _Watching,
        workers: int,
    ) -> Result:
        b = as_numbers("b", b)
        height = self.shape[0]
        if b.ndim not in (1, 2) or len(b) != height:
            raise ValueError(
                f"b must have shape ({height},) or ({height}, k) for A of shape {self.shape}; "
                f"got {b.shape}"
            )
        if x0 is not None:
            x0 = self._check_unknowns("x0", x0, b)
        request = self._request(b, x0, rtol, atol, maxiter)
        rng, workers = _check_seed(rng), count_workers(workers)
        watcher, bar = self._watch(b, request, *watching)
        work = (
            self._work if b.ndim == 1 else self._work + self._planner.operand.entries * PANEL_WIDTH
        )
        try:
            with np.errstate(all="ignore"), threads_for(work):
                if b.ndim == 1:
                    with allowing(workers):
                        result, unsure, squares = self._solve_one(b, x0, rng, request, watcher, bar)
                else:
                    result, unsure, squares = self._solve_many(b, x0, rng, request, workers, bar)
                noise = squares is not None and describe_noise_column(
                    self._planner.operand, squares, result.x
                )
        finally:
            if bar is not None:
                bar.close()
        failed = not (result.converged or result.status is Status.STOPPED)
        if unsure or (failed and (request.rtol or request.atol)):
            warnings.warn(result.message, ConvergenceWarning, stacklevel=3)
        if noise:
            warnings.warn(noise, ScalingWarning, stacklevel=3)
        return result

    def _check_unknowns(self, name: str, given: ArrayLike, b: Array) -> Array:
        vector, width = as_numbers(name, given), self.shape[1]
        if vector.shape not in ((width,), (width, *b.shape[1:])):
            raise ValueError(
                f"{name} must have shape {(width, *b.shape[1:])} for A of shape {self.shape} and "
                f"b of shape {b.shape}; got {vector.shape}"
            )
        return vector

    def _request(
        self, b: Array, x0: Array | None, rtol: float | None, atol: float, maxiter: int | None
    ) -> Request:
        dtype = self.dtype
        if b.dtype.kind == "c" or (x0 is not None and x0.dtype.kind == "c"):
            if self._planner.options.bounds.size:
                raise ValueError("bounds need real data, and b or x0 is complex; drop bounds")
            dtype = np.result_type(dtype, np.complex64)
        atol = check_number("atol", atol)
        return Request(
            default_rtol(dtype) if rtol is None else check_number("rtol", rtol),
            atol,
            rtol is None,
            rtol is None and not atol and self._planner.is_default,
            self._planner.maxiter() if maxiter is None else check_count("maxiter", maxiter),
            dtype,
            maxiter is not None,
        )

    def _watch(
        self,
        b: Array,
        request: Request,
        callback: Callback | None,
        every: int | None,
        record: int,
        x_true: ArrayLike | None,
        progress: bool,
    ) -> tuple[Watcher | None, ProgressBar | None]:
        record = record if type(record) is int and record >= 0 else check_count("record", record)
        every = None if every is None else check_count("callback_every", every, 1)
        watched = callback is not None or record or x_true is not None
        if not (check_flag("progress", progress) or watched):
            return None, None
        if watched and b.ndim == 2:
            raise ValueError(
                f"callback, record and x_true need a b of shape ({len(b)},); got {b.shape}"
            )
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one snapshot, not {callback!r}")
        if x_true is not None:
            x_true = self._check_unknowns("x_true", x_true, b)
            require_finite("x_true", x_true)
        bar = ProgressBar() if progress else None
        return Watcher(
            callback, every, record, x_true, bar, self._planner.chosen, request.dtype
        ), bar

    def _solve_one(
        self,
        b: Array,
        x0: Array | None,
        rng: Seed,
        request: Request,
        watcher: Watcher | None,
        bar: ProgressBar | None,
    ) -> _Report:
        planner = self._planner
        plan, outcome, setup_flops = planner.solve(b, x0, request, lambda: _seeds(rng, 1), watcher)
        status, weight = _STATUSES[outcome.status], flop_weight(request.dtype)
        converged = status <= Status.LEAST_SQUARES
        if bar is not None:
            bar.show_residual(converged, outcome.iterations, outcome.relative_residual)
        result = Result(
            outcome.x,
            converged,
            status,
            describe(plan, outcome, request, planner.chosen),
            int(outcome.iterations),
            float(outcome.residual_norm),
            weight * float(outcome.flops),
            weight * float(setup_flops),
            plan.plan,
            None if watcher is None else watcher.history(),
        )
        return result, outcome.error > FEW_DIGITS, self._column_squares(plan, converged)

    def _column_squares(self, plan: Prepared, converged: bool) -> Array | None:
        """None where no column can have a wild coefficient: damp tames them."""
        exposed = converged and self._planner.is_default and not plan.operand.damp
        return plan.column_squares if exposed else None

    def _solve_many(
        self,
        b: Array,
        x0: Array | None,
        rng: Seed,
        request: Request,
        workers: int,
        bar: ProgressBar | None,
    ) -> _Report:
        count = b.shape[1]
        starts = None if x0 is None else np.broadcast_to(x0.T, (count, self.shape[1])).T
        batch = Batch(self._planner, b, starts, _seeds(rng, count), request)
        batch.solve(workers, bar)
        failed, weight = (
            np.flatnonzero(batch.status > Status.LEAST_SQUARES),
            flop_weight(request.dtype),
        )
        unsure = [
            c for c, (_, outcome) in sorted(batch.alone.items()) if outcome.error > FEW_DIGITS
        ]
        message = f"All {count} right-hand sides converged."
        if len(failed) or unsure:
            column = int(failed[0]) if len(failed) else unsure[0]
            detail = describe(*batch.alone[column], request, self._planner.chosen)
            what = f"{len(failed)} of {count} did not converge" if len(failed) else message[:-1]
            message = f"{what}; column {column}: {detail}"
        usual = max(batch.served, key=batch.served.__getitem__)
        result = Result(
            batch.x,
            len(failed) == 0,
            batch.status,
            message,
            batch.iterations,
            batch.residual_norm,
            weight * float(batch.flops.sum()),
            weight * float(sum(plan.setup_flops for plan in batch.served)),
            usual.plan,
            None,
        )
        return result, bool(unsure), self._column_squares(usual, count > len(failed))

    def handle(self, rng: Seed = None) -> Handle:
        """An opaque argument for `solve_into`, with a workspace and random stream of its own.

        It serves one thread. It runs one plan, so with "auto" the planner's surest: a factored
        block where that fits and pays, and otherwise CGLS.
        """
        seeds = _seeds(check_rng(rng), 1)
        with np.errstate(all="ignore"):
            return make_handle(self._planner, self.dtype, seeds)

    def as_preconditioner(self, sweeps: int = 1) -> "LinearOperator":
        """Forward and backward sweeps from zero, for the ``M=`` of SciPy's solvers.

        With Gauss-Seidel it is symmetric, and fit for ``cg``; otherwise use ``gmres``.
        "auto" takes Gauss-Seidel where A allows it, and Kaczmarz where not.
        """
        return make_preconditioner(self._planner, self.dtype, check_count("sweeps", sweeps, 1))


def _check_seed(rng: Seed) -> Seed:
    return rng if rng is None or (type(rng) is int and rng >= 0) else check_rng(rng)


def _seeds(rng: Seed, count: int) -> Array:
    """The start of a random stream for each right-hand side."""
    if rng is None:
        return np.frombuffer(os.urandom(8 * count), np.uint64)
    return np.random.default_rng(rng).integers(2**64, size=count, dtype=np.uint64)


def solve(
    A: MatrixLike,
    b: ArrayLike,
    *,
    method: str | Method = "auto",
    rule: str | Rule = "auto",
    accelerate: bool | None = None,
    relaxation: float = 1.0,
    damp: float = 0.0,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    memory_limit: float | None = None,
    x0: ArrayLike | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    rng: Seed = None,
    callback: Callback | None = None,
    callback_every: int | None = None,
    record: int = 0,
    x_true: ArrayLike | None = None,
    progress: bool = False,
    workers: int = 1,
) -> Result:
    """Solve Ax = b, or minimise ‖Ax − b‖.

    By default x is the least-squares solution of least norm, for any shape and rank. With a named
    method and rule it runs exactly that algorithm. The options are those of `Solver` and
    `Solver.solve`; for several calls with one A, use those.

    Examples
    --------
    >>> result = solve([[1], [1]], [0, 2])
    >>> result.x, result.status.name
    (array([1.]), 'LEAST_SQUARES')
    >>> solve([[2, 0], [0, 1]], [2, 3], method="kaczmarz", rule="max_distance").iterations
    2
    """
    b = as_numbers("b", b)
    if type(A) is np.ndarray and (rtol is None or (type(rtol) is float and 0 < rtol < 1)):
        absent = accelerate is bounds is memory_limit is x0 is maxiter is callback is x_true is None
        given = method, rule, relaxation, damp, atol, record, progress, callback_every
        plain = absent and tuple(map(type, given)) == _PLAIN_TYPES and given == _PLAIN
        if plain and (result := solve_small(A, b, rtol or default_rtol(A.dtype))):
            count_workers(workers)
            _check_seed(rng)
            return result
    solver = Solver.__new__(Solver)
    arguments = A, method, rule, accelerate, relaxation, damp, bounds, memory_limit
    solver._check(arguments, max(b.shape[1], 1) if b.ndim == 2 else 1)
    watching = callback, callback_every, record, x_true, progress
    return solver._solve(b, x0, rtol, atol, maxiter, rng, watching, workers)
