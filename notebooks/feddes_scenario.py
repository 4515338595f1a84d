# %% [markdown]
# # The paper's 1,023 clients
#
# FedDES {cite:labelpar}`feddes` simulates three strategies with over 1,000 clients, and reports about forty minutes
# for each. Only its public code gives the costs behind those times. Do they add up?

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
clients = 1023
updates_per_client = 10
noise = "code"  # or "centred", or "none"
seeds = 30
sizes = [8, 32, 64, 128, 256, 1024]

# %% tags=["hide-input"]
import time
from dataclasses import replace
from itertools import product

import pandas as pd
import seaborn as sns

import fedqueue as fq
from fedqueue._checks import choice, count, vector
from fedqueue.plots.style import STRATEGY_COLORS, plain_log_ticks, subplots
from fedqueue.report import Chapter, Interval, read_parameters
from fedqueue.reproduction.feddes.paper_system import (
    NOISES,
    PROGRAMS,
    paper_scenario,
    program_time,
    transfer_time,
)

read_parameters()
chapter = Chapter("feddes", profile, judged=(clients, updates_per_client, noise) == (1023, 10, "code"))
updates = count("clients", clients) * count("updates_per_client", updates_per_client)
choice("noise", noise, NOISES)
sizes = sorted({count("each of sizes", size) for size in vector("sizes", sizes)})
seeds = range(chapter.sized(smoke=min(count("seeds", seeds), 2), laptop=seeds))
published = pd.DataFrame(
    {"simulated": [2336, 2596, 2309], "real": [2320, 2595, 2355], "cpu": [1.47, 2.03, 2.77]},
    pd.Index(PROGRAMS, name="strategy"),
)

# %% [markdown]
# ## What the code does
#
# We read its three SimGrid programs at commit `5aa2057`. Clients never compete for a core, the model has 38 MB, and
# links carry 200 GB/s.

# %% tags=["hide-input"]
columns = {
    "step_time": "a local step (s)",
    "send": "server's work to send (s)",
    "receive": "to read an update (s)",
    "aggregate": "to aggregate (s)",
    "stop": "to stop a client (s)",
    "download": "models in a download",
    "upload": "models in an upload",
    "noise_mean": "mean of the noise factor",
}
programs = pd.DataFrame(PROGRAMS.values(), published.index)
chapter.table(programs[list(columns)].rename(columns=columns).T.rename_axis(index=" ", columns=None))

# %% [markdown]
# - **Transfers block the server.** SimGrid lets 97% of a link carry data, adds 5% of acknowledgements, and multiplies
#   the latency by 13.
# - **The noise is a factor.** Training time is multiplied by a Gaussian draw of deviation 0.12 for the job, and
#   another for the client. Negative work takes no time.
# - **FedAsync and FedCompass have an opening and a closing,** to start and stop each client.
# - **We infer the length of the run,** and fit nothing else. The code's FedCompass stops after about ten updates a
#   client. The other two ask for twenty, which would take about twice the published times, so we take ten for all.
#
# ## The server's floor
#
# A server that spends $c$ on each update, with its transfers, cannot handle $N$ of them sooner than
#
# $$
# T \ge N c ,
# $$ (server-floor)
#
# whatever the clients do.

# %%
fleet, strategy = paper_scenario("FedAvg", clients, noise=noise)
run = fq.simulate_federation(fleet, strategy, updates=updates)
run.summary

# %% tags=["hide-input"]
parts, cpu = {}, {}
for name in PROGRAMS:
    for seed in seeds:
        started = time.process_time()
        parts[name, seed] = program_time(name, clients, updates_per_client, noise=noise, seed=seed)
        cpu[name] = time.process_time() - started
parts = pd.DataFrame(parts).T
work = updates * programs[["send", "receive", "aggregate"]].sum(axis=1)
floor = work + updates * programs[["download", "upload"]].map(transfer_time).sum(axis=1)
totals = pd.Series(
    {name: Interval.of(parts.loc[name].sum(axis=1).round(3), comparisons=3) for name in PROGRAMS}
)
table = pd.DataFrame({"server's floor (s)": floor, "our total (s)": totals}, published.index)
gaps = totals.map(lambda total: total.mean) / published["simulated"] - 1
if chapter.judged:
    table = table.assign(**{"paper's (s)": published["simulated"], "gap": gaps})
chapter.say(
    f"The totals at the top have 95% intervals over {len(seeds)} seeds. The picture shows where the floor takes over, "
    "by comparing the code's server with one that costs nothing."
)


# %%
def makespans(name, size, seed):
    fleet, strategy = paper_scenario(name, size, noise="centred", seed=seed)
    free = replace(fleet, send_time=0, receive_time=0, aggregate_time=0)
    settings = {"updates": size * updates_per_client, "seed": seed}
    return {
        server: fq.simulate_federation(model, strategy, **settings).makespan
        for server, model in {"the code's": fleet, "free": free}.items()
    }


# %% tags=["hide-input", "top"]
cases = product(PROGRAMS, sizes, seeds[:2])
rows = [(*case, *result) for case in cases for result in makespans(*case).items()]
sweep = pd.DataFrame(rows, columns=["strategy", "clients", "seed", "server", "makespan"])
figure, axes = subplots()
style = {"hue": "strategy", "style": "server", "palette": STRATEGY_COLORS, "marker": "o", "markersize": 4}
sns.lineplot(sweep, x="clients", y="makespan", errorbar=("pi", 100), ax=axes, **style)
axes.set(xscale="log", yscale="log", ylabel="makespan (s)")
plain_log_ticks(axes.xaxis)
plain_log_ticks(axes.yaxis)
sns.move_legend(axes, "center left", bbox_to_anchor=(1, 0.5))
chapter.figure(
    figure,
    "fig-server-bound",
    caption=f"Simulated time for {updates_per_client} updates a client, with the server of the FedDES code (solid) and "
    "one that takes no time (dashed). The noise is centred on 1, and bands span the seeds. The code makes clients 40 "
    "to 63 faster, hence the dip.",
    alt="Makespan against clients on logarithmic axes. Solid curves are nearly flat for small fleets and rise in "
    "proportion for large ones. Dashed curves stay nearly flat.",
    data=sweep,
    seeds=seeds[:2],
)

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
if chapter.judged:
    finding = (
        "code's costs give the published times of FedAvg and FedCompass, but fall "
        f"{-gaps['FedAsync']:.0%} short for FedAsync."
    )
    chapter.say(f"**In part: the {finding}**")
    chapter.card(
        "Section 5.2",
        f"The {finding}",
        run_on="our rebuilding of the paper's programs, with the length of the run inferred",
        picture="fig-server-bound",
    )
chapter.table(table, {**dict.fromkeys(table, ",.0f"), "gap": "+.1%"})
chapter.say(
    f"Beyond about {programs['step_time']['FedAsync'] * updates / floor['FedAsync']:.0f} clients, under FedAsync, more "
    "clients only lengthen the server's queue. So matching a real run of the paper's size shows that a message has "
    "the right cost. It says little about clients, noise or scheduling."
)
for name, paper in published["simulated"].items():
    chapter.compare(
        "Section 5.2",
        f"Simulated seconds of {name}",
        paper=paper,
        measured=totals[name],
        tolerance=0.02,
        reduced=True,
        control=("the server's work alone", work[name]),
    )
chapter.not_run(
    "Section 5.2",
    f"Simulating a run of over 1,000 clients takes {published['cpu'].min():g} to {published['cpu'].max():g} s.",
    why=f"That is another program on other hardware. Ours took {min(cpu.values()):.2g} to "
    f"{max(cpu.values()):.2g} s for {clients:,} clients.",
)
chapter.not_run(
    "Section 5.2",
    "On the Delta supercomputer, the real runs took {:,}, {:,} and {:,} s.".format(*published["real"]),
    why="The logs are not public.",
)

# %% [markdown]
# ## Errata

# %% tags=["hide-input"]
if chapter.judged:
    chapter.erratum(
        "Section 5.2",
        "The public code's costs do not give every published time",
        evidence=f"At ten updates a client, FedAsync's add up to {totals['FedAsync'].mean:,.0f} s "
        f"({gaps['FedAsync']:+.1%}). An eleventh would add {floor['FedAsync'] / updates_per_client:,.0f} s.",
        sure=False,
        guess="The published runs used other constants or programs.",
    )
    nominal, noisy = (program_time("FedAvg", noise=kind).sum() for kind in ("none", "code"))
    jobs = fq.simulate_federation(*paper_scenario("FedAvg"), updates=updates).jobs
    chapter.erratum(
        "Section 5.2",
        "In the public FedAvg and FedCompass, the noise all but removes training",
        evidence="They multiply the training time by draws from $\\mathcal N(0, 0.12)$, where FedAsync draws "
        f"around 1. FedAvg's job of 30 s then takes {(jobs['finished'] - jobs['started']).mean():.2f} s on average. "
        f"The server hides this: the run takes {noisy:,.0f} s with the noise, and {nominal:,.0f} s without.",
        sure=True,
    )

# %% [markdown]
# ## Limits
#
# We rebuilt the programs, and did not run them. Since the length is inferred, any time lies within 5% of some whole
# number of rounds, so only a much closer match is evidence.
#
# - We leave out a start-up cost that FedAvg and FedAsync read as 120 million seconds. FedCompass's configuration lacks
#   the model's size, so we take the others'.
# - Only FedAvg's configuration switches the noise on. We do so for all three, and take its two draws for the paper's
#   jitter and heterogeneity.
# - Our total for FedCompass is the least sure: the code's scheduler is older, and sends models beside its other work.
# - We add the opening and closing to the run, which is right only if the server never rests.
#
# ## Try it
#
# - `nox -s notebook -- feddes_scenario clients=64 noise=centred`: FedAvg's bottleneck moves to its clients.
