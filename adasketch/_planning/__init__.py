"""From the caller's options to steppers: their checks, facts about A, and the table of plans.

May import: kernels, _input, _problem, _methods, _rules, _steps, _result, _direct, _sketching,
_steppers, _driver.
"""
