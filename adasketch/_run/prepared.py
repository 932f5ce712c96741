"""What the two ways to solve have in common: a request goes in, and an outcome comes out."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, Protocol

import numpy as np

from .._input.checks import Array, require_finite
from .._methods import Method
from .._problem.problem import Problem
from .._result import Plan
from .._rules import Rule
from ..kernels.state import LEAST_SQUARES, MAXITER, STALLED, Tolerances

if TYPE_CHECKING:
    from .lookout import Lookout
    from .watchers import Watcher

Seeds = Callable[[], Array]  # of the random streams, one a right-hand side; drawn only if needed


class Request(NamedTuple):
    """The checked options of one call."""

    rtol: float
    atol: float
    rtol_is_unset: bool  # see `kernels.state.Task`
    to_rounding_level: bool
    maxiter: int
    dtype: np.dtype[Any]  # of x
    limited: bool = True  # maxiter is the caller's own
    cancelled: threading.Event | None = None
    sweeps: int | None = None
    noise: Any = None  # a number; in a batch, one for each right-hand side

    @property
    def tolerances(self) -> Tolerances:
        return Tolerances(
            self.rtol, self.atol, self.maxiter, self.rtol_is_unset, self.to_rounding_level
        )

    @property
    def is_brief(self) -> bool:
        """It is meant to stop before it converges."""
        return self.sweeps is not None or self.noise is not None


def default_rtol(dtype: np.dtype[Any]) -> float:
    return 1e-5 if dtype.char in "fF" else 1e-8


@dataclass(slots=True)
class Outcome:
    """For a panel, x has a column and the numbers have an entry for each right-hand side."""

    x: Array
    status: int
    cause: int  # of a stall
    iterations: int
    residual_norm: float
    relative_residual: float
    flops: float
    doubtful: bool = False  # it converged, but a factorisation would be surer
    error: float = 0.0  # of x, relative, as an iterative default estimates it

    @property
    def is_final(self) -> bool:
        return (self.status <= LEAST_SQUARES) & (self.doubtful == 0)


def has_failed(status: Any) -> Any:
    """For one status or an array of them. A run that was told to stop has not failed."""
    return (status == MAXITER) | (status == STALLED)


class Prepared(Protocol):
    """A plan, made ready for one A."""

    problem: Problem
    plan: Plan
    rule: Rule
    count: int  # of its sketches
    kept: int  # see `Rule._kept`
    setup_flops: float

    @property
    def method(self) -> Method | None: ...
    @property
    def panel_width(self) -> int:
        """The right-hand sides that it takes at once."""

    @property
    def hands_over(self) -> bool:
        """Whether its x is a fit start for another plan. Some run off along a null space."""

    @property
    def column_squares(self) -> Array: ...

    def run(
        self,
        b: Array,
        x0: Array | None,
        request: Request,
        seeds: Seeds,
        watcher: "Watcher | None" = None,
        lookout: "Lookout | None" = None,
    ) -> Outcome: ...

    def expected_loss(self, residual: Array, squared_norm: Callable[[Array], float]) -> float:
        """Of the next step, from an iterate with this residual. NaN where it has no meaning."""


def refuse_right_hand_side(b: Array, x0: Array | None) -> NoReturn:
    require_finite("b", b)
    if x0 is not None:
        require_finite("x0", x0)
    raise ValueError("b or x0 holds a number too large for the precision of A")
