# %% [markdown]
# # A federation, event by event
#
# FedDES {cite:labelpar}`feddes` predicts how long a federated run takes without training anything: timing does not
# depend on gradients, so it is enough to simulate who sends what, and when. Its Theorems 1 to 3 say that such a
# simulation respects the three ways to aggregate.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
step_time = [0.5, 0.6, 0.8, 1.0, 1.3, 2.4]
steps = 10
jitter = "gaussian"
model_bytes = 40e6
down_bandwidth = 50e6
up_bandwidth = 25e6
send_time = 0.05
receive_time = 0.17
buffer = 3
cores = 2
horizon = 3000.0
seed = 0
random_fleets = 12

# %% tags=["hide-input"]
from dataclasses import replace

import pandas as pd

import fedqueue as fq
from fedqueue._checks import count, number
from fedqueue.federation import GeneralizedAsyncSGD, Site, check_log
from fedqueue.plots.federation import timeline
from fedqueue.report import Chapter, read_parameters
from fedqueue.reproduction.feddes.presets import random_fleet
from fedqueue.reproduction.feddes.real_runs import load_trace
from fedqueue.reproduction.feddes.state_machines import TRANSITIONS, state_machines

read_parameters()
chapter = Chapter("feddes", profile)
for name, value in {"steps": steps, "buffer": buffer, "cores": cores, "random_fleets": random_fleets}.items():
    count(name, value)
number("horizon", horizon)
count("seed", seed, least=0)


def show(anchor, caption, strategy):
    """Draw the first few jobs of a strategy."""
    slowest = steps * fleet.step_time.max() + model_bytes / down_bandwidth + model_bytes / up_bandwidth
    end = 3.5 * (slowest + fleet.clients * (send_time + receive_time))
    logs = {strategy.name: fq.simulate_federation(fleet, strategy, horizon=end, seed=seed).events}
    chapter.figure(
        timeline(logs, jobs=20),
        anchor,
        caption=caption,
        alt=f"A Gantt chart of downloads, training and uploads, with a row for each client. {caption}",
        data=pd.concat(logs, names=["strategy", "row"]),
        seeds=[seed],
    )


# %% [markdown]
# In a *job*, the server sends a model (S1), a client receives it (S2), trains and sends its update (S3), and the
# server receives that (S4). S5 stops a client. With $Q$ local steps of $s_i$ seconds, a random factor $J$, and
# transfer times $d_i$ and $u_i$, an update arrives at
#
# $$
# a = t_{\text{sent}} + d_i + Q\, s_i J + u_i .
# $$ (job-arrival)
#
# A server that is busy until $f$, and needs $c$ seconds to read an update, has read it at
#
# $$
# t_{\text{received}} = \max(a, f) + c .
# $$ (server-queue)
#
# Say two updates arrive at 10 and 10.1 s, and $c = 0.2$ s. The first is read at 10.2 s. The second waits for it, and is
# read at 10.4 s. A {doc}`Fleet <../book/reference/federation>` holds these times.

# %%
fleet = fq.Fleet(
    step_time,
    jitter=jitter,
    model_bytes=model_bytes,
    down_bandwidth=down_bandwidth,
    up_bandwidth=up_bandwidth,
    send_time=send_time,
    receive_time=receive_time,
)

# %% [markdown]
# ## The strategies
#
# A *strategy* decides who gets a job and when the server makes a new *version* of the model $w$. Client $i$ turns
# the model that it got into $x_i$, a change of $\Delta_i = w_{\text{sent}} - x_i$. The update's *staleness* $\tau_i$
# counts the versions made meanwhile, and several rules discount it by $S(\tau) = 1 / \sqrt{1 + \tau}$.

# %%
strategies = {
    "FedAvg": fq.FedAvg(steps),
    "FedAsync": fq.FedAsync(steps, mixing=0.9),
    "FedBuff": fq.FedBuff(steps, buffer=buffer),
    "FedCompass": fq.FedCompass(min_steps=1, max_steps=steps),
    "Generalized AsyncSGD": GeneralizedAsyncSGD([1 / fleet.clients] * fleet.clients, fleet.clients),
}

# %% [markdown]
# ### Wait for everyone
#
# **FedAvg** sends one version to all clients, waits for all, and averages their models by their shares $q_i$ of
# the data:
#
# $$
# w \leftarrow \sum_i q_i\, x_i .
# $$ (rule-fedavg)
#
# **FedProx** also keeps clients from drifting apart, by adding $\mu\,(x - w_{\text{sent}})$ to each local gradient.

# %% tags=["hide-input"]
show("fig-federation-timelines", "FedAvg's rounds wait (white) for the slowest client.", strategies["FedAvg"])

# %% [markdown]
# ### Wait for no one
#
# **FedAsync** mixes each update in at once, a fresh one with the share $\alpha$, and sends the result back:
#
# $$
# w \leftarrow (1 - \gamma)\, w + \gamma\, x_i, \qquad \gamma = \alpha\, S(\tau_i) .
# $$ (rule-fedasync)
#
# **FedFa** has the same timing, but each version is the mean of the $K$ latest models to arrive.
# **FedBuff** changes the model only when a buffer holds $K$ updates:
#
# $$
# w \leftarrow w - \frac1K \sum_{j \in \text{buffer}} S(\tau_j)\, \Delta_j .
# $$ (rule-fedbuff)

# %% tags=["hide-input"]
show("fig-timeline-fedasync", "Under FedAsync, each update makes a version.", strategies["FedAsync"])
show("fig-timeline-fedbuff", "Under FedBuff, a full buffer makes a version.", strategies["FedBuff"])

# %% [markdown]
# ### Arrive together
#
# **FedCompass** gives slower clients fewer steps, so that they arrive in *groups*. A group makes a version when it is
# complete, or at its deadline. With $n$ clients and a server step $\alpha$,
#
# $$
# w \leftarrow w - \frac{\alpha}{n} \sum_{j \in \text{group}} S(\tau_j)\, \Delta_j .
# $$ (rule-fedcompass)

# %% tags=["hide-input"]
show("fig-timeline-fedcompass", "FedCompass sizes jobs to end with a group.", strategies["FedCompass"])

# %% [markdown]
# ### Send the next task anywhere
#
# In {doc}`Generalized AsyncSGD <../book/model>`, a job is one step. Each update frees a task, which queues at client
# $i$ with probability $p_i$. Dividing by $p_i$ gives every client the same say:
#
# $$
# w \leftarrow w - \frac{\Delta_i}{n\, p_i} .
# $$ (rule-asyncsgd)

# %% tags=["hide-input"]
caption = "Under Generalized AsyncSGD, a client idles while all tasks are elsewhere."
show("fig-timeline-asyncsgd", caption, strategies["Generalized AsyncSGD"])

# %% [markdown]
# ### Hear the slow clients
#
# When nobody waits, fast clients pull the model towards their own data. **Rescaled ASGD** keeps FedAsync's timing,
# and multiplies a change by its client's time $T_i$ for a job, so that all move the model equally far a second:
#
# $$
# w \leftarrow w - c_i\, \Delta_i, \qquad c_i = \frac{T_i}{n} \sum_j \frac{1}{T_j} .
# $$ (rule-rescaled)
#
# Two more keep FedBuff's timing, and a table of each client's latest change $h_i$, at first 0. **ACE** steps by the
# whole table:
#
# $$
# w \leftarrow w - \sum_i q_i\, h_i .
# $$ (rule-ace)
#
# **CA2FL** steps by the table's mean $H$ as of the last version, and by what is new. An update replaces $h_j$ once it
# has entered this sum:
#
# $$
# w \leftarrow w - H - \frac1K \sum_{j \in \text{buffer}} (\Delta_j - h_j) .
# $$ (rule-ca2fl)
#
# Finally, `steps` may differ between clients, and FedAvg, FedProx and FedBuff can hand their step to momentum, Adam
# or Yogi as if it were a gradient:

# %%
own_steps = (steps * fleet.step_time.min() / fleet.step_time).round().clip(min=1)
strategies["FedAvg, own steps"] = fq.FedAvg(own_steps, server_optimizer=fq.aggregation.Adam(step=0.003))

# %% [markdown]
# ## Waiting or staleness
#
# A run's summary names what holds it back:

# %%
run = fq.simulate_federation(fleet, fq.FedAvg(steps), horizon=horizon, seed=seed)
run.summary

# %% tags=["hide-input"]
rows = {}
for name, strategy in strategies.items():
    run = fq.simulate_federation(fleet, strategy, horizon=horizon, seed=seed)
    rows[name] = {
        "updates a second": run.summary.throughput,
        "local steps a second": run.schedule.steps.sum() / horizon,
        "mean staleness": run.summary.mean_staleness,
        "clients waiting": run.summary.clients["waiting"].mean() / horizon,
        "server busy": run.summary.server_utilization,
    }
table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("strategy")
chapter.table(table, {"clients waiting": ".0%", "server busy": ".0%"}, digits=3)

# %% [markdown]
# FedAvg's updates are all fresh, and its fast clients pay by waiting. FedAsync's clients hardly wait, but each update
# misses those delivered meanwhile. Asking less of slow clients avoids much of both. Which price is lower
# {doc}`depends on the learning <feddes_training>`.
#
# ## Sites
#
# A {ref}`site <federation-sites>` is a group that shares cores, a link or both. If $k$ jobs train on $C$ cores, each
# runs at $\min(1, C/k)$ of its speed, and transfers share the link likewise. Here the whole fleet moves to one host:

# %%
host = Site(fleet.clients, name="the lab", cores=cores, bandwidth=up_bandwidth)
crowded = replace(fleet, sites=[host])
run = fq.simulate_federation(crowded, fq.FedAsync(steps), horizon=horizon, seed=seed)
run.summary

# %% [markdown]
# ## The theorems, as checks
#
# `check_log` knows nothing of the simulator, and lists the rules that a log breaks. It objects if we call FedAsync
# synchronous:

# %%
run = fq.simulate_federation(random_fleet(0), fq.FedAsync(), updates=100)
check_log(run.events, "synchronous")

# %% [markdown]
# The logs behind the verdicts are simulated and real. The simulated ones come from random fleets with jitter, shared
# links, outages and lost updates. The real ones come from APPFL {cite:labelpar}`appfl`, with a timed wait for
# training. Groups of one would pass trivially, so the grouped check also asks for a version that joins several updates.

# %% tags=["hide-input"]
paradigms = {"FedAvg": "synchronous", "FedAsync": "asynchronous", "FedCompass": "grouped"}
fleets = chapter.sized(smoke=min(random_fleets, 2), laptop=random_fleets, paper=80 * random_fleets)
cases = chapter.sized(smoke=["small"], laptop=["small", "medium"])
logs = {}
for strategy in (fq.FedAvg(3), fq.FedAsync(3), fq.FedCompass(1, 5)):
    runs = (fq.simulate_federation(random_fleet(k), strategy, updates=200, seed=k) for k in range(fleets))
    logs["simulated", strategy.name] = [run.events for run in runs]
for name in paradigms:
    logs["real", name] = [load_trace(case, name, repeat).events for case in cases for repeat in (1, 2, 3)]


def passes(log, paradigm, origin):
    groups_form = log["version"][log["event"] == "aggregate"].duplicated().any()
    return (groups_form or paradigm != "grouped") and not check_log(log, paradigm, threads=origin == "real")


passed = pd.DataFrame(
    {
        paradigm: {key: sum(passes(log, paradigm, key[0]) for log in some) for key, some in logs.items()}
        for paradigm in paradigms.values()
    }
).rename_axis(["origin", "strategy"])
tried = pd.Series({key: len(some) for key, some in logs.items()})


# %% tags=["hide-input", "top"]
chapter.figure(
    state_machines(),
    "fig-state-machines",
    caption="The states of a client and of the server, drawn after the FedDES paper's description. Messages (orange) "
    "drive the transitions. The strategy decides only how many updates are enough (blue).",
    alt="Two diagrams of boxes and arrows. A client goes between idle and training. The server waits, holds updates "
    "and aggregates.",
    data=TRANSITIONS.replace("\n", " ", regex=True),
    number=1,
)

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
real = passed.loc["real"]
own, simulated = (
    sum(passed.loc[(origin, name), paradigm] for name, paradigm in paradigms.items())
    for origin in ("real", "simulated")
)
if own + simulated == passed.sum().sum() == tried.sum():
    chapter.say(
        f"**Yes: all {simulated} simulated and {own} real logs pass the check of their own way to aggregate, and no "
        "other.**"
    )
chapter.table(passed.groupby("strategy", sort=False).sum().rename_axis("logs passing as"))
chapter.card(
    "Figure 1",
    f"The state machine fits {own} of {tried['real'].sum()} real logs, from three strategies.",
    run_on="real APPFL runs on one machine, whose training is a timed wait",
    picture="fig-state-machines",
)
says = (
    "The synchronous simulation makes no version until all clients have reported.",
    "The asynchronous simulation aggregates each update on receipt.",
    "The semi-asynchronous simulation synchronises within groups, and not between them.",
)
for theorem, ((name, paradigm), sentence) in enumerate(zip(paradigms.items(), says, strict=True), 1):
    counts = passed.loc["simulated", paradigm]
    chapter.claim(
        f"Theorem {theorem}",
        sentence,
        measured=f"{counts[name]} of {fleets} {name} logs pass",
        test="all pass",
        holds=bool(counts[name] == fleets),
        control=("another strategy's logs", bool(counts.drop(name).any())),
    )
chapter.claim(
    "Figure 1",
    "One state machine, driven by messages, covers all three ways to aggregate.",
    measured=f"{own} of {tried['real'].sum()} real APPFL logs pass",
    test="every job passes its states in order",
    holds=bool(own == tried["real"].sum()),
    control=("another strategy's transitions", bool(real.sum().sum() > own)),
)

# %% [markdown] tags=["top"]
# The three differ only in when the server stops waiting, and that shows in the order of a log's events.

# %% [markdown]
# ## Limits
#
# Our simulator shares no code with the authors', and its FedCompass follows APPFL 1.12.0, a little newer than theirs.
# The checks cover its rules, and {doc}`real runs <feddes_validation>` test its times.
#
# ## Try it
#
# - `nox -s notebook -- feddes_simulator steps=1`: FedAvg's bottleneck becomes the network.
# - {doc}`Write your own strategy <../book/howto/strategy>`.
