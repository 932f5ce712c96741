"""adasketch demo"""

import argparse
from functools import partial

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import cg

from .. import Solver, Status, gallery
from .comparison import Row, check_plot, compare, row_of, start_table, timed
from .solving import compilations_counted

_SIDE, _LEAK = 700, 0.5  # of the grid: its points along an edge, and the shift of its Laplacian
_RTOL = 1e-8


def run(args: argparse.Namespace) -> int:
    check_plot(args.plot, [])
    problem = gallery.gaussian(args.rows, args.columns, rng=args.seed)
    status = compare(problem.A, problem.b, "1. A random system with an exact solution", args)
    _local_source()
    return status


def _counted_cg(A: scipy.sparse.csr_array, b: np.ndarray) -> tuple[np.ndarray, int, int]:
    """SciPy's x and its flag of failure, and the steps that it made."""
    steps: list[None] = []
    x, failed = cg(A, b, rtol=_RTOL, callback=lambda _: steps.append(None))
    return x, failed, len(steps)


def _local_source() -> None:
    """Here adaptive sampling wins even with its set-up, since most equations need no step."""
    line = scipy.sparse.diags_array([-1, 2 + _LEAK / 2, -1], offsets=[-1, 0, 1], shape=(_SIDE,) * 2)
    A, b = scipy.sparse.kronsum(line, line, format="csr"), np.zeros(_SIDE**2)
    b[_SIDE * (_SIDE + 1) // 2] = 1
    print(f"\n2. Heat from one point of a cooled plate, {len(b)} x {len(b)} and sparse\n")

    with compilations_counted() as compilations:
        prepare = partial(Solver, A, method="gauss_seidel", rule="max_distance")
        solver, setup = timed(prepare, compilations)
        result, seconds = timed(partial(solver.solve, b, rtol=_RTOL), compilations)
        (x, failed, steps), rival = timed(partial(_counted_cg, A, b), compilations)
    flops = steps * (2.0 * A.nnz + 10 * len(b))  # a product, and five vector operations
    residual, status = float(np.linalg.norm(b - A @ x)), Status.MAXITER if failed else Status.SOLVED

    show = start_table(["max_distance"], 1.0)
    show("max_distance", row_of(result, setup, seconds))
    show("SciPy CG", Row(steps, flops, 0.0, rival, residual, status))
    print(
        "\nMax-distance Gauss-Seidel always steps on the equation that is most wrong, so it stays\n"
        f"near the source: it touched {np.count_nonzero(result.x) / len(b):.1%} of the unknowns. "
        "Conjugate gradients (CG) update all\n"
        f"of them at every step. Max-distance was {rival / (setup + seconds):.1f} times as fast "
        f"with its set-up, and {rival / seconds:.1f} without."
    )
