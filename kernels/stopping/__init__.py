"""When a solve ends: the verdict, the schedule of tests, and the stall test.

May import: toolchain, state.
"""
