"""Set-up for the compiled loop: sketch sets, forms of their Gram matrix, and workspaces.

May import: kernels, _input, _problem, _methods, _rules, _direct.
"""
