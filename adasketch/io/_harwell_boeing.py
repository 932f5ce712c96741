"""Harwell-Boeing and Rutherford-Boeing files, as far as SciPy reads them."""

import io
import re
import warnings
from typing import Any

import scipy.io

from ._report import FileError, damage_reported, detail
from ._source import Source

# A title, the counts of lines, a type such as RUA with the sizes, and Fortran's formats.
_HEADER = re.compile(r".*\n[ \d]+\r?\n[RCPIQ][SUHZR][AE] [ \d]+\r?\n *\(", re.I)


def is_harwell_boeing(head: str) -> bool:
    return bool(_HEADER.match(head))


def read_harwell_boeing(source: Source) -> Any:
    with damage_reported("file"):
        text = source.stream.read().decode("latin-1")
    try:
        with warnings.catch_warnings():
            # SciPy announces new sparse types; and NumPy 1 merely warns of a number it cannot read.
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.filterwarnings("error", "string or file could not be read")
            return scipy.io.hb_read(io.StringIO(text, newline=None))
    except (ValueError, SyntaxError, OverflowError, DeprecationWarning) as error:
        raise FileError(
            f"this is a Harwell-Boeing or Rutherford-Boeing file that SciPy cannot read "
            f"({detail(error)}); use the matrix's Matrix Market or .mat file"
        ) from error
