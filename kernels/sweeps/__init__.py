"""Sweeps that move all coefficients at once. Each takes the place of the loop's pick and project.

May import: toolchain, state, algebra, residuals, loop.
"""
