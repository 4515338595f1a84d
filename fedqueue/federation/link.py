"""A link that concurrent transfers share."""

import math
from collections import deque
from dataclasses import dataclass, field
from heapq import heappop, heappush
from typing import Any


@dataclass
class _Lane:
    """Transfers with the same limit of their own. They move at one rate, so one counter serves all."""

    rate: float = 0.0
    moved: float = 0.0
    targets: list[tuple[float, int, Any]] = field(default_factory=list)


class SharedLink:
    """Max-min fair sharing: equal rates, except that what a slow client cannot use goes to the rest.

    At most ``slots`` transfers move at once. The others wait, and begin in the order in which they came.
    """

    def __init__(self, capacity: float, slots: float = math.inf) -> None:
        self._capacity = capacity
        self._free_slots = slots
        self._waiting: deque[tuple[float, float, Any]] = deque()
        self._lanes: dict[float, _Lane] = {}
        self._clock = 0.0
        self._started = 0
        self._next_limit = 0.0
        #: When the next transfer ends, unless another starts first.
        self.next_finish = math.inf

    def start(self, time: float, size: float, limit: float, cargo: Any) -> None:
        """Begin to move ``size`` bytes, at no more than ``limit`` a second."""
        if not self._free_slots:
            self._waiting.append((size, limit, cargo))
            return
        self._advance(time)
        self._admit(size, limit, cargo)
        self._share()

    def finish(self) -> Any:
        """Go to ``next_finish``, and return the cargo of the transfer that ends then."""
        self._advance(self.next_finish)
        lane = self._lanes[self._next_limit]
        lane.moved, _, cargo = heappop(lane.targets)
        if not lane.targets:
            del self._lanes[self._next_limit]
        self._free_slots += 1
        if self._waiting:
            self._admit(*self._waiting.popleft())
        self._share()
        return cargo

    def _admit(self, size: float, limit: float, cargo: Any) -> None:
        lane = self._lanes.setdefault(min(limit, self._capacity), _Lane())
        self._free_slots -= 1
        self._started += 1
        heappush(lane.targets, (lane.moved + size, self._started, cargo))

    def _advance(self, time: float) -> None:
        for lane in self._lanes.values():
            lane.moved += lane.rate * (time - self._clock)
        self._clock = time

    def _share(self) -> None:
        spare, transfers = self._capacity, sum(len(lane.targets) for lane in self._lanes.values())
        self.next_finish = math.inf
        for limit in sorted(self._lanes):
            lane = self._lanes[limit]
            lane.rate = min(limit, spare / transfers)
            spare -= lane.rate * len(lane.targets)
            transfers -= len(lane.targets)
            finish = self._clock + max(lane.targets[0][0] - lane.moved, 0.0) / lane.rate
            if finish < self.next_finish:
                self.next_finish, self._next_limit = finish, limit
