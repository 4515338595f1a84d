import itertools
import math

import numpy as np
import pytest
from scipy import sparse

import fedqueue as fq
from fedqueue.balancing import UnstableNetworkError, bounds_table, families, pooled_bound


def term(network, servers, level):
    """A set's part of the bound, from the definition."""
    outside = {d for d, u in network.edges if u not in servers}
    confined = sum(
        rate for d, rate in zip(network.dispatchers, network.arrival, strict=True) if d not in outside
    )
    capacity = sum(rate for u, rate in zip(network.servers, network.service, strict=True) if u in servers)
    return (confined / capacity) ** (len(servers) * (level - 1) + 1) / len(network.servers)


def best_partition(network, servers, level):
    if not servers:
        return 0
    first, *rest = servers
    return max(
        term(network, {first, *others}, level)
        + best_partition(network, [u for u in rest if u not in others], level)
        for size in range(len(servers))
        for others in itertools.combinations(rest, size)
    )


def assert_sets_give_the_value(network, bound):
    members = list(itertools.chain(*bound.sets))
    assert len(members) == len(set(members))
    terms = [term(network, set(servers), bound.level) for servers in bound.sets]
    assert sum(terms) == pytest.approx(bound.value, rel=1e-9, abs=0)
    assert bound.to_frame()["share"].tolist() == pytest.approx(np.sort(terms)[::-1] / bound.value)


def test_a_case_worked_by_hand():
    edges = [("web", "a"), ("web", "b"), ("batch", "b"), ("mail", "c")]
    network = fq.BalancingNetwork(edges, {"web": 2, "batch": 0.4, "mail": 0.5}, {"a": 2, "b": 1, "c": 1})
    bound = pooled_bound(network, 2)
    assert (bound.sets, bound.best) == ((("a", "b"), ("c",)), True)
    assert bound.loads == pytest.approx((0.8, 0.5))
    assert bound.value == pytest.approx((0.8**3 + 0.5**2) / 3)


@pytest.mark.parametrize("seed", range(12))
def test_the_sets_are_the_best_of_all_partitions(seed):
    network, level = families.irregular(6, 3 + seed, load=0.4 + seed / 21, spread=5, seed=seed), 1 + seed % 4
    bound = pooled_bound(network, level)
    assert bound.value == pytest.approx(best_partition(network, list(range(6)), level), rel=1e-9, abs=0)
    assert_sets_give_the_value(network, bound)


@pytest.mark.parametrize("seed", range(20))
def test_the_bound_is_below_the_exact_tail(seed):
    network = families.irregular(1 + seed % 3, 1 + seed % 4, load=0.2 + seed / 50, spread=6, seed=seed)
    table = bounds_table(network, range(5), exact=True, pooled=True)
    assert table.index.tolist() == [1, 2, 3, 4]
    assert (table["log10_pooled"] <= table["log10_exact"] + 1e-5).all()


def test_it_holds_when_servers_share_a_clock():
    network = fq.BalancingNetwork([(0, 0), (0, 1), (1, 1)], [1, 0.3], 1, clocks=[0, 0])
    tail = fq.exact_occupancy(network, levels=8).tail
    assert all(0 < pooled_bound(network, level).value < tail[level] for level in range(1, 9))


def test_lone_queues_are_exact_far_below_the_smallest_float():
    bound = pooled_bound(families.ring(30, 1, load=0.1), 5000)
    assert (bound.value, bound.best, len(bound.sets)) == (0, True, 30)
    assert bound.log10 == pytest.approx(-5000)


@pytest.mark.parametrize("seed", range(8))
def test_the_search_comes_near_the_best(seed):
    network = families.geometric(16, 0.3, load=0.6 + seed / 21, seed=seed)
    found, best = (pooled_bound(network, 1 + seed, exact_up_to=limit) for limit in (0, 16))
    assert (found.best, best.best) == (False, True)
    assert -0.01 < found.log10 - best.log10 < 1e-9
    assert_sets_give_the_value(network, found)
    assert pooled_bound(network, 1 + seed, exact_up_to=0) == found


@pytest.mark.parametrize(("degree", "level"), [(2, 1), (3, 4), (8, 3)])
def test_the_search_tiles_a_ring(degree, level):
    arcs = [
        (0.9 * (size - degree + 1) / size) ** (size * (level - 1) + 1) / size for size in range(degree, 99)
    ]
    found = pooled_bound(families.ring(1000, degree, load=0.9), level)
    assert 0.97 < found.value / max(arcs) < 1 + 1e-9


def test_the_search_finds_large_hot_clusters_in_a_cool_network():
    hot = [families.random_degree(60, 4, load=1, seed=seed).adjacency for seed in range(3)]
    spread = families.random_degree(3000, 3, load=1).adjacency
    graph = sparse.vstack([sparse.block_diag([*hot, sparse.csr_array((0, 2820))]), spread])
    network = fq.BalancingNetwork(graph, np.repeat([0.998, 0.997, 0.996, 0.02], [60, 60, 60, 3000]), 1)
    planted = sum(load**241 for load in (0.998, 0.997, 0.996)) / 3000
    assert pooled_bound(network, 5).value >= planted * (1 - 1e-9)


def test_small_components_are_exact_beside_a_large_one():
    small, large = families.irregular(7, 9, load=0.8), families.complete(50, load=0.9)
    graph = sparse.block_diag([large.adjacency, small.adjacency])
    both = fq.BalancingNetwork(graph, [*large.arrival, *small.arrival], [*large.service, *small.service])
    assert 57 * pooled_bound(both, 2).value == pytest.approx(7 * pooled_bound(small, 2).value + 0.9**51)


@pytest.mark.parametrize("level", [0, 1.5, math.inf, "2"])
def test_a_level_is_a_whole_number_from_1(level):
    with pytest.raises(ValueError, match="level must be"):
        pooled_bound(families.ring(3, 2, load=0.5), level)


def test_an_unstable_network_has_no_bound():
    with pytest.raises(UnstableNetworkError):
        pooled_bound(families.ring(3, 2, load=1), 1)
