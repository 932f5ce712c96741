"""The budget for precomputed data, and aligned arrays."""

import contextlib
import ctypes
import functools
import itertools
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from .checks import Array

_LINE = 64  # bytes
_UNKNOWN = 8 << 30  # bytes, where the system will not say


def _by_sysconf() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _by_windows() -> int:
    """MEMORYSTATUSEX is eight 64-bit words. The first begins with its size; the second is ours."""
    status = (ctypes.c_uint64 * 8)(64)
    ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status))  # type: ignore[attr-defined]
    return int(status[1])


def _limit_files(root: Path) -> Iterator[Path]:
    """Of the process's control group and those above it. A container sees its own as the top."""
    groups = {"": "/", "memory": "/"}  # by controller; version 2 names none
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, names in ("", ("max", "high")), ("memory", ("limit_in_bytes",)):
        inner = PurePosixPath(groups[controller].lstrip("/"))
        for folder, name in itertools.product((inner, *inner.parents), names):
            yield root / "sys/fs/cgroup" / controller / folder / f"memory.{name}"


def machine_memory(root: Path = Path("/")) -> int:
    """The machine's memory, or the limit of the process's control group if that is less."""
    limits = []
    for ask in _by_sysconf, _by_windows:
        with contextlib.suppress(AttributeError, ValueError, OSError):
            limits.append(ask())
    for path in _limit_files(root):
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(path.read_text()))
    return min((limit for limit in limits if limit > 0), default=_UNKNOWN)


@functools.cache
def default_limit() -> int:
    return machine_memory() // 4


def require_memory(what: str, needed: float, limit: float, instead: str) -> None:
    if needed > limit:
        raise ValueError(
            f"{what} needs {in_words(needed)} ({needed:.0f} bytes), over the memory_limit of "
            f"{in_words(limit)}; raise memory_limit, or use {instead}"
        )


def in_words(size: float) -> str:
    for unit, name in ((1e12, "TB"), (1e9, "GB"), (1e6, "MB")):
        if size >= unit:
            return f"{size / unit:.3g} {name}"
    return f"{size / 1e3:.3g} kB"


def aligned_zeros(height: int, width: int, dtype: Any) -> Array:
    """Zeros whose rows each start on a cache line: they may be padded beyond ``width``."""
    step = _LINE // np.dtype(dtype).itemsize
    stride = -(-width // step) * step
    raw = np.zeros(height * stride + step, dtype)
    skip = -raw.ctypes.data % _LINE // raw.itemsize
    return raw[skip : skip + height * stride].reshape(height, stride)
