"""Vectors, matrices, random numbers, and passes over A at set-up.

May import: toolchain, state.
"""
