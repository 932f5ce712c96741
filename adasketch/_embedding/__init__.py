"""Many solves: panels of right-hand sides, stacks of systems, handles, and preconditioners.

May import: kernels, _input, _problem, _result, _sketching, _steppers, _driver, _planning.
"""
