"""Client speeds from a table of means or rates, or from a log."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Floats, vector
from .._files import PathLike
from ..measurement import calibrate
from ..tables import CLIENT, DURATION, RATE, Table, read_table
from ..tables.headings import DISPATCHED

_COLUMNS = {
    "seconds": DURATION,
    "rate": RATE,
    "event": (),
    "dispatched": DISPATCHED,
}
# From a nanosecond to some thirty years. Anything else is a mistake, such as a timestamp.
_LONGEST = 1e9


@dataclass(frozen=True, eq=False, repr=False)
class Clients:
    """Named clients and their speeds.

    Attributes:
        names: One for each client.
        rates: Tasks per second.
        timings: Each client's measured task times, if there are any.
    """

    names: Sequence[str]
    rates: Floats
    timings: Sequence[Floats] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "names", tuple(map(str, self.names)))
        object.__setattr__(self, "rates", vector("rates", self.rates, size=len(self.names)))

    @classmethod
    def measured(cls, timings: Mapping[str, ArrayLike]) -> "Clients":
        """Clients from a list of task times, in seconds, for each name."""
        samples = [vector(f"timings[{name!r}]", seconds) for name, seconds in timings.items()]
        return cls(list(timings), np.array([1 / sample.mean() for sample in samples]), samples)

    def __repr__(self) -> str:
        return (
            f"Clients({len(self.names):,}, {1 / self.rates.max():.4g} to {1 / self.rates.min():.4g} s a task)"
        )


def read_clients(path: PathLike, *, log: bool = False, **options: Any) -> Clients:
    """Read a table with a column ``client`` and a column ``seconds`` or ``rate``.

    If most clients have several rows of seconds, the table is a log of timings. Anything that
    :func:`fedqueue.measurement.calibrate` reads will also do; a task is then one local step.

    Args:
        path: The file.
        log: Read it as a log, even though most clients have only one row.
        **options: ``encoding`` and ``decimal``, as for :func:`fedqueue.tables.read_table`.
    """
    table = read_table(path, {"client": CLIENT}, _COLUMNS, **options)
    # Beside events or dispatch times, a column called "time" could be a clock reading.
    timed = "seconds" in table and not ("dispatched" in table and table.headings["seconds"].words == "time")
    if "event" in table or ("dispatched" in table and not timed and "rate" not in table):
        fleet = calibrate(path, **options)
        return Clients.measured(
            {fleet.label(i): fleet.step_time[i] * fleet.jitter[i] for i in range(fleet.clients)}
        )
    if "rate" in table:
        return Clients(table.names("client", unique=True), _rates(table))
    if "seconds" not in table:
        raise table.error(None, "no column says whether it holds times or rates; call it 'seconds' or 'rate'")
    names, seconds = table.names("client"), _plausible(table, "seconds", table.durations("seconds"))
    rows = Counter(names)
    if len(rows) == len(names) and not log:
        return Clients(names, 1 / seconds)
    if not log and (2 * sum(number > 1 for number in rows.values()) <= len(rows)):
        name = next(name for name, number in rows.items() if number > 1)
        first = names.index(name)
        raise table.error(
            names.index(name, first + 1),
            f"client {name!r} is repeated from line {table.lines[first]}, though many have one row only; "
            "delete one of the rows, or use the option 'log' if each row is one timing",
        )
    timings: dict[str, list[float]] = {name: [] for name in rows}
    for name, duration in zip(names, seconds.tolist(), strict=True):
        timings[name].append(duration)
    return Clients.measured(timings)


def _rates(table: Table) -> Floats:
    rates = _plausible(table, "rate", table.rates("rate"))
    if "seconds" in table and (apart := np.abs(rates * table.durations("seconds") - 1) > 0.01).any():
        both = " and ".join(repr(table.headings[key].typed) for key in ("seconds", "rate"))
        raise table.error(int(apart.argmax()), f"the columns {both} disagree; keep only one of them")
    return rates


def _plausible(table: Table, key: str, values: Floats) -> Floats:
    if (wild := (values > _LONGEST) | (values < 1 / _LONGEST)).any():
        row = int(wild.argmax())
        raise table.error(
            row, f"{table.cells[key][row]} is outside the limits of a nanosecond to 1e9 s a task"
        )
    return values
