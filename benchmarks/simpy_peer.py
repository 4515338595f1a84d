"""SimPy as a peer of the federation simulator."""

from collections.abc import Iterator
from typing import Any

import simpy

import fedqueue as fq


def simpy_fedasync(fleet: fq.Fleet, seconds: list[list[float]], updates: int) -> list[tuple[float, int, int]]:
    """FedAsync as one writes it in SimPy: a process for each client, and the server as a resource.

    ``seconds`` lists each client's training times. The rows are the time, client and base version of each update.
    """
    env = simpy.Environment()
    server, done, rows = simpy.Resource(env), env.event(), []

    def client(number: int) -> Iterator[Any]:
        latency = float(fleet.latency[number])
        yield (turn := server.request())
        for training in seconds[number]:
            yield env.timeout(fleet.send_time)
            base_version = len(rows)
            server.release(turn)
            yield env.timeout(latency)
            yield env.timeout(training)
            yield env.timeout(latency)
            yield (turn := server.request())
            yield env.timeout(fleet.receive_time)
            yield env.timeout(fleet.aggregate_time)
            rows.append((env.now, number, base_version))
            if len(rows) == updates:
                done.succeed()

    for number in range(fleet.clients):
        env.process(client(number))
    env.run(done)
    return rows
