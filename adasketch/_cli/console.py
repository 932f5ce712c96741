"""The console. Messages all go to standard error."""

import io
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager


def escape_what_cannot_be_printed() -> None:
    """A console's code page, such as cp1252, may lack a symbol or the letters of a name."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def say(message: str) -> None:
    if sys.stderr is not None:  # Without a console, print would fall back on standard output.
        print(f"adasketch: {message}", file=sys.stderr, flush=True)


class _Say(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def notes_shown() -> Iterator[None]:
    """Pass on what the readers skipped, once each: a file may be read more than once."""
    shown: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        count = len(shown)
        shown.add(record.getMessage())
        return len(shown) > count

    logger, handler = logging.getLogger("adasketch"), _Say()
    handler.addFilter(is_new)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
