"""The scalars of one solve, in a record that the loop and the judge share."""

from collections import namedtuple
from typing import Any

import numpy as np

from .toolchain.compiler import INTERPRETED, Array

Run = Any  # one element of an array of RUN

# Statuses. The first five are the public ones.
SOLVED, LEAST_SQUARES, MAXITER, STALLED, STOPPED, TOO_SLOW, NOT_FINITE, RUNNING = range(8)

# Why the loop wants its iterate tested.
(
    NOT_DUE,  # it only paused
    START,  # a plan is about to begin
    ESTIMATE,  # its recurrence says that the tolerance is met
    DRAINED,  # its recurrence has reached rounding level
    FLOORED,  # or, before that, the level that rounding leaves in Aᴴr
    PERIODIC,  # the step count has doubled, or reached its limit
    CHECKPOINT,  # a verified iterate or residual is wanted on the way
    BROKEN,  # the losses have exploded, or a line search failed
    BEHIND,  # at this pace the plan will overrun its budget
    FINAL,  # the run has stalled, and its last word is being checked
) = range(10)

# Why a run stalled.
NO_PROGRESS, NO_LOSS, DIVERGED, PRECISION = range(4)

_FIELDS = [
    # The request. Norms are in the units of the scaled problem.
    ("rtol", "f8"),
    ("tolerance", "f8"),  # SOLVED at this residual
    ("reference", "f8"),  # ‖b‖, or what stands for it
    ("start_residual", "f8"),  # which does where b = 0
    ("atol", "f8"),
    ("b_unit", "f8"),  # the caller's b is b·b_unit
    ("x_unit", "f8"),
    ("maxiter", "i8"),
    ("random", "u8"),
    # The outcome.
    ("status", "i8"),
    ("cause", "i8"),
    ("iterations", "i8"),
    ("index", "i8"),  # the last sketch applied
    ("step_flops", "f8"),
    ("test_flops", "f8"),
    ("plain_residual", "f8"),  # ‖b − Ax‖
    ("residual", "f8"),  # the one that is judged: damped or trimmed
    # What the judge remembers. A level is √(Σ f_i).
    ("reason", "i8"),
    ("best_residual", "f8"),
    ("best_gradient", "f8"),
    ("first_level", "f8"),
    ("best_level", "f8"),
    ("marked_residual", "f8"),  # at the last periodic test that saw progress
    ("marked_level", "f8"),
    ("marked_at", "i8"),
    ("moved", "f8"),  # by x, between the last two periodic tests
    ("passed_residual", "f8"),  # when the gradient first passed its test
    ("passed_level", "f8"),
    ("strikes", "i8"),
    ("plan_start", "i8"),
    # What the judge asks of the loop.
    ("next_test", "i8"),
    ("earliest_test", "i8"),
    ("goal", "f8"),  # ask for a test at this level
    ("floor", "f8"),  # below it the sketched residuals are noise
    ("origin", "f8"),  # the level at the last restart
    ("scale", "f8"),  # the loop sees residuals divided by this
    # What the loop remembers.
    ("leg_steps", "i8"),
    ("leg_loss", "f8"),
    ("legs", "i8"),
    ("estimate", "f8"),  # of the level, after the last leg
    ("lowest", "f8"),
    ("tested_lowest", "f8"),
    ("paced_lowest", "f8"),
    ("directions", "i8"),
    ("energy", "f8"),
    ("place", "i8"),  # in the sweep of an ordered rule
    # Flags.
    ("patient", "?"),  # rtol was left open: go on while the gradient improves
    ("endless", "?"),  # no tolerance at all
    ("from_zero", "?"),
    ("restart", "?"),  # the loop begins anew from the true residual
    ("steady", "?"),  # and keeps its scale and its search directions
    ("fresh", "?"),  # the last test restarted it without them
    ("broken", "?"),
]

# Fields are attributes in compiled code. In Python that takes the slow record type.
RUN = np.dtype((np.record, _FIELDS) if INTERPRETED else _FIELDS, align=True)
_Snapshot: Any = namedtuple("_Snapshot", [name for name, _ in _FIELDS])  # type: ignore[misc]


def read(runs: Array, c: int = 0) -> Run:
    """A copy of one record, as Python numbers with the same attributes."""
    return _Snapshot._make(runs.item(c))
