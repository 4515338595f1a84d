"""Aggregation strategies against one another on one fleet, with the same tuning for each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import count, vector
from ..federation import Fleet, simulate_federation
from .results import Results
from .runner import Resources
from .study import Panel, gather
from .training_run import Run, Training, streams


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The outcome of :func:`compare_strategies`.

    Attributes:
        results: Curves against time. The ``routing`` column holds the strategies' names.
        tuning: Final accuracy on the tuning seed: one row a strategy, one column a step size.
        work: Each strategy's chosen step size, and its mean gradients, versions and staleness.
    """

    results: Results
    tuning: pd.DataFrame
    work: pd.DataFrame

    def __repr__(self) -> str:
        return f"Comparison({', '.join(self.tuning.index)})"


def compare_strategies(
    fleet: Fleet,
    strategies: Mapping[str, Any],
    training: Training,
    *,
    horizon: float,
    step_sizes: Sequence[float],
    seeds: int = 3,
    points: int = 40,
    resources: Resources | None = None,
) -> Comparison:
    """Train with each strategy until the simulated time ``horizon``.

    A local step is one gradient of one batch under every strategy. Each strategy tries every step size
    once, on a seed of its own after the reported ones, and keeps the one that ends most accurate.
    """
    panel = Panel(training, horizon, count("seeds", seeds), points)
    sizes = vector("step_sizes", step_sizes).tolist()
    times = tuple(np.linspace(0, horizon, points + 1))

    def run(name: str, step_size: float, seed: int, label: str) -> Run:
        strategy, settings = strategies[name], replace(training, step_size=step_size)
        schedule = simulate_federation(fleet, strategy, horizon=horizon, seed=streams(seed).timing).schedule
        labels = {**panel.labels, "routing": label, "seed": seed}
        return Run(schedule, strategy.rule, settings, seed, times=times, labels=labels)

    trials = [run(name, size, seeds, f"{name} at {size}") for name in strategies for size in sizes]
    scores = gather(trials, "time", {}, resources).finals()["accuracy"].to_numpy().reshape(-1, len(sizes))
    tuning = pd.DataFrame(scores, pd.Index(list(strategies), name="strategy"), sizes)
    chosen = tuning.idxmax(axis=1)
    runs = [run(name, chosen[name], seed, name) for seed in range(seeds) for name in strategies]
    work = pd.DataFrame(
        {
            "strategy": run.labels["routing"],
            "step size": run.training.step_size,
            "gradients": run.gradients,
            "versions": run.schedule.version.max(initial=0),
            "staleness": run.schedule.staleness.sum() / max(len(run.schedule), 1),
        }
        for run in runs
    )
    results = gather(runs, "time", {"panels": [panel.settings()]}, resources)
    return Comparison(results, tuning, work.groupby("strategy", sort=False).mean())
