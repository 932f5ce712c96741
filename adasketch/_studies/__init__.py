"""Experiments that compare methods, as papers print them.

May import: _solver, _embedding, _planning, _driver, _steppers, _input, _methods, _result, gallery.
"""
