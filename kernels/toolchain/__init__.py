"""How kernels are compiled and cached.

May import: nothing.
"""
