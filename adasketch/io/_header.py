"""Find a table's delimiter and its row of names, though some columns hold text."""

import csv
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from ._cells import WHITESPACE, is_number, plain_characters, split
from ._dialect import DELIMITERS
from ._report import FileError
from ._source import Line

_SAMPLE_RECORDS = 60  # Room for a long preamble, and for rows below it.


class Record(NamedTuple):
    """A row of cells, and the line on which it begins."""

    line: int
    cells: list[str]


def key(name: str) -> str:
    """A name as it is matched: whatever its case and spacing, and without savetxt's "# "."""
    words = unicodedata.normalize("NFKC", name.replace("\u200b", "")).casefold().split()
    return " ".join(words).removeprefix("# ")


def find_header(
    lines: Sequence[Line], delimiter: str | None, target: str | None, numbers_are_names: bool
) -> tuple[str, Record] | None:
    """The delimiter and the row that name the most numbers; above all, a target that has some."""
    # A target such as 2024 may as well stand in a row of data, and so shows nothing.
    sought = None if target is None or is_number(target) else key(target)
    best, best_score, unreadable = None, (False, 0), None
    for each in [delimiter] if delimiter else DELIMITERS:
        sample: list[Record] = []
        try:
            sample.extend(islice(records(lines, each), _SAMPLE_RECORDS))
        except FileError as error:  # Under a wrong delimiter, quotes may not pair up.
            unreadable = error
        below: dict[int, int] = {}  # How many numbers each column has below the row.
        for record in reversed(sample):  # So that, among equals, a header wins over its title.
            names = {j: cell for j, cell in enumerate(record.cells) if cell}
            numbers = [j for j, cell in names.items() if is_number(as_value(cell))]
            if numbers_are_names or len(numbers) < len(names):
                headed = [j for j in names if j in below]
                has_target = any(key(names[j]) == sought for j in headed)
                score = has_target and len(names) > 1, sum(below[j] for j in headed)
                if score > best_score:
                    best, best_score = (each, record), score
            below.update({j: below.get(j, 0) + 1 for j in numbers})
    if unreadable and best is None:
        raise unreadable
    return best


def as_value(cell: str) -> str:
    """A cell as it is read for a number."""
    return plain_characters(cell).strip(" \"'")


def records(lines: Sequence[Line], delimiter: str) -> Iterator[Record]:
    """The rows that are not empty. A quoted cell may span lines."""
    if delimiter == WHITESPACE:
        yield from (Record(n, split(plain_characters(text), delimiter)) for n, text in lines)
        return
    texts = (f"{text}\n" for _, text in lines)
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
    start = 0
    try:
        for cells in reader:
            # A quote that is never closed takes in the rows below it, with all their delimiters.
            spanned = (cell for cell in cells if reader.line_num > start + 1 and "\n" in cell)
            if any(cell.count(delimiter) >= max(len(cells) - 1, 1) for cell in spanned):
                raise csv.Error
            cells = [" ".join(cell.split()) for cell in cells]
            if any(cells):
                yield Record(lines[start][0], cells)
            start = reader.line_num
    except csv.Error:
        raise FileError(f"line {lines[start][0]}: a quote is not closed") from None
