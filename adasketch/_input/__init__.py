"""Checks of what the caller gives, and the types, storage, memory and threads that it comes in.

May import: kernels.
"""
