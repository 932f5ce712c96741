"""The options that depend on A alone, and which of them go together."""

from typing import Any, NamedTuple

import numpy as np

from .._input.checks import Array, check_bounds, check_flag, check_number
from .._methods import METHODS, CoordinateDescent, GaussSeidel, Kaczmarz, Method, is_single
from .._problem.problem import Problem
from .._rules import RULES, Rule

_UNBOUNDED = np.empty((2, 0))


class Options(NamedTuple):
    method: Method | None  # None for "auto"
    rule: Rule | None
    accelerate: bool  # with no rule named: whether it is allowed
    relaxation: float
    bounds: Array


def resolve(name: str, given: Any, known: dict[str, Any], kind: Any) -> Any:
    """The object that a method or rule stands for; None for "auto"."""
    if isinstance(given, str):
        if given == "auto" or given in known:
            return known.get(given)
    elif isinstance(given, kind):
        return given
    error = ValueError if isinstance(given, str) else TypeError
    choices = ", ".join(map(repr, ["auto", *known]))
    raise error(f"{name} must be one of {choices}, or a {name} object; got {given!r}")


def check_options(
    problem: Problem, method: Any, rule: Any, accelerate: Any, relaxation: Any, bounds: Any
) -> Options:
    method = resolve("method", method, METHODS, Method)
    rule = resolve("rule", rule, RULES, Rule)
    relaxation = check_number("relaxation", relaxation, 0, 2)
    if relaxation in (0, 2):
        raise ValueError(f"relaxation must lie strictly between 0 and 2; got {relaxation}")
    wanted = accelerate is not None and check_flag("accelerate", accelerate)
    box = _UNBOUNDED if bounds is None else check_bounds(bounds, problem.shape[1:], problem.dtype)
    if method is not None or rule is not None or bounds is not None:
        _check_combination(method, rule, wanted, problem.damp > 0, bounds is not None)
    allowed = accelerate is None and (rule is None or rule._in_blocks) and bounds is None
    if not problem.stored:
        _check_operator(problem, method, rule, wanted or allowed, bounds is not None)
    return Options(method, rule, wanted or allowed, relaxation, box)


def _check_operator(
    problem: Problem, method: Method | None, rule: Rule | None, accelerate: bool, bounded: bool
) -> None:
    if method is None and rule is None and accelerate:
        return
    if not problem.has_rows:
        raise (ValueError if bounded else TypeError)(
            "A is a LinearOperator, which gives only products, but bounds and named methods and "
            "rules need its rows or columns; pass a NumPy array, a scipy.sparse matrix or an "
            "adasketch.RowOperator, or leave the method, rule and accelerate on their defaults"
        )
    if rule is not None and rule._by_sums:
        return
    if bounded:
        raise ValueError(
            "bounds need a stored A, and this operator is over memory_limit; drop bounds, or use "
            "rule=Simultaneous('sirt')"
        )
    if rule is not None and rule._in_blocks:
        if isinstance(method, CoordinateDescent):
            raise ValueError(
                "coordinate descent needs columns, and an operator has rows; use 'kaczmarz'"
            )
        if isinstance(method, GaussSeidel) and problem.hermitian_diagonal is None:
            raise ValueError(
                "Gauss-Seidel needs a RowOperator with its diagonal; give it, or use 'kaczmarz'"
            )
    elif method not in (None, METHODS["kaczmarz"]) or (rule is not None and rule._tracks):
        raise ValueError(
            "this method or rule needs a stored A; on an operator use the defaults, "
            "rule=AdaptiveBlocks(size), or method='kaczmarz' with a rule such as 'cyclic'"
        )
    elif accelerate and rule is not None and not rule._all_at_once:
        raise ValueError(
            "on an operator, accelerate=True needs rule='simultaneous' or AdaptiveBlocks"
        )


def _check_combination(
    method: Method | None, rule: Rule | None, accelerate: bool, damped: bool, bounded: bool
) -> None:
    plain = method is None or isinstance(method, Kaczmarz | CoordinateDescent)
    single = method is None or is_single(method)
    by_rows = isinstance(method, Kaczmarz)
    quantile = rule is not None and rule._trims
    sirt = rule is not None and rule._by_sums
    refusals = {
        f"Simultaneous('sirt') does not work with {method}; use method='kaczmarz', without "
        "blocks": sirt and not (single and (by_rows or method is None)),
        "Simultaneous('sirt') takes neither damp nor accelerate=True; drop them, or use "
        "rule='auto'": sirt and (damped or accelerate),
        f"damp does not work with {method}; use 'kaczmarz', 'coordinate_descent' or the default": (
            damped and not plain
        ),
        f"bounds do not work with {method}; use method='coordinate_descent' or 'kaczmarz', "
        "without blocks": bounded and not (plain and single),
        "accelerate=True does not work with bounds; use accelerate=False": bounded and accelerate,
        "Kaczmarz takes bounds only under a rule that is not adaptive; use rule='cyclic', "
        "or method='coordinate_descent'": bounded and by_rows and rule and rule._adaptive,
        "Kaczmarz takes damp or bounds, not both; use method='coordinate_descent'": (
            bounded and by_rows and damped
        ),
        f"Quantile does not work with {method}; use method='kaczmarz', without blocks": (
            quantile and not (single and (by_rows or method is None))
        ),
        "accelerate=True does not work with Quantile; use accelerate=False": quantile
        and accelerate,
        "Quantile takes neither damp nor bounds; drop them, or use rule='auto'": (
            quantile and (damped or bounded)
        ),
        f"AdaptiveBlocks does not work with {method}; use 'gauss_seidel', 'kaczmarz' or "
        "'coordinate_descent', without blocks": rule and rule._in_blocks and not single,
        "AdaptiveBlocks does not work with bounds; use rule='auto'": rule
        and rule._in_blocks
        and bounded,
        f"Simultaneous('norm') does not work with {method}; use rule='simultaneous'": (
            rule and rule._keeps_scale and not single
        ),
    }
    for message, applies in refusals.items():
        if applies:
            raise ValueError(message)
