"""A table whose columns go by name: the header, and the rows that belong to it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ._cells import WHITESPACE, is_missing_value, is_number, to_column
from ._dialect import decimal_of
from ._header import Record, as_value, find_header, key, records
from ._labels import ends_in_a_total
from ._report import FileError, counted, excerpt, note
from ._source import Line
from ._text import TextOptions

_COMMENT = re.compile(r"#+( |$)|% |//|```")
_NAMES_LISTED = 12  # More would bury the message.


@dataclass(frozen=True)
class NamedTable:
    names: list[str]  # Empty for a column that has none.
    lines: list[int]  # Of each row.
    columns: list[list[str]]
    delimiter: str

    def find(self, name: str) -> int:
        """The column of that name. Letter case counts only where it tells two apart."""
        matches = [j for j, each in enumerate(self.names) if each and key(each) == key(name)]
        if len(matches) > 1:
            matches = [j for j in matches if self.names[j] == name.strip()] or matches
        if len(matches) > 1:
            raise FileError(
                f"columns {matches[0] + 1} and {matches[1] + 1} are both called {excerpt(name)}"
            )
        if not matches:
            names = [excerpt(each) for each in self.names if each]
            listing = ", ".join(names[:_NAMES_LISTED] + ["..."] * (len(names) > _NAMES_LISTED))
            raise FileError(f"there is no column {excerpt(name)} among {listing}")
        return matches[0]

    def numbers(self, chosen: Sequence[int], decimal: str | None) -> list[np.ndarray]:
        if decimal is None:
            # The other columns may settle 1.234, unless commas part the cells: then it is plain.
            others = () if self.delimiter == "," else self.columns
            columns = chain((self.columns[j] for j in chosen), others)
            cells = chain.from_iterable(zip(self.lines, each, strict=True) for each in columns)
            decimal = decimal_of(cells, self.delimiter)
            if decimal == ",":
                note("read the commas as decimal marks")
        return [
            to_column(self.columns[j], decimal, self.lines, f"{j + 1} ({excerpt(self.names[j])})")
            for j in chosen
        ]


def read_named(lines: Sequence[Line], options: TextOptions, target: str | None) -> NamedTable:
    lines = [line for line in lines if line[0] > options.skip_lines]
    found = find_header(lines, options.delimiter, target, bool(options.header))
    if found is None or options.header is False:
        cause = "found no row of names with numbers below it"
        if options.header is None and any(re.search(r"\d", text) for _, text in lines[1:]):
            raise FileError(f"{cause}, unless the names are numbers too", ("header", True))
        raise FileError(cause)
    delimiter, header = found
    if target is not None and is_number(target) and not options.header:
        raise FileError(f"line {header.line} may be data, or the names", ("header", True))
    for number, text in lines:
        if number < header.line and text.strip(' \t,;|"'):
            note(f"skipped line {number} as a title: {excerpt(text)}")

    _, *rows = records([line for line in lines if line[0] >= header.line], delimiter)
    rows = _data_rows(rows)
    names = _aligned_names(header, rows, delimiter, options.index)
    columns = [
        [as_value(cells[j]) if j < len(cells) else "" for _, cells in rows]
        for j in range(len(names))
    ]
    _refuse_ragged_rows(rows, columns, header)
    return NamedTable(names, [row.line for row in rows], columns, delimiter)


def _data_rows(rows: list[Record]) -> list[Record]:
    """Without comments, a row of units below the header, and a last row of totals."""
    data: list[Record] = []
    for row in rows:
        cells = map(as_value, row.cells)
        is_units = not data and not any(is_number(c) or is_missing_value(c) for c in cells)
        if is_units or _COMMENT.match(row.cells[0]):
            note(f"skipped line {row.line} as a remark: {excerpt(' '.join(row.cells).strip())}")
        else:
            data.append(row)
    if data and ends_in_a_total([next(filter(None, row.cells), "") for row in data]):
        note(f"skipped line {data.pop().line} as a row of totals")
    if not data:
        raise FileError("there are no numbers below the header")
    return data


def _aligned_names(
    header: Record, rows: list[Record], delimiter: str, index: bool | None
) -> list[str]:
    names = header.cells
    if delimiter == WHITESPACE and names[0] in "#%" and len(names) > len(rows[0].cells):
        return names[1:]
    # R, and pandas when it prints, put no name over the index.
    if all(len(cells) == len(names) + 1 and cells[-1] for _, cells in rows):
        if not index:
            raise FileError(
                f"the rows have one cell more than the names in line {header.line}, "
                "unless the first labels the row",
                ("index", True),
            )
        return ["", *names]
    return names


def _refuse_ragged_rows(rows: list[Record], columns: list[list[str]], header: Record) -> None:
    """A cell too many or too few moves values into other columns. Only text may be left off."""
    numeric = (j + 1 for j in reversed(range(len(columns))) if any(map(is_number, columns[j])))
    needed = next(numeric, 0)
    for line, cells in rows:
        if len(cells) < needed or any(cells[len(columns) :]):
            raise FileError(
                f"line {line} has {counted(len(cells), 'cell')}, "
                f"but the header in line {header.line} has {len(columns)}"
            )
