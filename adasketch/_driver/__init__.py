"""Running steppers: the one loop, watching it, handing over to another, and the report.

May import: kernels, _input, _problem, _methods, _steps, _result, _direct, _steppers.
"""
