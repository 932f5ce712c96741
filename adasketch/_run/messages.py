"""One sentence on how a run ended and, on failure, what to try."""

from typing import Any

from .._methods import GaussSeidel, Kaczmarz, SketchAndProject
from .._rules import Fixed
from .._sketching.iteration import Stage
from ..kernels import state

_DEFAULT = "the default method='auto' with rule='auto'"


def _advice(stage: Stage, chosen: bool) -> str:
    """``chosen`` says that the library picked the plan."""
    method = stage.sketches.method
    if stage.equations.kept:
        return (
            "the rows that fit best may be noisy, hold gross errors, or not determine x; "
            "try a larger rtol, a smaller q, or a larger q respectively"
        )
    if chosen:
        return "A is too ill-conditioned for this; try damp, a larger rtol, or a direct solver"
    if isinstance(method, GaussSeidel):
        return f"A may not be positive definite; try {_DEFAULT}"
    if isinstance(method, Kaczmarz | SketchAndProject) and not stage.equations.damp:
        return (
            "the system may be inconsistent, which projections onto equations cannot solve; "
            f"try method='coordinate_descent', or {_DEFAULT}"
        )
    return f"A may be ill-conditioned; try {_DEFAULT}"


def _stall(stage: Stage, cause: int, chosen: bool) -> tuple[str, str]:
    method: Any = stage.sketches.method
    if cause == state.PRECISION and not stage.equations.kept:
        return "Reached rounding level", "the precision allows no better; raise rtol, or use double"
    if cause == state.DIVERGED:
        return "Diverged, and returned the best iterate", _advice(stage, chosen)
    partial = isinstance(method, SketchAndProject) or method.blocks is not None
    if cause == state.NO_LOSS and partial:
        return "No sketch has a loss left", (
            "the sketches miss part of the system, or it is inconsistent; add sketches that "
            f"cover the rest, or try {_DEFAULT}"
        )
    weights = stage.rule.p if isinstance(stage.rule, Fixed) else "uniform"
    if not isinstance(weights, str) and not weights.all():
        return "Stopped making progress", (
            f"the sketches with a positive weight may miss part of the system, or "
            f"{_advice(stage, chosen)}"
        )
    return "Stopped making progress", _advice(stage, chosen)


def describe(stage: Stage, run: Any, chosen: bool) -> str:
    status, steps = run.status, run.iterations
    relative = run.residual / (run.reference or 1.0)
    found = f"after {steps} projection{'s' * (steps != 1)}, with ‖r‖/‖b‖ = {relative:.2g}"
    if stage.equations.kept:
        found += f" over the {stage.equations.kept} rows that fit best (the quantile's share)"
    if status == state.SOLVED:
        return f"Solved {found}."
    if status == state.LEAST_SQUARES:
        return f"Found a least-squares solution {found}."
    if status == state.STOPPED:
        return f"Stopped by the callback {found}."
    if status == state.MAXITER:
        sweep = max(stage.sketches.count, 1)
        advice = "raise maxiter" if chosen else f"raise maxiter, or try {_DEFAULT}"
        return (
            f"Reached maxiter {found}: maxiter counts projections, and this was "
            f"{steps / sweep:.3g} sweeps of {sweep}; {advice}."
        )
    what, advice = _stall(stage, run.cause, chosen)
    return f"{what} {found}: {advice}."
