"""The federation simulator: the FedDES paper's scale, SimPy, and a hundred thousand clients."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
import simpy

import fedqueue as fq
from fedqueue.federation import Run, Strategy
from fedqueue.federation.presets import paper_scenario

from .harness import Measurement, best_time, isolated, require

LARGE = 131_072
STRATEGIES = (fq.FedAvg(10), fq.FedProx(10), fq.FedAsync(10), fq.FedFa(10), fq.FedBuff(10), fq.FedCompass())


def run() -> Iterator[Measurement]:
    for name, limit in {"FedAvg": 0.3, "FedAsync": 0.3, "FedCompass": 1.0}.items():
        seconds, _ = best_time(partial(logged, *paper_scenario(name), 20), 5)
        case = f"{name}, 1,023 clients, 20 updates each"
        yield Measurement(case, seconds, check="Includes building the log.", most_seconds=limit)
    yield against_simpy()
    for strategy in STRATEGIES:
        (small, large), megabytes = isolated(time_two_sizes, strategy)
        yield Measurement(
            f"{strategy.name}, {LARGE:,} clients, 10 updates each",
            large,
            check=f"{large / small:.1f} times the time for a tenth of the clients "
            f"(target of at most 15: {'met' if large <= 15 * small else 'MISSED'}). "
            "Peak memory of the whole process, with the log.",
            megabytes=megabytes,
            most_seconds=60,
            most_megabytes=2000,
        )


def logged(fleet: fq.Fleet, strategy: Strategy, rounds: int) -> Run:
    result = fq.simulate_federation(fleet, strategy, updates=rounds * fleet.clients)
    require(len(result.events) >= 5 * len(result.schedule), "the size of the log")
    return result


def time_two_sizes(strategy: Strategy) -> tuple[float, float]:
    """Unequal clients, and a server fast enough for FedCompass to form its groups."""

    def fleet(clients: int) -> fq.Fleet:
        speeds, cost = np.random.default_rng(0).lognormal(1, 0.5, clients), 5 / clients
        return fq.Fleet(speeds, jitter="gaussian", latency=0.01, send_time=cost, receive_time=cost)

    def seconds(clients: int) -> float:
        return best_time(partial(logged, fleet(clients), strategy, 10), 1)[0]

    # The large run is timed once, so it is set against a mean, and not a best, of small runs around it.
    before, large, after = seconds(LARGE // 10), seconds(LARGE), seconds(LARGE // 10)
    return (before + after) / 2, large


def against_simpy() -> Measurement:
    fleet, strategy = paper_scenario("FedAsync")
    noise = np.random.default_rng(0).normal(1, 0.12, (fleet.clients, 32))
    fleet = replace(fleet, jitter="none", slowdown=noise)
    seconds, ours = best_time(partial(logged, fleet, strategy, 20), 5)
    peer_seconds, log = best_time(partial(simpy_fedasync, fleet, 20 * fleet.clients), 5)
    theirs = np.array([(when, client) for when, event, client, _ in log if event == "aggregate"])
    require(np.allclose(theirs, np.c_[ours.schedule.time, ours.schedule.client], rtol=1e-9), "the updates")
    return Measurement(
        "FedAsync, 1,023 clients, 20 updates each, same noise",
        seconds,
        peer="SimPy",
        peer_seconds=peer_seconds,
        check="The same client and time for every update.",
        least_ratio=3,
    )


def simpy_fedasync(fleet: fq.Fleet, updates: int) -> list[tuple[float, str, int, int]]:
    """FedAsync as one writes it in SimPy: a process for each client, and the server as a resource."""
    env = simpy.Environment()
    server, done, log, version = simpy.Resource(env), env.event(), [], 0

    def client(number: int) -> Iterator[Any]:
        nonlocal version
        transfer = float(fleet.latency[number] + fleet.model_bytes / fleet.up_bandwidth[number])
        turn = server.request()
        yield turn
        for seconds in cycle((fleet.step_time[number] * fleet.slowdown[number]).tolist()):
            yield env.timeout(fleet.send_time)
            log.append((env.now, "server_send", number, base := version))
            server.release(turn)
            yield env.timeout(transfer)
            log.append((env.now, "client_receive", number, base))
            yield env.timeout(seconds)
            log.append((env.now, "client_send", number, base))
            yield env.timeout(transfer)
            yield (turn := server.request())
            yield env.timeout(fleet.receive_time)
            log.append((env.now, "server_receive", number, base))
            yield env.timeout(fleet.aggregate_time)
            version += 1
            log.append((env.now, "aggregate", number, version))
            if version == updates:
                done.succeed()

    for number in range(fleet.clients):
        env.process(client(number))
    env.run(done)
    return log
