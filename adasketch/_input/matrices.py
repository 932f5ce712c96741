"""The caller's matrix in the kernels' form: checked, and copied only where it must be."""

import mmap
from typing import Any

import numpy as np
import scipy.sparse

from ..kernels.algebra.matrices import Dense, Sparse
from ..kernels.algebra.survey import MALFORMED, UNSORTED, check_structure
from .checks import Array, as_compressed
from .memory import default_limit, require_memory
from .storage import NARROW, dense_rows, sparse_rows


def is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def dense_matrix(array: Array, dtype: np.dtype[Any], on_disk: bool) -> Dense:
    by_columns = not array.flags.c_contiguous and abs(array.strides[0]) < abs(array.strides[1])
    array = array.T if by_columns else array
    readable = array.dtype.isnative and array.flags.aligned and array.dtype.char != "e"
    if on_disk and readable:
        array = array.view(np.uint8) if array.dtype.kind == "b" else array
    elif not (readable and array.dtype == dtype and array.flags.c_contiguous):
        if on_disk:
            what, needed = (
                f"converting a mapped A of dtype {array.dtype}",
                array.size * dtype.itemsize,
            )
            require_memory(what, needed, default_limit(), f"a file of native {dtype}")
        array = np.array(array, dtype, order="C")
    return dense_rows(array, by_columns)


def sparse_matrix(matrix: Any, dtype: np.dtype[Any]) -> Sparse:
    if matrix.format not in ("csr", "csc"):
        matrix = as_compressed("A", matrix)
    by_columns = matrix.format == "csc"
    height, width = matrix.shape[::-1] if by_columns else matrix.shape
    starts, indices, values = matrix.indptr, matrix.indices, matrix.data
    sound = starts.shape == (height + 1,) and indices.ndim == values.ndim == 1
    sound = sound and starts.dtype.kind in "iu" and indices.dtype.kind in "iu"
    count = int(starts[-1]) if sound else -1
    sound = 0 <= count <= min(len(indices), len(values))
    for array, top in ((starts, count), (indices[:count], width)):
        if sound and array.itemsize > 4 and array.size and top < NARROW:  # about to be narrowed
            sound = array.min() >= 0 and array.max() <= top
    if sound:
        values = np.ascontiguousarray(values[:count], dtype)
        rows = sparse_rows(starts, indices[:count], values, width, by_columns)
        state = check_structure(rows)
    if not sound or state == MALFORMED:
        raise ValueError(
            f"A is a malformed sparse matrix: an index lies outside its shape {matrix.shape}, "
            "or indptr does not match the entries"
        )
    if state == UNSORTED:
        parts = values, indices[:count], starts
        tidy = scipy.sparse.csr_array(parts, shape=(height, width), copy=True)
        tidy.sum_duplicates()
        rows = sparse_rows(tidy.indptr, tidy.indices, tidy.data, width, by_columns)
    return rows
