"""What a summary says of sites."""

from dataclasses import replace

import numpy as np
import pytest

import fedqueue as fq
from fedqueue.federation import Site


def test_the_load_on_each_site_by_hand():
    # Downloads end at 2. The jobs share one core until 4, and the second ends at 6. Its upload ends at 7.
    sites = [Site(2, name="a", cores=1, bandwidth=4), Site(1, name="b")]
    run = fq.simulate_federation(fq.Fleet([1, 3, 1], model_bytes=4, sites=sites), fq.FedAvg(1), updates=3)
    table = run.summary.sites.set_index("name")
    assert table.loc["a"].tolist() == pytest.approx([2, 2, 4 / 7, 2 / 7, 2 / 7])
    assert table.loc["b"].tolist() == pytest.approx([1, 1, np.nan, np.nan, np.nan], nan_ok=True)


def test_an_absent_client_uses_no_core():
    fleet = fq.Fleet([2, 1], outages=[(0, 1, 8.5)], sites=[Site(2, cores=1)])
    summary = fq.simulate_federation(fleet, fq.FedAvg(1), updates=2).summary
    assert summary.sites["core_utilization"][0] == pytest.approx(3 / 10)


@pytest.mark.parametrize("strategy", [fq.FedAvg(1), fq.FedAsync(1)], ids=["FedAvg", "FedAsync"])
@pytest.mark.parametrize(
    ("scarce", "server", "named"),
    [
        ({"cores": 1}, 1000, "the cores of clinic"),
        ({"bandwidth": 1}, 1000, "the link of clinic"),
        ({}, 2, "the server's link"),
        ({}, 1000, "local training"),
    ],
)
def test_the_scarce_resource_is_named(strategy, scarce, server, named):
    ample = Site(8, name="campus", cores=8, bandwidth=100)
    sites = [ample, replace(ample, name="clinic", **scarce)]
    fleet = fq.Fleet([1] * 16, jitter="gaussian", model_bytes=1, server_bandwidth=server, sites=sites)
    assert named in fq.simulate_federation(fleet, strategy, updates=320).summary.bottleneck


@pytest.mark.parametrize("horizon", [0.01, 0.7, 3])
def test_a_run_that_is_cut_short_has_loads_between_0_and_1(horizon):
    fleet = fq.Fleet(
        [1, 2, 3], model_bytes=1, timeout=2.5, sites=[Site(3, cores=2, bandwidth=6, latency=0.1)]
    )
    loads = fq.simulate_federation(fleet, fq.FedAsync(1), horizon=horizon).summary.sites.filter(like="util")
    assert ((loads >= 0) & (loads <= 1)).all(axis=None)


def test_a_run_that_ends_before_its_first_send_has_idle_sites():
    fleet = fq.Fleet([1, 1], send_time=2, sites=[Site(2, cores=2)])
    summary = fq.simulate_federation(fleet, fq.FedAvg(), horizon=1).summary
    assert "too short" in summary.bottleneck
    assert summary.sites[["updates", "core_utilization"]].to_numpy().tolist() == [[0, 0]]
