"""One file a step: a NamedTuple, and its implementation of ``take_step``.

A step's own state is held in the units of x, not of the loop, and so survives a restart.

May import: toolchain, state, algebra, residuals, loop.
"""
