"""Tell a column that only labels the rows, and may be skipped, from one that holds data."""

import re
from collections.abc import Sequence

from ._cells import is_missing_value
from ._report import FileError, counted, excerpt

INDEX_NAME = re.compile(r"unnamed: 0|index|idx|id|i|row|no\.?|nr\.?|#", re.I)

# 2024-01-31, 31.1.24, 31-Jan-24, 31 January 2024, 2024-01, 2024Q1 and 10:30, whatever follows.
_DATE_OR_TIME = re.compile(
    r"\d+([-/.])\d\d?\1\d+|\d\d?(\.? |-)[^\W\d]{3,}\.?[- ]\d\d|\d{4}(-\d\d$|[- ]?Q\d)|\d\d?:\d\d"
)
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average):?", re.I)
# Labels may repeat now and then. Words that each stand in two rows, on average, are categories.
_ROWS_PER_CATEGORY = 2


class Categories(FileError):
    """A column of words is a feature, which can neither be read as numbers nor dropped unasked."""


def is_label(cell: str) -> bool:
    """Whether the cell is a name or a date, rather than a number gone wrong."""
    is_name = re.match(r"[^\W\d]", cell) and not is_missing_value(cell)
    return bool(is_name or _DATE_OR_TIME.match(cell))


def ends_in_a_total(labels: Sequence[str]) -> bool:
    """Whether the last row, and no other, is labelled as a spreadsheet's totals are."""
    return bool(_TOTAL.fullmatch(labels[-1])) and labels[-1] not in labels[:-1]


def refuse_categories(cells: Sequence[str], column: str, *remedies: tuple[str, object]) -> None:
    words = dict.fromkeys(filter(None, cells))
    if _ROWS_PER_CATEGORY * len(words) <= len(cells) and not all(map(_DATE_OR_TIME.match, words)):
        raise Categories(
            f"{column} holds categories, not numbers: {counted(len(words), 'word')}, such as "
            f"{excerpt(next(iter(words)))}, in {len(cells)} rows. Code them as numbers, or leave "
            "the column out",
            *remedies,
        )


def column_called(number: int, name: str) -> str:
    return f"column {number} ({excerpt(name)})" if name else f"column {number}"
