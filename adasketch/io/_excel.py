"""A sheet of an .xlsx workbook as lines of text, through openpyxl. Line n is row n."""

import warnings
from collections.abc import Callable
from contextlib import closing
from typing import Any

from ._cells import is_number
from ._report import FileError, damage_reported, note
from ._source import Line, Source

SHEET_DELIMITER = "\t"

_Rows = dict[int, list[str]]  # The rows that are not empty, by number.


def sheet_lines(source: Source, sheet: str | None, is_sought: Callable[[str], bool]) -> list[Line]:
    """The sheet of that name; else the only one with numbers, or with a cell that is sought."""
    sheets = _read_sheets(source, sheet)
    names = [name for name, rows in sheets.items() if _has_a_cell(rows, is_number)]
    if not names:
        raise FileError("found no numbers in the workbook" if sheet is None else "found no numbers")
    if len(names) > 1:
        names = [name for name in names if _has_a_cell(sheets[name], is_sought)] or names
    if len(names) > 1:
        remedies = [("variable", name) for name in names[:3]]
        raise FileError(f"several sheets could be meant: {', '.join(names)}", *remedies)
    if len(sheets) > 1:
        note(f"took the sheet {names[0]!r}, out of {', '.join(sheets)}")
    rows = sheets[names[0]]
    width = max(map(len, rows.values()))
    return [
        (number, SHEET_DELIMITER.join([*map(_quoted, cells), *[""] * (width - len(cells))]))
        for number, cells in rows.items()
    ]


def _has_a_cell(rows: _Rows, test: Callable[[str], bool]) -> bool:
    return any(test(cell) for cells in rows.values() for cell in cells)


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if '"' in cell else cell


def _read_sheets(source: Source, sheet: str | None) -> dict[str, _Rows]:
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise FileError(
            "this is an .xlsx workbook, which needs openpyxl: pip install openpyxl, "
            "or save it as CSV"
        ) from None
    with damage_reported(".xlsx file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of styles and extensions that openpyxl does not keep.
        with (
            closing(load_workbook(source.stream, read_only=True, data_only=True)) as values,
            closing(load_workbook(source.stream, read_only=True)) as formulas,
        ):
            titles = [each.title for each in values.worksheets if _is_meant(each, sheet)]
            if not titles:
                raise FileError(f"there is no sheet {sheet!r} among {', '.join(values.sheetnames)}")
            return {title: _rows(values[title], formulas[title]) for title in titles}


def _is_meant(worksheet: Any, sheet: str | None) -> bool:
    if sheet is None:
        return worksheet.sheet_state == "visible"
    return worksheet.title.strip().casefold() == sheet.strip().casefold()


def _rows(values: Any, formulas: Any) -> _Rows:
    for worksheet in values, formulas:
        worksheet.reset_dimensions()  # Some programs declare a wrong size, which would drop cells.
    rows = {}
    for number, pair in enumerate(zip(values.rows, formulas.rows, strict=True), start=1):
        cells = list(map(_text, *pair))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows[number] = cells
    return rows


def _text(cell: Any, as_typed: Any) -> str:
    # A formula that no spreadsheet has computed yet must not pass for an empty cell.
    value = as_typed.value if cell.value is None and cell.data_type == "n" else cell.value
    text = "" if value is None else " ".join(str(value).split())
    # 1.2340, unlike 1.234, cannot be taken for thousands beside text with decimal commas.
    return (
        f"{text}0" if isinstance(value, float) and text[-4:-3] == "." and "e" not in text else text
    )
