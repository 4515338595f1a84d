"""Which runs are recorded."""

from dataclasses import dataclass

import numpy as np

from fedqueue.federation import FedCompass

STRATEGIES = ("FedAvg", "FedAsync", "FedCompass")
#: The FedDES paper's settings. The other strategies take ``max_steps`` steps in every job.
COMPASS = FedCompass(min_steps=2, max_steps=10, momentum=0.9, deadline_factor=1.5)
#: The standard deviation of the lognormal factor on a timed wait.
JITTER = 0.1
MESSAGE_BYTES = 16 * 2**20


@dataclass(frozen=True)
class Setup:
    """One real run.

    Attributes:
        case: Its name, shared by all strategies and repeats.
        clients: The number of clients.
        rounds: Updates per client, on average.
        mean_step: The mean wait for one step, in seconds; None if the clients really train.
        server: ``light`` or ``heavy``; see ``record.py``.
        strategy: One of ``STRATEGIES``.
        repeat: Counts from 1, and with the name seeds the jitter.
        width: The hidden units of the model.
        model: Its name in ``model.py``.
        images: What the transformer trains on: ``cifar10``, or a file for ``fedqueue.learning.load_data``.
    """

    case: str
    clients: int
    rounds: int
    mean_step: float | None
    server: str = "light"
    strategy: str = ""
    repeat: int = 1
    width: int = 128
    model: str = "perceptron"
    images: str = "cifar10"

    @property
    def name(self) -> str:
        return f"{self.case}-{self.strategy.lower()}-{self.repeat}"

    @property
    def updates(self) -> int:
        return self.clients * self.rounds

    @property
    def trains(self) -> bool:
        return self.mean_step is None

    @property
    def step_time(self) -> list[float]:
        """Evenly spread from a half to one and a half times the mean, in a fixed random order."""
        if self.mean_step is None:
            return []
        places = np.random.default_rng(0).permutation(self.clients) + 0.5
        return (self.mean_step * (0.5 + places / self.clients)).round(6).tolist()


CASES = {
    setup.case: setup
    for setup in (
        # Small runs, from which everything is calibrated. A probe has no waits, so it keeps the server busy.
        Setup("small", 8, 30, 0.02),
        Setup("probe", 8, 80, 0.00001),
        Setup("probe-heavy", 8, 4, 0.02, server="heavy"),
        # Second sizes, which show how the server's cost grows.
        Setup("probe-32", 32, 20, 0.00001),
        Setup("probe-128", 128, 8, 0.00001),
        Setup("probe-heavy-16", 16, 3, 0.02, server="heavy"),
        # Large runs, to be predicted.
        Setup("medium", 64, 16, 0.08),
        Setup("large", 1000, 3, 1.0),
        Setup("heavy", 32, 4, 0.1, server="heavy"),
        Setup("flooded", 1000, 2, 0.1),
        Setup("training", 4, 24, None),
        # The paper's workload, at a size that one core can train: a small run, and one to be predicted.
        Setup("vit-4", 4, 7, None, width=64, model="VisionTransformer"),
        Setup("vit-16", 16, 4, None, width=64, model="VisionTransformer"),
    )
}
