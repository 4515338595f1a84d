"""Reads and writes event logs, and records one from a real system."""

import threading
import time as clocks
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._checks import choice, count, number
from .._files import PathLike
from ..federation.events import COLUMNS, EVENTS, event_codes
from ..tables import CLIENT, Table, read_table, write_csv
from ..tables.cells import DATED
from .durations import report_unused_times
from .failures import with_failed_jobs_lost
from .mixtures import mixed_jobs

LOG_FORMAT = 1
_REQUIRED = {"time": ["timestamp"], "event": [], "client": [word for word in CLIENT if word != "name"]}
#: The columns that a log may have as a frame. ``unconfirmed`` is 1 where a reply did not confirm its steps.
LOG_COLUMNS = (*COLUMNS, "name", "unconfirmed")
_OPTIONAL: dict[str, list[str]] = {name: [] for name in (*LOG_COLUMNS[3:], "log_format")}


def write_log(events: pd.DataFrame, path: PathLike) -> None:
    """Write a log as CSV, gzipped if ``path`` ends in ``.gz``. A failure leaves an existing file as it was."""
    event_codes(events)
    write_csv(events.assign(log_format=LOG_FORMAT), path)


def read_log(*paths: PathLike, **options: Any) -> pd.DataFrame:
    """Read a log, or merge those of several processes that share a clock.

    Only ``time``, ``event`` and ``client`` are required. Without ``job``, a client must hold one job at a time.

    Args:
        paths: Tables, as :func:`write_log`, a :class:`Recorder` or your own code wrote them.
        options: ``columns``, ``where`` and the others of :func:`fedqueue.tables.read_table`.
    """
    if not paths:
        raise ValueError("paths is empty: give at least one file")
    return log_of(paths, options, refuse_mixture=False)


def log_of(sources: Iterable[Any], options: dict[str, Any], *, refuse_mixture: bool) -> pd.DataFrame:
    """The merged log, with a warning or an error if a column splits its jobs into clearly different kinds."""
    tables = [read_table(source, _REQUIRED, _OPTIONAL, **options) for source in sources]
    for table in tables if len(tables) > 1 else ():
        if DATED.match(table.cells["time"][0]) or ":" in table.cells["time"][0]:
            raise table.error(0, "logs can be merged only if their times are numbers on one clock")
    raw = pd.concat([_raw_rows(table).assign(file=k) for k, table in enumerate(tables)], ignore_index=True)
    log = _complete(raw, lambda row, cause: tables[raw["file"][row]].error(raw["row"][row], cause))
    for file, table in enumerate(tables):
        others = table.other_columns(table.headings).set_axis(raw.index[raw["file"] == file])
        settled = options.get("where") or ()
        log = with_failed_jobs_lost(log, others, settled, table.path)
        report_unused_times(table, table.headings, advice="A log's times come from its events alone")
        if cause := mixed_jobs(log, others, settled):
            if refuse_mixture:
                raise table.error(None, cause)
            warnings.warn(f"{table.path}: {cause}", stacklevel=3)
    return log.reset_index(drop=True)


class Recorder:
    """Logs the events of a real system. It is safe to call from many threads.

    Give each process a recorder and a file of its own, and merge the files with :func:`read_log`.

    Args:
        clock: Returns the time in seconds. Every process must use the same clock.
    """

    def __init__(self, clock: Callable[[], float] = clocks.time) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._rows: list[tuple[float, str, str, int | None, int | None]] = []
        #: The number of aggregations so far.
        self.version = 0

    def record(
        self, event: str, client: object, *, steps: int | None = None, version: int | None = None
    ) -> None:
        """Log that something has just been completed.

        Args:
            event: ``server_send``, ``client_receive``, ``client_send``, ``server_receive``, ``terminate``,
                ``discard``, ``lost`` or ``timeout``.
            client: Its number or name.
            steps: With ``server_send``, the local steps asked for; 1 by default.
            version: With ``server_send``, the version sent; the latest by default.
        """
        choice("event", event, [name for name in EVENTS if name != "aggregate"])
        steps = None if steps is None else count("steps", steps)
        version = None if version is None else count("version", version, least=0)
        with self._lock:
            self._rows.append((self._now(), event, str(client), version, steps))

    def aggregate(self, clients: Iterable[object]) -> None:
        """Log that the latest updates of ``clients`` have just made a new version."""
        names = [] if isinstance(clients, str) else [str(client) for client in clients]
        if not names:
            raise ValueError(f"clients must be a list of at least one client, got {clients!r}")
        with self._lock:
            now = self._now()
            self.version += 1
            self._rows += [(now, "aggregate", name, self.version, None) for name in names]

    @property
    def events(self) -> pd.DataFrame:
        """The log so far, in the form of ``run.events``. It needs the server's events."""
        raw = self._frame().fillna(-1).assign(job=-1)
        return _complete(raw, lambda _, cause: ValueError(cause)).reset_index(drop=True)

    def save(self, path: PathLike) -> None:
        """Write what this process recorded, for :func:`read_log`."""
        write_csv(self._frame().assign(log_format=LOG_FORMAT), path)

    def _now(self) -> float:
        return number("the clock's time", self._clock(), zero=True)

    def _frame(self) -> pd.DataFrame:
        with self._lock:
            frame = pd.DataFrame(self._rows, columns=COLUMNS[:5])
        return frame.astype({"version": "Int64", "steps": "Int64"})


def _raw_rows(table: Table) -> pd.DataFrame:
    """A file's rows, with -1 for the numbers that it leaves out."""
    if "log_format" in table and (other := table.integers("log_format") != LOG_FORMAT).any():
        raise table.error(int(other.argmax()), f"this version of fedqueue reads log_format {LOG_FORMAT} only")
    spelling = {}
    for cell in dict.fromkeys(table.cells["event"]):
        try:
            spelling[cell] = choice("event", "_".join(cell.lower().split()), EVENTS)
        except ValueError as error:
            raise table.error(table.cells["event"].index(cell), str(error)) from None
    columns: dict[str, Any] = {
        "time": table.instants("time", never_days="log_format" in table)[0],  # We write seconds.
        "event": [spelling[cell] for cell in table.cells["event"]],
        "client": table.names("client"),
    }
    for key, least in (("version", 0), ("steps", 0), ("job", -1)):
        columns[key] = table.integers(key, least=least, empty=-1) if key in table else -1
    if "unconfirmed" in table:
        columns["unconfirmed"] = table.integers("unconfirmed", empty=0)
    if "name" in table:
        columns["name"] = table.names("name")
    return pd.DataFrame(columns).rename_axis("row").reset_index()


def _complete(raw: pd.DataFrame, error: Callable[[int, str], Exception]) -> pd.DataFrame:
    """Order the rows, number clients and jobs, and fill in each row's version and steps."""
    log = raw.sort_values("time", kind="stable").astype(dict.fromkeys(COLUMNS[3:], np.int64))
    labels = log["client"]
    sends, applied, ends = (log["event"] == name for name in ("server_send", "aggregate", "terminate"))
    if not sends.any():
        raise error(
            log.index[0] if len(log) else 0, "the log has no server_send; it needs the server's events"
        )
    if labels.drop_duplicates().str.fullmatch(r"(0|[1-9][0-9]{0,5})(\.0)?").all():
        log["client"] = labels.astype(float).astype(np.int64)
    else:
        log["client"], log["name"] = pd.factorize(labels)[0], labels
    if (log["job"][~ends] < 0).any():
        log["job"] = _number_jobs(log)
        # A real clock starts anywhere.
        log["time"] -= log["time"].iloc[0]
    if (orphans := ~ends & ~log["job"].isin(log["job"][sends & (log["job"] >= 0)])).any():
        row = orphans.idxmax()
        cause = f"{log['event'][row]} of client {labels[row]!r} belongs to no job that is under way"
        raise error(row, f"{cause}; is an event missing, or do the clocks differ?")
    if (log["version"][applied] < 0).any():
        log.loc[applied, "version"] = pd.factorize(log["time"][applied])[0] + 1
    latest = log["version"].where(applied, 0).cummax()
    log["version"] = log["version"].where(log["version"] >= 0, latest.where(sends | ends, -1))
    log["steps"] = log["steps"].where(log["steps"] >= 0, np.where(sends, 1, np.where(ends, 0, -1)))
    sent = log[sends].drop_duplicates("job").set_index("job")
    for name in ("version", "steps"):
        log[name] = np.where(log[name] >= 0, log[name], log["job"].map(sent[name])).astype(np.int64)
    log["event"] = pd.Categorical(log["event"], EVENTS)
    return log[[name for name in LOG_COLUMNS if name in log]]


def _number_jobs(log: pd.DataFrame) -> list[int]:
    """Each row's job: its client's latest, or for an update that is used, one of those received."""
    # The uses between two receipts take a client's newest updates, in order. Any older one was replaced.
    receipts = (log["event"] == "server_receive").groupby(log["client"]).cumsum()
    later_uses = log.groupby([log["client"], log["event"], receipts]).cumcount(ascending=False)
    current: dict[int, int] = {}
    unused: dict[int, list[int]] = {}
    jobs, sent = [], 0
    for event, client, later in zip(log["event"].tolist(), log["client"].tolist(), later_uses, strict=True):
        if event == "server_send":
            current[client], sent = sent, sent + 1
        job = -1 if event == "terminate" else current.get(client, -1)
        if event == "server_receive":
            unused.setdefault(client, []).append(job)
        elif event in ("aggregate", "discard"):
            waiting = unused.get(client, [])
            place = max(len(waiting) - later - 1, 0) if event == "aggregate" else 0
            job = waiting.pop(place) if waiting else -1
        jobs.append(job)
    return jobs
