"""adasketch solve"""

import argparse
import importlib.util
import json
import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from .console import say
from .fitting import read_fit
from .inputs import Problem, read_problem, read_start
from .outputs import VECTOR_SUFFIXES, as_lines, check_output, write_vector

if TYPE_CHECKING:
    from .. import Result

_PASSED_ON = "rtol atol maxiter sweeps noise"


def run(args: argparse.Namespace) -> int:
    if args.output is not None:
        check_output(args.output, VECTOR_SUFFIXES, [args.A, args.b, args.x0])
    problem = read_problem(args) if args.target is None else read_fit(args)
    x0 = None if args.x0 is None else read_start(args.x0, problem.A.shape[1])
    result = _solve(problem, x0, args)

    say(result.message)
    steps = ", ".join(map(str, np.ravel(result.iterations)))
    norms = ", ".join(f"{norm:.3g}" for norm in np.ravel(result.residual_norm))
    say(f"steps: {steps}; residual norm: {norms}; {result.plan}")
    if problem.caveat:
        say(problem.caveat)
    if args.output is not None:
        write_vector(args.output, result.x, problem.names)
        say(f"wrote x to {args.output}")
    if args.json:
        print(json.dumps(_as_json(result, problem), allow_nan=False))
    elif args.output is None:
        if problem.caveat:
            print(f"# {problem.caveat}")
        sys.stdout.writelines(as_lines(result.x, problem.names))
    return 0 if _did_as_asked(result) else 1


def _did_as_asked(result: "Result") -> bool:
    """Here only --sweeps stops a solve."""
    from .. import Status

    return bool(np.isin(result.status, [Status.SOLVED, Status.LEAST_SQUARES, Status.STOPPED]).all())


def _solve(problem: Problem, x0: np.ndarray | None, args: argparse.Namespace) -> "Result":
    from . import solving  # Here, so that a bad file is reported without waiting for Numba.

    options = {name: getattr(args, name) for name in _PASSED_ON.split()}
    options["weights"] = problem.weights
    options |= solving.setup_options(args)
    if sys.stderr is not None and sys.stderr.isatty() and importlib.util.find_spec("tqdm"):
        options["progress"] = True
    options |= {"x0": x0, "rng": args.seed}
    return solving.solve_quietly(problem.A, problem.b, problem.names, **options)


def _as_json(result: "Result", problem: Problem) -> dict[str, Any]:
    from .. import Status

    x = result.x
    statuses = [Status(status).name for status in np.ravel(result.status)]
    extras = {"names": problem.names, "warning": problem.caveat}
    return {
        "x": _strict(np.stack([x.real, x.imag], axis=-1) if np.iscomplexobj(x) else x),
        "converged": bool(result.converged),
        "status": statuses if x.ndim > 1 else statuses[0],
        "message": result.message,
        "iterations": np.asarray(result.iterations).tolist(),
        "residual_norm": _strict(np.asarray(result.residual_norm)),
    } | {key: value for key, value in extras.items() if value}


def _strict(values: np.ndarray) -> Any:
    """As Python's numbers, with null for the NaN and infinity that JSON lacks."""
    return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()
