"""Steps whose heavy work is BLAS: adaptive blocks, preconditioned CG, and rows on demand.

May import: _input, _problem.
"""
