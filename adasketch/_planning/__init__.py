"""What "auto" means: the facts about A, the table of plans, and their costs.

May import: kernels, _input, _problem, _methods, _rules, _result, _direct, _adaptive,
_sketching, _run.
"""
