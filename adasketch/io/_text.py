"""Delimited text, as spreadsheets, pandas and people write it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ._cells import is_missing_value, plain_characters, to_numbers
from ._dialect import find_decimal, find_delimiter
from ._layout import find_table
from ._report import FileError, counted, note
from ._source import Line

_COMMENT = re.compile(r"^\s*(%|//|```)|(?:^|\s)(#[^\s,;|]*)")


@dataclass(frozen=True)
class TextOptions:
    """What the caller knows of a text file; None leaves it to be found out."""

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    index: bool | None = None
    skip_lines: int = 0

    def __post_init__(self) -> None:
        if self.delimiter is not None and not re.fullmatch(r'[^\w"\r\n.+-]', self.delimiter):
            raise ValueError(
                f"delimiter must be one character that is no part of a number, "
                f"not {self.delimiter!r}"
            )
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        for name, value in ("header", self.header), ("index", self.index):
            # In pandas, header=0 means that there is one: refuse it rather than do the opposite.
            if value is not None and not isinstance(value, bool):
                raise TypeError(f"{name} must be True, False or None, not {value!r}")
        if self.skip_lines < 0:
            raise ValueError(f"skip_lines must not be negative, got {self.skip_lines}")


def read_text(source: Iterable[Line], options: TextOptions, vector: bool) -> np.ndarray:
    lines = _content(line for line in source if line[0] > options.skip_lines)
    delimiter = options.delimiter or find_delimiter(lines, options.decimal, vector)
    table = find_table(lines, delimiter, options.header, options.index, vector)
    decimal = options.decimal or find_decimal(table.rows, delimiter, table.skipped_columns, vector)
    if decimal == "," and not options.decimal:
        note("read the commas as decimal marks")
    gaps = table.rows[-1][0] - table.rows[0][0] + 1 - len(table.rows)
    if gaps and table.columns == 1:  # A spreadsheet saves an empty cell there as a blank line.
        note(f"skipped {counted(gaps, 'line')} with no value, between the values")
    return to_numbers(table.rows, table.width, delimiter, decimal, table.skipped_columns)


def _content(source: Iterable[Line]) -> list[Line]:
    """The lines in plain characters, without comments and a spreadsheet's empty rows."""
    lines: list[Line] = []
    comments: list[int] = []
    empty_rows: list[int] = []
    for number, text in source:
        text = plain_characters(text)
        if comment := _find_comment(text):
            comments.append(number)
            text = text[: comment.start()].rstrip()
            if not text:
                continue
        # A lone "" is how pandas writes a missing entry of a single column.
        if text.strip(' \t,;|"') or text == '""':
            lines.append((number, text))
        else:
            empty_rows.append(number)
    for numbers, kind in (comments, "comment"), (empty_rows, "empty row"):
        if numbers:
            note(f"skipped {counted(len(numbers), kind)}, from line {numbers[0]}")
    if not lines:
        raise FileError("the file is empty but for blank lines and comments")
    return lines


def _find_comment(text: str) -> re.Match[str] | None:
    match = _COMMENT.search(text) if "#" in text else _COMMENT.match(text)
    if match and match[2]:
        # A spreadsheet's #N/A is a bad cell, and a # before a delimiter heads an index.
        is_error = is_missing_value(match[2]) and match[2][1:].isupper()
        overflow = set(match[2]) == {"#"} and re.match(r"\s*([,;|]|[-+]?\d)", text[match.end() :])
        if is_error or (overflow and len(match[2]) > 2) or re.match(r"#[,;|]", text):
            return None
    return match
