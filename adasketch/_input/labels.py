"""What the labels of a data frame or a series can tell. No table library is imported."""

import numbers
from typing import Any

import numpy as np


def describe_text_column(table: Any, array: Any) -> str:
    """Of a table whose ``array`` is not numeric: the first column that is to blame; or ""."""
    names = getattr(table, "columns", None)
    if names is None or array.ndim != 2 or len(names) != array.shape[1]:
        return ""
    for name, column in zip(names, array.T, strict=True):
        for item in column:
            if not isinstance(item, numbers.Number | np.bool_) or isinstance(item, np.timedelta64):
                return f"its column {name!r} holds {item!r}; drop that column or convert it"
    return ""


def describe_misalignment(**tables: Any) -> str:
    """A warning if two of them have the same row labels in different orders; or ""."""
    indexes = {
        name: table.index
        for name, table in tables.items()
        if hasattr(getattr(table, "index", None), "equals")
    }
    first = next(iter(indexes), "")
    for name, index in indexes.items():
        if not index.equals(indexes[first]) and index.isin(indexes[first]).all():
            return (
                f"{first} and {name} have the same row labels in a different order, and their rows "
                f"were paired by position. To pair them by label, pass {name}.loc[{first}.index]."
            )
    return ""
