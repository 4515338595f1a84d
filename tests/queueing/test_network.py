import itertools
import math

import numpy as np
import pytest

import fedqueue as fq


def random_network(seed):
    rng = np.random.default_rng(seed)
    clients = rng.integers(1, 5)
    return fq.ClosedNetwork(rng.lognormal(size=clients), rng.dirichlet(np.ones(clients)), rng.integers(1, 7))


def enumerated(network, tasks):
    states = np.array(
        [x for x in itertools.product(range(tasks + 1), repeat=network.clients) if sum(x) == tasks]
    )
    weights = ((network.routing / network.rates) ** states).prod(axis=1)
    return states, weights / weights.sum(), weights.sum()


@pytest.mark.parametrize("seed", range(20))
def test_everything_matches_enumeration(seed):
    network = random_network(seed)
    states, law, constant = enumerated(network, network.tasks - 1)
    full_states, full_law, full_constant = enumerated(network, network.tasks)
    mean = law @ states
    assert network.relative_delay == pytest.approx(mean)
    assert network.staleness == pytest.approx(mean / network.routing)
    assert network.queue_length == pytest.approx(full_law @ full_states)
    assert network.utilization == pytest.approx(full_law @ (full_states > 0))
    assert network.throughput == pytest.approx(full_law @ (full_states > 0) @ network.rates)
    assert network.log_constants[-2:] == pytest.approx(np.log([constant, full_constant]))
    assert network.covariance() == pytest.approx((states - mean).T @ (law[:, None] * (states - mean)))
    assert [network.probability(state) for state in states] == pytest.approx(law)
    assert network.probability(full_states[0]) == pytest.approx(full_law[0])
    assert network.tail(0) == pytest.approx([law @ (states[:, 0] >= k) for k in range(network.tasks)])


def test_the_books_example_by_hand():
    network = fq.ClosedNetwork(rates=[1, 2], routing=[0.5, 0.5], tasks=2)
    assert network.throughput == pytest.approx(12 / 7)
    assert network.staleness == pytest.approx([4 / 3, 2 / 3])
    assert np.exp(network.log_constants) == pytest.approx([1, 3 / 4, 7 / 16])


def test_textbook_case():
    """Bolch et al., example 8.3."""
    visits = np.array([1, 0.4, 0.2, 0.1])
    network = fq.ClosedNetwork(1 / np.array([0.02, 0.2, 0.4, 0.6]), visits / visits.sum(), 6)
    assert network.queue_length == pytest.approx([0.244, 2.261, 2.261, 1.234], abs=1e-3)
    assert network.throughput * network.routing[0] == pytest.approx(9.920, abs=1e-3)


def test_constants_beyond_the_range_of_a_float():
    network = fq.ClosedNetwork(np.full(1000, 1e-3), "uniform", 1000)
    assert network.log_constants[-1] == pytest.approx(math.log(math.comb(1999, 1000)))


@pytest.mark.parametrize("routing", ["uniform", "balanced"])
def test_invariants_hold_with_speeds_over_twelve_orders(routing):
    network = fq.ClosedNetwork(np.logspace(-6, 6, 5000), routing, 2000)
    assert network.relative_delay.sum() == pytest.approx(1999)
    assert network.queue_length.sum() == pytest.approx(2000)
    assert (network.queue_length >= network.relative_delay - 1e-9).all()
    assert network.utilization @ network.rates == pytest.approx(network.throughput)


def test_a_network_cannot_be_changed_through_its_inputs():
    rates = np.array([1.0, 2.0])
    network = fq.ClosedNetwork(rates, "balanced", 3)
    rates[0] = 9
    assert network.to_frame()["rate"].tolist() == [1, 2]
    with pytest.raises(ValueError, match="read-only"):
        network.routing[0] = 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, -1], "uniform", 2), r"rates\[1\]"),
        (([0, 1], "uniform", 2), r"rates\[0\]"),
        (([1, math.nan], "uniform", 2), r"rates\[1\].*nan"),
        (([], "uniform", 2), "rates"),
        ((["a"], "uniform", 2), "rates"),
        (([1, 2], [1.0], 2), "routing has 1 entries"),
        (([1, 2], [1, 0], 2), r"routing\[1\]"),
        (([1, 2], [0.5, 0.6], 2), "routing must sum to 1"),
        (([1, 2], "unifrom", 2), "did you mean 'uniform'"),
        *((([1, 2], "uniform", tasks), "tasks") for tasks in (0, -1, 2.5, math.nan, True, 10**12)),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fq.ClosedNetwork(*arguments)
