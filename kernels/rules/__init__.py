"""One file a rule: a NamedTuple with a ``fold`` field, and its implementation of ``pick``.

May import: toolchain, state, algebra, residuals, loop.
"""
