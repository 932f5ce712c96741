"""The two ways to solve, by the loop and by refinement; watching them, and reporting.

May import: kernels, _input, _problem, _methods, _rules, _result, _direct, _adaptive, _sketching.
"""
