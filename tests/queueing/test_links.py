"""Links and a server, against a Markov chain, finite differences and the federation simulator."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import fedqueue as fq
from fedqueue.federation import GeneralizedAsyncSGD
from fedqueue.queueing import adam_path, estimate_network, max_step_size

PAPER = fq.LearningConstants()
EXTRAS = [{"delay": [0.0, 3.0, 1.0]}, {"server_rate": 2.0}, {"delay": [4.0, 0.5, 2.0], "server_rate": 1.5}]
NETWORKS = [fq.ClosedNetwork([1, 2, 4], [0.2, 0.3, 0.5], 6, **extra) for extra in EXTRAS]


def random_network(seed, clients=3, tasks=6):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, clients + 1)
    delay = rng.lognormal(size=n) * (seed % 3 > 0)
    server_rate = rng.lognormal() if seed % 3 < 2 else None
    rates, routing = rng.lognormal(size=n), rng.dirichlet(np.full(n, 3))
    return fq.ClosedNetwork(rates, routing, rng.integers(1, tasks), delay=delay, server_rate=server_rate)


def enumerated(network, tasks):
    """States as (queues, links, updates at the server) by client, their law, and the sum of their weights."""
    n, p = network.clients, network.routing
    picks = itertools.combinations_with_replacement(range(3 * n), tasks)
    states = np.array([np.bincount(np.array(pick, int), minlength=3 * n) for pick in picks]).reshape(-1, 3, n)
    factorial = np.cumprod([1, *range(1, tasks + 1)])
    loads = np.array([p / network.rates, p * network.delay, p / (network.server_rate or np.inf)])
    orders = factorial[states[:, 2].sum(axis=1)] / factorial[states[:, 1:]].prod(axis=(1, 2))
    weights = (loads**states).prod(axis=(1, 2)) * orders
    return states, weights / weights.sum(), weights.sum()


@pytest.mark.parametrize("seed", range(18))
def test_everything_matches_a_sum_over_all_states(seed):
    network = random_network(seed)
    states, law, constant = enumerated(network, network.tasks - 1)
    full, full_law, full_constant = enumerated(network, network.tasks)
    out = states.sum(axis=1)
    mean = law @ out
    assert network.relative_delay == pytest.approx(mean)
    assert network.covariance() == pytest.approx((out - mean).T @ (law[:, None] * (out - mean)))
    assert network.queue_length == pytest.approx(full_law @ full[:, 0])
    assert network.in_transit == pytest.approx(full_law @ full[:, 1])
    assert network.server_queue == pytest.approx(full_law @ full[:, 2].sum(axis=1))
    assert network.server_utilization == pytest.approx(full_law @ full[:, 2].any(axis=1))
    assert network.utilization == pytest.approx(full_law @ (full[:, 0] > 0))
    assert network.throughput == pytest.approx(full_law @ (full[:, 0] > 0) @ network.rates)
    assert network.log_constants[-2:] == pytest.approx(np.log([constant, full_constant]))
    assert network.tail(0) == pytest.approx([law @ (states[:, 0, 0] >= k) for k in range(network.tasks)])
    seen = np.column_stack([states[:, 0], states[:, 1:].sum(axis=2)])
    for *queues, moving, waiting in np.unique(seen, axis=0):
        expected = law @ (seen == [*queues, moving, waiting]).all(axis=1)
        assert network.probability(queues, in_transit=moving, at_server=waiting) == pytest.approx(expected)


def test_matches_a_markov_chain_that_knows_no_product_form():
    """A state is the tasks going down, queued and going up for each client, and the server's line."""
    network = fq.ClosedNetwork([1, 3], [0.4, 0.6], 3, delay=[2.0, 0.5], server_rate=1.7)

    def moves(counts, line):
        for place in np.flatnonzero(counts):
            stage, client = divmod(place, 2)
            link = counts[place] / (network.delay[client] * (0.3 if stage == 0 else 0.7))
            after = np.array([*counts, 0, 0])
            after[[place, place + 2]] += [-1, 1]
            joined = (*line, client) if stage == 2 else line
            yield (tuple(after[:6]), joined), network.rates[client] if stage == 1 else link
        for client in range(2 * bool(line)):
            yield (tuple(counts + np.eye(6, dtype=int)[client]), line[1:]), 1.7 * network.routing[client]

    states, generator = [((3, 0, 0, 0, 0, 0), ())], np.zeros((200, 200))
    for row, state in enumerate(states):
        for target, rate in moves(*state):
            states += [] if target in states else [target]
            generator[row, [states.index(target), row]] += [rate, -rate]
    size = len(states)
    law = np.linalg.solve(np.vstack([generator[:size, : size - 1].T, np.ones(size)]), np.eye(size)[-1])
    updating = law * [1.7 * bool(line) for _, line in states]
    others = [[sum(counts[i::2]) + line[1:].count(i) for i in range(2)] for counts, line in states]
    assert network.throughput == pytest.approx(updating.sum())
    assert network.relative_delay == pytest.approx(updating @ others / updating.sum())


@pytest.mark.parametrize("bound", [fq.round_bound, fq.time_bound])
@pytest.mark.parametrize("seed", range(12))
def test_gradients_match_finite_differences(seed, bound):
    network, constants = random_network(seed, 8, 60), replace(PAPER, gap_per_round=0.1)
    p, found = network.routing, bound(network, constants)
    for towards in p[:, None] * (np.eye(network.clients) - p):
        up, down = (bound(replace(network, routing=p + h * towards), constants).value for h in (1e-5, -1e-5))
        assert found.gradient @ towards == pytest.approx((up - down) / 2e-5, abs=1e-7 * found.value)


def test_one_task_by_hand():
    network = fq.ClosedNetwork([1, 2], [0.25, 0.75], 1, delay=[4, 0], server_rate=8)
    assert 1 / network.throughput == pytest.approx(0.25 * (1 + 4) + 0.75 * 0.5 + 1 / 8)
    assert repr(network) == "ClosedNetwork(2 clients, 1 tasks, mean delay 1, server rate 8)"
    assert network.to_frame()["in_transit"].tolist() == pytest.approx([1 / 1.75, 0])


@pytest.mark.parametrize(("delay", "server_rate"), [(1e9, None), (0, 1e-9), (1e-9, 1e9), (1e4, 1e-2)])
def test_invariants_hold_at_extremes(delay, server_rate):
    network = fq.ClosedNetwork(
        np.logspace(-4, 4, 2000), "balanced", 3000, delay=delay, server_rate=server_rate
    )
    assert network.relative_delay.sum() == pytest.approx(2999)
    assert network.queue_length.sum() + network.in_transit.sum() + network.server_queue == pytest.approx(3000)
    assert np.isfinite(fq.time_bound(network, PAPER).gradient).all()
    assert len(fq.simulate_network(network, 100)) == 100


def test_no_delay_and_an_endless_rate_change_nothing():
    plain = fq.ClosedNetwork([1, 2, 4], "uniform", 5)
    same = replace(plain, delay=0, server_rate=np.inf)
    assert same.to_frame().equals(plain.to_frame())
    assert fq.simulate_network(same, 50).to_frame().equals(fq.simulate_network(plain, 50).to_frame())


def test_largest_step_size_by_hand():
    # Waits of 3 + 1 and 1.5 + 0.5, so (3 / 4) * 3 * (16 + 8) = 54 is under the root.
    network = fq.ClosedNetwork([1, 2], "uniform", 3, delay=[1, 0.5], server_rate=0.1)
    assert max_step_size(network, 2) == pytest.approx(54**-0.5 / 8)


@pytest.mark.parametrize("seed", range(1, 7))
@pytest.mark.parametrize(("objective", "bound"), [("rounds", fq.round_bound), ("time", fq.time_bound)])
def test_no_point_of_a_grid_beats_the_optimiser(seed, objective, bound):
    rng = np.random.default_rng(seed)
    extra = {"delay": rng.lognormal(1, 2, size=2), "server_rate": rng.lognormal(1)}
    best = fq.optimize_routing(rng.lognormal(size=2), rng.integers(1, 60), PAPER, objective, **extra)
    grid = [bound(replace(best.network, routing=[p, 1 - p]), PAPER).value for p in np.arange(1, 200) / 200]
    assert best.network.delay.tolist() == extra["delay"].tolist()
    assert best.value == pytest.approx(bound(best.network, PAPER).value)
    assert best.value <= min(grid) * (1 + 1e-12)


def test_concurrency_and_adam_take_both():
    extra = {"delay": [3, 0, 1], "server_rate": 1}
    every = [fq.optimize_routing([1, 2, 7], tasks, PAPER, **extra).value for tasks in range(1, 13)]
    assert fq.optimize_concurrency([1, 2, 7], PAPER, 12, **extra).network.tasks == 1 + np.argmin(every)
    path = adam_path([1, 2, 7], 5, PAPER, steps=400, learning_rate=0.05, **extra)
    assert path.values[-1] == pytest.approx(every[4])


def test_simulated_link_by_hand():
    # Two tasks leave the client at 1 and 2, and land 3 later. Each is then back after 1 + 3.
    network = fq.ClosedNetwork([1], "uniform", 2, delay=3)
    schedule = fq.simulate_network(network, horizon=12, service="deterministic", start="even")
    assert schedule.time.tolist() == [4, 5, 8, 9, 12]
    assert schedule.base_version.tolist() == [0, 0, 1, 2, 3]


@pytest.mark.parametrize("network", NETWORKS, ids=repr)
def test_simulation_agrees_with_theory(network):
    found = estimate_network(network, 20_000, runs=40)
    assert abs(found.throughput - network.throughput) < 4 * found.throughput_error < 0.02 * network.throughput
    assert (abs(found.relative_delay - network.relative_delay) < 4 * found.relative_delay_error).all()


@pytest.mark.parametrize("network", NETWORKS, ids=repr)
def test_a_stationary_start_needs_no_warm_up(network):
    runs = [fq.simulate_network(network, 3, seed=seed) for seed in range(600)]
    seen = np.array([[*np.diff(run.time, prepend=0), *(run.client == 1)] for run in runs])
    expected = np.repeat([1 / network.throughput, network.routing[1]], 3)
    assert (abs(seen.mean(axis=0) - expected) < 4 * seen.std(axis=0) / 600**0.5).all()


class ExponentialServer(GeneralizedAsyncSGD):
    """A fleet's server takes a constant time, so this strategy adds the random one."""

    def on_update(self, server, job):
        server.now += server.random.exponential(NETWORKS[2].server_time)
        super().on_update(server, job)


@pytest.mark.parametrize(
    ("network", "kind"), [(NETWORKS[0], GeneralizedAsyncSGD), (NETWORKS[2], ExponentialServer)]
)
def test_agrees_with_the_federation_simulator(network, kind):
    fleet = fq.Fleet(1 / network.rates, jitter="exponential", latency=network.delay / 2)
    schedule = fq.simulate_federation(fleet, kind(network.routing, network.tasks), updates=41_000).schedule
    columns = [
        np.diff(schedule.time, prepend=0),
        *((schedule.client == i) * schedule.staleness for i in range(3)),
    ]
    batches = np.reshape(columns, (4, 41, 1000))[:, 1:].mean(axis=2)
    expected, error = np.append(1 / network.throughput, network.relative_delay), batches.std(axis=1) / 39**0.5
    assert (abs(batches.mean(axis=1) - expected) < 4 * error).all()
    assert (error < 0.03 * expected).all()


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"delay": -1}, "delay"),
        ({"delay": [1, np.nan]}, r"delay\[1\]"),
        ({"delay": [1, 2, 3]}, "delay has 3 entries"),
        ({"delay": "far"}, "delay"),
        *(({"server_rate": rate}, "server_rate") for rate in (0, -1, np.nan, "2", [1, 2], np.ones(2), True)),
    ],
)
def test_bad_input_is_named(extra, message):
    with pytest.raises(ValueError, match=message):
        fq.ClosedNetwork([1, 2], "uniform", 2, **extra)
    with pytest.raises(ValueError, match=message):
        fq.optimize_concurrency([1, 2], PAPER, **extra)
