"""What is minimised: the forms of A, with its weights, damp and constraint; and measuring an x.

May import: kernels, _input.
"""
