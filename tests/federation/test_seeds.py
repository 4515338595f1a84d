"""A seed gives the run that it gave at commit 574af53, on either engine.

Run as a script with that commit on the path, this file prints the figures.
"""

import pytest

import fedqueue as fq
from fedqueue.federation import GeneralizedAsyncSGD

SPEEDS = [1, 2, 3, 1.5, 0.7]
FAILURES = {"uptime": 30, "downtime": 4, "outages": [(1, 5, 20)], "loss": 0.1, "timeout": 25}
LINK = {"model_bytes": 2, "server_bandwidth": 3, "up_bandwidth": [1, 1, 2, 5, 5], "latency": 0.1}
CASES = [
    (fq.Fleet(SPEEDS, jitter="gaussian", spread=0.8, **FAILURES), fq.FedAvg(2, sample=3, deadline=6)),
    (fq.Fleet(SPEEDS, jitter="lognormal", straggler_chance=0.2, send_time=0.1), fq.FedAsync(3)),
    (fq.Fleet(SPEEDS, jitter=[0.5, 1, 4], resume=False, **FAILURES, **LINK), fq.FedBuff(1, 3)),
    (fq.Fleet(SPEEDS, jitter=[[1, 2]] * 5, slowdown=[[1, 1, 3]] * 5, **LINK), fq.FedCompass()),
    (fq.Fleet(SPEEDS, jitter="exponential"), GeneralizedAsyncSGD([0.3, 0.1, 0.1, 0.2, 0.3], 7)),
]
#: The rows of the log, and the sum of time × (client + 1) over them.
RELEASED = [
    (35391, 783909786.0377918),
    (25013, 281320719.21265495),
    (30088, 521042495.95744467),
    (28261, 1482984420.1162176),
    (25017, 78817013.49666226),
]


def figures(case, **options):
    log = fq.simulate_federation(*case, updates=5000, seed=7, **options).events
    return len(log), float((log["time"] * (log["client"] + 1)).sum())


@pytest.mark.parametrize("engine", ["readable", "compiled"])
@pytest.mark.parametrize(("case", "expected"), list(zip(CASES, RELEASED, strict=True)))
def test_a_seed_gives_the_released_run(case, expected, engine):
    assert figures(case, engine=engine) == pytest.approx(expected, rel=1e-12)


if __name__ == "__main__":
    print([figures(case) for case in CASES])
