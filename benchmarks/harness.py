"""Timing, memory and the record of one measurement."""

import math
import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Measurement:
    """One row of the benchmark page. Seconds are for equal work on both sides."""

    case: str
    seconds: float
    peer: str = ""
    peer_seconds: float | None = None
    #: How the two answers were compared, or why there is no comparison.
    check: str = ""
    megabytes: float | None = None
    #: Targets: the least ratio to the peer, the most seconds and the most memory.
    least_ratio: float | None = None
    most_seconds: float | None = None
    most_megabytes: float | None = None

    @property
    def ratio(self) -> float:
        """How many times as long the peer takes."""
        return (self.peer_seconds or math.nan) / self.seconds

    @property
    def ratio_text(self) -> str:
        return f"{self.ratio:,.0f}×" if self.ratio >= 100 else f"{self.ratio:.3g}×"

    @property
    def outcome(self) -> str:
        """Each target, and whether it was met."""
        targets = []
        if self.least_ratio is not None:
            targets.append((f"{self.least_ratio:.3g}×", self.ratio >= self.least_ratio))
        if self.most_seconds is not None:
            targets.append((f"{self.most_seconds:.3g} s", self.seconds <= self.most_seconds))
        if self.most_megabytes is not None:
            met = self.megabytes is not None and self.megabytes <= self.most_megabytes
            targets.append((f"{self.most_megabytes:,.0f} MB", met))
        return "; ".join(f"{target}: {'met' if met else 'MISSED'}" for target, met in targets)


def best_time(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The shortest of several runs, which leaves out compilation, and the last result."""
    best = math.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - start)
    return best, result


def isolated(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Call a module-level function in a new process; return its result and that process's peak megabytes."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, *arguments).result()


def require(agree: bool, what: str) -> None:
    """Refuse to time two programs that give different answers."""
    if not agree:
        raise AssertionError(f"the two sides disagree on {what}")


def _with_peak(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = work(*arguments)
    if sys.platform == "linux":
        # There getrusage would report the parent's peak, which survives exec.
        with open("/proc/self/status") as status:
            return result, next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e6
    if sys.platform == "win32":
        import psutil

        return result, psutil.Process().memory_info().peak_wset / 1e6
    import resource

    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
