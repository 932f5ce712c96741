"""A stack of small systems: an updatable handle takes each A in turn, and solves with it.

A system whose scale or rank needs more care than that is *declined*, and left to the planner.
"""

import math

from ..algebra.vectors import assign
from ..state import NEVER, TOO_SLOW, Tolerances
from ..toolchain.compiler import Array, by_reference, kernel
from ..toolchain.handles import Handle, call, read
from .iterates import ADVANCE, begin, hand_back, load
from .renewal import renew_from

DECLINED = TOO_SLOW


@kernel
def solve_stack(
    handle: Handle,
    tolerances: Tolerances,
    matrices: Array,
    bounds: Array,
    b: Array,
    x: Array,
    reports: Array,
) -> None:
    """``bounds`` has a pair for each system or for all. x holds the starts, then the answers."""
    workspace = by_reference(read(handle))
    for s in range(len(b)):
        reports[s].status = DECLINED
        if not renew_from(handle, workspace, matrices[s])[1]:
            continue
        workspace = by_reference(read(handle))
        for side in range(2):
            assign(workspace.equations.bounds[side], 1.0, bounds[s % len(bounds), side])
        load(workspace, 0, b[s], x[s])
        if begin(workspace, 0, tolerances):
            call(handle, ADVANCE, NEVER, math.inf)
            hand_back(workspace, 0, x[s], reports[s])
