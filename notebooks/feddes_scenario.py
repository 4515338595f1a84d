# %% [markdown]
# # The paper's 1,023 clients
#
# FedDES {cite:labelpar}`feddes` simulates three strategies on a supercomputer with over 1,000 clients, and reports
# 2,336 s, 2,596 s and 2,309 s. The paper does not give the costs behind these figures, but its public code
# does. Do those costs lead to those times, and why should thirty seconds of training take so long?

# %% tags=["parameters"]
profile = "laptop"
clients = 1023
updates_per_client = 10

# %% tags=["hide-input"]
import time
from dataclasses import replace

import pandas as pd

import fedqueue as fq
from fedqueue.federation.presets import paper_scenario
from fedqueue.plots.style import STRATEGY_COLORS, legend_below, subplots
from fedqueue.report import Chapter

chapter = Chapter("feddes", profile)
seeds = range(chapter.sized(smoke=3, laptop=10))
# The paper's simulated seconds, its real seconds, and the seconds that its simulator took.
published = {"FedAvg": (2336, 2320, 1.47), "FedAsync": (2596, 2595, 2.03), "FedCompass": (2309, 2355, 2.77)}

# %% [markdown]
# ## The constants
#
# From the public code come the number of clients, a model of 38 MB on links of 200 GB/s, Gaussian noise
# with deviation 0.12, FedCompass's settings, and the costs below.
#
# **The length of the run is inferred.** The code's FedCompass stops after 10,240 updates, about ten a
# client. Its other two configurations ask for twenty a client, which would take about twice the published
# times. We use ten for all three.

# %%
scenarios = {name: paper_scenario(name, clients) for name in published}

# %% tags=["hide-input"]
costs = {
    name: {
        "a step (s)": fleet.step_time[0],
        "send (s)": fleet.send_time,
        "receive (s)": fleet.receive_time,
        "aggregate (s)": fleet.aggregate_time + fleet.merge_time,
    }
    for name, (fleet, _) in scenarios.items()
}
chapter.table(pd.DataFrame(costs).T.rename_axis("strategy"))

# %% [markdown]
# ## Beside the paper
#
# A server that spends $c$ seconds on each of $N$ updates cannot finish sooner than
#
# $$
# T \ge N c ,
# $$ (server-floor)
#
# whatever the clients do. At this scale that floor is almost the whole answer.

# %%
updates = clients * updates_per_client
fq.simulate_federation(*scenarios["FedAvg"], updates=updates).summary

# %% tags=["hide-input"]
rows = []
for name, (fleet, strategy) in scenarios.items():
    for seed in seeds:
        started = time.process_time()
        run = fq.simulate_federation(fleet, strategy, updates=updates, seed=seed)
        last_signal = run.events["time"].max()
        rows.append((name, run.makespan, last_signal, time.process_time() - started))
results = pd.DataFrame(rows, columns=["strategy", "makespan", "last signal", "cpu"]).groupby(
    "strategy", sort=False
)
paper = pd.DataFrame(published, index=["simulated", "real", "cpu"]).T
table = pd.DataFrame(
    {
        "paper": paper["simulated"],
        "ours": results["makespan"].mean(),
        "s.d. over seeds": results["makespan"].std(),
        "server's floor": updates * pd.DataFrame(costs).T.drop(columns="a step (s)").sum(axis=1),
        "ours, with S5": results["last signal"].mean(),
    }
).rename_axis("strategy")
chapter.table(table, {name: ",.1f" if "s.d." in name else ",.0f" for name in table})
for name, row in table.iterrows():
    chapter.compare("Section 5.2", f"Simulated seconds of {name}", paper=row["paper"], measured=row["ours"])
gaps, with_signals = (
    ", ".join(f"{gap:+.1%}" for gap in table[column] / table["paper"] - 1)
    for column in ("ours", "ours, with S5")
)
chapter.say(
    f"Our makespans differ from the paper's by {gaps}. They end at the last "
    "aggregation. The paper may count until every client has been told to stop (step S5), which would leave "
    f"{with_signals}. We have not adjusted any constant to close the gap. FedCompass varies between seeds "
    "because a swamped server makes updates late, and some are replaced before they are used."
)
chapter.claim(
    "Section 5.2",
    f"Simulating a run of over 1,000 clients takes {paper['cpu'].min():g} to {paper['cpu'].max():g} s.",
    measured=f"{results['cpu'].median().min():.2f} to {results['cpu'].median().max():.2f} s, log included",
    test="no slower than the paper for each strategy, on other hardware",
    holds=bool((results["cpu"].median() <= paper["cpu"]).all()),
    reduced=updates < 10_230,
)
chapter.not_run(
    "Section 5.2",
    f"On the Delta supercomputer the real runs took {', '.join(f'{s:,.0f} s' for s in paper['real'])}.",
    why="The logs are not public. The next chapter makes real runs of its own.",
)

# %% [markdown]
# ## Where the server takes over
#
# With few clients, a run lasts as long as its training. Once the server's work on one update from each client
# exceeds the length of a job, more clients only lengthen its queue.

# %% tags=["hide-input"]
sizes = chapter.sized(smoke=[8, 128, 1024], laptop=[8, 16, 32, 64, 96, 128, 192, 256, 512, 1024])
free = dict.fromkeys(["send_time", "receive_time", "aggregate_time", "merge_time"], 0)
rows = []
for name, (fleet, strategy) in scenarios.items():
    for size in sizes:
        for server, model in {"the paper's": fleet, "free": replace(fleet, **free)}.items():
            for seed in seeds[:3]:
                run = fq.simulate_federation(
                    model.scaled(size), strategy, updates=size * updates_per_client, seed=seed
                )
                rows.append((name, server, size, seed, run.makespan))
sweep = pd.DataFrame(rows, columns=["strategy", "server", "clients", "seed", "makespan"])

figure, axes = subplots()
for (name, server), group in sweep.groupby(["strategy", "server"], sort=False):
    spans, color = group.groupby("clients")["makespan"], STRATEGY_COLORS[name]
    style, label = ("--", f"{name}, free server") if server == "free" else ("-", name)
    axes.plot(spans.mean(), style, color=color, label=label)
    axes.fill_between(sizes, spans.min(), spans.max(), color=color, alpha=0.15, lw=0)
for name, seconds in paper["simulated"].items():
    axes.plot(1023, seconds, "o", color=STRATEGY_COLORS[name], mfc="none")
axes.set(xscale="log", yscale="log", xlabel="clients", ylabel="makespan (s)")
axes.set_xticks(ticks := [8, 32, 128, 512, 1024], [f"{tick:,}" for tick in ticks])
axes.set_yticks(ticks := [200, 500, 1000, 2000], [f"{tick:,}" for tick in ticks])
axes.minorticks_off()
legend_below(figure, 3)
chapter.figure(
    figure,
    "fig-server-bound",
    caption=f"Simulated time for {updates_per_client} updates a client against the number of clients, with the "
    "server costs of the FedDES code (solid) and with a server that takes no time (dashed). Bands span the "
    "seeds. Circles are the paper's simulated times.",
    alt="Solid curves are flat up to about a hundred clients and then rise in proportion, ending near the "
    "paper's three circles. Dashed curves stay flat.",
    data=sweep,
    seeds=seeds[:3],
)

# %% [markdown]
# ## Limits
#
# In this regime the makespan is nearly the number of updates times the server's cost, so agreement with a
# real run tests those costs, and says little about clients, noise or scheduling. We leave out the code's
# start-up cost and the few clients that it makes faster or slower. Its FedAsync sends the first models more
# cheaply than later ones, and its FedCompass is an older scheduler than ours.
#
# ## Try it
#
# - `nox -s notebook -- feddes_scenario updates_per_client=20`: the length that the public code asks for.
# - `nox -s notebook -- feddes_scenario clients=64`: the bottleneck moves to the clients.
