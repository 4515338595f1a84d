import numpy as np
import pytest

import fedqueue as fq
from fedqueue.balancing import families

CHAIN = fq.BalancingNetwork([(0, 0), (0, 1), (1, 1), (1, 2)], [0.9, 0.7], [0.6, 1, 1.5])


def test_standard_errors_cover_the_exact_tail():
    truth = fq.exact_occupancy(CHAIN, smallest=1e-4).tail[1:5]
    runs = [fq.simulate_occupancy(CHAIN, events=100_000, seed=seed) for seed in range(300)]
    scores = np.array([(run.tail[1:5] - truth) / run.error[1:5] for run in runs])
    # 2.04 is the 97.5% point of Student's t for 32 batches; 0.05 is four standard errors of the coverage.
    assert np.mean(np.abs(scores) < 2.04, axis=0) == pytest.approx(0.95, abs=0.05)
    assert scores.std(axis=0) == pytest.approx(1.03, abs=0.17)


def test_shared_departures_are_honoured():
    apart = families.complete(2, load=0.6)
    shared = fq.BalancingNetwork(apart.adjacency, apart.arrival, 1, clocks=["c", "c"])
    run = fq.simulate_occupancy(shared, events=2_000_000)
    assert abs(run.mean_tasks - fq.exact_occupancy(shared).mean_tasks) < 4 * run.mean_tasks_error
    assert abs(run.mean_tasks - fq.exact_occupancy(apart).mean_tasks) > 4 * run.mean_tasks_error


def test_gasts_value_for_two_choices_among_ten_servers():
    run = fq.simulate_occupancy(families.power_of_d(10, 2, load=0.7, replacement=True), events=20_000_000)
    assert abs(run.mean_tasks - 1.2193) < 4 * run.mean_tasks_error < 0.01


def test_long_queues_outgrow_the_first_table_of_levels():
    run = fq.simulate_occupancy(families.complete(1, load=0.9), events=4_000_000)
    levels = np.array([1, 14, 15, 16, 31, 32])
    assert (np.abs(run.tail[levels] - 0.9**levels) < 4 * run.error[levels]).all()


def test_agrees_with_ciw():
    pytest.importorskip("ciw")
    from benchmarks.balancing import ciw_mean_tasks

    theirs, their_error, _ = ciw_mean_tasks(CHAIN, horizon=8000)
    ours = fq.simulate_occupancy(CHAIN, events=10**6)
    assert abs(ours.mean_tasks - theirs) < 4 * np.hypot(their_error, ours.mean_tasks_error) < 0.2


def test_levels_never_seen_are_unobserved_not_zero():
    run = fq.simulate_occupancy(families.complete(5, load=0.3), events=100_000, levels=12)
    assert run.tail[0] == 1
    assert np.isnan(run.tail[12]) and np.isnan(run.error[12])
    assert not (run.tail == 0).any()
    assert run.to_frame()["observed"].tolist() == np.isfinite(run.tail).tolist()


def test_equal_seeds_give_equal_runs():
    first, again, other = (fq.simulate_occupancy(CHAIN, events=50_000, seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.tail, again.tail)
    assert first.mean_tasks != other.mean_tasks


def test_a_million_servers_run_and_a_short_run_says_so():
    with pytest.warns(RuntimeWarning, match="too few"):
        run = fq.simulate_occupancy(families.ring(10**6, 3, load=0.7), events=10**6)
    assert not run.settled
    assert run.arrivals / run.events == pytest.approx(0.7 / 1.7, abs=0.002)


@pytest.mark.parametrize("options", [{"events": 5}, {"events": 1e15}, {"seed": -1}, {"warmup": -1}])
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fq.simulate_occupancy(CHAIN, **options)


def test_intervals_cover_the_exact_tail_as_often_as_they_claim():
    queue = fq.BalancingNetwork([(0, 0)], 0.5, 1)
    runs = [fq.simulate_occupancy(queue, 40_000, seed, warn=False) for seed in range(200)]
    assert 180 <= sum(run.interval(2).low < 0.25 < run.interval(2).high for run in runs) <= 198
    unseen = runs[0].interval(60)
    assert unseen.low == 0 < unseen.high < 1e-3
