"""Factorisations, dense and sparse, each of which projects on all equations at once.

May import: kernels, _input, _problem.
"""
