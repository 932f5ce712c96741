"""The memory behind a handle's arrays, for a copy of it: views that overlap must still do so."""

import io
import pickle
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .compiler import Array

try:
    from numpy.lib.array_utils import byte_bounds
except ImportError:  # NumPy 1
    from numpy import byte_bounds  # type: ignore[attr-defined, no-redef]

LINE = 64  # bytes of a cache line; a copy starts at the same place in one


class Region(NamedTuple):
    start: int
    end: int
    arrays: list[Array]

    def content(self) -> Array:
        """Its bytes, without a copy."""
        first = np.atleast_1d(self.arrays[0])
        lowest = first[tuple(slice(None, None, 1 if step >= 0 else -1) for step in first.strides)]
        byte = lowest[(slice(1),) * first.ndim].reshape(1).view(np.uint8)
        return np.lib.stride_tricks.as_strided(byte, (self.end - self.start,), (1,), False, False)


def values_in(value: Any) -> Iterator[Any]:
    """Those in a nest of tuples, in order."""
    if isinstance(value, tuple):
        for member in value:
            yield from values_in(member)
    else:
        yield value


def regions_of(value: Any) -> list[Region]:
    arrays = (each for each in values_in(value) if isinstance(each, np.ndarray) and each.size)
    regions: list[Region] = []
    for array in sorted(arrays, key=byte_bounds):
        start, end = byte_bounds(array)
        if regions and start < regions[-1].end:
            start, last_end, earlier = regions.pop()
            regions.append(Region(start, max(end, last_end), [*earlier, array]))
        else:
            regions.append(Region(start, end, [array]))
    return regions


def freeze(value: Any) -> tuple[bytes, list[tuple[int, bytes]]]:
    """A pickle of nested tuples that refers to their regions, and those regions."""
    regions = regions_of(value)
    homes = {id(array): k for k, region in enumerate(regions) for array in region.arrays}

    class Pickler(pickle.Pickler):
        def persistent_id(self, array: Any) -> Any:
            if not isinstance(array, np.ndarray):
                return None
            k = homes.get(id(array))
            offset = 0 if k is None else array.ctypes.data - regions[k].start
            return k, offset, array.shape, array.dtype, array.strides, array.flags.writeable

    Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue(), [(each.start % LINE, each.content().tobytes()) for each in regions]


def thaw(pickled: bytes, regions: list[tuple[int, bytes]]) -> Any:
    buffers = []
    for phase, content in regions:
        room = np.empty(len(content) + LINE, np.uint8)
        buffers.append(room[(phase - room.ctypes.data) % LINE :][: len(content)])
        buffers[-1][:] = np.frombuffer(content, np.uint8)

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: Any) -> Array:
            k, offset, shape, dtype, strides, is_writable = place
            array = np.empty(shape, dtype)
            if k is not None:
                array = np.ndarray(shape, dtype, buffers[k], offset, strides)
            array.flags.writeable = is_writable
            return array

    return Unpickler(io.BytesIO(pickled)).load()
