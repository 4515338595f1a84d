# %% [markdown]
# # Buffers and absent clients
#
# {cite:t}`alahyane2025` conjecture that a server which aggregates only every $K$-th update divides the mean relative
# delay by $K$. They also assume that clients never leave. The event simulator can test both.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
rates = [0.5, 0.5, 1.0, 1.0, 2.0, 2.0]
tasks = 12
buffers = [1, 2, 4, 8, 16, 32]
availability = 0.8
outage_lengths = [0.1, 0.3, 1.0, 3.0, 10.0, 30.0]
updates = 16000
seeds = 16

# %% tags=["hide-input"]
import numpy as np
import pandas as pd
import seaborn as sns

import fedqueue as fq
from fedqueue._checks import count, number, vector
from fedqueue.federation import GeneralizedAsyncSGD
from fedqueue.plots.style import GREY, ROUTING_COLORS, legend_below, subplots
from fedqueue.report import Chapter, Interval, every, read_parameters

read_parameters()
usual = ([0.5, 0.5, 1, 1, 2, 2], 12, [1, 2, 4, 8, 16, 32], 16000)
chapter = Chapter("async-fl", profile, judged=(rates, tasks, buffers, updates) == usual)
rates, outage_lengths = vector("rates", rates), np.unique(vector("outage_lengths", outage_lengths))
buffers = sorted({1} | {count("each of buffers", buffer) for buffer in vector("buffers", buffers)})
count("tasks", tasks)
number("availability", availability, most=1)
count("updates", updates, least=1000)
seeds = range(chapter.sized(smoke=min(count("seeds", seeds, least=2), 6), laptop=seeds))
updates = max(chapter.sized(smoke=updates // 16, laptop=updates, paper=10 * updates), 10 * max(buffers))


def student(values):
    """The ends of a 95% interval over seeds."""
    interval = Interval.of(values)
    return interval.low, interval.high


# %% [markdown]
# ## A buffer divides the delay exactly
#
# Keep the {doc}`closed network <../book/model>`, but make a version only at every $K$-th completion. With $K = 4$, a
# task that sees 6 other completions misses one version or two, depending on how full the buffer was: 6/4 on average.
#
# ```{prf:proposition}
# :label: buffered-delay
#
# In the long run, the mean staleness of every client's updates is $1/K$ of its value without a buffer.
# ```
#
# ```{prf:proof}
# The buffer does not change who finishes when. A task that is sent at completion $t$ and sees $D$ other
# completions before its own has staleness $\lfloor (t + D)/K \rfloor - \lfloor t/K \rfloor$. In the steady
# state the law of $D$, and of the client, does not depend on $t$. Averaging over $K$ consecutive values of $t$
# gives exactly $\E[D]/K$, because $\sum_{r=0}^{K-1} \lfloor (r + D)/K \rfloor = D$.
# ```

# %%
network = fq.ClosedNetwork(rates, "uniform", tasks)
fleet = fq.Fleet(1 / rates, jitter="exponential")


def steady(fleet, routing, updates, seed, buffer=1):
    """A run's updates, without the first tenth."""
    strategy = GeneralizedAsyncSGD(routing, tasks, buffer)
    run = fq.simulate_federation(fleet, strategy, updates=updates, seed=seed)
    return run.schedule.to_frame()[updates // 10 : updates]


rows = []
for buffer in buffers:
    for seed in seeds:
        run = steady(fleet, network.routing, updates, seed, buffer)
        delay = np.bincount(run["client"], run["staleness"], len(rates))
        for rate in np.unique(rates):
            alike = rates == rate
            exact = network.relative_delay[alike].mean() / buffer
            simulated = delay[alike].mean() / len(run)
            rows.append((buffer, seed, rate, simulated, exact))

# %% tags=["hide-input", "top"]
delays = pd.DataFrame(rows, columns=["buffer", "seed", "rate", "simulated", "conjecture"])
figure, axes = subplots()
drawn = delays.assign(rate=delays["rate"].map("{:g}".format)).rename(columns={"rate": "clients of rate"})
shared = {"x": "buffer", "hue": "clients of rate", "ax": axes}
sns.lineplot(drawn, y="conjecture", errorbar=None, lw=1, legend=False, **shared)
sns.lineplot(drawn, y="simulated", errorbar=student, err_style="bars", marker="o", ls="", **shared)
axes.set(xscale="log", yscale="log" if tasks > 1 else "linear")
axes.set(xlabel="buffer size K", ylabel="mean relative delay (versions)")
axes.set_xticks(buffers, buffers)
axes.minorticks_off()
sns.move_legend(axes, "center left", bbox_to_anchor=(1, 0.5))
chapter.figure(
    figure,
    "fig-buffer-conjecture",
    caption=f"Mean relative delay for {len(rates)} clients with exponential times, {tasks} tasks and uniform routing. "
    f"Lines are the exact delay divided by $K$. Dots are simulated, over {updates:,} updates a seed, with 95% "
    "intervals.",
    alt="Parallel straight lines of slope minus one on logarithmic axes, with the simulated dots on them.",
    data=delays,
    seeds=seeds,
)

# %% [markdown] tags=["top"]
# ## Does it hold?


# %% tags=["hide-input", "top"]
def errors(divisor):
    """How far each buffer and rate is from the same seed's delay without a buffer, over ``divisor``."""
    plain = delays.groupby(["seed", "rate"])["simulated"].transform("first")
    relative = (delays["simulated"] * divisor / plain - 1).fillna(0)
    pairs = relative[delays["buffer"] > 1].groupby([delays["buffer"], delays["rate"]])
    return [Interval.of(values, comparisons=pairs.ngroups) for _, values in pairs]


found, wrong = errors(delays["buffer"]), errors(delays["buffer"] + 1)
if chapter.judged and every(error.within(-0.1, 0.1) for error in found):
    chapter.say("**Yes: the simulation agrees with the conjecture, which has a short proof.**")
slowest = delays[delays["rate"] == rates.min()].groupby("buffer")[["simulated", "conjecture"]].mean()
chapter.table(slowest.rename(columns={"simulated": "slowest clients' delay"}), digits=3)
reach = max((abs(error.mean) + error.margin for error in found), default=0)
chapter.claim(
    "Section 5",
    "Conjecture: a buffer of K updates divides the mean relative delay by K.",
    measured=f"errors of at most {reach:.1%}, over {len(found)} buffers and rates",
    test="simultaneous 95% intervals, paired by seed, lie within 10%",
    holds=every(error.within(-0.1, 0.1) for error in found),
    control=("dividing by K + 1", every(error.within(-0.1, 0.1) for error in wrong)),
)

# %% [markdown] tags=["top"]
# The gain is one of units: each version holds $K$ gradients, so an update misses as many gradients as before.

# %% [markdown]
# ## Clients that come and go
#
# Now each client is available for a share $a$ of the time, in exponential spells, and its work pauses while
# it is away. The obvious repair to the theory is to slow every client down:
#
# $$
# \mu_i \;\longrightarrow\; a\,\mu_i .
# $$ (derated-speed)


# %%
def flaky(length):
    """The fleet, with outages of this mean length."""
    if availability == 1:
        return fleet
    uptime = length * availability / (1 - availability)
    return fq.Fleet(1 / rates, jitter="exponential", uptime=uptime, downtime=length)


# %% tags=["hide-input"]
rows, few = [], seeds[:5]
for routing in ("uniform", "balanced"):
    derated = fq.ClosedNetwork(availability * rates, routing, tasks)
    for length in outage_lengths:
        for seed in few:
            run = steady(flaky(length), derated.routing, updates // 4, seed)
            throughput = (len(run) - 1) / np.ptp(run["time"]) / derated.throughput
            fastest = run["staleness"][rates[run["client"]] == rates.max()].mean()
            # A single task is never stale, which is as predicted.
            staleness = fastest / derated.staleness[rates.argmax()] if tasks > 1 else 1.0
            rows.append((routing, length, seed, throughput, staleness, run["staleness"].mean()))
measures = ["throughput", "staleness of the fastest clients"]
outages = pd.DataFrame(rows, columns=["routing", "outage", "seed", *measures, "mean staleness"])

figure, panels = subplots(1, 2, height=3.4)
for axes, measure in zip(panels, measures, strict=True):
    axes.axhline(1, color=GREY, ls="--", lw=1, label="closed network with slowed clients")
    style = {"hue": "routing", "palette": ROUTING_COLORS, "marker": "o", "errorbar": student}
    sns.lineplot(outages, x="outage", y=measure, ax=axes, **style).get_legend().remove()
    axes.set(xscale="log", xlabel="mean length of an outage", ylabel="", title=measure.capitalize())
    axes.xaxis.set_major_formatter("{x:g}")
panels[0].set_ylabel("simulated / predicted")
legend_below(figure)
chapter.figure(
    figure,
    "fig-unavailable-clients",
    caption=f"Simulation over prediction, when {len(rates)} clients with {tasks} tasks are available "
    f"{availability:.0%} of the time, and the prediction slows them by that share. Bands are 95% intervals.",
    alt="Two panels against the length of an outage: throughput, and the staleness of the fastest clients, each "
    "divided by its prediction, under uniform and balanced routing.",
    data=outages,
    seeds=few,
)
mean = outages.groupby(["outage", "routing"]).mean()
chapter.say(
    f"The mean staleness over all updates stays between {mean['mean staleness'].min():.2f} and "
    f"{mean['mean staleness'].max():.2f}, since it merely counts the other tasks."
)

# %% [markdown]
# Slowing the clients down is right when outages are short beside a task. During a long one, nearly every task gathers
# at the absent client, and the others starve.
#
# ## Limits
#
# The proposition needs the buffer to leave the dispatching alone, so it does not cover a server that holds tasks back
# until the buffer is full. Outages are independent between clients, and the server never gives a task up.
#
# ## Try it
#
# - `nox -s notebook -- feddes_buffer tasks=60`: more tasks ride out longer outages.
