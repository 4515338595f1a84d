"""Running many runs: from the cache, on the local cores, or on a Dask cluster."""

import os
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from loky import ProcessPoolExecutor, cpu_count
from tqdm import tqdm

from .._checks import count
from .._files import PathLike, cache_folder
from ..curve import Curve
from .cache import Cache
from .training_run import Run

Job = Callable[[], Curve]
Outcomes = Iterator[tuple[str, Curve | BaseException]]

#: Below this many images, the small network is done before worker processes have started.
_LITTLE_WORK = 400_000


def _setting(name: str, default: Any = None, kind: Callable[[str], Any] = str) -> Any:
    def read() -> Any:
        text = os.environ.get(name)
        try:
            return kind(text) if text else default
        except ValueError:
            raise ValueError(f"{name} must be a whole number, got {text!r}") from None

    return field(default_factory=read)


@dataclass(frozen=True)
class Resources:
    """Where runs are computed and kept. Each default comes from the environment variable named.

    Attributes:
        workers: Local processes (``FEDQUEUE_WORKERS``). By default one a core, or one for an accelerator.
        device: ``auto``, ``cpu``, ``mps``, ``cuda`` or ``cuda:N`` (``FEDQUEUE_DEVICE``).
        dask: The address of a Dask scheduler, to use instead of local processes (``FEDQUEUE_DASK``).
        data: A folder that holds the full data sets (``FEDQUEUE_DATA``). Without it they are downloaded.
        cache: The folder for finished runs (``FEDQUEUE_CACHE``).
    """

    workers: int | None = _setting("FEDQUEUE_WORKERS", kind=int)
    device: str = _setting("FEDQUEUE_DEVICE", "auto")
    dask: str | None = _setting("FEDQUEUE_DASK")
    data: str | None = _setting("FEDQUEUE_DATA")
    cache: PathLike = field(default_factory=cache_folder)

    def __post_init__(self) -> None:
        if self.workers is not None:
            count("workers", self.workers)

    @property
    def store(self) -> Cache:
        """The finished runs."""
        return Cache(Path(self.cache).expanduser().resolve() / "runs")

    @property
    def processes(self) -> int:
        """The number of local workers, with the default filled in."""
        from ..learning import choose_device

        on_cpu = choose_device(self.device).type == "cpu"
        return self.workers or (cpu_count() if on_cpu else 1)


class RunsFailedError(RuntimeError):
    """Some runs failed. All the others were finished and cached.

    Attributes:
        failures: Each failed run, with its exception.
        curves: One entry a run, None where it failed.
    """

    def __init__(self, failures: list[tuple[Run, BaseException]], curves: list[Curve | None]) -> None:
        self.failures, self.curves = failures, curves
        lines = [f"{len(failures)} of {len(curves)} runs failed; the others are cached."]
        lines += [f"{run}\n    {type(error).__name__}: {error}" for run, error in failures]
        super().__init__("\n".join(lines))


def execute(runs: Sequence[Run], resources: Resources | None = None, *, progress: bool = True) -> list[Curve]:
    """The curve of each run, computing those that are not cached. Divergence is a result, not a failure.

    Raises:
        RunsFailedError: After all other runs have finished, if any failed.
    """
    resources = resources or Resources()
    store = resources.store
    keys = [run.key(resources.data) for run in runs]
    by_key = dict(zip(keys, runs, strict=True))
    curves = {key: curve for key in by_key if (curve := store.get(key)) is not None}
    missing = {key: run for key, run in by_key.items() if key not in curves}
    failures = []
    total = sum(run.gradients for run in missing.values())
    hidden = not (progress and missing)
    with tqdm(
        desc=f"{len(missing)} runs", total=total, unit=" gradients", smoothing=0, disable=hidden
    ) as bar:
        for key, outcome in _outcomes(missing, resources, store):
            if isinstance(outcome, Curve):
                # A cluster's workers may not share our file system.
                curves[key] = store.get_or_make(key, repr(missing[key]), partial(_given, outcome))
            else:
                failures.append((missing[key], outcome))
            bar.update(missing[key].gradients)
    if failures:
        raise RunsFailedError(failures, [curves.get(key) for key in keys]) from failures[0][1]
    return [curves[key] for key in keys]


def _given(curve: Curve, checkpoint: Path) -> Curve:
    return curve


def _work(run: Run, key: str, resources: Resources, store: Cache) -> Curve:
    if run.key(resources.data) != key:
        raise RuntimeError("this worker has other code, data or library versions than the caller")
    return store.get_or_make(key, repr(run), partial(run.compute, resources.data, resources.device))


def _outcomes(runs: Mapping[str, Run], resources: Resources, store: Cache) -> Outcomes:
    jobs: dict[str, Job] = {key: partial(_work, run, key, resources, store) for key, run in runs.items()}
    if not jobs:
        return iter(())
    if resources.dask:
        return _on_cluster(jobs, resources.dask)
    workers = min(resources.processes, len(jobs))
    images = sum(run.gradients * run.training.batch_size for run in runs.values())
    small = images < _LITTLE_WORK and all(run.training._light for run in runs.values())
    if workers == 1 or (small and resources.workers is None):
        return _in_this_process(jobs)
    return _in_processes(jobs, workers)


def _in_this_process(jobs: Mapping[str, Job]) -> Outcomes:
    for key, job in jobs.items():
        try:
            yield key, job()
        except Exception as error:
            yield key, error


def _in_processes(jobs: Mapping[str, Job], workers: int) -> Outcomes:
    pool = ProcessPoolExecutor(workers)
    lost = {}
    try:
        for key, outcome in _collect(pool, jobs):
            if isinstance(outcome, BrokenExecutor) and len(jobs) > 1:
                lost[key] = jobs[key]
            else:
                yield key, outcome
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()
    # A dead worker takes the pool with it. Halving what is left isolates a run that kills its worker.
    for half in (list(lost)[0::2], list(lost)[1::2]):
        if half:
            yield from _in_processes({key: lost[key] for key in half}, min(workers, len(half)))


def _on_cluster(jobs: Mapping[str, Job], address: str) -> Outcomes:
    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise ModuleNotFoundError("a Dask cluster needs fedqueue's cluster extra") from None
    with distributed.Client(address, timeout=15, set_as_default=False) as client:
        futures = {
            client.submit(_unpack, cloudpickle.dumps(job), pure=False): key for key, job in jobs.items()
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except Exception as error:
                yield futures[future], error


def _unpack(job: bytes) -> Curve:
    """Unpickling inside the task makes a module that a worker lacks fail one run, and not kill the worker."""
    return pickle.loads(job)()


def _collect(executor: Executor, jobs: Mapping[str, Job]) -> Outcomes:
    futures = {executor.submit(job): key for key, job in jobs.items()}
    for future in as_completed(futures):
        yield futures[future], future.exception() or future.result()
