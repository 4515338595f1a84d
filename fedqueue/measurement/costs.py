"""What messages cost, from the gaps between a log's events.

While the server has work, the gap before each of its events is that event's cost. Threads may swap time
between events, but the gaps still add up to the work done, so only their sums are used.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from ..federation.events import AGGREGATE, SERVER_RECEIVE, SERVER_SEND, event_codes

_ROUNDING = 1e-9


def message_costs(events: pd.DataFrame, jobs: pd.DataFrame, symmetric: bool) -> dict[str, Any]:
    """The latencies and the server's costs, as settings of a fleet. ``jobs`` are the log's complete ones."""
    turns = _server_turns(events)
    receipts, sends = (turns["code"] == code for code in (SERVER_RECEIVE, SERVER_SEND))
    client = jobs["client"]
    download, upload = jobs["delivered"] - jobs["sent"], jobs["received"] - jobs["finished"]
    # The quickest transfers are taken to have met no queue. The upload's excess includes its reading.
    quickest = download.groupby(client).min()
    excess = 0.0 if symmetric else (upload - client.map(quickest)).min()

    def transit(receive_time: float) -> pd.Series:
        return quickest if symmetric else (quickest + excess - receive_time).clip(lower=0)

    def first_arrival(receive_time: float) -> pd.Series:
        """For each turn, when the oldest update that was still unread had arrived."""
        arrived = jobs["finished"] + client.map(transit(receive_time))
        return turns["job"].map(arrived).where(receipts).fillna(np.inf)[::-1].cummin()[::-1]

    backlog = first_arrival(0) <= turns["before"] + _ROUNDING
    send_time, held = turns["gap"][sends].mean(), 0.0
    if backlog[receipts].mean() >= 0.5:
        receive_time = 0.0
        # Each pass at least halves the error, because at most half of the arrivals matter.
        for _ in range(30):
            started = np.maximum(turns["before"], first_arrival(receive_time))
            receive_time = (turns["time"] - started)[receipts].clip(lower=0).mean()
        # A send is logged before the transport is done with it. A pause while models are overdue is its cost.
        delivered = turns["job"].map(jobs["delivered"] - client.map(quickest)).where(sends).cummax().ffill()
        send_time += (np.fmin(started, delivered) - turns["before"])[receipts].clip(
            lower=0
        ).sum() / sends.sum()
        held = min(_held_back(turns, jobs.assign(left=jobs["delivered"] - client.map(quickest))), send_time)
        round_trip = quickest + transit(receive_time)
    else:
        # Without a queue, reading cannot be told from a slow uplink. This is the most that it can be.
        down, up = download.groupby(client).median(), upload.groupby(client).median()
        receive_time = max(min(turns["gap"][receipts].min(), (up - down).min()), 0.0)
        round_trip = down + up - receive_time
    fixed, each = _aggregation_costs(turns.assign(backlog=backlog)[turns["code"] == AGGREGATE])
    return {
        "latency": (round_trip / 2).clip(lower=0).to_numpy(),
        "send_time": np.nan_to_num(send_time - held),
        "receive_time": receive_time,
        "aggregate_time": fixed,
        "merge_time": each + held,
    }


def _held_back(turns: pd.DataFrame, jobs: pd.DataFrame) -> float:
    """The seconds a member by which a batch's first reply leaves later than it is logged.

    A threaded server prepares all the replies before any gets out, so that work acts like aggregation.
    """
    sizes = turns[turns["code"] == AGGREGATE].set_index("version")["size"]
    first = jobs.groupby("base_version")[["sent", "left"]].min().join(sizes[sizes > 1], how="inner")
    return (first["left"] - first["sent"]).sum() / first["size"].sum() if len(first) else 0.0


def _server_turns(events: pd.DataFrame) -> pd.DataFrame:
    """The server's sends, receipts and aggregations, each with the time of the one before."""
    turns = events.assign(code=event_codes(events)).sort_values("time", kind="stable", ignore_index=True)
    turns = turns[turns["code"].isin([SERVER_SEND, SERVER_RECEIVE, AGGREGATE])]
    turns = turns.assign(size=turns.groupby(["code", "version"])["time"].transform("size"))
    turns = turns[(turns["code"] != AGGREGATE) | ~turns.duplicated(["code", "version"])]
    return turns.assign(before=turns["time"].shift(), gap=turns["time"].diff())


def _aggregation_costs(turns: pd.DataFrame) -> tuple[float, float]:
    """The cost of a version, and of each update in it."""
    if turns.empty:
        return 0.0, 0.0
    gap, size = turns["gap"], turns["size"]
    # A long pause with nothing to read is a wait for a deadline.
    worked = turns["backlog"] | (gap <= 3 * np.maximum(gap.median(), size * (gap / size).median()))
    gap, size = gap[worked], size[worked]
    if size.nunique() == 1:
        return (gap.mean(), 0.0) if size.iloc[0] == 1 else (0.0, gap.sum() / size.sum())
    fixed, each = nnls(np.column_stack([np.ones(len(size)), size]), gap.to_numpy())[0]
    return fixed, each
