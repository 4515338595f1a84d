"""The event queue of shared links and cores, where a job's finish depends on the other jobs."""

from collections.abc import Callable
from heapq import heappush
from itertools import count
from typing import Any

from .link import SharedLink

#: The order of what happens at one time: work that is complete is never interrupted.
FINISH, BEGIN, INTERRUPT = range(3)
#: Called with a job and the time.
Action = Callable[[Any, float], None]


class Agenda:
    """A heap of (time, kind, rank within the kind, serial number, action, subject)."""

    def __init__(self) -> None:
        self.entries: list[tuple[float, int, int, int, Action, Any]] = []
        self._serial = count()

    def add(self, time: float, kind: int, rank: int, action: Action, subject: Any) -> None:
        """Have ``action(subject, time)`` called at ``time``."""
        heappush(self.entries, (time, kind, rank, next(self._serial), action, subject))


class Resource:
    """Keeps a link's next finish on the agenda, and hands what finishes to ``done``."""

    def __init__(self, link: SharedLink, agenda: Agenda, rank: int, done: Action) -> None:
        self._link, self._agenda, self._rank, self._done = link, agenda, rank, done
        self._booked = float("inf")

    def start(self, time: float, size: float, limit: float, cargo: Any, branch: int) -> None:
        self._link.start(time, size, limit, cargo, branch)
        self._book()

    def withdraw(self, time: float, cargo: Any) -> float:
        left = self._link.withdraw(time, cargo)
        self._book()
        return left

    def _book(self) -> None:
        # A finish that moves back keeps its entry, and is booked again when that comes up.
        if self._link.next_finish < self._booked:
            self._booked = self._link.next_finish
            self._agenda.add(self._booked, FINISH, self._rank, self._wake, None)

    def _wake(self, _: None, time: float) -> None:
        if time != self._booked:
            return
        self._booked = float("inf")
        if time == self._link.next_finish:
            self._done(self._link.finish(), time)
        self._book()
