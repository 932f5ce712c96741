"""A file named on the command line, with the flags that say how to read it."""

import argparse
import os
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..io._labels import Categories
from ..io._report import FileError, logger
from ..io._source import Piped
from .arguments import MARK_NAMES, READER_OPTIONS, STANDARD_INPUT


@dataclass
class File:
    """A file with the options to read it, and the prefix of the flags that set them, if any do."""

    read: Callable[..., Any]
    path: str | Piped
    options: dict[str, Any]
    flag_prefix: str | None

    @property
    def name(self) -> str:
        return os.fspath(self.path)

    def load(self, **settled: Any) -> Any:
        try:
            return self.read(self.path, **self.options, **settled)
        except FileError as error:
            if self.flag_prefix is None:
                error.remedies = ()
            elif isinstance(error, Categories) and not self.flag_prefix:
                error.remedies = (("columns", "NAME,..."), *error.remedies)
            raise type(error)(error.explain(self.flag)) from None

    def flag(self, option: str, value: object) -> str:
        name = f"{self.flag_prefix}{option}".replace("_", "-")
        if isinstance(value, bool):
            return f"--{name}" if value else f"--no-{name}"
        return f"--{name} {MARK_NAMES.get(str(value)) or shlex.quote(str(value))}"


def located(path: str) -> str | Piped:
    """The path; or what a pipe holds, since a file may be read more than once."""
    if path == STANDARD_INPUT:
        if sys.stdin is None:
            raise ValueError("standard input is closed")
        return Piped("standard input", sys.stdin.buffer.read())
    return Piped(path, Path(path).read_bytes()) if Path(path).is_fifo() else path


def reader_options(args: argparse.Namespace, prefix: str) -> dict[str, Any]:
    options = {name: getattr(args, prefix + name) for name in READER_OPTIONS}
    return {name: value for name, value in options.items() if value is not None}


@contextmanager
def notes_withheld() -> Iterator[None]:
    """For a trial reading, whose notes may not hold."""
    disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = disabled
