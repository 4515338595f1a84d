"""Fleets and logs that the book, the tests and the benchmarks share."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._checks import choice, generator
from .compass import FedCompass
from .engine import Strategy
from .fleet import Fleet
from .strategies import FedAsync, FedAvg

# From the FedDES paper's public code: (strategy, seconds a step, the server's costs).
_PAPER: dict[str, tuple[Strategy, float, dict[str, Any]]] = {
    "FedAvg": (FedAvg(), 30.0, {"send_time": 0.05, "receive_time": 0.17}),
    "FedAsync": (FedAsync(), 30.0, {"send_time": 0.15, "receive_time": 0.05, "aggregate_time": 0.0113}),
    "FedCompass": (
        FedCompass(2, 10, 0.9, 1.5),
        2.5,
        {"send_time": 0.047, "receive_time": 0.15, "merge_time": 0.01},
    ),
}


def paper_scenario(strategy: str, clients: int = 1023) -> tuple[Fleet, Strategy]:
    """The FedDES paper's system for ``FedAvg``, ``FedAsync`` or ``FedCompass``, with its Gaussian noise."""
    chosen, step_time, costs = _PAPER[choice("strategy", strategy, _PAPER)]
    links: dict[str, Any] = {"model_bytes": 38_123_587, "down_bandwidth": 200e9, "up_bandwidth": 200e9}
    return Fleet([step_time], jitter="gaussian", latency=5e-6, **links, **costs).scaled(clients), chosen


def random_fleet(seed: int) -> Fleet:
    """Two to twelve clients, with each feature of the model switched on at random."""
    random = generator(seed)
    clients = int(random.integers(2, 13))
    features: list[dict[str, Any]] = [
        {"jitter": str(random.choice(["gaussian", "lognormal", "exponential"])), "spread": 0.4},
        {"straggler_chance": 0.1},
        {"latency": random.uniform(0, 1, clients)},
        {"model_bytes": 1.0, "up_bandwidth": random.uniform(0.5, 5, clients)},
        {"model_bytes": 1.0, "server_bandwidth": 2.0},
        dict(
            zip(("send_time", "receive_time", "aggregate_time", "merge_time"), random.random(4), strict=True)
        ),
        {"uptime": 40.0, "downtime": 5.0},
        {"loss": 0.1, "resume": False, "timeout": 60.0},
    ]
    settings = {key: value for feature in features if random.random() < 0.5 for key, value in feature.items()}
    # Whole numbers make ties.
    return Fleet(random.integers(1, 6, clients), **settings)


Corruption = Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]


def _some(log: pd.DataFrame, event: str, random: np.random.Generator) -> int:
    """A row of a job that was applied in the first half of the run."""
    early = log[: len(log) // 2]
    rows = early.index[
        (early["event"] == event) & early["job"].isin(early["job"][early["event"] == "aggregate"])
    ]
    return int(random.choice(rows))


def _changed(event: str, column: str, by: float) -> Corruption:
    return lambda log, random: log.assign(
        **{column: log[column] + by * (log.index == _some(log, event, random))}
    )


def _dropped(event: str) -> Corruption:
    return lambda log, random: log.drop(_some(log, event, random))


def _repeated(log: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    return pd.concat([log, log.loc[[_some(log, "aggregate", random)]]]).sort_index(kind="stable")


#: Ways to damage one row of a log, each of which :func:`check_log` should notice.
CORRUPTIONS: dict[str, Corruption] = {
    "an update is never received": _dropped("server_receive"),
    "an update is never applied": _dropped("aggregate"),
    "an update is applied twice": _repeated,
    "an update changes hands": _changed("server_receive", "client", 1),
    "a model comes from the future": _changed("server_send", "version", 1),
    "a clock jumps": _changed("client_send", "time", 1e6),
}
