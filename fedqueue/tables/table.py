"""``Table``: the cells of a table, with each column as names, numbers, durations or instants."""

import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from .._checks import Floats, Integers
from .cells import DATED, Factor, parse_numbers, parse_timestamps
from .headings import Heading, rate_factor, time_factor
from .text import InputError
from .writer import unguarded

_TOTALS, _MEANS = ("total", "totals", "grand total", "sum"), ("average", "mean")
_DAY, _MOST_DAYS = 86400.0, 31
_OR_FILTER = "delete the row, or leave it out with --where"


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """The columns that :func:`read_table` found, under the keys that it was given.

    ``key in table`` says whether an optional column is there. Each method converts a column, and raises
    an :class:`InputError` with the line of the first bad cell. A gap is one, unless ``empty`` fills it.
    """

    path: str
    lines: Sequence[int]  #: The line of the file on which each row starts.
    headings: Mapping[str, Heading]
    cells: Mapping[str, Sequence[str]]  #: Each column's text, without surrounding spaces.
    separator: str
    decimal: str | None  #: The decimal mark, if the caller gave one.
    text: Any = None  #: A frame of every column's text, by line and heading.
    problems: Mapping[str, InputError] = field(default_factory=dict)  #: Of missing or ambiguous columns.
    #: The columns in the number format that pandas gives to days, and whether a program wrote the workbook.
    day_format: Mapping[str, bool] = field(default_factory=dict)

    def names(self, key: str, *, unique: bool = False, empty: str | None = None) -> list[str]:
        """Text as typed, so that ``007`` and ``NA`` stay names. With ``unique``, a repeat is an error."""
        cells, name_of = self._column(key, empty is not None), {"": empty or ""}
        first_like: dict[str, str] = {}
        for cell in filter(None, dict.fromkeys(cells)):
            if not cell.isprintable() and re.search(r"[\x00-\x1f\x7f-\x9f]", cell):
                raise self._bad(
                    key, cells.index(cell), "which holds a line break or another control character"
                )
            name = name_of[cell] = unguarded(unicodedata.normalize("NFC", cell).replace("\xa0", " "))
            likeness = " ".join(unicodedata.normalize("NFKC", name).casefold().rstrip(".").split())
            if name_of[other := first_like.setdefault(likeness, cell)] != name:
                cause = f"but line {self.lines[cells.index(other)]} has {name_of[other]!r}"
                raise self._bad(key, cells.index(cell), f"{cause}; spell them alike, or apart")
        first_row: dict[str, int] = {}
        for row, cell in enumerate(cells if unique else ()):
            if cell and (first := first_row.setdefault(name_of[cell], row)) != row:
                raise self._bad(key, row, f"as on line {self.lines[first]}; each may appear only once")
        return list(map(name_of.__getitem__, cells))

    def numbers(self, key: str, *, zero: bool = False, empty: float | None = None) -> Floats:
        """Finite numbers above 0 (or equal to it, with ``zero``)."""
        return self._measures(key, None, zero, empty)

    def integers(self, key: str, *, least: int = 0, empty: int | None = None) -> Integers:
        """Whole numbers of at least ``least``."""
        values = self._parsed(key, None, empty is not None)
        wrong = (values != np.round(values)) | (values < least) | (np.abs(values) > 2**53)
        self._refuse(key, wrong & ~np.isnan(values), f"but must be a whole number of at least {least}")
        return np.nan_to_num(values, nan=empty or 0).astype(np.int64)

    def durations(self, key: str, *, zero: bool = False, empty: float | None = None) -> Floats:
        """Positive seconds, converted from the unit in the heading or the cell, or from ``h:mm:ss``."""
        return self._measures(key, time_factor, zero, empty)

    def rates(self, key: str, *, zero: bool = False, empty: float | None = None) -> Floats:
        """Positive rates per second, converted from a unit such as ``1/min``."""
        return self._measures(key, rate_factor, zero, empty)

    def instants(self, *keys: str, never_days: bool = False) -> tuple[Floats, ...]:
        """Seconds on one clock, an array for each key. Timestamps count from the earliest of them all.

        Numbers without a unit that could be a spreadsheet's dates are refused, unless ``never_days``.
        """
        cells = [cell for key in keys for cell in self._column(key)]
        if not any(DATED.match(self.cells[key][0]) for key in keys):
            return tuple(self._clock_readings(key, never_days) for key in keys)
        times = parse_timestamps(cells, lambda k, why: self._bad(keys[k // len(self)], k % len(self), why))
        return tuple(times.reshape(len(keys), -1))

    def select(self, rows: Sequence[int] | Integers) -> "Table":
        """The table of these rows only, which keeps their line numbers."""
        cells = {key: [column[row] for row in rows] for key, column in self.cells.items()}
        text = None if self.text is None else self.text.iloc[list(rows)]
        return replace(self, lines=[self.lines[row] for row in rows], cells=cells, text=text)

    def other_columns(self, keys: Iterable[str]) -> Any:
        """A frame of the text of all columns but those of ``keys``."""
        return self.text.drop(columns=[self.headings[key].typed for key in keys if key in self])

    def ends_in_summary(self) -> bool:
        """Whether the last row is labelled as the total or the mean of the others."""
        return any(column[-1].casefold().rstrip(":") in _TOTALS + _MEANS for column in self.cells.values())

    def error(self, row: int | None, cause: str) -> InputError:
        """An error to raise about a row (counted from 0), or with None about the whole file."""
        return InputError(self.path, None if row is None else self.lines[row], cause)

    def __contains__(self, key: str) -> bool:
        return key in self.cells

    def __len__(self) -> int:
        return len(self.lines)

    def __repr__(self) -> str:
        return f"Table({self.path!r}: {len(self):,} rows of {', '.join(self.cells)})"

    def _bad(self, key: str, row: int, reason: str) -> InputError:
        shown = cell if len(cell := self.cells[key][row]) <= 60 else cell[:60] + "..."
        return self.error(row, f"{self.headings[key].typed} is {shown!r}, {reason}")

    def _advice(self, key: str, unit: str) -> str:
        return f'add the unit, as in --column "{key}={self.headings[key].typed} ({unit})"'

    def _refuse(self, key: str, wrong: np.ndarray, reason: str) -> None:
        if wrong.any():
            raise self._bad(key, int(wrong.argmax()), reason)

    def _column(self, key: str, gaps: bool = False) -> Sequence[str]:
        if key in self.problems:
            raise self.problems[key]
        if not gaps and "" in (cells := self.cells[key]):
            raise self.error(cells.index(""), f"{self.headings[key].typed} is empty; fill it, {_OR_FILTER}")
        return self.cells[key]

    def _parsed(self, key: str, factor: Factor | None, gaps: bool) -> Floats:
        """The column's numbers, with NaN for the empty cells that ``gaps`` allows."""
        cells, heading = self._column(key, gaps), self.headings[key]
        if (default := factor(heading.unit) if factor and heading.unit else 1.0) is None:
            kind, unit = ("time", "s") if factor is time_factor else ("rate", "1/s")
            raise self.error(None, f"{heading.typed!r} needs a unit of {kind}; {self._advice(key, unit)}")
        scale = cache(lambda unit: (factor(unit) if factor else None) if unit else default)
        # Each distinct cell is parsed once. The empty one gets the code 0.
        codes, distinct = pd.factorize(np.array(["", *cells], dtype=object))
        texts = distinct[1:].tolist()
        numbers = parse_numbers(
            texts,
            self.decimal,
            self.separator,
            scale,
            lambda k, why: self._bad(key, cells.index(texts[k]), why),
        )
        values = np.append(np.nan, numbers)[codes[1:]]
        if factor is time_factor and key in self.day_format and self._holds_days(key, numbers / default):
            values *= _DAY / default
        self._refuse(key, np.isinf(values), "which is too large")
        above = values[:-1][~np.isnan(values[:-1])]
        for word in (column[-1].casefold().rstrip(":") for column in self.cells.values() if above.size):
            summary = above.sum() if word in _TOTALS else above.mean() if word in _MEANS else np.nan
            if np.isclose(values[-1], summary, rtol=0.01):
                raise self.error(len(self) - 1, f"this row is the {word} of the others; delete it")
        return values

    def _holds_days(self, key: str, numbers: Floats) -> bool:
        """Whether a workbook's column in the format ``0`` holds days, as pandas writes a timedelta."""
        heading, longest = self.headings[key], numbers.max(initial=0)
        # Nobody chooses a format that shows every number as 0.
        if longest < 0.5:
            return True
        if heading.unit or longest > _MOST_DAYS:
            return False
        taken, other = ("days", "s") if self.day_format[key] else ("seconds", "days")
        cause = f"{heading.typed!r} has no unit, and the number format that pandas gives to days"
        warnings.warn(
            f"{self.path}: {cause}. It was read as {taken}; if that is wrong, {self._advice(key, other)}",
            stacklevel=2,
        )
        return self.day_format[key]

    def _measures(self, key: str, factor: Factor | None, zero: bool, empty: float | None) -> Floats:
        values = self._parsed(key, factor, empty is not None)
        wrong, least = (values < 0, "at least") if zero else (values <= 0, "above")
        self._refuse(key, wrong, f"but must be {least} 0; correct it, {_OR_FILTER}")
        return values if empty is None else np.where(np.isnan(values), empty, values)

    def _clock_readings(self, key: str, never_days: bool) -> Floats:
        values = self._parsed(key, time_factor, False)
        if not self.headings[key].unit and ":" not in self.cells[key][0]:
            self._refuse(key, values > 1e11, f"too large for seconds since 1970; {self._advice(key, 'ms')}")
            # Spreadsheets count days from 1900, which puts this century in this range.
            if not never_days and values.min() > 36_526 and values.max() < 73_050 and np.ptp(values) < 31:
                raise self._bad(key, 0, f"which could be seconds or days; {self._advice(key, 'days')}, or s")
        return values
