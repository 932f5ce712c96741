"""What batches and stacks share: parts spread over threads, and a `Report` for each solve."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .._driver.report import has_failed
from .._driver.watchers import ProgressBar
from .._input.checks import Array
from .._input.precision import flop_weight
from .._problem.request import Request
from .._result import Plan, Result, Status
from .._steppers.stepper import Outcome
from ..kernels.state import Report, new_records


class Many:
    plural: str  # what the solves are called,
    singular: str  # and what one is called beside its number

    def __init__(self, count: int, width: int, request: Request) -> None:
        self.count, self._cancelled = count, threading.Event()
        self._request = request._replace(cancelled=self._cancelled)
        self._x, self._reports = np.empty((count, width), request.dtype), new_records(Report, count)

    def _solve_part(self, part: slice) -> None:
        raise NotImplementedError

    def _store(self, index: int | slice, outcome: Outcome) -> None:
        self._x[index] = outcome.x.T
        for name in Report.__annotations__:
            self._reports[name][index] = getattr(outcome, name)

    def _solve_parts(self, parts: Iterable[slice], workers: int, bar: ProgressBar | None) -> None:
        @np.errstate(all="ignore")
        def solve_part(part: slice) -> int:
            self._solve_part(part)
            return min(part.stop, self.count)

        pool = ThreadPoolExecutor(workers) if workers > 1 else None
        try:
            for done in (pool.map if pool else map)(solve_part, parts if self.count else ()):
                if bar is not None:
                    bar.show(done / self.count, f"{done} of {self.count} {self.plural}")
        finally:
            if pool is not None:
                self._cancelled.set()
                pool.shutdown(cancel_futures=True)

    def _result(
        self, x: Array, plan: Plan, setup_flops: float, detail: Callable[[int], str]
    ) -> Result:
        """``detail`` says how one of the solves ended."""
        count, reports, weight = self.count, self._reports, flop_weight(self._request.dtype)
        failed = np.flatnonzero(has_failed(reports["status"])).tolist()
        unconverged = np.count_nonzero(reports["status"] > Status.LEAST_SQUARES)
        message = f"All {count} {self.plural} converged."
        if failed:
            which = f"{self.singular} {failed[0]}: {detail(failed[0])}"
            message = f"{len(failed)} of {count} did not converge; {which}"
        elif unconverged:
            message = f"{unconverged} of {count} {self.plural} stopped after their sweeps."
        return Result(
            x=x,
            converged=not unconverged,
            status=reports["status"].copy(),
            message=message,
            iterations=reports["iterations"].copy(),
            residual_norm=reports["residual_norm"].copy(),
            flops=weight * float(reports["flops"].sum()),
            setup_flops=weight * float(setup_flops),
            plan=plan,
            history=None,
        )
