# %% [markdown]
# # Lower bounds near the truth
#
# The theorems of {cite:t}`goldsztajn2025` can lie {doc}`far below the truth <balancing_looseness>`. This chapter proves
# four closer bounds, which also say *which* servers are to blame, and `best_bound` returns the largest. They are not in
# the paper, but we do not claim that they are new.

# %% [markdown]
# ## The four arguments
#
# | argument | idea | holds for |
# |---|---|---|
# | pooled | A set of servers cannot beat one fast server. | any routing |
# | birth and death | A set with few tasks cannot use all of its servers. | any routing |
# | work conservation | Every task keeps some server busy. | any routing |
# | level crossing | A task that finds only long queues makes a longer one. | joining the shortest queue |
#
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
load = 0.7
top_level = 8
networks = 100  # Profiles: a fifth in smoke, 20 times in paper.
spread = 2.0  # The factor by which their rates differ.
servers = 20  # In the simulated families.
events = 5_000_000  # Profiles: a fifth in smoke, 100 times in paper.
search_servers = 16
seed = 0

# %% tags=["hide-input"]
import numpy as np
import pandas as pd
import seaborn as sns

import fedqueue as fq
from fedqueue._checks import count
from fedqueue.balancing import bounds_table, families, pooled_bound
from fedqueue.balancing.best import bounds_by_level
from fedqueue.plots.balancing import BOUND_STYLES, draw_bounds, draw_tail, powers_of_ten
from fedqueue.plots.balancing_graphs import draw_network
from fedqueue.plots.style import ORANGE, SKY, legend_below, subplots
from fedqueue.report import Chapter, read_parameters

read_parameters()
count("top_level", top_level, least=2, most=40), count("networks", networks), count("seed", seed, least=0)
count("servers", servers, least=4, most=1000), count("search_servers", search_servers, least=4, most=22)
count("events", events, least=10_000)
if not (0.05 <= load <= 0.95 and 1 <= spread <= 10):
    raise ValueError(
        "load must lie from 0.05 to 0.95 and spread from 1 to 10, for the chains to be solved exactly."
    )
chapter = Chapter("lower-bounds", profile)
networks = chapter.sized(smoke=networks // 5 + 1, laptop=networks, paper=20 * networks)
events = chapter.sized(smoke=events // 5, laptop=events, paper=100 * events)
SHOWN = ["log10_best", "log10_pooled", "log10_theorem_1", "log10_theorem_2"]


def all_bounds(network, levels, exact=False):
    ours = {
        best.level: (best.log10, pooled.log10, pooled, best.argument)
        for pooled, best in bounds_by_level(network, levels)
    }
    table = pd.DataFrame.from_dict(ours, "index", columns=[*SHOWN[:2], "pooled", "by"]).rename_axis("level")
    if exact:
        tail = fq.exact_occupancy(network, smallest=1e-2, levels=max(levels)).tail
        table["log10_exact"] = np.log10(tail[table.index])
    return table.join(bounds_table(network, levels).astype(float))


# %% [markdown]
# ## The pooled bound
#
# A task is *confined* to a set $U$ of servers if all of its dispatcher's servers lie in $U$. As in {eq}`stability`, the
# set's load is
#
# $$
# \rho_U = \frac{\lambda_U}{\mu_U}, \qquad
# \lambda_U = \sum_{d \,:\, \mathcal N(d) \subset U} \lambda(d), \qquad
# \mu_U = \sum_{u \in U} \mu(u).
# $$ (set-load)
#
# :::{prf:theorem} the pooled bound
# :label: thm-pooled
# :nonumber:
#
# Let arrivals be Poisson, and let server $u$ complete tasks at a rate of at most $\mu(u)$, whatever has happened
# so far. Let every task stay at a compatible server until it is complete. Then in a steady state, for disjoint
# sets $U_1, \dots, U_k$ and every level $i \ge 1$,
#
# $$
# \E[q(i)] \ge \frac{1}{|S|} \sum_{j=1}^{k} \rho_{U_j}^{\,|U_j| (i - 1) + 1}.
# $$ (pooled-bound)
# :::
#
# **A set cannot beat one fast server.** Let $N$ count the tasks present that are confined to $U$. It rises at rate
# $\lambda_U$ exactly. It falls at rate $\mu_U$ at most, since only the servers of $U$ can complete such a task. In a
# steady state, $N$ steps up from $n$ or above as often as it steps down from $n + 1$ or above, so
#
# $$
# \lambda_U \, \P(N \ge n) \le \mu_U \, \P(N \ge n + 1).
# $$ (pooled-balance)
#
# Starting from $\P(N \ge 0) = 1$, this gives $\P(N \ge n) \ge \rho_U^n$, the tail of a single queue of that load.
#
# **Some server holds its share.** If every server of $U$ had fewer than $i$ tasks, the set would hold
# $|U| (i - 1)$ at most. So with one task more, some server has $i$:
#
# $$
# \sum_{u \in U} \P(X(u) \ge i) \ge \P\big(N \ge |U| (i - 1) + 1\big) \ge \rho_U^{\,|U| (i - 1) + 1}.
# $$ (pooled-pigeonhole)
#
# Disjoint sets count no server twice, so sum over them, and divide by $|S|$. ∎
#
# The proof never asks how a task chose its server. So it covers any routing, any order of service, tasks that move
# between compatible servers, and {doc}`shared clocks <balancing_transformations>`. It fails if tasks are dropped, or
# wait at the dispatcher, where they count in $N$ but in no queue. It also fails if service times are known in advance
# or are not exponential: serving the shortest task first, or fixed times, give one queue a lighter tail.
#
# In the network below, at level 2, the sets $\{b\}$ and $\{c\}$ give $(0.4^2 + 0.5^2) / 3 = 0.137$. Pooling $\{a, b\}$
# confines `web` too, and gives $(0.8^3 + 0.5^2) / 3 = 0.254$.

# %%
network = fq.BalancingNetwork(
    [("web", "a"), ("web", "b"), ("batch", "b"), ("mail", "c")],
    arrival={"web": 2.0, "batch": 0.4, "mail": 0.5},
    service={"a": 2.0, "b": 1.0, "c": 1.0},
)
bound = pooled_bound(network, level=2)
print(f"{bound.value:.3g}, from {bound.sets} at loads {np.round(bound.loads, 2)}")

# %% tags=["hide-input"]
table = all_bounds(network, range(1, max(top_level, network.first_level) + 1), exact=True)
table = table[["log10_exact", *SHOWN]]
figure, (left, right) = subplots(1, 2, width_ratios=[2, 3])
draw_network(left, network, colors={"a": ORANGE, "b": ORANGE, "c": SKY})
draw_bounds(right, table)
legend_below(figure)
chapter.figure(
    figure,
    "fig-pooled-bound",
    caption="A network of three servers, coloured by the sets of its pooled bound at level 2, and its exact "
    "occupancy beside four lower bounds.",
    alt="A small graph, and a log-scale plot in which two lines follow the exact dots and two lie far below them.",
    data=table,
)

# %% [markdown]
# The pooled bound is close only where a few servers are plainly the bottleneck, as here: joining the shortest queue
# keeps a set's queues nearly level, so they fill like one.
#
# ## Birth and death
#
# At most $n$ servers can work on $n$ tasks. So $N$ falls at most at the rate $M_U(n)$, the sum of the $n$ fastest rates
# in $U$, or of all if $n \ge |U|$.
#
# :::{prf:theorem} the birth and death bound
# :label: thm-birth-death
# :nonumber:
#
# In the setting of the pooled bound, let no two servers share a clock. Let $\pi_U$ be the law with
# $\pi_U(n) = \pi_U(n - 1) \, \lambda_U / M_U(n)$. Then
#
# $$
# \E[q(i)] \ge \frac{1}{|S|} \sum_{j=1}^{k} \; \sum_{n > |U_j| (i - 1)} \pi_{U_j}(n).
# $$ (birth-death-bound)
# :::
#
# $N$ moves by single steps, and steps up from $n$ as often as down from $n + 1$. So
# $\lambda_U \P(N = n) \le M_U(n + 1) \, \P(N = n + 1)$, which says that $\P(N = n) / \pi_U(n)$ rises with $n$.
# Both laws add up to 1, so that of $N$ lies first below $\pi_U$ and then above it, and has the larger tail. The
# rest is {eq}`pooled-pigeonhole`. ∎
#
# ## Work conservation
#
# Let $f(d, u)$ be the rate at which server $u$ completes the tasks of dispatcher $d$. In a steady state every task
# is completed, so $\sum_u f(d, u) = \lambda(d)$. A server completes tasks only while it is busy, so
# $\sum_d f(d, u) \le \mu(u) \, \P(X(u) \ge 1) \le \mu(u)$. Whatever the routing, $f$ is therefore a feasible flow
# along the edges, and
#
# $$
# \E[q(1)] \ge \frac{1}{|S|} \min_{\text{feasible } f} \; \sum_{d, u} \frac{f(d, u)}{\mu(u)}.
# $$ (work-conservation)
#
# With equal service rates this is exact. The package solves its dual by maximum flows, with rounded prices on large
# networks, which still give a bound.
#
# ## Level crossing
#
# Those three bounds hold for the cleverest routing, and one for the shortest queue alone can be much higher. Write
# $p_u(l) = \P(X(u) \ge l)$, and $b_d(l)$ for the probability that $d$ is *blocked*: all of its servers hold $l$ tasks
# or more. Let $s_d = \lambda(d) / \deg(d)$. Take a group of symmetries of the network and its rates, and call servers
# *alike* if they lie in one orbit. A dispatcher is *mixed* if its servers are not all alike.
#
# :::{prf:theorem} the level crossing bound
# :label: thm-level-crossing
# :nonumber:
#
# Let tasks join the shortest queue, with random ties, and let no servers share a clock. In a steady state,
# $b_d(0) = 1$, and for every $l \ge 0$,
#
# $$
# \E[q(l + 1)] \ge \frac{1}{|S|} \sum_d \frac{\lambda(d) \, b_d(l)}{\max_{u \in \mathcal N(d)} \mu(u)},
# $$ (level-crossing-bound)
#
# $$
# p_u(l + 1) \ge \frac{\sum_{d \in \mathcal N(u)} s_d \, b_d(l)}
# {\mu(u) + \sum_{\text{mixed } d \in \mathcal N(u)} s_d},
# $$ (level-crossing-server)
#
# $$
# b_d(l) \ge \prod_{u \in \mathcal N(d)} p_u(l).
# $$ (positive-correlation)
# :::
#
# The last two climb from level to level. For two choices among alike servers they give $q(l + 1) \ge \rho \, q(l)^2$,
# so such a network never beats the power-of-2 limit.
#
# **Balance the crossings.** Let $f_l(d, u)$ be the rate at which $d$ is blocked and picks $u$. The tasks at $u$ beyond
# the first $l$ come as often as they go, so
#
# $$
# \mu(u) \, p_u(l + 1) = \sum_d f_l(d, u), \qquad \sum_u f_l(d, u) = \lambda(d) \, b_d(l).
# $$ (level-crossing)
#
# Dividing each dispatcher's flow by its fastest server's rate gives {eq}`level-crossing-bound`.
#
# **Sum over an orbit.** When $d$ is blocked and $u$ holds exactly $l$ tasks, $u$ is among the shortest, so
# $f_l(d, u) \ge s_d \, (b_d(l) - p_u(l + 1))$. Use that for mixed dispatchers. Any other may divide its flow unevenly,
# but all of it stays in one orbit, and it totals $s_d \, b_d(l)$ times the number of its servers. So
# {eq}`level-crossing-server`, multiplied out, holds when summed over the orbit of $u$. By symmetry all terms of that
# sum are equal, so it holds for each.
#
# **Queues are positively correlated,** by the argument of {cite:t}`harris1977`, which gives
# {eq}`positive-correlation`. ∎
#
# ### A dispatcher fills its own servers
#
# This further rule counts work from outside a set, and gives the bound on the GPU cluster. Let $U = \mathcal N(d)$ and
# $T = \sum_{u \in U} \min(X(u), l)$, so that $d$ is blocked when $T = l |U|$. Below that, each task of $d$ raises $T$.
# If $T = n < |U|$, at least $|U| - n$ servers are idle, and each also gets at least $s_e$ from every other dispatcher
# $e$ that reaches it. $T$ falls at most at rate $M_U(n)$. As in {eq}`birth-death-bound`, $b_d(l)$ is at least the
# probability of the top state in the chain with those rates.
#
# :::{dropdown} The proof of positive correlation, and two more rules
#
# **Positive correlation.** Longer queues elsewhere can only raise the rate at which $u$ gets tasks. So two copies of
# the process can be kept in order, and $P_t F(x) = \E[F(X_t) \mid X_0 = x]$ is increasing if $F$ is. Take bounded
# increasing $F$ and $G$, with $F_s = P_{t-s} F$ and $G_s = P_{t-s} G$. The derivative of $P_s (F_s G_s)$ is $P_s$
# applied to the sum, over jumps from $x$ to $y$, of their rate times $(F_s(y) - F_s(x))(G_s(y) - G_s(x))$. A jump
# changes one queue, so both factors have the same sign. Hence $P_t(FG) \ge P_t F \cdot P_t G$. Let $t \to \infty$, and
# apply this to the indicators of $X(u) \ge l$, one at a time.
#
# **One level further.** Let $E_k$ be the event that $d$ is blocked at level $l$, and $k$ or more of its servers hold
# more than $l$. From $E_k \setminus E_{k+1}$ each task of $d$ leads into $E_{k+1}$, which is left at rate $\mu_U$ at
# most. So $\lambda(d) \, (\P(E_k) - \P(E_{k+1})) \le \mu_U \P(E_{k+1})$, and $|U|$ such steps give
# $b_d(l + 1) \ge b_d(l) \, (\lambda(d) / (\lambda(d) + \mu_U))^{|U|}$.
#
# **The others can take only so much.** A task of $d$ finds $l$ or more at all of its $m \ge 1$ servers in an orbit $C$
# with probability $p_C(l)^m$ at least. It then crosses the level in $C$, or goes to a server outside. So
# $\mu_C \, p_C(l + 1) \ge \sum_d \lambda(d) \, p_C(l)^m - \mu_{S \setminus C}$.
#
# At each step the package takes the best rule. It finds servers alike if they have the same rate and dispatchers, or if
# moving each to the next that looks the same leaves the network unchanged.
# :::
#
# ## Against the exact chain
#
# These random networks have two or three servers, unequal rates, and loads from 0.3 to 0.7. The gap is smallest on
# networks so small.

# %%
solved = []
for k, busiest in enumerate(np.linspace(0.3, 0.7, networks)):
    shape = 2 + k % 2, 1 + k % 5  # Servers and dispatchers.
    g = families.irregular(*shape, load=busiest, spread=spread, seed=seed + k)
    levels = range(1, max(g.first_level, 4) + 1)
    solved.append((g, all_bounds(g, levels, exact=True)))

# %% tags=["hide-input"]
firsts = pd.DataFrame([table.filter(like="log10").loc[g.first_level] for g, table in solved]).reset_index(
    drop=True
)
room = firsts[[*SHOWN, "log10_inequality_6"]].rsub(firsts["log10_exact"], axis=0)
figure, axes = subplots(height=3.4)
for column in room:
    sns.ecdfplot(x=room[column], ax=axes, **BOUND_STYLES[column])
powers_of_ten(axes.xaxis)
axes.set(
    xlabel="truth over bound", ylabel="share of networks", xlim=(-0.2, room["log10_theorem_2"].median() * 1.5)
)
legend_below(figure)
chapter.figure(
    figure,
    "fig-pooled-random",
    caption=f"The share of {networks} random networks on which the exact occupancy is within a given factor of each "
    "bound, at the first level at which all of them apply. Further left is better.",
    alt="Five rising curves. Those of our two bounds rise at once, and the others over many powers of ten.",
    data=room.rename_axis("network"),
    seeds=[seed],
)
cases = []
for g, table in solved:
    for level in table.index:
        best = table["pooled"][level]
        loads, rates = np.array(best.loads), [g.service[list(chosen)] for chosen in best.sets]
        powers = np.array([len(chosen) * (level - 1) + 1 for chosen in rates])
        slowest = loads * [chosen.mean() / chosen.min() for chosen in rates]
        false = [(loads ** (powers - 1)).sum(), (slowest**powers).sum()]
        values = [10 ** table["log10_best"][level], best.value, *np.divide(false, len(g.servers))]
        cases.append(np.array(values) / 10 ** table["log10_exact"][level])
above = (np.array(cases) > 1 + 1e-5).sum(axis=0)
chapter.say(
    f"In {len(cases):,} cases, the best bound exceeds the truth {above[0]} times, and the pooled bound {above[1]} "
    f"times. The check can fail: one task fewer in the power exceeds it {above[2]} times, and taking a set's servers "
    f"to be as slow as its slowest {above[3]} times."
)

# %% [markdown]
# ## Against simulation
#
# Larger networks must be simulated. In the star, every dispatcher has a server of its own and shares a hub. The last
# three have no symmetry to help the bound, and the {doc}`GPU cluster <../book/howto/bounds>` is real, with 1,213 nodes.

# %%
graphs = {
    "simple process": families.complete(servers, load=load),
    "Example 1, first graph": families.example_one(servers, load=load),
    "Example 1, second graph": families.example_two(servers // 2, load=load),
    "power-of-2": families.power_of_d(servers, 2, load=load),
    "ring": families.ring(servers, 2, load=load),
    "star": families.star(servers, load=load),
    "random pairs": families.random_degree(servers, 2, load=load, seed=seed),
    "nearby servers": families.geometric(servers, servers**-0.5, load=load, seed=seed),
    "GPU cluster": families.gpu_cluster(),
}
runs, bounds, arguments = {}, {}, {}
for name, g in graphs.items():
    runs[name] = fq.simulate_occupancy(g, events, seed, levels=top_level, warn=False)
    table = all_bounds(g, range(1, top_level + 1))
    bounds[name], arguments[name] = table[SHOWN], table["by"]

# %% tags=["hide-input", "top"]
tails = {name: run.to_frame().loc[1:top_level] for name, run in runs.items()}
figure, panels = subplots(3, 3, height=7.4, sharex=True, sharey=True)
for axes, name in zip(panels.flat, graphs, strict=True):
    draw_tail(axes, tails[name], "simulated")
    draw_bounds(axes, bounds[name])
    axes.set(title=name, ylim=(-12, 0.6), ylabel="E[q(i)]")
    axes.label_outer()
legend_below(figure)
chapter.figure(
    figure,
    "fig-pooled-families",
    caption=f"Simulated occupancy ({events:,} events, with bars of two standard errors) and lower bounds on eight "
    f"graphs of about {servers} servers at load {load:g}, and on the GPU cluster at load 0.6. Missing bounds "
    "lie outside the panel.",
    alt="Nine log-scale panels, each with simulated dots on or above the best bound, and the other bounds lower.",
    data=pd.concat({name: tails[name].join(bounds[name]) for name in graphs}, names=["graph"]),
    seeds=[seed],
)

# %% [markdown] tags=["top"]
# ## How close are they?

# %% tags=["hide-input", "top"]
rows, refuted, compared = {}, 0, sum(int(tail["observed"].sum()) for tail in tails.values())
for name, run in runs.items():
    seen = tails[name].join(bounds[name]).query("observed")
    refuted += sum(run.interval(i, compared).high < 10 ** seen["log10_best"][i] for i in seen.index)
    level = max(seen.query("error < tail / 10").index, default=1)
    over = seen["tail"] / 10 ** seen["log10_best"]
    rows[name] = [over.get(2, np.nan), level, over[level], arguments[name][level]]
closeness = pd.DataFrame.from_dict(rows, "index", columns=["at level 2", "deepest level", "there", "by"])
chapter.say(
    f"**At level 2 the truth is typically {closeness['at level 2'].median():.2f} times the best bound, but at the "
    f"deepest levels it is up to {closeness['there'].max():,.0f} times as large.**"
)
chapter.table(closeness.rename_axis("truth over bound"), digits=3)
chapter.say(
    "The deepest level is the last that was measured to 10%. The gap tends to grow with the level, because long queues "
    "come in groups, and we count them as independent. Dispatchers whose servers differ also lose a factor at each "
    "level."
)

# %% tags=["hide-input"]
chapter.say(
    f"The best bound lies above the simulation's simultaneous 95% interval at {refuted} of the {compared} levels seen. "
    f"Of the {len(runs)} runs, {sum(run.settled for run in runs.values())} were long enough to settle."
)

# %% [markdown]
# ## Finding the sets
#
# Up to 12 connected servers, dynamic programming finds the best sets. Beyond that the package searches: it grows sets
# from dispatchers, peels servers away, and exchanges sets while the sum improves. *Any* disjoint sets give a valid
# bound, so a poor search costs only sharpness.

# %%
kept = []
for k in range(networks // 40 + 1):
    options = {"load": (0.6, 0.8, 0.95)[k % 3], "seed": seed + k}
    for g in (
        families.random_degree(search_servers, 2, **options),
        families.geometric(search_servers, 0.3, **options),
        families.irregular(search_servers, 40, **options),
    ):
        for level in (1, 2, 6):
            found = pooled_bound(g, level, exact_up_to=0)
            best = pooled_bound(g, level, exact_up_to=search_servers)
            kept.append(10 ** (found.log10 - best.log10))

# %% tags=["hide-input"]
shares = np.array(kept)
chapter.say(
    f"On {search_servers} servers, the search finds the best sets in {(shares > 1 - 1e-9).sum()} of {len(shares)} "
    f"cases, and loses at most {max(1 - shares.min(), 0):.1%}. The {{doc}}`benchmarks <../book/reference/benchmarks>` "
    "try 100,000 servers."
)

# %% [markdown]
# ## Limits
#
# A lower bound can show that a cluster will miss a target, and never that it will meet one. The search has no
# guarantee, and a ring's symmetry is missed unless its servers are listed in order.
#
# ## Try it
#
# - `nox -s notebook -- balancing_pooled load=0.9`: the pooled bound comes closer on the simple process.
