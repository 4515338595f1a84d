"""Sites against SimGrid, the simulator that FedDES is built on."""

import os
from dataclasses import replace

import pytest

from benchmarks import simgrid_peer


@pytest.fixture(autouse=True)
def simgrid():
    if simgrid_peer.interpreter() is None:
        (pytest.fail if os.environ.get("FEDQUEUE_REQUIRE_SIMGRID") else pytest.skip)(simgrid_peer.HINT)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("strategy", ["FedAvg", "FedAsync"])
def test_random_platforms_agree_within_one_percent_at_every_event(seed, strategy):
    makespan, any_event = simgrid_peer.gaps(simgrid_peer.random_platform(seed), strategy)
    assert makespan < 0.01
    assert any_event < 0.01


@pytest.mark.parametrize("ignored", ["cores", "down_bandwidth", "up_bandwidth"])
def test_the_comparison_notices_a_resource_that_is_left_out(ignored):
    fleet = simgrid_peer.random_platform(0)
    wrong = replace(fleet, sites=[replace(site, **{ignored: None}) for site in fleet.sites])
    assert simgrid_peer.gaps(fleet, "FedAsync", ours=wrong)[1] > 0.01
