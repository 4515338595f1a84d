# %% [markdown]
# # A federation, event by event
#
# How long will a federated run take, and what holds it back? FedDES {cite:labelpar}`feddes` answers without
# training anything: timing does not depend on gradients, so it is enough to simulate who sends what, and when. Its
# Theorems 1 to 3 say that such a simulation respects the three ways to aggregate. This chapter builds a small
# federation, reads the answers off it, and turns the theorems into checks that run on any log.

# %% tags=["parameters"]
profile = "laptop"
steps = 10
horizon = 3000.0
seed = 0

# %% tags=["hide-input"]
import numpy as np
import pandas as pd

import fedqueue as fq
from fedqueue.federation import check_log
from fedqueue.federation.presets import CORRUPTIONS, random_fleet
from fedqueue.plots.federation import timeline
from fedqueue.report import Chapter

chapter = Chapter("feddes", profile)

# %% [markdown]
# ## The model
#
# A *job* is a model sent to a client and the update that comes back. Every job passes the paper's steps: the
# server sends (S1), the client receives (S2), trains and sends (S3), and the server receives (S4). At the end
# the server tells each client to stop (S5). With $Q$ local steps of $s_i$ seconds, a random factor $J$, and
# transfer times $d_i$ and $u_i$, an update reaches the server at
#
# $$
# a = t_{\text{sent}} + d_i + Q\, s_i J + u_i .
# $$ (job-arrival)
#
# The server does one thing at a time. If it is busy until $f$ and needs $c$ seconds to read an update, it
# has read this one at
#
# $$
# t_{\text{received}} = \max(a, f) + c .
# $$ (server-queue)
#
# Then the *strategy* decides whether to aggregate and whom to send to, which also takes the server's time.
# {doc}`../book/reference/federation` has the rest: shared links, outages, losses and time-outs.

# %%
fleet = fq.Fleet(
    step_time=[0.5, 0.6, 0.8, 1.0, 1.3, 2.4],
    jitter="gaussian",
    model_bytes=40e6,
    down_bandwidth=50e6,
    up_bandwidth=25e6,
    send_time=0.05,
    receive_time=0.17,
)
strategies = [
    fq.FedAvg(steps),
    fq.FedAsync(steps),
    fq.FedBuff(steps, buffer=3),
    fq.FedCompass(min_steps=1, max_steps=steps),
]
runs = {}
for strategy in strategies:
    runs[strategy.name] = fq.simulate_federation(fleet, strategy, horizon=horizon, seed=seed)
runs["FedAvg"].summary

# %% tags=["hide-input"]
end = 11 * steps
start = {name: run.events[run.events["time"] <= end] for name, run in runs.items()}
chapter.figure(
    timeline(start),
    "fig-federation-timelines",
    caption=f"The first {end} simulated seconds of four strategies on the same six clients, from the fastest "
    "(0) to the slowest (5). White is waiting. FedProx has the timing of "
    "FedAvg, and FedFa that of FedAsync.",
    alt="Four Gantt charts. Under FedAvg fast clients idle until the slowest is done; under FedAsync and "
    "FedBuff nobody idles; under FedCompass the bars have different lengths and end together.",
    data=pd.concat(start, names=["strategy", "row"]),
    seeds=[seed],
)

# %% [markdown]
# ## Waiting or staleness
#
# FedAvg's updates are all fresh, and its fast clients mostly wait. FedAsync wastes no time, but each update
# is computed on a model several versions old. FedBuff keeps FedAsync's timing and makes fewer versions.
# FedCompass gives slow clients fewer steps, so that groups arrive together.

# %% tags=["hide-input"]
chapter.table(
    pd.DataFrame(
        {
            "updates a second": run.summary.throughput,
            "local steps a second": run.schedule.steps.sum() / horizon,
            "mean staleness": run.summary.mean_staleness,
            "clients waiting": run.summary.clients["waiting"].mean() / horizon,
            "server busy": run.summary.server_utilization,
        }
        for run in runs.values()
    ).set_index(pd.Index(runs, name="strategy")),
    {"clients waiting": ".0%", "server busy": ".0%"},
    digits=3,
)
chapter.claim(
    "Figure 1",
    "A state machine driven by communication events covers synchronous, asynchronous and "
    "semi-asynchronous training.",
    measured=f"{len(runs)} strategies ran on one engine, through {sum(len(r.events) for r in runs.values()):,} "
    "events",
    test="every job of every strategy passes the states in order",
    holds=not any(check_log(run.events) for run in runs.values()),
)

# %% [markdown]
# ## The theorems, as checks
#
# ```{admonition} Theorems 1 to 3 of FedDES, in terms of the log
#
# 1. **Synchronous.** No version is made until every client of the round has reported.
# 2. **Asynchronous.** Each update is aggregated as soon as it is read, without waiting for another.
# 3. **Grouped.** The members of a group are aggregated and released together, and groups do not wait for
#    each other.
# ```
#
# `check_log` tests these on a log, and knows nothing of the simulator. We run it on random fleets with jitter,
# shared links, outages and lost updates. A check that cannot fail shows nothing, so we also damage one row of
# a log in six ways, and it must object every time.

# %% tags=["hide-input"]
theorems = {
    "Theorem 1": (fq.FedAvg(3), "synchronous"),
    "Theorem 2": (fq.FedAsync(3), "asynchronous"),
    "Theorem 3": (fq.FedCompass(1, 5), "grouped"),
}
fleets = chapter.sized(smoke=5, laptop=50, paper=1000)
rows = {}
for theorem, (strategy, paradigm) in theorems.items():
    logs = [
        fq.simulate_federation(random_fleet(k), strategy, updates=200, seed=k).events for k in range(fleets)
    ]
    sound, random = runs[strategy.name].events, np.random.default_rng(seed)
    damaged = [corrupt(sound, random) for corrupt in CORRUPTIONS.values()]
    rows[theorem] = {
        "strategy": strategy.name,
        "events": sum(map(len, logs)),
        "logs that pass": sum(not check_log(log, paradigm) for log in logs),
        "damaged logs that fail": sum(bool(check_log(log, paradigm)) for log in damaged),
    }
says = (
    "The synchronous simulation makes no version until all clients have reported.",
    "The asynchronous simulation aggregates each update as soon as it is received.",
    "The semi-asynchronous simulation synchronises within groups, and not between them.",
)
chapter.table(pd.DataFrame.from_dict(rows, orient="index").rename_axis("theorem"))
for (theorem, row), sentence in zip(rows.items(), says, strict=True):
    passed, caught = row["logs that pass"], row["damaged logs that fail"]
    chapter.claim(
        theorem,
        sentence,
        measured=f"{passed} of {fleets} random fleets pass; {caught} of {len(CORRUPTIONS)} damaged logs fail",
        test="all pass, and all fail",
        holds=passed == fleets and caught == len(CORRUPTIONS),
    )

# %% [markdown]
# A deadline gives up Theorem 1 on purpose, and the check says so:

# %%
hurried = fq.FedAvg(steps, deadline=2 * steps)
run = fq.simulate_federation(fleet, hurried, horizon=horizon, seed=seed)
check_log(run.events, "synchronous")

# %% [markdown]
# ## Limits
#
# These checks test our simulator, which follows the paper's description and shares no code with the
# authors'. They show that it keeps the rules of each strategy, not that its times are right:
# {doc}`feddes_validation` tests that against real runs. FedCompass follows APPFL 1.12.0
# {cite:labelpar}`appfl`, whose scheduler differs a little from the older one in the paper's code.
#
# ## Try it
#
# - `nox -s notebook -- feddes_simulator steps=2`: with short jobs the network takes over.
# - `fq.federation.write_trace(runs["FedCompass"].events, "trace.json")`, then open the file in Perfetto.
# - Write a strategy of your own: {doc}`../book/howto/strategy`.
