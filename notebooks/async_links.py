# %% [markdown]
# # When the link or the server is the bottleneck
#
# In a real fleet, sending a model or applying an update can take longer than the gradient. How should the routing and
# the number of tasks change then? Following {cite:t}`alahyane2026`, we add links and a server to the closed network,
# which stays solvable.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
rates = [0.25, 0.25, 1.0, 1.0, 4.0, 4.0]
# The links of this many of the fastest clients take each delay in turn.
distant = 2
delays = [10.0, 100.0]
server_rates = [10.0, 1.0, 0.1]
step_size = 0.01
gap_per_round = 15.0
max_tasks = 500
rounds = 3000
updates = 20_000
runs = 40
seed = 0

# %% tags=["hide-input"]
from dataclasses import replace

import numpy as np
import pandas as pd
import seaborn as sns

import fedqueue as fq
from fedqueue.federation import GeneralizedAsyncSGD
from fedqueue.plots.style import BLACK, ROUTING_COLORS, legend_below, plain_log_ticks, subplots
from fedqueue.queueing import Quadratic, measure_convergence, unstable_step_size
from fedqueue.report import Chapter, Interval, read_parameters

read_parameters()
for allowed, sentence in [
    (len(rates) >= 2 and min(rates) > 0, "rates needs two positive speeds or more"),
    (0 <= distant <= len(rates), f"distant must be from 0 to the {len(rates)} clients"),
    (min(delays, default=-1) >= 0, "delays needs one time or more, and none negative"),
    (min(server_rates, default=0) > 0, "server_rates needs one rate or more, all positive"),
    (
        min(max_tasks, rounds) >= 1 and updates >= 100,
        "max_tasks and rounds must be at least 1, and updates 100",
    ),
    (runs >= 2 and seed >= 0, "runs must be at least 2, and seed at least 0"),
]:
    if not allowed:
        raise ValueError(sentence)
chapter = Chapter("async-fl", profile)
delays, server_rates = sorted(set(delays)), sorted(set(server_rates), reverse=True)
if profile == "smoke":
    delays, server_rates, runs = delays[-1:], server_rates[-1:], min(runs, 4)

# %% [markdown]
# We add two things to {doc}`../book/model`. Client $i$'s **link** holds any number of tasks, each for a mean time
# $d_i$, down plus up. The **server** is one more queue, of rate $\mu_0$. With $y$ tasks on the links and $z$ at the
# server,
#
# $$
# \P(x, y, z) \propto \prod_i \left( \frac{p_i}{\mu_i} \right)^{x_i}
#   \frac{\bigl(\sum_i p_i d_i\bigr)^y}{y!} \, \frac{1}{\mu_0^z}.
# $$ (product-form-with-links)
#
# A task grows stale wherever it is, so
#
# $$
# \E[D_i] = Q_i + \lambda p_i d_i + p_i Q_0,
# $$ (delay-with-links)
#
# where the mean queues $Q$ and the throughput $\lambda$ are those with $m - 1$ tasks. The delays still sum to
# $m - 1$. $G$ and $H$ keep their formulas, and still take $O(nm)$ time.

# %%
constants = fq.LearningConstants(step_size=step_size, gap_per_round=gap_per_round)
far = np.argsort(np.argsort(rates, kind="stable")) >= len(rates) - distant

network = fq.ClosedNetwork(
    rates,
    "balanced",
    20,
    delay=far * delays[0],
    server_rate=server_rates[0],
)
print(f"{network.throughput:.3f} updates in a unit of time")
print(f"{network.queue_length.sum():.1f} tasks at the clients")
print(f"{network.in_transit.sum():.1f} on the links")
print(f"{network.server_queue:.1f} at the server")

# %% [markdown]
# A **plan** is a routing and a number of tasks. We minimise $H$ over both.


# %%
def best(**overheads):
    optimum = fq.optimize_concurrency(rates, constants, max_tasks, **overheads)
    return optimum.network


instant = best()
by_delay = {delay: best(delay=far * delay) for delay in delays}
by_server = {rate: best(server_rate=rate) for rate in server_rates}

# %% tags=["hide-input", "top"]
sweeps = {"delay of the distant clients": by_delay, "server's rate": by_server}
points = pd.DataFrame(
    {"sweep": sweep, "value": label, "tasks": plan.tasks, "speed": speed, "share": share}
    for sweep, plans in sweeps.items()
    for label, plan in {"instant": instant, **{f"{value:g}": plan for value, plan in plans.items()}}.items()
    for speed, share in zip(rates, plan.routing, strict=True)
)
figure, grid = subplots(2, 2, height=5.4, sharex="col", sharey="row")
shades = sns.blend_palette(["#BBBBBB", BLACK], len(set(rates)))
for (top, bottom), (sweep, part) in zip(grid.T, points.groupby("sweep", sort=False), strict=True):
    look = {"x": "value", "marker": "o", "errorbar": None, "sort": False}
    sns.lineplot(part, y="tasks", color=ROUTING_COLORS["H-optimised"], ax=top, **look)
    for shade, (speed, clients) in zip(shades, part.groupby("speed"), strict=True):
        label = f"a client of speed {speed:.3g}"
        sns.lineplot(clients, y="share", color=shade, label=label, legend=False, ax=bottom, **look)
    bottom.axhline(1 / len(rates), color=ROUTING_COLORS["uniform"], linestyle="--", label="uniform")
    top.set(yscale="log", ylabel="best number of tasks")
    bottom.set(xlabel=sweep, ylabel="best routing probability")
plain_log_ticks(grid[0, 0].yaxis)
legend_below(figure)
chapter.figure(
    figure,
    "fig-links-and-server",
    caption=f"The number of tasks and the routing that minimise $H$ for {len(rates)} clients, at step size "
    f"{step_size:g}. Left: the links of the {distant} fastest grow longer. Right: the server slows down. Exact values "
    "at the best local minimum found, averaged over clients of one speed.",
    alt="Longer links call for more tasks and a slower server for fewer. Both move the routing towards uniform.",
    data=points,
)
longest, slowest = by_delay[delays[-1]], by_server[server_rates[-1]]
chapter.say(
    f"The bound asks for {instant.tasks} tasks with no overheads, {longest.tasks} with the longest links, and "
    f"{slowest.tasks} with the slowest server."
)
if max(plan.tasks for plan in [instant, *by_delay.values(), *by_server.values()]) == max_tasks:
    chapter.say(f"A plan uses all {max_tasks} tasks that it may, so a larger `max_tasks` could improve it.")

# %% [markdown] tags=["top"]
# **A link is a pipe to be filled.** A task in transit keeps no client busy, so a throughput of $\lambda$ needs
# $\lambda \sum_i p_i d_i$ more tasks. That is cheap while the staleness term is small. But the term grows as $m^2$,
# and beyond some delay it is better to leave the distant clients partly idle, and send them less.
#
# **A server is a ceiling.** Once it is always busy, another task adds staleness and no update. Favouring fast
# clients buys nothing either, so the routing can return to uniform, where the variance is least.

# %% [markdown]
# ## What does it cost to ignore them?
#
# We give some clients the longest link, or all of them, or take the slowest server. Each network gets three plans: the
# one made for no overheads, the same with its tasks retuned, and the one with the least $H$. Each plan trains on
# {doc}`a quadratic problem <async_convergence>`, where we measure the error that $H$ bounds.

# %%
problem = Quadratic.with_constants(len(rates), gap=gap_per_round * (rounds + 1))


def plans_for(true):
    blind = replace(true, routing=instant.routing, tasks=instant.tasks)
    counts = (replace(blind, tasks=tasks) for tasks in range(1, max_tasks + 1))
    retuned = min(counts, key=lambda plan: fq.time_bound(plan, constants).value)
    return {"unchanged": blind, "retuned": retuned, "least H": true}


cases = {
    "some far": longest,
    "all far": best(delay=delays[-1]),
    "slow server": slowest,
}
plans, trained, limits = {}, {}, {}
for case, true in cases.items():
    for name, plan in plans_for(true).items():
        key, setting = (case, name), (plan, problem, step_size, rounds)
        plans[key] = plan
        trained[key] = measure_convergence(*setting, runs=runs, seed=seed)
        limits[key] = unstable_step_size(plan, problem, runs=2, seed=seed)

# %% tags=["hide-input"]
rows = {
    key: {
        "tasks": plan.tasks,
        "H": trained[key].time_bound[0],
        "error (95%)": Interval.of(errors) if (errors := trained[key].weighted).max() < 1e12 else "blows up",
        "blows up at step": limits[key].mean(),
    }
    for key, plan in plans.items()
}
table = pd.DataFrame.from_dict(rows, "index").rename_axis(["network", "plan"])
chapter.table(table, {"H": ",.0f", "error (95%)": ",.0f"}, 2)
setting = (rates, distant, delays[-1], server_rates[-1], step_size, gap_per_round, max_tasks, rounds)
if setting == ([0.25, 0.25, 1, 1, 4, 4], 2, 100, 0.1, 0.01, 15, 500, 3000) and runs >= 40:
    means = {key: found.weighted.mean() for key, found in trained.items()}
    chapter.say(
        "With some clients far away, filling their links divides the error by "
        f"{means['some far', 'unchanged'] / means['some far', 'least H']:.0f}, and retuning the tasks is enough. With "
        "a slow server, the sign test cannot tell the plans apart. **With all clients far away, the plan with the "
        "least $H$ is unstable.**"
    )

# %% [markdown]
# Queues scatter the staleness, but equal links make every update about $m - 1$ versions old. Equal delays blow up once
# $\eta L m$ passes about $\pi / 2$, and $H$ does not see it. So on long links, keep $m$ well below $1 / (\eta L)$, or
# shrink the step.

# %% [markdown] tags=["fold"]
# ### A check by another route
#
# The {doc}`event simulator <feddes_simulator>` knows no formula. It runs the best plan for the longest links five
# times, and we drop each run's first quarter.

# %%
one_way = longest.delay / 2
fleet = fq.Fleet(1 / longest.rates, jitter="exponential", latency=one_way)
strategy = GeneralizedAsyncSGD(longest.routing, longest.tasks)
schedules = []
for run in range(seed, seed + 5):
    result = fq.simulate_federation(fleet, strategy, updates=updates, seed=run)
    schedules.append(result.schedule)

# %% tags=["hide-input"]
skip, quickest = updates // 4, np.argsort(rates, kind="stable")[-1]
checks = {
    "throughput": (
        longest.throughput,
        [(updates - 1 - skip) / (run.time[-1] - run.time[skip]) for run in schedules],
    )
}
for name, client in [("slowest", np.argmin(rates)), ("fastest", quickest)]:
    seen = [(run.staleness * (run.client == client))[skip:].mean() for run in schedules]
    checks[f"{name} client's relative delay"] = longest.relative_delay[client], seen
rows = [(name, theory, Interval.of(seen, comparisons=3)) for name, (theory, seen) in checks.items()]
table = pd.DataFrame(rows, columns=["quantity", "theory", "simulated (95%, jointly)"])
chapter.table(table, dict.fromkeys(table.columns[1:], ".3f"))

# %% [markdown]
# ## Limits
#
# Links here never compete for bandwidth, and the server's times are exponential. We carry $H$ over from the first
# paper without proof, and do not reproduce the bounds of {cite:t}`alahyane2026`. Training can reverse a gain of a few
# percent in $H$.
#
# ## Try it
#
# - `nox -s notebook -- async_links distant=4`: the least $H$ now trains worse than the unchanged plan.
# - `nox -s notebook -- async_links step_size=0.03`: staleness costs more, so the plans have fewer tasks.
# - {doc}`../book/howto/plan` does this for your own fleet.
