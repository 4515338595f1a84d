"""Each step in the book's proof of the level crossing bound, on the joint law of the queues."""

from functools import cache

import numpy as np
import pytest

import fedqueue as fq
from fedqueue.balancing import best_bound, families
from fedqueue.balancing._level_crossing import LevelCrossing

STATES, LEVELS, ACCURACY = 8000, range(3), 1e-4
RING = families.ring(5, 3, load=0.4)
TRIANGLE = fq.BalancingNetwork([(0, 0), (0, 1), (1, 0), (1, 2), (2, 1), (2, 2)], [0.4, 0.4, 0.3], [0.7, 1, 1])
#: Each network with the orbit of each server.
NETWORKS = [
    (RING, [0] * 5),
    (TRIANGLE, [0, 1, 1]),
    (families.irregular(3, 4, load=0.4, seed=0), [0, 1, 2]),
]


@cache
def steady_state(network):
    """By power iteration: the queues in each state, its chance, and where each dispatcher sends a task there."""
    graph = network.adjacency.toarray().astype(bool)
    shape = (round(STATES ** (1 / graph.shape[1])),) * graph.shape[1]
    queues = np.indices(shape).reshape(len(shape), -1)
    seen = np.where(graph[:, :, None], queues, np.inf)
    shortest = seen == seen.min(axis=1, keepdims=True)
    picks = shortest / shortest.sum(axis=1, keepdims=True)
    rates = np.vstack([np.tensordot(network.arrival, picks, 1), network.service[:, None] + 0 * queues])
    moves = np.vstack([np.eye(len(shape), dtype=int), -np.eye(len(shape), dtype=int)])
    targets = np.array([np.ravel_multi_index(queues + move[:, None], shape, mode="clip") for move in moves])
    law = np.eye(1, queues.shape[1])[0]
    for _ in range(800):
        law = np.bincount(targets.ravel(), (rates / rates.sum(axis=0) * law).ravel())
    return queues, law, picks, seen.min(axis=1)


def test_one_dispatcher_need_not_treat_alike_servers_equally():
    _, law, picks, least = steady_state(RING)
    flow = picks[0] @ (law * (least[0] >= 1))
    assert np.ptp(flow[flow > 0] / flow.sum()) > 10 * ACCURACY


@pytest.mark.parametrize(("network", "orbits"), NETWORKS)
def test_each_step_holds(network, orbits):
    queues, law, picks, least = steady_state(network)
    graph, orbits = network.adjacency.toarray().astype(bool), np.array(orbits)
    even = network.arrival / graph.sum(axis=1)
    mixed = np.array([len(set(orbits[servers])) > 1 for servers in graph])
    crossing = LevelCrossing(network.adjacency, network.arrival, network.service)
    for level in LEVELS:
        blocked, longer = (least >= level) @ law, (queues > level) @ law
        flow = network.arrival[:, None] * ((picks * (least >= level)[:, None]) @ law)
        assert flow.sum(axis=0) == pytest.approx(network.service * longer, rel=ACCURACY)
        assert (flow >= graph * even[:, None] * (blocked[:, None] - longer) - 1e-12).all()
        for orbit in set(orbits):
            unmixed = np.ix_(~mixed, orbits == orbit)
            assert flow[unmixed].sum() == pytest.approx((graph * (even * blocked)[:, None])[unmixed].sum())

        room = 1 + ACCURACY
        fastest = (graph * network.service).max(axis=1)
        assert longer.sum() * room >= (network.arrival * blocked / fastest).sum()
        assert (longer * room >= (even * blocked) @ graph / (network.service + (even * mixed) @ graph)).all()
        assert (blocked * room >= np.where(graph, (queues >= level) @ law, 1).prod(axis=1)).all()
        crossing.bound(level + 1)
        assert (blocked * room >= np.exp(crossing.blocked)).all()


def test_the_clusters_bound_comes_from_dispatchers_that_fill_their_own_servers(monkeypatch):
    cluster = families.gpu_cluster()
    whole = best_bound(cluster, 2)
    monkeypatch.setattr(LevelCrossing, "_blocked_at", lambda self, level: np.full(len(self.arrival), -1e3))
    assert whole.argument == "level crossing"
    assert best_bound(cluster, 2).value < whole.value / 10
