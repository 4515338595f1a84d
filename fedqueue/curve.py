"""What a training run leaves behind. It needs no torch to read."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ._checks import Floats, Integers

__all__ = ["Curve"]

#: The columns of a curve, of a study's results, and of their summaries.
_TAKEN = (
    *("time", "version", "accuracy", "loss"),
    *("dataset", "split", "routing", "seed", "rounds", "diverged", "deviation", "seeds"),
)


def check_metric_names(names: Iterable[object]) -> None:
    """A metric becomes a column, so it needs a name of its own."""
    for name in names:
        if not isinstance(name, str) or not name or name in _TAKEN:
            raise ValueError(f"metrics must have names other than {', '.join(_TAKEN)}; got {name!r}")


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """The server's model on the test set, at each evaluation.

    Attributes:
        time: Simulated time.
        version: The number of aggregations so far.
        accuracy: The fraction of labels predicted correctly, padding aside; NaN if the targets are not classes.
        loss: The mean loss. From the first evaluation after a divergence, every score is NaN.
        metrics: The user's own scores, by name.
    """

    time: Floats
    version: Integers
    accuracy: Floats
    loss: Floats
    metrics: Mapping[str, Floats] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_metric_names(self.metrics)

    @property
    def diverged(self) -> bool:
        """Whether the weights or the loss stopped being finite."""
        return bool(np.isnan(self.loss).any())

    def to_frame(self) -> pd.DataFrame:
        """One row an evaluation."""
        own = {"time": self.time, "version": self.version, "accuracy": self.accuracy, "loss": self.loss}
        return pd.DataFrame({**own, **self.metrics})

    def __repr__(self) -> str:
        scores = [] if np.isnan(self.accuracy[-1]) else [f"accuracy {self.accuracy[-1]:.3f}"]
        scores += [f"{name} {values[-1]:.4g}" for name, values in {"loss": self.loss, **self.metrics}.items()]
        end = "diverged" if self.diverged else ", ".join(scores)
        return f"Curve({len(self.time)} evaluations up to version {self.version[-1]:,}: {end})"
