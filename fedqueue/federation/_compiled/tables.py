"""Arrays of records, which hold all the state of a run."""

from typing import Any

import numpy as np

#: An array of records, and one record, whose fields are attributes.
Table = Any
Record = Any
#: A large table starts on a line of the processor's cache, so that a row takes one fetch and not two.
_LARGE, _LINE = 4096, 64


def layout(floats: str = "", whole: str = "", small: str = "") -> np.dtype:
    """The type of a record with these float64, int64 and int32 fields."""
    kinds = {"f8": floats, "i8": whole, "i4": small}
    fields = [(name, kind) for kind, names in kinds.items() for name in names.split()]
    return np.dtype((np.record, np.dtype(fields, align=True)))


def table(kind: np.dtype, size: int, /, **columns: Any) -> Table:
    """``size`` records, with zero in the columns that are not given."""
    if size < _LARGE:
        rows = np.zeros(size, kind)
    else:
        memory = np.zeros(size * kind.itemsize + _LINE, np.uint8)
        rows = np.ndarray(size, kind, memory, offset=-memory.ctypes.data % _LINE)
    for name, values in columns.items():
        rows[name] = values
    return rows


def record(kind: np.dtype, /, **values: float) -> Record:
    """One record, which compiled code can change."""
    return table(kind, 1, **values)[0]
