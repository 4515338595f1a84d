"""Running a strategy on a fleet, and what comes of it."""

import gc
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._checks import Floats, Integers, count, generator, number
from ..schedule import Schedule
from .engine import MAX_JOBS, Server, Strategy
from .events import AGGREGATE, ARRIVED, DISCARD, EVENTS, LOST, STAGES, STARTED, STOPPED, TERMINATE, TIMEOUT
from .fleet import Fleet
from .summary import Outcome, Summary, can_lose_for_good, explain_losses, explain_stall, summarize


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """A simulated run. Its tables are built on first use.

    Attributes:
        fleet: The machines.
        strategy: The strategy.
        schedule: The applied updates.
        makespan: The time of the last aggregation, in seconds.
        duration: The time that was simulated: the makespan, or the horizon if that ended the run.
    """

    fleet: Fleet
    strategy: Strategy
    schedule: Schedule
    makespan: float
    duration: float
    _log: Floats
    _jobs: Integers

    @cached_property
    def events(self) -> pd.DataFrame:
        """The log, with the columns ``time``, ``event``, ``client``, ``version``, ``steps`` and ``job``.

        A fleet with names adds ``name``. The server's signals to terminate come after ``duration``.
        """
        time, code, job = self._log.T
        rows = np.flatnonzero((code < len(EVENTS)) & (time <= self.duration))
        rows = rows[np.argsort(time[rows], kind="stable")]
        everyone = np.arange(self.fleet.clients)

        def column(during: Any, at_the_end: Any, kind: type) -> Any:
            return np.concatenate(
                [during, np.broadcast_to(at_the_end, everyone.shape)], dtype=kind, casting="unsafe"
            )

        job, code = job[rows].astype(np.int64), column(code[rows], TERMINATE, np.int8)
        version = column(self._jobs[job, 1], self.schedule.version.max(initial=0), np.int64)
        version[code == AGGREGATE] = self.schedule.version
        columns = {
            "time": column(time[rows], self.duration + (everyone + 1) * self.fleet.send_time, np.float64),
            "event": pd.Categorical.from_codes(code, EVENTS),
            "client": column(self._jobs[job, 0], everyone, np.int64),
            "version": version,
            "steps": column(self._jobs[job, 2], 0, np.int64),
            "job": column(job, -1, np.int64),
        }
        if self.fleet.names is not None:
            columns["name"] = pd.Categorical(self.fleet.names)[columns["client"]]
        return pd.DataFrame(columns, copy=False)

    @cached_property
    def jobs(self) -> pd.DataFrame:
        """One row per job, with the time of each stage that it reached and NaN for the others.

        The stages are ``sent``, ``delivered``, ``started``, ``finished``, ``arrived``, ``received`` and
        ``applied``. A job that failed may instead have ``stopped``, ``lost`` or ``timeout``.
        """
        time, code, job = self._log.T
        frame = pd.DataFrame(self._jobs, columns=["client", "base_version", "steps"]).rename_axis("job")
        unlogged = {"started": STARTED, "arrived": ARRIVED, "stopped": STOPPED}
        for stage, wanted in {**STAGES, **unlogged, "lost": LOST, "timeout": TIMEOUT}.items():
            rows = (code == wanted) & (time <= self.duration)
            times = np.full(len(frame), np.nan)
            times[job[rows].astype(np.int64)] = time[rows]
            frame[stage] = times
        return frame[frame["sent"].notna()]

    @cached_property
    def summary(self) -> Summary:
        """Throughput, staleness, where the time went, and the bottleneck."""
        return summarize(self._outcome())

    def _outcome(self) -> Outcome:
        time, code, job = self._log.T
        discarded = job[(code == DISCARD) & (time <= self.duration)].astype(np.int64)
        times = self.makespan, self.duration
        return Outcome(self.fleet, self.strategy, self.schedule, *times, self.jobs, discarded, self._log)

    def to_frame(self) -> pd.DataFrame:
        """The log, ``events``."""
        return self.events

    def __repr__(self) -> str:
        size = f"{len(self.schedule):,} updates from {self.fleet.clients:,} clients"
        return f"Run({self.strategy.name}, {size}, makespan {self.makespan:.6g} s)"


class Stalled(ValueError):
    """The run can make no more progress. The message says who waits for whom.

    Attributes:
        run: The run up to that point.
    """

    run: Run


def simulate_federation(
    fleet: Fleet,
    strategy: Strategy,
    *,
    updates: int | None = None,
    horizon: float | None = None,
    seed: Any = 0,
) -> Run:
    """Simulate a strategy on a fleet, until ``updates`` or ``horizon``, whichever comes first.

    It warns if clients are lost for good, which a fleet's ``timeout`` prevents.

    Args:
        fleet: The machines.
        strategy: A built-in strategy, or your own :class:`Strategy`.
        updates: Stop when this many updates are applied. The last batch is kept whole, so there may be more.
        horizon: Stop at this time, in seconds.
        seed: Equal seeds give equal runs.

    Raises:
        Stalled: If the run can make no more progress.
    """
    if not isinstance(fleet, Fleet):
        raise ValueError(f"fleet must be a Fleet, got {type(fleet).__name__}")
    if not isinstance(strategy, Strategy):
        raise ValueError(f"strategy must be a Strategy such as FedAsync(steps=5), got {strategy!r}")
    if updates is None and horizon is None:
        raise ValueError("give updates or horizon, so that the run ends")
    wanted = math.inf if updates is None else count("updates", updates, most=MAX_JOBS)
    end = math.inf if horizon is None else number("horizon", horizon)
    # Spawning changes a SeedSequence, so the caller's is only read.
    server = Server(fleet, np.random.default_rng(generator(seed).integers(2**63, size=4)))
    with _collector_paused():
        completed = server._run(strategy, wanted, end)
    run = _collect(server, fleet, strategy, end, completed)
    if not completed:
        error = Stalled(explain_stall(run._outcome()))
        error.run = run
        raise error
    if can_lose_for_good(fleet) and (losses := explain_losses(run._outcome())):
        warnings.warn(losses, stacklevel=2)
    return run


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Jobs form no cycles, and searching them for some takes a quarter of a large run's time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _collect(server: Server, fleet: Fleet, strategy: Strategy, horizon: float, completed: bool) -> Run:
    log = np.frombuffer(server._log).reshape(-1, 3)
    jobs = np.frombuffer(server._jobs, dtype=np.int64).reshape(-1, 3)
    time, _, job = log[(log[:, 1] == AGGREGATE) & (log[:, 0] <= horizon)].T
    client, base_version, steps = jobs[job.astype(np.int64)].T
    version = np.frombuffer(server._versions, dtype=np.int64)[: len(time)]
    schedule = Schedule(time, client, base_version, version, steps, fleet.clients)
    makespan = float(time.max(initial=0))
    if completed:
        duration = min(server.now, horizon) if server._wanted <= 0 else horizon
    else:
        duration = min(float(log[:, 0].max(initial=server.now, where=np.isfinite(log[:, 0]))), horizon)
    return Run(fleet, strategy, schedule, makespan, duration, log, jobs)
