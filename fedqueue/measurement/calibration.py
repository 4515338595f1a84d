"""From the record of a real run to a Fleet that behaves like it."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks import Floats
from .._files import PathLike
from ..federation.events import job_table
from ..federation.fleet import Fleet
from .costs import message_costs
from .timings import checked_timings, read_measured
from .timings import read_timings as read_timings  # released under this path too


def calibrate(
    source: pd.DataFrame | PathLike, *, pooled: bool = False, symmetric: bool = False, **options: Any
) -> Fleet:
    """Estimate client speeds, jitter, latency and server costs from a real run.

    Args:
        source: An event log, or a plain table of ``client``, ``dispatched`` and ``received`` (seconds or
            timestamps) and optionally ``steps``; as a file or a frame. A plain table cannot tell transfer
            from training, so both count as training.
        pooled: Draw every client's jitter from the jobs of all clients, instead of from its own. Do so
            before scaling up, since a few jobs show nothing of the tail.
        symmetric: Say that an upload takes as long as a download, as within one machine or cluster. Any
            further delay is then the server's. Otherwise the quickest upload is taken to have met no queue.
        options: ``encoding`` and ``decimal``, for a file in which they are ambiguous.

    Returns:
        A fleet, which :meth:`Fleet.scaled` takes to more clients.
    """
    if not isinstance(source, pd.DataFrame):
        source = read_measured(source, **options)
    if "event" not in source:
        return _from_timings(checked_timings(source), pooled)
    jobs = job_table(source).dropna(subset="received")
    names = source.groupby("client")["name"].first().astype(str) if "name" in source else None
    if silent := sorted(set(source["client"]) - set(jobs["client"])):
        who = f"client {silent[0]}" if names is None else repr(names[silent[0]])
        raise ValueError(f"{who} returns no update in this log, so its speed is unknown: drop its rows")
    timed = jobs.dropna(subset=["delivered", "finished"])
    if timed["client"].nunique() < jobs["client"].nunique():
        speeds = _speeds(jobs, "sent", "received", pooled)
        costs: dict[str, Any] = _turnaround(jobs["sent"].to_numpy(), jobs["received"].to_numpy())
    else:
        speeds, costs = (
            _speeds(timed, "delivered", "finished", pooled),
            message_costs(source, timed, symmetric),
        )
    numbers = np.unique(jobs["client"])
    if names is None and numbers[-1] >= len(numbers):
        names = numbers.astype(str)
    return Fleet(**speeds, **costs, names=None if names is None else list(names))


def _from_timings(timings: pd.DataFrame, pooled: bool) -> Fleet:
    numbers, names = pd.factorize(timings["client"])
    speeds = _speeds(timings.assign(client=numbers), "dispatched", "received", pooled)
    costs: dict[str, Any] = _turnaround(timings["dispatched"].to_numpy(), timings["received"].to_numpy())
    return Fleet(**speeds, **costs, names=list(names))


def _speeds(jobs: pd.DataFrame, start: str, end: str, pooled: bool) -> dict[str, Any]:
    jobs = jobs.sort_values(end, kind="stable")
    client = jobs["client"]
    # A job that queued behind another starts when that one ends.
    seconds = jobs[end] - np.fmax(jobs[start], jobs[end].groupby(client).shift())
    if (seconds <= 0).any():
        raise ValueError(
            f"a job of client {client[seconds <= 0].iloc[0]} takes no time: is the clock too coarse?"
        )
    step_time = seconds.groupby(client).sum() / jobs["steps"].groupby(client).sum()
    factors = seconds / (jobs["steps"] * client.map(step_time))
    jitter = factors.to_numpy() if pooled else [own.to_numpy() for _, own in factors.groupby(client)]
    return {"step_time": step_time.to_numpy(), "jitter": jitter}


def _turnaround(dispatched: Floats, received: Floats) -> dict[str, float]:
    """Server costs from its own two timestamps: the pause between two sends, and the extra one after a receipt."""
    times = np.concatenate([received, dispatched])
    order = np.argsort(times, kind="stable")
    gaps, is_send = np.diff(times[order]), order >= len(received)
    between, after = gaps[is_send[1:] & is_send[:-1]], gaps[is_send[1:] & ~is_send[:-1]]
    send_time = float(np.median(between)) if between.size else 0.0
    pause = float(np.median(after)) if after.size else 0.0
    return {"send_time": send_time, "aggregate_time": max(pause - send_time, 0.0)}
