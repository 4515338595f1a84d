"""Which engine runs a simulation. Deciding does not load numba."""

import math
import sys
import warnings
from collections.abc import Callable
from dataclasses import fields
from functools import cache
from typing import Any

import numpy as np

from ._result import Result, run_readable
from .compass import FedCompass
from .engine import Strategy
from .fleet import Fleet
from .strategies import FedAsync, FedAvg, FedBuff, FedFa, FedProx, GeneralizedAsyncSGD

ENGINES = ("auto", "readable", "compiled")
#: A process loads numba once its runs come to this many jobs, which take about as long as the loading.
WORTH_LOADING = 60_000

BUILT_IN = (FedAvg, FedProx, FedAsync, FedFa, FedBuff, FedCompass, GeneralizedAsyncSGD)
#: What the compiled engine models, or what has no bearing on time. Any other setting must be at its default.
_KNOWN = frozenset(
    """
    step_time names slowdown jitter spread straggler_chance straggler_factor model_bytes latency down_bandwidth
    up_bandwidth server_bandwidth server_transfers send_time receive_time aggregate_time merge_time uptime
    downtime outages resume loss timeout sites update_bytes
    steps sample deadline by_samples wait_for online_only proximal concurrency max_staleness mixing weight window
    mode buffer server_step routing tasks min_steps max_steps momentum deadline_factor
    """.split()  # noqa: SIM905
)
_jobs_so_far = 0.0


def chosen_engine(
    engine: str, fleet: Fleet, strategy: Strategy, updates: float, horizon: float
) -> tuple[str, Callable[..., Result]]:
    """The name of the engine for a run, and the function that runs it."""
    global _jobs_so_far
    if engine == "readable":
        return engine, run_readable
    if reason := _obstacle(fleet, strategy):
        if engine == "compiled":
            raise ValueError(f'engine="compiled" cannot run {reason}')
        return "readable", run_readable
    if engine == "auto" and f"{__package__}._compiled.run" not in sys.modules:
        _jobs_so_far += expected_jobs(fleet, strategy, updates, horizon)
        if _jobs_so_far < WORTH_LOADING:
            return "readable", run_readable
    run_compiled = _compiled_engine()
    if run_compiled is None and engine == "compiled":
        raise ValueError('engine="compiled" does not work with this installation of numba')
    return ("compiled", run_compiled) if run_compiled else ("readable", run_readable)


@cache
def _compiled_engine() -> Callable[..., Result] | None:
    """Load it, or compile it. It reaches into numba's compiler, which a later numba may change."""
    try:
        from ._compiled.run import run_compiled

        run_compiled(Fleet([1]), FedAsync(), np.zeros(4, np.int64), 1, math.inf)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        warnings.warn(f"the compiled engine failed to load, so runs are slower ({cause})", stacklevel=4)
        return None
    return run_compiled


def _obstacle(fleet: Fleet, strategy: Any) -> str | None:
    """What keeps a run from the compiled engine, if anything does."""
    for given, known in ((fleet, (Fleet,)), (strategy, BUILT_IN)):
        if type(given) not in known:
            return f"{type(given).__name__}, which is not a built-in class"
        for field in fields(given):
            if field.name not in _KNOWN:
                value = getattr(given, field.name)
                if type(value) is not type(field.default) or value != field.default:
                    return f"the setting {field.name}"
    for site in fleet.sites:
        if site.short_of_cores or min(site.capacities) < math.inf:
            return "a site whose clients compete for its cores or its link"
    # A float32 or a Fraction brings its own arithmetic.
    for name in ("deadline", "momentum", "deadline_factor"):
        if not isinstance(value := getattr(strategy, name, None), int | float | None):
            return f"{name} of type {type(value).__name__}"
    return None


def jobs_at_once(fleet: Fleet, strategy: Strategy) -> int:
    """How many jobs a built-in strategy starts with."""
    settings = vars(strategy)
    return settings.get("tasks") or settings.get("sample") or settings.get("concurrency") or fleet.clients


def expected_jobs(fleet: Fleet, strategy: Strategy, updates: float, horizon: float) -> float:
    """A rough count of the jobs in a run. It decides the speed of a run, and never its result."""
    settings, at_once = vars(strategy), jobs_at_once(fleet, strategy)
    jobs = updates * min(at_once / (settings.get("wait_for") or at_once), 2)
    if horizon < math.inf:
        steps = settings.get("steps") or settings.get("max_steps", 1)
        with np.errstate(all="ignore"):
            cycle = steps * fleet.step_time + 2 * fleet.latency
            waits = isinstance(strategy, FedAvg) and not (strategy.wait_for or strategy.deadline)
            rate = min(at_once, fleet.clients) * float(1 / cycle.max() if waits else (1 / cycle).mean())
        work = max(
            fleet.send_time + fleet.receive_time, fleet.model_bytes / (fleet.server_bandwidth or math.inf)
        )
        jobs = min(jobs, horizon * min(rate, 1 / work if work else math.inf))
    return jobs + at_once
