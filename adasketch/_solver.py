"""`Solver` and `solve`: check, plan, drive, report."""

import inspect
import math
import re
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ._input.checks import (
    Array,
    as_numbers,
    check_bounds,
    check_count,
    check_rng,
    check_row_weights,
)
from ._input.labels import describe_misalignment
from ._input.precision import flop_weight
from ._input.workers import allowing, count_workers
from ._methods import GaussSeidel, Method
from ._planning.operators import is_worth_storing
from ._planning.options import check_options
from ._planning.planner import Planner
from ._planning.request import (
    Callback,
    Seed,
    Stopping,
    Watching,
    check_seed,
    check_unknowns,
    draw_seeds,
    request_for,
    watcher_for,
)
from ._problem.constraints import Box
from ._problem.forms import new_problem
from ._problem.rows import promises_definite
from ._problem.unstored import UnstoredProblem
from ._result import ConvergenceWarning, Result, ScalingWarning, Status
from ._rules import Rule
from ._run.accuracy import FEW_DIGITS
from ._run.messages import describe, describe_noise_column
from ._run.prepared import Prepared, Request, default_rtol, has_failed
from ._run.small import TINY_FLOPS, solve_small
from ._run.watchers import ProgressBar, Watcher
from ._throughput.batch import Batch
from ._throughput.embedding import make_handle, make_preconditioner
from ._throughput.stacks import Stack, check_stack
from .kernels.driving.embedded import Handle

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

MatrixLike = Any  # what NumPy or scipy.sparse holds, or an operator; SciPy has no type for these
_UNWATCHED: Watching = None, None, 0, None, False
_REUSE = 32  # the solves that a Solver's set-up is expected to serve
_STATUSES = tuple(Status)
_PLAIN_SETUP = "auto", "auto", None, 1.0, 0.0, None, None, None
_PLAIN_CALL = None, 0.0, None, None, None, *_UNWATCHED
_PLAIN_TYPES = [tuple(map(type, defaults)) for defaults in (_PLAIN_SETUP, _PLAIN_CALL)]
_Report = tuple[Result, bool, Array | None]  # and whether x has few sure digits; A's column squares


class Solver:
    """The work on A, done once for any number of right-hand sides.

    ``Solver(A).solve(b)`` gives the answer of `solve`. With the default method it accepts a
    costlier set-up, such as a factorisation, to make each call cheaper.

    It may refer to A without copying it, so do not change A while you use it. It may be shared
    between threads, used after a fork, and pickled.

    Parameters
    ----------
    {A method rule accelerate relaxation damp bounds weights memory_limit}

    Attributes
    ----------
    shape : (m, n)
        The shape of A.
    dtype : numpy.dtype
        The type that x has for a real b.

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
        weights: ArrayLike | None = None,
        memory_limit: float | None = None,
    ) -> None:
        options = method, rule, accelerate, relaxation, damp, bounds, memory_limit, weights
        self.__setstate__((A, *options))

    def __getstate__(self) -> tuple[Any, ...]:
        return self._arguments

    def __setstate__(self, arguments: tuple[Any, ...]) -> None:
        self._check((*arguments, None)[:9], _REUSE)  # format 1 has no weights
        with np.errstate(all="ignore"):
            self._planner.problem.survey()
            self._planner.first(_REUSE)
        factor_flops = 2 * math.prod(self.shape) * min(self.shape)
        is_tiny = type(arguments[0]) is np.ndarray and factor_flops <= TINY_FLOPS
        self._is_tiny = is_tiny and _is_left_alone(self._arguments[1:], _PLAIN_SETUP)

    @np.errstate(all="ignore")
    def _check(self, arguments: tuple[Any, ...], solves: float) -> None:
        A, method, rule, accelerate, relaxation, damp, bounds, memory_limit, given = arguments
        problem = new_problem(A, damp, given, memory_limit)
        if bounds is not None:
            problem.constraint = Box(check_bounds(bounds, problem.shape[1:], problem.dtype))
        is_open = isinstance(method, str) and isinstance(rule, str) and method == rule == "auto"
        if is_open and isinstance(problem, UnstoredProblem) and is_worth_storing(problem):
            problem = problem.as_stored()
        weights = problem.weights
        options = check_options(problem, method, rule, accelerate, relaxation, bounds)
        if weights is not None and isinstance(options.method, GaussSeidel):
            raise ValueError(
                "weights do not work with Gauss-Seidel, whose A is square, so that they would not "
                "change x; drop them, or use the default method"
            )
        box = None if bounds is None else options.bounds
        self._arguments = (*arguments[:6], box, memory_limit, weights)
        self._roots, self._given_weights = None if weights is None else np.sqrt(weights), given
        self._planner = Planner(problem, options, solves)
        self.shape = problem.shape
        self.dtype = problem.dtype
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
        sweeps: int | None = None,
        noise: ArrayLike | None = None,
        rng: Seed = None,
        callback: Callback | None = None,
        callback_every: int | None = None,
        record: int = 0,
        x_true: ArrayLike | None = None,
        progress: bool = False,
        workers: int = 1,
    ) -> Result:
        """Solve Ax = b for this A, or minimise ‖Ax − b‖ where no x solves it.

        Parameters
        ----------
        {b x0 rtol atol maxiter sweeps noise rng callback callback_every record x_true progress
        workers}

        Returns
        -------
        Result
            Its ``x`` is the solution. Test ``converged``, and if it is False, read ``message``.
            It warns as `solve` does.
        """
        watching = callback, callback_every, record, x_true, progress
        stopping = Stopping(rtol, atol, maxiter, sweeps, noise)
        if self._is_tiny and type(b) is np.ndarray:
            A: MatrixLike = self._arguments[0]
            if result := _shortcut(A, b, x0, stopping, rng, watching, workers):
                return result
        return _warn(*self._solve(b, x0, stopping, rng, watching, workers))

    def _solve(
        self,
        b: ArrayLike,
        x0: ArrayLike | None,
        stopping: Stopping,
        rng: Seed,
        watching: Watching,
        workers: int,
    ) -> tuple[Result, list[Warning]]:
        found: list[Warning] = []
        if type(b) is not np.ndarray or self._roots is not None:
            words = describe_misalignment(A=self._arguments[0], b=b, weights=self._given_weights)
            found += [UserWarning(words)] if words else []
        b = as_numbers("b", b)
        height = self.shape[0]
        if b.ndim not in (1, 2) or len(b) != height:
            raise ValueError(
                f"b must have shape ({height},) or ({height}, k) for A of shape {self.shape}; "
                f"got {b.shape}"
            )
        if x0 is not None:
            x0 = check_unknowns("x0", x0, self.shape, b)
        request = request_for(self._planner, self.dtype, b, x0, stopping)
        rng, workers = check_seed(rng), count_workers(workers)
        watcher, bar = watcher_for(self._planner, b, request, *watching)
        try:
            with np.errstate(all="ignore"):
                b = b if self._roots is None else (self._roots * b.T).T
                if b.ndim == 1:
                    with allowing(workers):
                        result, unsure, squares = self._solve_one(b, x0, rng, request, watcher, bar)
                else:
                    result, unsure, squares = self._solve_many(b, x0, rng, request, workers, bar)
                noise = (
                    squares is not None
                    and not request.is_brief
                    and describe_noise_column(self._planner.problem, squares, result.x)
                )
        finally:
            if bar is not None:
                bar.close()
        failed = not result.converged and np.any(has_failed(result.status))
        found += [ScalingWarning(noise)] if noise else []
        if unsure or (failed and (request.rtol or request.atol)):
            found.insert(0, ConvergenceWarning(result.message))
        return result, found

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
        plan, outcome, setup_flops = planner.solve(
            b, x0, request, lambda: draw_seeds(rng, 1), watcher
        )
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
        """None where no column can have a wild coefficient: damp tames them.

        Nor can any column be dropped from an A that is known to be positive definite.
        """
        exposed = converged and self._planner.is_default and not plan.problem.damp
        exposed = exposed and not promises_definite(self._arguments[0])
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
        batch = Batch(self._planner, b, starts, draw_seeds(rng, count), request)
        batch.solve(workers, bar)
        result, unsure, usual = batch.result()
        return result, unsure, self._column_squares(usual, not has_failed(result.status).all())

    def handle(self, rng: Seed = None) -> Handle:
        """An opaque first argument for `solve_into`, which solves inside your own Numba code.

        A handle serves one thread, so take one for each. It cannot change plans as `solve` does.
        For the default it therefore factors A where that fits and pays, and runs CGLS where not.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            Seeds the handle's own random stream.
        """
        seeds = draw_seeds(check_rng(rng), 1)
        with np.errstate(all="ignore"):
            handle = make_handle(self._planner, self.dtype, seeds)
        roots = handle.roots if self._roots is None else self._roots
        return handle._replace(roots=roots, busy=np.zeros(1, np.int64))

    def as_preconditioner(self, sweeps: int = 1) -> "LinearOperator":
        """An approximate inverse of A, as a ``LinearOperator`` for the ``M=`` of SciPy's solvers.

        It sweeps forward and backward over the sketches, from zero. With Gauss-Seidel that is
        symmetric, and fit for ``cg``; with any other method use ``gmres``. The default takes
        Gauss-Seidel where A allows it, and Kaczmarz where not.

        Parameters
        ----------
        sweeps : int
            The pairs of a forward and a backward sweep in each use.
        """
        sweeps = check_count("sweeps", sweeps, 1)
        return make_preconditioner(self._planner, self.dtype, sweeps, self._roots)


def _is_left_alone(given: tuple[Any, ...], defaults: tuple[Any, ...]) -> bool:
    """The types go first: an array cannot be compared, and True is no number."""
    return tuple(map(type, given)) in _PLAIN_TYPES and given == defaults


def _shortcut(
    A: Array,
    b: Array,
    x0: ArrayLike | None,
    stopping: Stopping,
    rng: Seed,
    watching: Watching,
    workers: int,
) -> Result | None:
    """The answer of a small dense system, if the call has no options but ``rtol``."""
    rtol = stopping.rtol
    if not (rtol is None or (type(rtol) is float and 0 < rtol < 1)):
        return None
    if not _is_left_alone((x0, *stopping[1:], *watching), _PLAIN_CALL):
        return None
    count_workers(workers)
    check_seed(rng)
    return solve_small(A, b, rtol or default_rtol(A.dtype))


def _warn(result: Result, found: list[Warning]) -> Result:
    for warning in found:
        warnings.warn(warning, stacklevel=3)
    return result


def _unprepared(arguments: tuple[Any, ...], solves: int) -> Solver:
    solver = Solver.__new__(Solver)
    solver._check(arguments, solves)
    return solver


def _solve_stack(
    arguments: tuple[Any, ...],
    b: Array,
    x0: ArrayLike | None,
    stopping: Stopping,
    watching: Watching,
    workers: int,
) -> tuple[Result, list[Warning]]:
    A, *options, bounds, memory_limit, weights = arguments
    starts, boxes = check_stack(A, b, x0, bounds)
    if weights is not None:
        weights = np.broadcast_to(check_row_weights(weights, b.shape), b.shape)

    def planned(matrix: Array, box: Array, weights: Array | None = None) -> Solver:
        return _unprepared((matrix, *options, box if box.size else None, memory_limit, weights), 1)

    def alone(s: int, start: Array | None) -> tuple[Result, list[Warning]]:
        solver = planned(A[s], boxes[s % len(boxes)], None if weights is None else weights[s])
        return solver._solve(b[s], start, stopping, 0, _UNWATCHED, 1)

    like = planned(np.zeros(A.shape[1:], A.dtype), boxes[0])  # it checks the options for all
    is_default = like._planner.chosen and (like._planner.options.accelerate or bounds is not None)
    if not (is_default and stopping.sweeps is stopping.noise is None):
        raise ValueError(
            "a stack of systems takes only the default method, rule and accelerate, and neither "
            "sweeps nor noise; drop them, or call solve for each system"
        )
    request = request_for(like._planner, like.dtype, b, starts, stopping)
    bar = watcher_for(like._planner, b, request, *watching)[1]
    stack = Stack(A, b, starts, like._planner.problem.damp, boxes, weights, request, alone)
    try:
        with allowing(count_workers(workers)):
            return stack.solve(bar)
    finally:
        if bar is not None:
            bar.close()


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
    weights: ArrayLike | None = None,
    memory_limit: float | None = None,
    x0: ArrayLike | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    sweeps: int | None = None,
    noise: ArrayLike | None = None,
    rng: Seed = None,
    callback: Callback | None = None,
    callback_every: int | None = None,
    record: int = 0,
    x_true: ArrayLike | None = None,
    progress: bool = False,
    workers: int = 1,
) -> Result:
    """Solve Ax = b, or minimise ‖Ax − b‖ where no x solves it.

    With no options, x is what ``numpy.linalg.lstsq`` gives: the least-squares solution of least
    norm, for any shape and rank. The algorithm is chosen from A. If you name a method and a rule,
    exactly that algorithm runs. For several calls with one A, use `Solver`.

    An iterative method works on *sketches*: usually single rows or columns of A. A *projection*
    is a step on one sketch, a *sweep* is as many steps as there are sketches, and the *loss* of a
    sketch is the progress that a step on it would make.

    Parameters
    ----------
    A : (m, n) array, sparse matrix or operator
        Real or complex. It may be a ``numpy.memmap``, a `KernelMatrix`, a `RowOperator`, or, for
        the default method, a SciPy ``LinearOperator`` with ``rmatvec``. Single precision stays
        single; integers and booleans give double.
    b : (m,) or (m, k) array
        One right-hand side, or k of them as columns.
    method : str or method object, default "auto"
        What a step works on. "kaczmarz" takes a row, and needs a system that has an exact
        solution. "coordinate_descent" takes a column, and solves least squares. "gauss_seidel" is
        for a positive definite A. For blocks and other sketches, see `Kaczmarz`,
        `CoordinateDescent`, `GaussSeidel` and `SketchAndProject`.
    rule : str or rule object, default "auto"
        How the next sketch is picked. By loss: "max_distance", "proportional" or "capped". At
        random: "uniform" or "norm". In order: "cyclic", "shuffled" or "symmetric". All at once:
        "simultaneous". See also `Capped`, `Fixed`, `Adaptive`, `Sampled`, `Quantile`,
        `Simultaneous` and `AdaptiveBlocks`.
    accelerate : bool, optional
        Combine recent sweeps, as conjugate gradients does. By default this is allowed with
        ``rule="auto"`` and `AdaptiveBlocks`, and off for any other rule.
    relaxation : float in (0, 2), default 1
        A factor on the length of each step.
    damp : float, default 0
        Minimise ‖Ax − b‖² + damp²·‖x‖² (ridge regression), whatever ``x0`` is.
    bounds : (lower, upper), optional
        Keep x between these numbers or vectors; ``(0, np.inf)`` makes it non-negative. The default
        method and coordinate descent minimise over that box. Kaczmarz clips x after each step.
    weights : (m,) array, optional
        Minimise Σ wᵢ·|(Ax − b)ᵢ|². Zeros are allowed. Every norm of a residual is then weighted.
    memory_limit : int, optional
        The bytes that a factorisation or other precomputed matrix may take. By default a quarter
        of the machine's or container's memory.
    x0 : (n,) or (n, k) array, optional
        The start; zero by default. Of many solutions, the default finds the one nearest to it.
    rtol : float, optional
        Stop once ‖b − Ax‖ ≤ rtol·‖b‖, or x is a least-squares solution to that tolerance. Without
        it the default goes on until x stops improving. A named method then takes 1e-8 (1e-5 in
        single precision), and goes on to rounding level only if there is no exact solution.
    atol : float, default 0
        Also stop once ‖b − Ax‖ ≤ atol. With both tolerances 0, exactly ``maxiter`` steps are made.
    maxiter : int, optional
        The most projections to make. By default at least 10,000 sweeps' worth.
    sweeps : int, optional
        Make so many sweeps and stop, with the status STOPPED unless x has converged before. The
        default then runs CGLS, which equals LSQR, or clipped SIRT under ``bounds``.
    noise : float or (k,) array, optional
        The norm of the noise in b. Stop as SOLVED after the first sweep that leaves
        ‖b − Ax‖ ≤ 1.02·noise. The default runs as it does under ``sweeps``.
    rng : int or numpy.random.Generator, optional
        For the random rules. The same seed gives the same result.
    callback : function, optional
        It is called with a `Snapshot` of the iterate. Returning True stops the solve.
    callback_every : int, optional
        The projections between two calls; a sweep by default.
    record : int, default 0
        Keep a row of `History` every so many projections.
    x_true : (n,) array, optional
        A known solution, whose distance from x is added to the history. It never stops a solve.
    progress : bool, default False
        Show a progress bar. It needs tqdm.
    workers : int, default 1
        Threads for the right-hand sides, a stack's systems, or a `KernelMatrix`; -1 for all
        cores. The result does not depend on their number.

    Returns
    -------
    Result
        Its ``x`` is the solution. Test ``converged``, and if it is False, read ``message``.

    Raises
    ------
    ValueError, TypeError
        For bad input, or options that do not go together. The message names the cause.

    Warns
    -----
    ConvergenceWarning
        If the status is MAXITER or STALLED, or if the default could neither factor A nor make
        sure of three digits of x.
    ScalingWarning
        If a column that is below rounding level beside the largest dominates the default's x.

    Notes
    -----
    An A of shape (k, m, n) with a b of shape (k, m) is a *stack* of k separate systems, for the
    default method. x then has shape (k, n), as ``x0`` and each bound may. ``weights`` may have the
    shape of b.

    Examples
    --------
    >>> result = solve([[1], [1]], [0, 2])
    >>> result.x, result.status.name
    (array([1.]), 'LEAST_SQUARES')
    >>> solve([[2, 0], [0, 1]], [2, 3], method="kaczmarz", rule="max_distance").iterations
    2
    """
    numbers = as_numbers("b", b)
    arguments = method, rule, accelerate, relaxation, damp, bounds, memory_limit, weights
    stopping = Stopping(rtol, atol, maxiter, sweeps, noise)
    watching = callback, callback_every, record, x_true, progress
    may_be_small = type(A) is np.ndarray and _is_left_alone(arguments, _PLAIN_SETUP)
    if may_be_small and (result := _shortcut(A, numbers, x0, stopping, rng, watching, workers)):
        return result
    A = as_numbers("A", A) if isinstance(A, list | tuple) else A
    if getattr(A, "ndim", 2) == 3:
        check_seed(rng)
        stacked = as_numbers("A", A), *arguments
        return _warn(*_solve_stack(stacked, numbers, x0, stopping, watching, workers))
    solver = _unprepared((A, *arguments), max(numbers.shape[1], 1) if numbers.ndim == 2 else 1)
    b = b if hasattr(b, "iloc") else numbers  # the labels of a series are checked
    return _warn(*solver._solve(b, x0, stopping, rng, watching, workers))


def _borrow_parameters(documented: Any) -> None:
    """Replace a docstring's {names} by the entries of `solve`, so that each is written once."""
    listed = inspect.cleandoc(solve.__doc__ or "").partition("\nReturns\n")[0]
    entries = {name: text for text, name in re.findall(r"^((\w+) : .*(?:\n .*)+)", listed, re.M)}
    documented.__doc__ = re.sub(
        r"\{(.*)\}",
        lambda names: "\n".join(entries[name] for name in names[1].split()),
        inspect.cleandoc(documented.__doc__ or ""),
        flags=re.S,
    )


_borrow_parameters(Solver)
_borrow_parameters(Solver.solve)
