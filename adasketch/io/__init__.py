"""Read matrices and vectors from files: the readers behind the command line.

May import: _input.
"""

from ._read import read_matrix, read_vector

__all__ = ["read_matrix", "read_vector"]
