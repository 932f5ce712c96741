"""Set-up that threads share."""

import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Kept = TypeVar("Kept")


class Once:
    """``once(key, prepare, *arguments)`` calls ``prepare`` the first time that a key is seen."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}
        self._locks: dict[int, threading.RLock] = {}

    def lock(self) -> threading.RLock:
        """One for each process: one inherited through fork may be held for ever."""
        return self._locks.setdefault(os.getpid(), threading.RLock())

    def __call__(self, key: Hashable, prepare: Callable[..., Kept], *arguments: object) -> Kept:
        if key not in self._kept:
            with self.lock():
                if key not in self._kept:
                    self._kept[key] = prepare(*arguments)
        return self._kept[key]  # type: ignore[no-any-return]
