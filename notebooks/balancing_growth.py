# %% [markdown]
# # Growing networks: size is no substitute for choice
#
# The main message of {cite:t}`goldsztajn2025` is that a growing network cannot match the classic
# power-of-$d$ or join-the-shortest-queue (JSQ) policies unless its flexibility grows too.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
load = 0.9
sizes = [16, 100, 900]
degrees = [10, 20, 40, 80]  # Of the rings on which q(2) is followed further.
top_level = 12
events = 10_000_000  # Profiles: a fifth in smoke, 100 times in paper.
seed = 0

# %% tags=["hide-input"]
import math
from functools import cache

import numpy as np
import pandas as pd
import seaborn as sns

import fedqueue as fq
from fedqueue._checks import count
from fedqueue.balancing import bounds_table, families, mean_field_tail
from fedqueue.plots.balancing import draw_bounds, draw_tail, occupancy_axes
from fedqueue.plots.style import BLACK, GREEN, GREY, ORANGE, SKY, legend_below, subplots
from fedqueue.report import Chapter, Interval, every, read_parameters

read_parameters()
(
    count("top_level", top_level, least=3, most=100),
    count("events", events, least=10_000),
    count("seed", seed, least=0),
)
if not 0 < load < 1:
    raise ValueError("load must lie between 0 and 1, or there is no steady state.")
sizes, degrees = sorted(set(sizes)), sorted(set(degrees))
if (
    min(len(sizes), len(degrees)) < 2
    or sizes[0] < 4
    or sizes[-2] > 3000
    or degrees[0] < 2
    or degrees[-1] > 400
):
    raise ValueError(
        "sizes needs two or more numbers from 4, all but the largest at most 3,000, and degrees two or more "
        "from 2 to 400."
    )
chapter = Chapter(
    "lower-bounds", profile, judged=(load, sizes, degrees) == (0.9, [16, 100, 900], [10, 20, 40, 80])
)
events = chapter.sized(smoke=events // 5, laptop=events, paper=100 * events)

# %% [markdown]
# ## Three yardsticks
#
# With infinitely many servers at load $\rho$, and every server open to every task, the occupancy is known:
#
# $$
# q(i) = \begin{cases}
# \rho^i & \text{one random server,} \\
# \rho^{(d^i - 1)/(d - 1)} & \text{the best of $d$ random servers,} \\
# 0 \text{ for } i \ge 2 & \text{JSQ, the best of all.}
# \end{cases}
# $$ (classic-limits)
#
# We grow two rings. In one, every dispatcher keeps two servers. In the other it has $\sqrt{n}$ of the $n$.


# %%
def simulate(network):
    return fq.simulate_occupancy(network, events, seed, levels=top_level, warn=False)


@cache
def on_ring(servers, degree):
    return simulate(families.ring(servers, degree, load=load))


bounded = {n: on_ring(n, 2) for n in sizes}
diverging = {n: on_ring(n, math.isqrt(n)) for n in sizes}
limits = {d: mean_field_tail(load, d, top_level) for d in (1, 2, math.inf)}

# %% tags=["hide-input", "top"]
FLOOR = -9
ring = families.ring(sizes[-1], 2, load=load)


def frames(runs):
    return {name: run.to_frame().loc[:top_level] for name, run in runs.items()}


def draw_limits(axes):
    occupancy_axes(axes)
    for choices, name, dashes in ((1, "random", ":"), (2, "power-of-2", "--"), (math.inf, "JSQ", "-.")):
        logs = np.log10(np.maximum(limits[choices], 1e-300))
        axes.plot(logs, dashes, color=GREY, lw=1.2, label=f"{name} limit")
    axes.set_ylim(FLOOR, 0.3)


figure, (left, right) = subplots(1, 2, height=4, sharey=True)
for axes, title, runs in ((left, "degree 2", bounded), (right, "degree $\\sqrt{n}$", diverging)):
    shades = sns.blend_palette([SKY, ORANGE, BLACK], len(sizes))
    for (n, tail), color in zip(frames(runs).items(), shades, strict=True):
        draw_tail(axes, tail, f"$n$ = {n:,}", color, lw=1)
    draw_limits(axes)
    axes.set_title(title)
    axes.label_outer()
draw_bounds(left, bounds_table(ring, range(top_level + 1))[["log10_theorem_1"]])
legend_below(figure)
chapter.figure(
    figure,
    "fig-growing-networks",
    caption=f"Simulated occupancy of rings of $n$ servers at load {load:g}, with {events:,} events each and "
    "bars of two standard errors. A curve that ends early was not observed further.",
    alt="Two log-scale panels. On the left, the tails coincide; on the right they steepen.",
    data=pd.concat(
        {"degree 2": pd.concat(frames(bounded)), "degree sqrt(n)": pd.concat(frames(diverging))},
        names=["ring", "n", "level"],
    ),
    seeds=[seed],
)

# %% [markdown]
# ## Where does the growing ring end up?
#
# The paper proves only that growing flexibility is necessary. Is it enough on these rings? We follow $q(2)$ further.

# %%
large = {d * d: on_ring(d * d, d) for d in degrees}


# %% tags=["hide-input"]
def falls_with_the_root(runs):
    (small, one), (big, other) = [(n, run.interval(2, comparisons=2)) for n, run in runs.items()][-2:]
    return Interval.around(
        other.mean * math.sqrt(big) - one.mean * math.sqrt(small),
        other.margin * math.sqrt(big) + one.margin * math.sqrt(small),
    ).below(0)


chapter.table(
    pd.DataFrame([(n, run.interval(2)) for n, run in large.items()], columns=["servers", "E[q(2)]"]),
    digits=3,
)
chapter.hypothesis(
    "On rings of degree √n, the occupancy approaches that of JSQ, where q(2) = 0.",
    measured=f"E[q(2)] falls to {large[degrees[-1] ** 2].interval(2):.2g} at n = {degrees[-1] ** 2:,}",
    test="between the two largest rings it falls faster than 1/√n, with 95% confidence",
    holds=falls_with_the_root(large),
    control=("rings of degree 2", falls_with_the_root(bounded)),
)

# %% [markdown]
# ## Two choices, fixed or fresh
#
# The power-of-2 policy is itself a graph of degree 2, with a dispatcher for every pair of servers. Does it
# contradict the theorem? We set it beside two graphs that have only $n$ of those pairs.

# %%
n = sizes[-2]
graphs = {
    "random pairs": families.random_degree(n, 2, load=load, seed=seed),
    "all pairs": families.power_of_d(n, 2, load=load),
}
runs = {"ring": bounded[n]} | {name: simulate(graph) for name, graph in graphs.items()}

# %% tags=["hide-input"]
tails = frames(runs)
figure, axes = subplots(height=3.8)
for (name, tail), color in zip(tails.items(), (BLACK, ORANGE, GREEN), strict=True):
    draw_tail(axes, tail, name, color, lw=1)
draw_limits(axes)
legend_below(figure, columns=3)
chapter.figure(
    figure,
    "fig-two-choices",
    caption=f"Simulated occupancy of three graphs on {n:,} servers at load {load:g}, in all of which a task has two "
    "choices and $\\alpha = \\beta = 2$.",
    alt="Three tails on a log scale. Two fall slowly, and the third bends down with the dashed limit.",
    data=pd.concat(tails, names=["graph", "level"]),
    seeds=[seed],
)

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
# The deepest level at which the limit is common enough to be measured well.
level = max(int(np.flatnonzero(limits[2] >= 0.01)[-1]), 2)
deep = bounded[sizes[-1]].interval(level)
if chapter.judged:
    chapter.say("**Yes: a larger ring has shorter queues only if its degree grows too.**")
rings = {"degree 2": bounded, "degree √n": diverging}
tasks = pd.DataFrame({name: {n: run.mean_tasks for n, run in own.items()} for name, own in rings.items()})
chapter.table(tasks.rename_axis("tasks a server, for n"), dict.fromkeys(rings, ".2f"))
chapter.say(
    "With degree 2, a burst of tasks can spread to the next servers and no further. With a growing degree, a task must "
    "find ever more servers busy before it waits."
)
chapter.claim(
    "Abstract",
    "With bounded flexibility, a growing network cannot match power-of-d or JSQ.",
    measured=f"at level {level}, the largest ring of degree 2 has {deep:.3g}, and the power-of-2 limit "
    f"{limits[2][level]:.2g}",
    test="at the limit's last level above 1%, the 95% interval exceeds twice it",
    holds=deep.above(2 * limits[2][level]),
    control=("the graph of all pairs", runs["all pairs"].interval(level).above(2 * limits[2][level])),
)


def follows_the_limit(run):
    return every(
        run.interval(i, comparisons=3).within(0.95 * limits[2][i], 1.05 * limits[2][i]) for i in (1, 2, 3)
    )


# %% tags=["hide-input"]
misses = pd.Series([abs(runs["all pairs"].interval(i).mean / limits[2][i] - 1) for i in (1, 2, 3)])
chapter.claim(
    "Section 1",
    "Under power-of-d, the occupancy tends to a doubly exponential limit.",
    measured=f"with {n:,} servers and d = 2, levels 1 to 3 are within {misses.max():.2%} of it",
    test="their 95% intervals lie within 5%",
    holds=follows_the_limit(runs["all pairs"]),
    control=("a ring with two choices", follows_the_limit(runs["ring"])),
)
chapter.erratum(
    "Abstract",
    "flexibility has to diverge only if no dispatcher's rate vanishes",
    evidence="The graph of all pairs has $\\alpha = \\beta = 2$ at every size, yet it is the power-of-2 policy. Its "
    f"$\\rho_0$ is {graphs['all pairs'].rho_0:.2g} with {n:,} servers and tends to 0, which Theorem 3 excludes. So "
    "the theorems stand, but the summaries in the abstract and the conclusion need that assumption too.",
    sure=False,
)
settled = [run.settled for run in {*bounded.values(), *diverging.values(), *large.values(), *runs.values()}]
chapter.say(
    "What differs is how much traffic is tied to one pair: a whole dispatcher's worth on the ring, and almost none "
    f"with all pairs. Of this page's {len(settled)} runs, {sum(settled)} were long enough to settle."
)

# %% [markdown]
# ## Limits
#
# A few sizes suggest a limit and do not establish one. The random graph is a single draw.
#
# ## Try it
#
# - `nox -s notebook -- balancing_growth load=0.8`: fewer tasks wait.
