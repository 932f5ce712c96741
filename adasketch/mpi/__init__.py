"""Systems whose rows are spread over MPI ranks. Needs mpi4py, which the first solve imports.

May import: kernels, _input, _problem, _methods, _rules, _result, _sketching, _run, _planning.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._input.checks import check_count, check_number
from .._methods import METHODS
from .._planning.default import default_maxiter
from .._planning.options import Options, check_options
from .._problem.problem import Problem
from .._result import ConvergenceWarning, Result, ScalingWarning, Snapshot, Status
from .._rules import RULES, Simultaneous
from .._run.accuracy import FEW_DIGITS
from .._run.messages import describe_noise_column
from .._run.prepared import Request, default_rtol
from .._run.watchers import asks_to_stop
from ._driver import Driver, outline
from ._ranks import Ranks
from ._share import Extent, Share, combine

__all__ = ["solve"]

_GREEDY = METHODS["kaczmarz"], RULES["max_distance"]
_CGLS = METHODS["coordinate_descent"], Simultaneous("norm")


def solve(
    A_local: Any,
    b_local: ArrayLike,
    comm: Any = None,
    *,
    method: Any = "auto",
    rule: Any = "auto",
    accelerate: bool | None = None,
    relaxation: float = 1.0,
    damp: float = 0.0,
    weights: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    callback: Callable[[Snapshot], bool | None] | None = None,
    callback_every: int | None = None,
    **unsupported: Any,
) -> Result:
    """Solve Ax = b, or minimise ‖Ax − b‖, where A and b are the ranks' rows in rank order.

    Every rank of ``comm`` calls it, with the same options. No rank gathers A; each holds its own
    rows and some vectors of length n. By default x is the least-squares solution of least norm,
    by CGLS: a sweep is one pass over the local rows and one sum of length n over the ranks.

    Parameters
    ----------
    A_local : (m_local, n) array, sparse matrix or numpy.memmap
        Ranks may differ in storage, type and height. One without rows passes shape (0, n).
    b_local : (m_local,) array
    comm : mpi4py.MPI.Intracomm, optional
        ``COMM_WORLD`` by default. The solve runs on a duplicate of it.
    method, rule, accelerate
        The defaults, or ``method="kaczmarz", rule="max_distance"``, which makes the serial
        solver's steps and communicates at each.
    relaxation, damp, x0, rtol, atol, maxiter, callback_every
        As in `adasketch.solve`. ``x0`` is the whole vector. Kaczmarz takes no ``damp``.
    weights : (m_local,) array, optional
        Those of this rank's rows, as in `adasketch.solve`. A rank that gives none has ones.
    callback : function of a `Snapshot`, optional
        Called on the ranks that give one. Returning True on any of them stops all.
    **unsupported
        Any other option is refused, on all ranks.

    Returns
    -------
    Result
        The same on every rank, bit for bit, with the whole of x.

    Raises
    ------
    ValueError, TypeError
        On all ranks, for bad input on any.
    ImportError
        Without mpi4py or an MPI library.

    Warns
    -----
    ConvergenceWarning
        If the status is MAXITER or STALLED, or the default's x has under three sure digits.
    ScalingWarning
        As in `adasketch.solve`.

    Examples
    --------
    With ``mpiexec -n 2``, each rank holds one equation::

        rank = MPI.COMM_WORLD.rank
        solve([[2, 1]] if rank == 0 else [[1, 3]], [3 + rank]).x  # (1, 1) on both
    """

    def check() -> tuple[Share, Extent, Options, dict[str, Any]]:
        if unsupported:
            raise TypeError(
                f"adasketch.mpi.solve does not support {', '.join(unsupported)}; "
                "drop it, or use adasketch.solve on one machine"
            )
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one snapshot, not {callback!r}")
        share, damping = Share(A_local, b_local, x0, weights), check_number("damp", damp)
        given = check_options(share.problem, method, rule, accelerate, relaxation, None)
        options = _plan(given, accelerate, damping)
        every = None if callback_every is None else check_count("callback_every", callback_every, 1)
        common = {
            "the number of columns of A_local": share.problem.shape[1],
            "method": options.method,
            "relaxation": options.relaxation,
            "damp": damping,
            "x0": share.start_digest(),
            "rtol": None if rtol is None else check_number("rtol", rtol),
            "atol": check_number("atol", atol),
            "maxiter": None if maxiter is None else check_count("maxiter", maxiter),
            "callback_every": every,
        }
        return share, share.extent(options.method == _GREEDY[0]), options, common

    with contextlib.closing(Ranks(comm)) as ranks:
        share, extent, options, common = ranks.together(check)
        ranks.require_equal(common)
        whole = combine(ranks.gather(extent), common["damp"])
        summary = outline(whole, share.problem.shape[1], common["damp"])
        stops = None
        if any(ranks.gather(callback is not None)):
            stops = functools.partial(_stops, ranks, callback, np.geterr())
        chosen = all(ranks.gather(method == rule == "auto"))
        request = _request(summary, chosen, common)
        # A floating-point warning that one rank turns into an error would leave the rest waiting.
        with np.errstate(all="ignore"):
            driver = ranks.together(Driver, ranks, share, whole, summary, options)
            driver.run(request, stops, common["callback_every"])
            result, error = driver.result(request, chosen)
            exposed = chosen and result.converged and not summary.damp
            noise = exposed and describe_noise_column(summary, driver.column_squares, result.x)
    failed = result.status in (Status.MAXITER, Status.STALLED)
    if error > FEW_DIGITS or (failed and (request.rtol or request.atol)):
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    if noise:
        warnings.warn(noise, ScalingWarning, stacklevel=2)
    return result


def _plan(given: Options, accelerate: bool | None, damp: float) -> Options:
    """The one of the two plans that the options ask for."""
    greedy = given.method == _GREEDY[0] or given.rule == _GREEDY[1]
    method, rule = _GREEDY if greedy else _CGLS
    fits = given.method in (None, method) and given.rule in (None, rule)
    if not fits or (accelerate if greedy else not given.accelerate):
        raise ValueError(
            "this choice of method, rule and accelerate does not run over ranks; use the "
            "defaults, or method='kaczmarz' with rule='max_distance'"
        )
    if greedy and damp:
        raise ValueError("damp does not work with Kaczmarz over ranks; use the default method")
    return given._replace(method=method, rule=rule, accelerate=not greedy)


def _request(summary: Problem, chosen: bool, common: dict[str, Any]) -> Request:
    rtol, atol, maxiter = common["rtol"], common["atol"], common["maxiter"]
    short, long = sorted(summary.shape)
    return Request(
        default_rtol(summary.dtype) if rtol is None else rtol,
        atol,
        rtol is None,
        rtol is None and not atol and chosen,
        default_maxiter(long, short) if maxiter is None else maxiter,
        summary.dtype,
        maxiter is not None,
    )


def _stops(ranks: Ranks, callback: Any, errors: Any, snapshot: Snapshot) -> bool:
    """Call the callbacks, under the caller's floating-point ``errors``, and pool their verdicts."""
    with np.errstate(**errors):
        verdict = ranks.together(lambda: None if callback is None else callback(snapshot))
    return any(ranks.gather(asks_to_stop(verdict)))
