"""Synchronous, asynchronous and buffered strategies. FedCompass has a file of its own."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from itertools import accumulate
from typing import ClassVar

from .._checks import count, number
from ..aggregation import Average, Buffered, InverseRouting, Mix, Rule, StalenessWeight, Window
from .chance import stream
from .clients import Job
from .engine import MAX_JOBS, MAX_STEPS, Server, Strategy

MAX_BUFFER = 100_000


class Settings(Strategy):
    """A strategy that is a frozen dataclass and checks its fields."""

    #: The settings that count clients.
    _head_counts: ClassVar[tuple[str, ...]] = ()

    def _check(self, **most: int) -> None:
        for name, limit in most.items():
            object.__setattr__(self, name, count(name, getattr(self, name), most=limit))
        if not isinstance(getattr(self, "weight", StalenessWeight()), StalenessWeight):
            raise ValueError("weight must be a StalenessWeight")
        _ = self.rule  # The rule checks the learning parameters.

    def _check_optional(self, name: str, least: int = 1) -> None:
        if (value := getattr(self, name)) is not None:
            object.__setattr__(self, name, count(name, value, least=least, most=MAX_JOBS))

    def _check_fits(self, clients: int) -> None:
        """Refuse a fleet that these settings cannot run on."""
        for name in self._head_counts:
            if (getattr(self, name) or 0) > clients:
                raise ValueError(f"{name} is {getattr(self, name):,}, but the fleet has {clients:,} clients")


@dataclass(frozen=True)
class FedAvg(Settings):
    """Rounds: the server sends one version to the chosen clients, waits for them all, and averages.

    A client that times out is left out of its round.

    Attributes:
        steps: Local steps a job.
        sample: How many of the idle clients a round draws, uniformly. By default it takes all.
        deadline: Seconds from a round's last send until it closes with the updates that have been read,
            or with the first if there is none yet. Later updates are discarded.
        by_samples: Whether the average weights clients by their data.
        wait_for: The round closes at this many updates, and later ones are discarded.
        online_only: Whether a round draws only from the clients that are online when it opens.
            If none is, it waits for the first.
    """

    steps: int = 1
    _: KW_ONLY
    sample: int | None = None
    deadline: float | None = None
    by_samples: bool = True
    wait_for: int | None = None
    online_only: bool = False

    _head_counts = ("sample", "wait_for")

    def __post_init__(self) -> None:
        self._check(steps=MAX_STEPS)
        self._check_optional("sample")
        self._check_optional("wait_for")
        if self.sample and self.wait_for and self.wait_for > self.sample:
            raise ValueError(f"wait_for is {self.wait_for:,}, but a round asks only sample={self.sample:,}")
        if self.deadline is not None:
            number("deadline", self.deadline)
        for name in ("by_samples", "online_only"):
            if not isinstance(getattr(self, name), bool):
                raise ValueError(f"{name} must be true or false, got {getattr(self, name)!r}")

    @property
    def rule(self) -> Rule:
        return Average(self.by_samples)

    def start(self, server: Server) -> None:
        self._check_fits(server.clients)
        server.state.idle = list(range(server.clients))
        self._open_round(server)

    def on_update(self, server: Server, job: Job) -> None:
        if job.client in server.state.awaited:
            server.state.batch.append(job)
        else:
            server.discard(job)
        self.on_timeout(server, job)

    def on_timeout(self, server: Server, job: Job) -> None:
        state = server.state
        state.idle.append(job.client)
        state.awaited.discard(job.client)
        if not state.awaited or (state.overdue and state.batch) or len(state.batch) == self.wait_for:
            self._close_round(server)

    def on_join(self, server: Server, client: int) -> bool:
        server.state.idle.append(client)
        return True

    def _open_round(self, server: Server) -> None:
        state = server.state
        chosen = _choose(server, self.sample, self.online_only)
        state.awaited, state.batch, state.overdue = set(chosen), [], False
        for client in sorted(chosen):
            server.send(client, self.steps)
        if not chosen:
            back = min(map(server.next_online, state.idle))
            if back < math.inf:
                server.call_at(back, partial(self._on_deadline, server, state.awaited))
        elif self.deadline is not None:
            server.call_at(server.now + self.deadline, partial(self._on_deadline, server, state.awaited))

    def _on_deadline(self, server: Server, awaited: set[int]) -> None:
        if awaited is server.state.awaited:
            server.state.overdue = True
            if server.state.batch or not awaited:
                self._close_round(server)

    def _close_round(self, server: Server) -> None:
        if server.state.batch:
            server.aggregate(server.state.batch)
        self._open_round(server)


@dataclass(frozen=True, kw_only=True)
class FedProx(FedAvg):
    """FedAvg's timing. Each local step is pulled towards the model received, with strength ``proximal``."""

    proximal: float = 0.01

    @property
    def rule(self) -> Rule:
        return Average(self.by_samples, self.proximal)


@dataclass(frozen=True)
class _Immediate(Settings):
    """No client waits for another: a job that ends is followed at once by a new one."""

    steps: int = 1
    _: KW_ONLY
    concurrency: int | None = None
    max_staleness: int | None = None

    _head_counts = ("concurrency",)

    def __post_init__(self) -> None:
        self._check(steps=MAX_STEPS)
        self._check_optional("concurrency")
        self._check_optional("max_staleness", least=0)

    def start(self, server: Server) -> None:
        self._check_fits(server.clients)
        server.state.idle = list(range(server.clients))
        for client in sorted(_choose(server, self.concurrency)):
            server.send(client, self.steps)

    def on_update(self, server: Server, job: Job) -> None:
        if self.max_staleness is not None and server.version - job.base_version > self.max_staleness:
            server.discard(job)
        else:
            self._use(server, job)
        server.send(self._successor(server, job.client), self.steps)

    def on_timeout(self, server: Server, job: Job) -> None:
        server.send(self._successor(server, job.client), job.steps)

    def on_join(self, server: Server, client: int) -> bool:
        if self.concurrency is None:
            server.send(client, self.steps)
        else:
            server.state.idle.append(client)
        return True

    def _use(self, server: Server, job: Job) -> None:
        server.aggregate((job,))

    def _successor(self, server: Server, client: int) -> int:
        """Who takes the place that ``client`` frees."""
        if self.concurrency is None:
            return client
        server.state.idle.append(client)
        return _choose(server, 1)[0]


@dataclass(frozen=True, kw_only=True)
class FedAsync(_Immediate):
    """Every update is mixed into the model at once, and its sender gets the result.

    Attributes:
        steps: Local steps a job.
        mixing: The share of a fresh client model in the next version.
        weight: How that share falls with staleness.
        concurrency: How many clients train at once; by default all. Each update or time-out frees a place,
            which goes to an idle client drawn at random.
        max_staleness: A staler update is discarded, and the next job goes out as usual.
    """

    mixing: float = 0.9
    weight: StalenessWeight = field(default_factory=StalenessWeight)

    @property
    def rule(self) -> Rule:
        return Mix(self.mixing, self.weight)


@dataclass(frozen=True)
class FedFa(_Immediate):
    """FedAsync's timing. Each version comes from a sliding window of the latest updates.

    Attributes:
        steps: Local steps a job.
        window: The updates in the window. Until it is full, those that it holds are used.
        mode: ``param`` averages their models, and ``delta`` steps by their mean change.
        concurrency: As for :class:`FedAsync`.
        max_staleness: As for :class:`FedAsync`.
    """

    window: int = 5
    mode: str = "param"

    def __post_init__(self) -> None:
        self._check(window=MAX_BUFFER)
        super().__post_init__()

    @property
    def rule(self) -> Rule:
        return Window(self.window, self.mode)


@dataclass(frozen=True)
class FedBuff(_Immediate):
    """Every ``buffer``-th update makes a version. A sender never waits: it gets the present model.

    Attributes:
        steps: Local steps a job.
        buffer: The updates in a version.
        server_step: The server's step along their mean change.
        weight: How an update's share falls with staleness.
        concurrency: As for :class:`FedAsync`.
        max_staleness: As for :class:`FedAsync`. A discarded update takes no place in the buffer.
    """

    buffer: int = 10
    _: KW_ONLY
    server_step: float = 1.0
    weight: StalenessWeight = field(default_factory=StalenessWeight)

    def __post_init__(self) -> None:
        self._check(buffer=MAX_BUFFER)
        super().__post_init__()

    @property
    def rule(self) -> Rule:
        return Buffered(self.server_step, self.weight)

    def start(self, server: Server) -> None:
        server.state.batch = []
        super().start(server)

    def _use(self, server: Server, job: Job) -> None:
        _add_to_buffer(server, job, self.buffer)


@dataclass(frozen=True)
class GeneralizedAsyncSGD(Settings):
    """The closed network as a strategy: each update frees a task, which goes to a client drawn at random.

    Attributes:
        routing: The probability of each client.
        tasks: The jobs in circulation. They queue at busy clients, and the first ones are routed too.
        buffer: The updates in a version.
    """

    routing: Sequence[float] = field(repr=False)
    tasks: int
    buffer: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "routing", InverseRouting(self.routing).routing)
        self._check(tasks=MAX_JOBS // 10, buffer=MAX_BUFFER)

    @property
    def name(self) -> str:
        return "Generalized AsyncSGD"

    @property
    def rule(self) -> Rule:
        return InverseRouting(self.routing)

    def _check_fits(self, clients: int) -> None:
        if len(self.routing) != clients:
            raise ValueError(f"routing has {len(self.routing):,} entries for {clients:,} clients")

    def start(self, server: Server) -> None:
        self._check_fits(server.clients)
        limits = list(accumulate(self.routing))[:-1]
        server.state.batch = []
        server.state.next_client = (bisect_right(limits, u) for u in stream(server.random.random))
        for _ in range(self.tasks):
            server.send(next(server.state.next_client), 1)

    def on_update(self, server: Server, job: Job) -> None:
        _add_to_buffer(server, job, self.buffer)
        self.on_timeout(server, job)

    def on_timeout(self, server: Server, job: Job) -> None:
        server.send(next(server.state.next_client), 1)


def _choose(server: Server, most: int | None, online_only: bool = False) -> list[int]:
    """Take ``most`` clients out of ``server.state.idle``, uniformly, or all that there are."""
    idle = server.state.idle
    chosen: list[int] = []
    offline: list[int] = []
    drawing = most is not None and most < len(idle)
    while idle and len(chosen) != most:
        if drawing:
            # Swapping with the last keeps the cost independent of the size of the fleet.
            place = server.random.integers(len(idle))
            idle[place], idle[-1] = idle[-1], idle[place]
        client = idle.pop()
        (offline if online_only and not server.online(client) else chosen).append(client)
    idle += offline
    return chosen


def _add_to_buffer(server: Server, job: Job, size: int) -> None:
    batch = server.state.batch
    batch.append(job)
    if len(batch) == size:
        server.aggregate(batch)
        batch.clear()
