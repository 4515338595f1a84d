# %% [markdown]
# # Theorem 1: queues are as long as the least flexible dispatcher makes them
#
# With unlimited choice, long queues are doubly exponentially rare, or absent. Theorem 1 of
# {cite:t}`goldsztajn2025` says that on a fixed graph they never are: the occupancy falls no faster than a
# geometric sequence, whose ratio depends on the metric $\alpha$ of {eq}`flexibility`.

# %% [markdown]
# ## The statement
#
# Let $r(\rho, x) = (\rho / x)^x$, and let $\rho_0$ be the smallest arrival rate over the largest service rate.
#
# :::{prf:theorem} the paper's Theorem 1
# :label: thm-least-flexible
# :nonumber:
#
# In an ergodic network, for every level $i \ge 1 / \rho_0$,
#
# $$
# \E[q(i)] \ge \frac{r(\rho_0, \alpha)^i}{\alpha}.
# $$ (theorem-1)
# :::
#
# ## Why it holds
#
# **One dispatcher.** Give it $k$ servers of rate 1 and tasks at rate $\rho$. They cannot beat one pooled
# server of rate $k$, which holds $ki$ tasks or more with probability $(\rho / k)^{ki}$. With that many tasks
# in all, one of the $k$ queues has at least $i$. So each does with probability at least
# $f(k) = r(\rho, k)^i / k$. This is the paper's Proposition 1.
#
# **Any graph.** Slow all arrivals to the slowest, speed all servers to the fastest, and
# {doc}`simplify every edge <balancing_transformations>`. No queue gets longer, and what remains is separate
# dispatchers. Server $u$ is thus at least as congested as its copy at any of its dispatchers, and the least
# flexible one says most. Averaging over servers gives the paper's inequality (6), at its best:
#
# $$
# \E[q(i)] \ge \frac{1}{|S|} \sum_{u \in S} f\Big(\min_{d \in \mathcal N(u)} \deg(d)\Big).
# $$ (inequality-6)
#
# **One number.** $f$ is convex (Lemma 1), so by Jensen's inequality the mean of $f$ is at least $f$ of the
# mean, which is $f(\alpha)$. Any other weighting of a server's dispatchers gives a mean degree
# $\theta \ge \alpha$, and the weaker *theta form* $f(\theta)$.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
arrival = 0.7
top_level = 14
networks = 150  # Profiles: a tenth in smoke, 20 times in paper.
loads = [0.3, 0.7]  # The range of their loads.
weightings = 20  # For each of them.
seed = 0

# %% tags=["hide-input"]
import warnings

import numpy as np
import pandas as pd

import fedqueue as fq
from fedqueue._checks import count
from fedqueue.balancing import bounds_table, families, log10_simple_bound
from fedqueue.plots.balancing import draw_bounds
from fedqueue.plots.balancing_graphs import draw_network
from fedqueue.plots.style import legend_below, subplots
from fedqueue.report import Chapter, read_parameters

read_parameters()
count("top_level", top_level), count("networks", networks), count("weightings", weightings)
count("seed", seed, least=0)
if not 0 < arrival < 1:
    raise ValueError("arrival must lie between 0 and 1, or there is no steady state.")
if len(loads) != 2 or not all(0.05 <= value <= 0.9 for value in loads):
    raise ValueError("The two loads must lie from 0.05 to 0.9, where the chains can be solved exactly.")
if arrival > 0.9 or top_level > 60:
    warnings.warn(
        "With arrival above 0.9 or top_level above 60, the exact solution is slow, and may not fit.",
        stacklevel=1,
    )
chapter = Chapter("lower-bounds", profile, judged=(arrival, loads) == (0.7, [0.3, 0.7]))
networks = chapter.sized(smoke=networks // 10 + 1, laptop=networks, paper=20 * networks)


# %%
edges = [("d", "u"), ("e", "u"), ("e", "v"), ("f", "v"), ("f", "w")]
network = fq.BalancingNetwork(edges, arrival, service=1.0)
top = max(top_level, network.first_level + 1)
bounds = bounds_table(network, range(top + 1), exact=True)

# %% tags=["hide-input", "top"]
bounds = bounds.drop(columns="log10_theorem_2")
figure, (left, right) = subplots(1, 2, width_ratios=[2, 3])
draw_network(left, network)
draw_bounds(right, bounds)
legend_below(figure)
chapter.figure(
    figure,
    "fig-theorem-1",
    caption=f"The exact mean occupancy of a chain of three servers of rate 1, with arrivals at rate {arrival:g} at "
    f"each dispatcher, and three lower bounds. Here $\\alpha = {network.alpha:.3g}$, and the theta form uses "
    f"equal weights, $\\theta = {network.theta():.3g}$.",
    alt="A zigzag graph, and four falling straight lines on a log scale, with the exact values on top.",
    data=bounds,
)

# %% [markdown]
# ## On random networks
#
# These networks have one to three servers and unequal rates. For each we also draw
# random weightings $\theta$, as we do for the second graph of Example 1.

# %%
random = np.random.default_rng(seed)
samples, tables = [], []
for k, load in enumerate(np.linspace(*loads, networks)):
    g = families.irregular(1 + k % 3, 1 + k % 4, load=load, seed=seed + k)
    levels = range(g.first_level, g.first_level + 5)
    samples.append(g)
    tables.append(bounds_table(g, levels, exact=True))


def random_theta(g):
    servers = g.adjacency.indices
    weights = random.exponential(size=len(servers)) ** 3
    weights /= np.bincount(servers, weights)[servers]
    return g.theta(dict(zip(g.edges, weights, strict=True)))


# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
ACCURACY = 1e-5
NEVER_BELOW = f"never below 1, to {ACCURACY:g}"
SHIFTED = "the bound one level higher"


def holds(ratios):
    return bool(np.min(ratios) >= 1 - ACCURACY)


cases = pd.concat(table.assign(next_exact=table["log10_exact"].shift(-1))[:-1] for table in tables)
room = 10 ** (cases["log10_exact"] - cases["log10_theorem_1"])
if holds(room):
    finding = (
        f"The bound holds in all {len(cases)} cases, and is up to {np.log10(room.max()):z.0f} orders of magnitude "
        "below the truth."
    )
    chapter.say(f"**{finding}**")
    run_on = f"exact solutions of {networks} small random networks"
    chapter.card("Theorem 1", finding, run_on=run_on, picture="fig-theorem-1")
columns = {"log10_theorem_1": "Theorem 1", "log10_inequality_6": "inequality (6)"}
over = 10 ** cases[list(columns)].rsub(cases["log10_exact"], axis=0).rename(columns=columns)
chapter.table(over.agg(["min", "median", "max"]).T.rename_axis("truth over"), digits=3)
chapter.say(
    f"The cases come from {networks} random networks, solved exactly. In the picture, long queues form at $u$, whose "
    "dispatcher $d$ has no choice. Inequality (6) keeps that server's term, and the theorem averages it away. So on "
    "your own network, use the inequality, or {doc}`our bounds <balancing_pooled>`."
)
for source, says, column in (
    ("Theorem 1", "The mean occupancy is at least r(ρ₀, α)^i / α.", "log10_theorem_1"),
    (
        "Inequality (6)",
        "The mean occupancy is at least the mean of Proposition 1 over servers.",
        "log10_inequality_6",
    ),
):
    ratio = 10 ** (cases["log10_exact"] - cases[column])
    chapter.claim(
        source,
        says,
        measured=f"truth over bound is at least {ratio.min():.4f} in {len(cases)} cases",
        test=NEVER_BELOW,
        holds=holds(ratio),
        control=(SHIFTED, holds(10 ** (cases["next_exact"] - cases[column]))),
    )


def alpha_over(g, degrees):
    logs = log10_simple_bound(g.rho_0, [g.alpha, *degrees], g.first_level)
    return 10 ** (logs[0] - logs[1:])


# The control needs a graph with β below α, and a small random one seldom has that.
graphs = [*samples, families.example_two(4, load=loads[1])]
ratio = np.concatenate([alpha_over(g, [random_theta(g) for _ in range(weightings)]) for g in graphs])
chapter.claim(
    "Inequality (7)",
    "No weighting θ gives a better bound than α.",
    measured=f"the bound at α over that at θ is at least {ratio.min():.4f} for {len(ratio):,} weightings",
    test=NEVER_BELOW,
    holds=holds(ratio),
    control=(
        "the mean degree β as θ",
        holds([alpha_over(g, [g.beta]) for g in graphs]),
    ),
)

# %% [markdown]
# Truth equals bound for a lone queue, so even a small error in either formula would show.
#
# ## The two ingredients

# %% tags=["hide-input"]
simple, shifted = [], []
for servers in (1, 2, 3, 4):
    for load in (0.3, 0.6):
        tail = fq.exact_occupancy(families.complete(servers, load=load), smallest=1e-2, levels=8).tail[:9]
        bound = np.array([10 ** log10_simple_bound(load * servers, servers, level) for level in range(9)])
        simple += list(tail / bound)
        shifted += list(tail[1:] / bound[:-1])
chapter.claim(
    "Proposition 1",
    "With one dispatcher and k equal servers, the mean occupancy is at least r(ρ, k)^i / k at every level.",
    measured=f"for 1 to 4 servers and levels 0 to 8, truth over bound is {min(simple):.4f} to {max(simple):.3g}",
    test=NEVER_BELOW,
    holds=holds(simple),
    control=(SHIFTED, holds(shifted)),
)


def decreasing_and_convex(rho, level, start=1.0):
    x = np.linspace(start * rho, rho + 50, 5001)
    # Ratios of neighbours, since the function itself underflows.
    steps = np.exp(np.diff(x * level * np.log(rho / x) - np.log(x)))
    return bool((steps < 1).all() and (steps[1:] + 1 / steps[:-1] > 2).all())


rhos = np.geomspace(0.05, 20, 15)
inside = [decreasing_and_convex(rho, factor / rho) for rho in rhos for factor in (1, 2, 5, 20)]
outside = [decreasing_and_convex(rho, factor / rho) for rho in rhos for factor in (0.01, 0.1, 0.5)]
chapter.claim(
    "Lemma 1",
    "For i ≥ 1/ρ, the function r(ρ, x)^i / x is decreasing and convex from x = ρ on.",
    measured=f"so it is for {sum(inside)} of {len(inside)} pairs of ρ and i, on 5,001 points each",
    test="first differences are negative, and second ones positive",
    holds=all(inside),
    control=("the same from x = ρ/10 on", all(decreasing_and_convex(rho, 20 / rho, 0.1) for rho in rhos)),
)
chapter.say(
    f"The lemma also holds for {sum(outside)} of {len(outside)} pairs with $i < 1/\\rho$, which the paper excludes."
)

# %% [markdown]
# That is no accident. For $x \ge \rho$, the derivative $g$ of $\log f$ is at most $-i - 1/x$, so
# $f''/f = g^2 + g' \ge (i + 1/x)^2 + 1/x^2 - i/x > 0$ for every $i > 0$. The condition $i \ge 1/\rho_0$ thus
# looks unnecessary. The package keeps to the published statement, and gives no bound below that level.
#
# ## Limits
#
# A numerical check can refute a theorem, but not prove it, and only small networks can be solved exactly.
# {doc}`Larger ones <balancing_looseness>` must be simulated.
#
# ## Try it
#
# - `nox -s notebook -- theorem_1 arrival=0.3`: the bounds start at a higher level.
