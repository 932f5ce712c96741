"""One BLAS thread for small work.

Waking a second thread gains little there, and on a busy machine waiting for it costs a time
slice at every call. BLAS has one setting for the whole process, so concurrent solves share it.
"""

import contextlib
import functools
import os
import threading
from typing import Any

_UNTHREADED = 1e5  # flops of a whole solve, below which BLAS starts no thread itself
_WORTH_THREADS = 3e8  # about ten milliseconds


@functools.cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _OneThread:
    def __init__(self) -> None:
        self._users, self._lock = 0, threading.Lock()
        self._counts: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                counts = ((library, library.get_num_threads() or 1) for library in _libraries())
                self._counts = [pair for pair in counts if pair[1] > 1]
                for library, _ in self._counts:
                    library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users = max(self._users - 1, 0)
            if not self._users:
                self._restore()

    def _restore(self) -> None:
        while self._counts:
            library, count = self._counts.pop()
            library.set_num_threads(count)

    def reset_in_child(self) -> None:
        self._users, self._lock = 0, threading.Lock()
        self._restore()


_ONE_THREAD, _AS_SET = _OneThread(), contextlib.nullcontext()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_ONE_THREAD.reset_in_child)


def threads_for(flops: float) -> contextlib.AbstractContextManager[None]:
    return _ONE_THREAD if _UNTHREADED < flops < _WORTH_THREADS else _AS_SET
