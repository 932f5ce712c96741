"""What MATLAB writes and `scipy.io.savemat` does not, put together from the format's elements."""

import struct
import zlib

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from adasketch.io import read_matrix, read_vector

TYPES = {"i1": 1, "u1": 2, "i2": 3, "i4": 5, "u4": 6, "f4": 7, "f8": 9}
STRUCT, DOUBLE, SINGLE, UINT8, INT32, UINT32, OPAQUE, COMPLEX = 2, 6, 7, 9, 12, 13, 17, 0x800
A = np.array([[1.5, 0], [2, -3]])


class Writer:
    def __init__(self, path, order, compressed):
        self.path, self.order, self.compressed = path, order, compressed

    def element(self, kind, data):
        if 0 < len(data) <= 4:
            return struct.pack(self.order + "I", len(data) << 16 | kind) + data.ljust(4, b"\0")
        return struct.pack(self.order + "II", kind, len(data)) + data + bytes(-len(data) % 8)

    def numbers(self, values, dtype):
        return self.element(TYPES[dtype], np.array(values, self.order + dtype).tobytes("F"))

    def array(self, name, flags, shape, *parts):
        head = self.numbers([flags, 0], "u4") + self.numbers(shape, "i4") + self.element(1, name)
        return self.element(14, head + b"".join(parts))

    def matrix(self, name):
        return self.array(name, DOUBLE, A.shape, self.numbers(A, "f8"))

    def opaque(self, name, class_name):
        """An object is a reference into a nameless array at the end of the file."""
        reference = self.array(b"", UINT32, (6, 1), self.numbers([0xDD << 24, 2, 1, 1, 1, 1], "u4"))
        words = b"".join(self.element(1, word) for word in (name, b"MCOS", class_name))
        return self.element(14, self.numbers([OPAQUE, 0], "u4") + words + reference)

    def struct(self, name, **fields):
        names = self.element(1, b"".join(field.encode().ljust(8, b"\0") for field in fields))
        return self.array(name, STRUCT, (1, 1), self.numbers([8], "i4"), names, *fields.values())

    def save(self, *variables):
        if self.compressed:
            packed = map(zlib.compress, variables)
            variables = [struct.pack(self.order + "II", 15, len(data)) + data for data in packed]
        version = struct.pack(self.order + "HH", 0x100, 0x4D49)
        self.path.write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + version + b"".join(variables))
        return self.path


@pytest.fixture(params=[("<", True), ("<", False), (">", False)], ids=str)
def mat(request, tmp_path):
    return Writer(tmp_path / "data.mat", *request.param)


def test_objects_beside_the_arrays_are_passed_over(mat):
    path = mat.save(
        mat.opaque(b"title", b"string"),
        mat.matrix(b"K"),
        mat.opaque(b"T", b"table"),
        mat.array(b"y", DOUBLE, (2, 1), mat.numbers([4, 5], "u1")),
        mat.opaque(b"when", b"datetime"),
        mat.array(b"", UINT8, (1, 8), mat.numbers(range(8), "u1")),
    )
    assert_array_equal(read_matrix(path), A)
    assert read_vector(path).tolist() == [4, 5]


def test_an_object_in_a_struct_is_passed_over(mat):
    problem = mat.struct(b"Problem", title=mat.opaque(b"", b"string"), K=mat.matrix(b""))
    assert_array_equal(read_matrix(mat.save(problem)), A)


def test_a_lone_table_is_named(mat):
    with pytest.raises(ValueError, match="only MATLAB objects, such as a table"):
        read_matrix(mat.save(mat.opaque(b"T", b"table")))


@pytest.mark.parametrize(
    ("array_class", "real", "stored", "imaginary", "read"),
    [
        (DOUBLE, 2**24 + 1, "i4", 0.1, "c16"),
        (DOUBLE, 2**32 - 1, "u4", 0.1, "c16"),
        (DOUBLE, 0.5, "f4", 0.1, "c16"),
        (DOUBLE, 300, "i2", 0.1, "c16"),
        (INT32, 2**24 + 1, "i4", 7, "c16"),
        (SINGLE, 0.5, "f4", 0.25, "c8"),
    ],
)
@pytest.mark.parametrize("length", [1, 3])
def test_a_complex_array_has_the_precision_of_its_class(
    mat, array_class, real, stored, imaginary, read, length
):
    parts = mat.numbers([real] * length, stored), mat.numbers([imaginary] * length, "f8")
    plain, field = (mat.array(n, array_class | COMPLEX, (length, 1), *parts) for n in (b"b", b""))
    for variable in plain, mat.struct(b"Problem", b=field):
        found = read_vector(mat.save(variable))
        assert_array_equal(found, np.full(length, complex(real, imaginary), read), strict=True)


def test_a_huge_array_is_refused_before_allocating(mat):
    huge = mat.array(b"A", DOUBLE, (10**8, 10**8), mat.numbers([1], "f8"))
    with pytest.raises(ValueError, match=r"A is declared as 100000000 x 100000000, .* of memory"):
        read_matrix(mat.save(mat.opaque(b"title", b"string"), huge))
