"""SimGrid as a peer of the federation simulator. ``python -m benchmarks.simgrid_peer`` compares the two."""

import json
import math
import os
import subprocess
import sys
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fedqueue as fq
from fedqueue.federation.sites import Site

HINT = "SimGrid is missing: apt-get install python3-simgrid, or set SIMGRID_PYTHON to a Python that has it"
STAGES = ["sent", "delivered", "finished", "arrived", "received"]
_COSTS = ("send_time", "receive_time", "aggregate_time", "merge_time")


@dataclass(frozen=True)
class PeerRun:
    """SimGrid's makespan, the processor seconds that it took, its version, and the times of each job."""

    makespan: float
    cpu: float
    version: str
    jobs: pd.DataFrame


@cache
def interpreter() -> str | None:
    """A Python that has SimGrid. Debian's package serves only the system's own."""
    for python in filter(None, (os.environ.get("SIMGRID_PYTHON"), "/usr/bin/python3", sys.executable)):
        command = [python, "-c", "import simgrid"]
        if Path(python).exists() and not subprocess.run(command, capture_output=True).returncode:
            return python
    return None


def simulate(fleet: fq.Fleet, strategy: str, steps: int, updates: int) -> PeerRun:
    """Run ``FedAvg`` or ``FedAsync`` on SimGrid. The fleet must leave nothing to chance, and never fail."""
    if (python := interpreter()) is None:
        raise RuntimeError(HINT)
    platform = {**_platform(fleet, steps), "strategy": strategy, "updates": updates}
    script = Path(__file__).with_name("simgrid_actors.py")
    done = subprocess.run([python, script], input=json.dumps(platform), capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"SimGrid failed:\n{done.stderr[-2000:]}")
    result = json.loads(done.stdout)
    return PeerRun(**{**result, "jobs": pd.DataFrame(result["jobs"])})


def _platform(fleet: fq.Fleet, steps: int) -> dict[str, Any]:
    failures = fleet.uptime is not None or fleet.outages or fleet.loss.any() or fleet.timeout
    steady = isinstance(fleet.jitter, str) and fleet.jitter == "none" and not fleet.straggler_chance
    if failures or not steady or fleet.server_transfers:
        raise ValueError("the SimGrid peer has no jitter, stragglers, failures or server_transfers")
    # Clients without a site sit on one more host, with a core each and no shared link.
    sites = [*fleet.sites, Site(range(fleet.clients))]
    own = (fleet.down_bandwidth, fleet.up_bandwidth)
    clients = [
        {
            "site": int(fleet.site_of[i]) % len(sites),
            "seconds": (steps * step_time * (fleet.slowdown[i] if fleet.slowdown else np.ones(1))).tolist(),
            "link": [math.inf if limits is None else limits[i] for limits in own],
            "delay": fleet.latency[i],
        }
        for i, step_time in enumerate(fleet.step_time)
    ]
    hosts = [
        {"cores": round(site.cores or len(site.clients)), "link": site.capacities, "latency": site.latency}
        for site in sites
    ]
    costs = {name: getattr(fleet, name) for name in ("transfer_bytes", *_COSTS)}
    return {
        "clients": clients,
        "sites": hosts,
        "server_link": [fleet.server_bandwidth or math.inf] * 2,
        **costs,
    }


def random_platform(seed: int, *, unequal_latency: bool = False) -> fq.Fleet:
    """Two to six sites of two to eight clients, whose cores and links all matter about as much."""
    random = np.random.default_rng(seed)
    sizes = random.integers(2, 9, random.integers(2, 7)).tolist()
    clients, latency = sum(sizes), random.uniform(0, 0.05)
    sites = [
        Site(
            size,
            cores=int(random.integers(1, size + 1)),
            down_bandwidth=random.uniform(5e6, 40e6),
            up_bandwidth=random.uniform(2e6, 20e6),
            latency=random.uniform(0.005, 0.05) if unequal_latency else latency,
        )
        for size in sizes
    ]
    costs: dict[str, Any] = dict(zip(_COSTS, random.uniform(0, 0.05, 4), strict=True))
    return fq.Fleet(
        random.uniform(0.2, 2, clients),
        slowdown=random.uniform(0.7, 1.3, (clients, 3)),
        model_bytes=int(random.integers(2e6, 20e6)),
        update_bytes=int(random.integers(2e6, 20e6)),
        latency=random.uniform(0, 0.1, clients),
        down_bandwidth=random.uniform(3e6, 30e6, clients),
        up_bandwidth=random.uniform(2e6, 20e6, clients),
        server_bandwidth=random.uniform(10e6, 40e6) if random.random() < 0.75 else None,
        sites=sites,
        **costs,
    )


def gaps(fleet: fq.Fleet, strategy: str, *, ours: fq.Fleet | None = None) -> tuple[float, float]:
    """Relative gaps to SimGrid over five updates a client: of the makespan, and the worst of any event."""
    updates = 5 * fleet.clients
    peer = simulate(fleet, strategy, 2, updates)
    run = fq.simulate_federation(ours or fleet, getattr(fq, strategy)(steps=2), updates=updates)
    theirs, mine = (
        jobs.set_index(["client", jobs.groupby("client").cumcount()])[STAGES]
        for jobs in (peer.jobs, run.jobs)
    )
    return abs(run.makespan / peer.makespan - 1), float((mine / theirs - 1).abs().max().max())


def main() -> None:
    """Print the gaps on 20 platforms, beside two cases in which the models differ."""
    rows = []
    for seed in range(20):
        fleet = random_platform(seed)
        bare = replace(fleet, sites=[Site(site.clients, latency=site.latency) for site in fleet.sites])
        for strategy in ("FedAvg", "FedAsync"):
            rows += [
                ("equal latency", *gaps(fleet, strategy)),
                ("unequal latency", *gaps(random_platform(seed, unequal_latency=True), strategy)),
                ("sites ignored", *gaps(fleet, strategy, ours=bare)),
            ]
    table = pd.DataFrame(rows, columns=["platforms", "makespan", "any event"]).groupby(
        "platforms", sort=False
    )
    print(table.agg(["min", "median", "max"]).to_string(float_format="{:.2g}".format))


if __name__ == "__main__":
    main()
