"""The ways to move x. `stepper.py` has their one interface.

May import: kernels, _input, _problem, _methods, _rules, _steps, _result, _direct, _sketching.
"""
