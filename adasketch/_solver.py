"""`Solver` and `solve`: check, plan, drive, report."""

import os
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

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
from ._planning.options import check_options
from ._planning.planner import Planner
from ._result import ConvergenceWarning, Result, Snapshot, Status
from ._run.iterative import Request, default_rtol, new_iterates, run_plans
from ._run.messages import describe
from ._run.watchers import ProgressBar, Watcher, answer, flop_weight, residual_norm
from ._throughput.batch import Batch, count_workers
from ._throughput.embedding import make_handle, make_preconditioner
from .kernels import state
from .kernels.driving.embedded import Handle
from .kernels.driving.iterates import Iterates

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

Seed = int | np.random.Generator | np.random.SeedSequence | None
_REUSE = 32  # the solves that a Solver's set-up is expected to serve
_STATUSES = tuple(Status)


class Solver:
    """The work on A, done once for any number of right-hand sides.

    It may refer to A without copying it, so leave A alone meanwhile. It may be shared between
    threads, used after a fork, and pickled. With "auto" it takes on a costlier set-up than
    `solve` would, for cheaper calls.

    Parameters
    ----------
    A : (m, n) array, sparse matrix or numpy.memmap
        Single precision stays single; double, integers and booleans give double.
    method : str or method object
        "auto", "kaczmarz", "coordinate_descent", "gauss_seidel"; or `Kaczmarz`,
        `CoordinateDescent`, `GaussSeidel`, `SketchAndProject`.
    rule : str or rule object
        "auto", "max_distance", "proportional", "capped", "uniform", "norm", "cyclic",
        "shuffled", "symmetric", "simultaneous"; or `Capped`, `Fixed`, `Adaptive`, `Sampled`,
        `Quantile`, `Simultaneous`.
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
        A: Any,
        *,
        method: Any = "auto",
        rule: Any = "auto",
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
        self._planner.operand.survey()
        next(self._planner.stages())

    def _check(self, arguments: tuple[Any, ...], solves: float) -> None:
        A, method, rule, accelerate, relaxation, damp, bounds, memory_limit = arguments
        if memory_limit is not None and memory_limit != np.inf:
            memory_limit = check_number("memory_limit", memory_limit)
        operand = Operand(A, check_number("damp", damp), memory_limit)
        options = check_options(operand, method, rule, accelerate, relaxation, bounds)
        self._arguments = (*arguments[:6], None if bounds is None else options.bounds, memory_limit)
        self._planner = Planner(operand, options, solves)
        self._pool: dict[Any, list[Iterates]] = {}
        self._chosen = options.method is None and options.rule is None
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
        callback: Callable[[Snapshot], bool | None] | None = None,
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
            Threads, over right-hand sides; -1 for all cores. The result does not depend on it.

        Warns
        -----
        ConvergenceWarning
            If the status is MAXITER or STALLED.
        """
        watching = callback, callback_every, record, x_true, progress
        return self._solve(b, x0, rtol, atol, maxiter, rng, watching, workers)

    def _solve(
        self,
        b: Any,
        x0: Any,
        rtol: Any,
        atol: Any,
        maxiter: Any,
        rng: Any,
        watching: tuple[Any, ...],
        workers: Any,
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
        if rng is not None and not (type(rng) is int and rng >= 0):
            rng = check_rng(rng)
        workers = count_workers(workers)
        watcher, bar = self._watch(b, *watching)
        try:
            if b.ndim == 1:
                result = self._solve_one(b, x0, rng, request, watcher, bar)
            else:
                result = self._solve_many(b, x0, rng, request, workers, bar)
        finally:
            if bar is not None:
                bar.close()
        failed = not (result.converged or result.status is Status.STOPPED)
        if failed and (request.rtol or request.atol):
            warnings.warn(result.message, ConvergenceWarning, stacklevel=3)
        return result

    def _check_unknowns(self, name: str, given: Any, b: Array) -> Array:
        vector, width = as_numbers(name, given), self.shape[1]
        if vector.shape not in ((width,), (width, *b.shape[1:])):
            raise ValueError(
                f"{name} must have shape {(width, *b.shape[1:])} for A of shape {self.shape} and "
                f"b of shape {b.shape}; got {vector.shape}"
            )
        return vector

    def _request(self, b: Array, x0: Array | None, rtol: Any, atol: Any, maxiter: Any) -> Request:
        dtype = self.dtype
        if b.dtype.kind == "c" or (x0 is not None and x0.dtype.kind == "c"):
            if self._planner.options.bounds.size:
                raise ValueError("bounds need real data, and b or x0 is complex; drop bounds")
            dtype = np.result_type(dtype, np.complex64)
        return Request(
            default_rtol(dtype) if rtol is None else check_number("rtol", rtol),
            rtol is None,
            check_number("atol", atol),
            self._planner.maxiter() if maxiter is None else check_count("maxiter", maxiter),
            dtype,
        )

    def _watch(
        self, b: Array, callback: Any, every: Any, record: Any, x_true: Any, progress: Any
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
        return Watcher(callback, every, record, x_true, bar, self._chosen), bar

    def _solve_one(
        self,
        b: Array,
        x0: Array | None,
        rng: Any,
        request: Request,
        watcher: Watcher | None,
        bar: ProgressBar | None,
    ) -> Result:
        pool = self._pool.setdefault(request.dtype, [])
        try:
            iterates = pool.pop()
        except IndexError:
            iterates = new_iterates(self._planner.operand, request.dtype, 1)
        stages = self._planner.stages(lambda: x0 is None and 1000 * np.count_nonzero(b) < len(b))
        stage, run, setup_flops = run_plans(
            stages, iterates, b, x0, lambda: _seeds(rng, 1)[0], request, watcher
        )
        if bar is not None:
            bar.follow(run)
        x, status, weight = answer(iterates, run), _STATUSES[run.status], flop_weight(request.dtype)
        pool.append(iterates)
        return Result(
            x,
            status <= Status.LEAST_SQUARES,
            status,
            describe(stage, run, self._chosen),
            run.iterations,
            residual_norm(run),
            weight * float(run.step_flops + run.test_flops),
            weight * setup_flops,
            stage.plan,
            None if watcher is None else watcher.history(),
        )

    def _solve_many(
        self,
        b: Array,
        x0: Array | None,
        rng: Any,
        request: Request,
        workers: int,
        bar: ProgressBar | None,
    ) -> Result:
        count = b.shape[1]
        starts = None if x0 is None else np.broadcast_to(x0.T, (count, self.shape[1]))
        self._planner.operand.survey()
        batch = Batch(self._planner, b.T, starts, _seeds(rng, count), request)
        batch.solve(workers, bar)
        runs, stages = batch.runs, batch.stages
        failed = np.flatnonzero(runs["status"] > Status.LEAST_SQUARES)
        message = f"All {count} right-hand sides converged."
        if len(failed):
            detail = describe(stages[failed[0]], state.read(runs, int(failed[0])), self._chosen)
            message = f"{len(failed)} of {count} did not converge; column {failed[0]}: {detail}"
        weight = flop_weight(request.dtype)
        usual = max(set(stages), key=stages.count) if count else next(self._planner.stages())
        return Result(
            batch.x.T,
            len(failed) == 0,
            runs["status"].copy(),
            message,
            runs["iterations"].copy(),
            runs["plain_residual"] * runs["b_unit"],
            weight * float(runs["step_flops"].sum() + runs["test_flops"].sum()),
            weight * sum(stage.setup_flops for stage in set(stages)),
            usual.plan,
            None,
        )

    def handle(self, rng: Seed = None) -> Handle:
        """An opaque argument for `solve_into`, with a workspace and random stream of its own.

        It serves one thread. It runs one plan, so with "auto" the planner's surest: a factored
        block where that fits and pays, and otherwise CGLS.
        """
        return make_handle(self._planner, self.dtype, _seeds(check_rng(rng), 1))

    def as_preconditioner(self, sweeps: int = 1) -> "LinearOperator":
        """Forward and backward sweeps from zero, for the ``M=`` of SciPy's solvers.

        With Gauss-Seidel it is symmetric, and fit for ``cg``; otherwise use ``gmres``.
        "auto" takes Gauss-Seidel where A allows it, and Kaczmarz where not.
        """
        return make_preconditioner(self._planner, self.dtype, check_count("sweeps", sweeps, 1))


def _seeds(rng: Any, count: int) -> Array:
    """The start of a random stream for each right-hand side."""
    if rng is None:
        return np.frombuffer(os.urandom(8 * count), np.uint64)
    return np.random.default_rng(rng).integers(2**64, size=count, dtype=np.uint64)


def solve(
    A: Any,
    b: ArrayLike,
    *,
    method: Any = "auto",
    rule: Any = "auto",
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
    callback: Callable[[Snapshot], bool | None] | None = None,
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
    solver = Solver.__new__(Solver)
    arguments = A, method, rule, accelerate, relaxation, damp, bounds, memory_limit
    solver._check(arguments, max(b.shape[1], 1) if b.ndim == 2 else 1)
    watching = callback, callback_every, record, x_true, progress
    return solver._solve(b, x0, rtol, atol, maxiter, rng, watching, workers)
