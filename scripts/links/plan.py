"""Which runs are recorded."""

from dataclasses import dataclass

import numpy as np

STRATEGIES = ("FedAvg", "FedAsync")
#: The standard deviation of the lognormal factor on a timed wait.
JITTER = 0.1
SMALL = 8


@dataclass(frozen=True)
class Setup:
    """One real run.

    Attributes:
        link: The name of its link and model, which a small and a large run share.
        megabits: The link's rate in each direction, in Mbit/s.
        model_bytes: The size of a model, and of an update.
        clients: The number of clients.
        rounds: Updates per client, on average.
        queue_ms: How long a packet may wait for the link before it is dropped.
        burst_bytes: What an idle link lets through at once.
        congestion: TCP's congestion control.
        mean_step: The mean wait for a job, in seconds.
        strategy: One of ``STRATEGIES``.
        repeat: Counts from 1, and with the name seeds the jitter.
    """

    link: str
    megabits: float
    model_bytes: int
    clients: int
    rounds: int = 4
    queue_ms: float = 100
    burst_bytes: int = 2**16
    congestion: str = "bbr"
    mean_step: float = 1.2
    strategy: str = ""
    repeat: int = 1

    @property
    def case(self) -> str:
        return f"link-{self.link}-{self.clients}"

    @property
    def name(self) -> str:
        return f"{self.case}-{self.strategy.lower()}-{self.repeat}"

    @property
    def updates(self) -> int:
        return self.clients * self.rounds

    @property
    def step_time(self) -> list[float]:
        """Eight speeds from a half to one and a half times the mean, which a larger fleet repeats."""
        speeds = self.mean_step * np.random.default_rng(0).permutation(np.linspace(0.5, 1.5, SMALL))
        return np.resize(speeds, self.clients).round(6).tolist()


#: The large runs. Each is preceded by a small one on the same link.
CASES = {
    setup.link: setup
    for setup in (
        Setup("60m-150k", 60, 150_000, 200),
        Setup("60m-500k", 60, 500_000, 120, rounds=3),
        Setup("150m-150k", 150, 150_000, 300),
        Setup("150m-500k", 150, 500_000, 160),
        # Other kinds of link, to find where the prediction ends.
        Setup("cubic", 60, 150_000, 200, congestion="cubic"),
        Setup("short-queue", 60, 150_000, 200, queue_ms=20),
        Setup("long-queue", 60, 150_000, 200, queue_ms=1000),
    )
}
