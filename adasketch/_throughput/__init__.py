"""Many solves with one A: panels of right-hand sides, handles, and preconditioners.

May import: kernels, _input, _direct, _sketching, _run, _planning.
"""
