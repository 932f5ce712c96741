"""The door: checks of what the caller gives, the forms of A, and the budget of memory.

May import: kernels.
"""
