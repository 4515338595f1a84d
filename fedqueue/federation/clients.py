"""Everything between the server's send and the update's return: download, training and upload."""

import math
from array import array
from collections.abc import Callable
from heapq import heappop, heappush

import numpy as np

from .._checks import Floats
from .chance import Availability, job_factors, stream
from .events import ARRIVED, CLIENT_RECEIVE, CLIENT_SEND, LOST, STARTED, STOPPED
from .fleet import Fleet
from .link import SharedLink

OUT, RECEIVED, CLOSED = range(3)


class Job:
    """A model sent to a client, and the update that comes back for it.

    Attributes:
        number: Counts the jobs of a run, from 0.
        client: Who works on it.
        base_version: The version that was sent.
        steps: The local steps asked for.
        sent: When it left the server.
    """

    __slots__ = ("_state", "base_version", "client", "number", "sent", "steps")

    def __init__(self, number: int, client: int, base_version: int, steps: int, sent: float) -> None:
        self.number = number
        self.client = client
        self.base_version = base_version
        self.steps = steps
        self.sent = sent
        self._state = OUT

    def __repr__(self) -> str:
        return (
            f"Job({self.number}: {self.steps} steps at client {self.client} on version {self.base_version})"
        )


class Clients:
    """Takes each job through its client, who works on one at a time, and into the server's inbox.

    On private links a job's whole future is known when it is sent, so it costs one entry on one heap.
    """

    def __init__(self, fleet: Fleet, random: np.random.Generator, log: "array[float]") -> None:
        timing, absence, losses = random.spawn(3)
        #: A heap of (time, client, job number, whether this is the job's time-out, job).
        self.inbox: list[tuple[float, int, int, bool, Job]] = []
        self.shared = fleet.server_bandwidth is not None
        self._log = log.fromlist
        self._step_time = _packed(fleet.step_time)
        self._factors = job_factors(fleet, timing)
        self._free = _packed(np.zeros(fleet.clients))
        self._timeout = fleet.timeout or math.inf
        self._availability = (
            Availability(fleet, absence) if fleet.outages or fleet.uptime is not None else None
        )
        self._loss = fleet.loss.tolist() if fleet.loss.any() else None
        self._uniform = stream(losses.random)
        self._size, self._latency = fleet.model_bytes, _packed(fleet.latency)
        down, up = (_limits(fleet, bandwidth) for bandwidth in (fleet.down_bandwidth, fleet.up_bandwidth))
        self._download_time = _packed(fleet.latency + fleet.model_bytes / down)
        self._upload_time = _packed(fleet.latency + fleet.model_bytes / up)
        capacity, slots = fleet.server_bandwidth or math.inf, fleet.server_transfers or math.inf
        self._links = [SharedLink(capacity, slots) for _ in range(2)]
        self._limits = (down, up)
        self._departures: list[tuple[float, int, int, Job]] = []

    def dispatch(self, job: Job) -> None:
        """Take a job that has just left the server."""
        if self._timeout < math.inf:
            heappush(self.inbox, (job.sent + self._timeout, job.client, job.number, True, job))
        if self.shared:
            heappush(self._departures, (job.sent, job.number, 0, job))
        else:
            self._train(job, job.sent + self._download_time[job.client])

    def move_transfers(self, until: float, *, past_arrivals: bool = False) -> None:
        """Run the shared link up to ``until``, but not past the next arrival, whose reply may join it."""
        (down, up), departures, inbox = self._links, self._departures, self.inbox
        landings: tuple[Callable[[Job, float], None], ...] = (self._train, self._arrive)
        while True:
            time = min(down.next_finish, up.next_finish, departures[0][0] if departures else math.inf)
            if time > until or time == math.inf or (inbox and not past_arrivals and time > inbox[0][0]):
                return
            if time in (down.next_finish, up.next_finish):
                direction = int(time != down.next_finish)
                job = self._links[direction].finish()
                landings[direction](job, time + self._latency[job.client])
            else:
                _, _, direction, job = heappop(departures)
                self._links[direction].start(time, self._size, self._limits[direction].item(job.client), job)

    def _train(self, job: Job, delivered: float) -> None:
        client, number, expiry = job.client, job.number, job.sent + self._timeout
        if delivered > expiry:
            return
        start = self._free[client]
        if start < delivered:
            start = delivered
        seconds = job.steps * self._step_time[client] * next(self._factors[client])
        if self._availability is None:
            stop, complete = start + seconds, True
        else:
            start, stop, complete = self._availability.work(client, start, seconds)
        if stop > expiry:
            self._free[client] = expiry
            self._log([delivered, CLIENT_RECEIVE, number, min(start, expiry), STARTED, number])
            self._log([expiry, STOPPED, number])
            return
        self._free[client] = stop
        outcome = CLIENT_SEND if complete else LOST
        self._log([delivered, CLIENT_RECEIVE, number, start, STARTED, number, stop, outcome, number])
        if not complete:
            self._log([stop, STOPPED, number])
        elif self.shared:
            heappush(self._departures, (stop, number, 1, job))
        else:
            self._arrive(job, stop + self._upload_time[client])

    def _arrive(self, job: Job, time: float) -> None:
        self._log([time, ARRIVED, job.number])
        if time > job.sent + self._timeout:
            return
        if self._loss is not None and next(self._uniform) < self._loss[job.client]:
            self._log([time, LOST, job.number])
        else:
            heappush(self.inbox, (time, job.client, job.number, False, job))


def _packed(values: Floats) -> "array[float]":
    """As quick to index as a list, and a large fleet still fits in the processor's cache."""
    return array("d", values.tobytes())


def _limits(fleet: Fleet, bandwidth: Floats | None) -> Floats:
    return np.full(fleet.clients, math.inf) if bandwidth is None else bandwidth
