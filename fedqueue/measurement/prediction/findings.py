"""The notes of a prediction: what it found in its logs, and what it assumed."""

import math
from collections.abc import Iterator

import numpy as np

from ...federation import FedCompass, Strategy
from .uncertainty import FleetEstimate


def findings(estimate: FleetEstimate, strategy: Strategy, clients: int) -> Iterator[str]:
    """The notes of a prediction for ``clients`` clients."""
    training, link, base = estimate.training, estimate.link, estimate.base[0]
    if link:
        ways = [f"{_ms(seconds)} {way}" for seconds, way in ((link.down, "down"), (link.up, "up")) if seconds]
        yield f"The logs show a shared link, on which a transfer takes {' and '.join(ways)}."
    elif estimate.unproven_link:
        yield "The logs do not prove a shared link, but one would explain some of their delays."
    elif base.costs:
        reading = " The server's reading of updates would look the same as a shared uplink." * base.busy
        yield f"The logs show no shared link.{reading}"
    elif base.fleet.latency.any():
        yield "The table's transfer times are taken as each client's own latency."
    else:
        yield "The logs hold the server's events only, so transfers count as training."
    work = float(np.mean([log.work for log in estimate.base]))
    target = work * estimate.growth.factors(base.clients, clients)[1]
    how = "from the growth between the logs" if estimate.growth.measured else "assumed"
    at_target = f", and {_ms(target)} with {clients:,} ({how})" * (clients != base.clients)
    yield f"An update costs the server {_ms(work)} with {base.clients:,} clients{at_target}."
    if estimate.step_time is None:
        source = training.logs[0].label + f" and {len(training.logs) - 1} more" * (len(training.logs) > 1)
        yield f"The clients are taken to be copies of the {len(training.step_time):,} in {source}."
    if training.cores < math.inf:
        yield f"All the clients share {training.cores:g} core{'s' * (training.cores != 1)}, however many they are."
    elif clients > training.logs[0].clients:
        yield "Each is taken to have a core of its own. If they will share one machine, give its cores."
    for log in estimate.logs:
        if log.kind and estimate.kind and log.kind != estimate.kind:
            yield (
                f"{log.label} is from another strategy than {strategy.name}: it aggregates {log.kind}. Its "
                "speeds and costs are taken to carry over."
            )
    if failed := sum(log.failed for log in estimate.logs):
        yield f"{failed:,} logged jobs were lost or timed out. The prediction assumes that none is."
    logged, steps = training.logs[0].jobs["steps"], getattr(strategy, "steps", None)
    if training.unconfirmed.any() and estimate.step_time is None:
        who = "No client" if training.unconfirmed.all() else "Not every client"
        yield (
            f"{who} confirmed its local steps. Unconfirmed steps are not scaled by: such a job is taken to last "
            "as long as it did in the logs, whatever the strategy asks for. A Flower client confirms them with "
            "the metric local-steps."
        )
        logged = logged[~training.logs[0].jobs["client"].isin(training.logs[0].unconfirmed)]
    if isinstance(steps, int) and logged.nunique() == 1 and logged.iloc[0] != steps:
        yield (
            f"The logs record steps={logged.iloc[0]} and the strategy has steps={steps}, so a job trains "
            f"{steps / logged.iloc[0]:.3g} times as long as it did there."
        )
    if isinstance(strategy, FedCompass) and logged.nunique() > 1 and logged.max() != strategy.max_steps:
        yield f"The logs record up to {logged.max()} steps, and the strategy has max_steps={strategy.max_steps}."
    if (each := len(training.factors) / len(training.step_time)) < 4:
        yield f"The logs are short, with {each:.2g} updates a client; 10 would be better."


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"
