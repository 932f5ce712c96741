"""The budget for precomputed data, and aligned arrays."""

import contextlib
import functools
import os
from pathlib import Path
from typing import Any

import numpy as np

from .checks import Array

_LINE = 64  # bytes


def machine_memory(root: Path = Path("/")) -> int:
    """The machine's memory, or the limit of the process's control group if that is less."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    groups = {Path("/")}
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1])
            groups |= {group, *group.parents}
    for group in groups:
        for name in (f".{group}/memory.max", f"memory{group}/memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int((root / "sys/fs/cgroup" / name).read_text()))
    return min(limits, default=8 << 30)


@functools.cache
def default_limit() -> int:
    return machine_memory() // 4


def require_memory(what: str, needed: float, limit: float, instead: str) -> None:
    if needed > limit:
        raise ValueError(
            f"{what} needs {_in_words(needed)} ({needed:.0f} bytes), over the memory_limit of "
            f"{_in_words(limit)}; raise memory_limit, or use {instead}"
        )


def _in_words(size: float) -> str:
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
