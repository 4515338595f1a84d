# %% [markdown]
# # Each theorem wins once
#
# Why two theorems? Example 1 of {cite:t}`goldsztajn2025` gives two families of graphs in which many
# dispatchers have no choice at all. Only $\alpha$ notices in the first, and only $\beta$ in the second.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
n = 15
load = 0.8
levels = 6  # How many, from the first at which the theorems apply.
events = 10_000_000  # Profiles: a fifth in smoke, 100 times in paper.
seed = 0

# %% tags=["hide-input"]
import warnings

import numpy as np
import pandas as pd

import fedqueue as fq
from fedqueue._checks import count
from fedqueue.balancing import bounds_table, families
from fedqueue.plots.balancing import draw_bounds, draw_tail
from fedqueue.plots.balancing_graphs import draw_network, edge_table
from fedqueue.plots.style import legend_below, subplots
from fedqueue.report import Chapter, read_parameters

read_parameters()
count("n", n), count("levels", levels, most=1000), count("events", events, least=10_000)
count("seed", seed, least=0)
if not 0 < load < 1:
    raise ValueError("load must lie between 0 and 1, or there is no steady state.")
if n > 1000:
    warnings.warn("The first graph has n * n edges, so a run with n above 1,000 is slow.", stacklevel=1)
chapter = Chapter("lower-bounds", profile, judged=(n, load) == (15, 0.8))
events = chapter.sized(smoke=events // 5, laptop=events, paper=100 * events)

# %% [markdown]
# ## The graphs
#
# In $G_n^1$, each of $n$ servers has a dispatcher of its own, and $n$ more dispatchers reach them all. In
# $G_n^2$, there are $n$ separate queues, and one dispatcher with $n$ further servers. The paper finds
#
# $$
# \begin{aligned}
# \alpha(G_n^1) &= 1, & \beta(G_n^1) &= \frac{n + 1}{2}, \\
# \alpha(G_n^2) &= \frac{n + 1}{2}, & \beta(G_n^2) &= \frac{2n}{n + 1}.
# \end{aligned}
# $$ (example-metrics)

# %% tags=["hide-input", "top"]
small = {"G_4^1": families.example_one(4, load=load), "G_4^2": families.example_two(4, load=load)}
figure, (left, right) = subplots(1, 2, height=2.8, width_ratios=[2, 3])
draw_network(left, small["G_4^1"], "$G_4^1$", below=range(4, 8), labels=False)
draw_network(right, small["G_4^2"], "$G_4^2$", labels=False)
right.set_ylim(left.get_ylim())
chapter.figure(
    figure,
    "fig-example-graphs",
    caption="The two graphs of Example 1 for $n = 4$. Crossed circles are dispatchers and black circles are servers.",
    alt="Four servers joined to four shared dispatchers and one private one each; then four pairs and a star.",
    number=1,
    data=edge_table(small),
)


def largest_error(first, second):
    errors = []
    for size in range(1, 51):
        one, two = first(size, load=load), second(size, load=load)
        stated = [1, (size + 1) / 2, (size + 1) / 2, 2 * size / (size + 1)]
        errors.append(np.abs(np.subtract([one.alpha, one.beta, two.alpha, two.beta], stated)).max())
    return max(errors)


# %% tags=["hide-input"]
error = largest_error(families.example_one, families.example_two)
chapter.claim(
    "Figure 1",
    "The two graphs have the α and β of Example 1.",
    measured=f"for n = 1 to 50, the largest difference is {error:.2g}",
    test="equal to 1e-12",
    holds=bool(error < 1e-12),
    control=(
        "the first graph without its private dispatchers",
        bool(
            largest_error(
                lambda k, load: families.complete(k, load=load, dispatchers=k), families.example_two
            )
            < 1e-12
        ),
    ),
)

chapter.card(
    "Figure 1",
    "Both graphs have the stated metrics: only α stays small on the first, and only β on the second.",
    run_on="the exact metrics for n = 1 to 50",
    picture="fig-example-graphs",
)

# %% [markdown]
# ## Bounds against truth

# %%
networks = {
    "1": families.example_one(n, load=load),
    "2": families.example_two(n, load=load),
}
top = max(g.first_level for g in networks.values()) + levels - 1
bounds, tails = {}, {}
for name, g in networks.items():
    bounds[name] = bounds_table(g, range(top + 1))
    run = fq.simulate_occupancy(g, events, seed, levels=top)
    tails[name] = run.to_frame().loc[:top]

# %% tags=["hide-input", "top"]
figure, panels = subplots(1, 2, sharey=True)
for axes, (name, network) in zip(panels, networks.items(), strict=True):
    draw_tail(axes, tails[name], "simulated")
    draw_bounds(axes, bounds[name].drop(columns="log10_theta_form"))
    axes.set_title(f"$G_{{{n}}}^{name}$:  $\\alpha = {network.alpha:.3g}$,  $\\beta = {network.beta:.3g}$")
    axes.label_outer()
legend_below(figure)
chapter.figure(
    figure,
    "fig-example-bounds",
    caption=f"Simulated occupancy ({events:,} events) and lower bounds for the graphs of Example 1, with $n = {n}$ "
    f"and the busiest servers at load {load:g}. On the left, inequality (6) equals Theorem 1.",
    alt="Two log-scale panels, each with the simulated tail on top and two theorems that fall at different slopes.",
    data=pd.concat({name: tails[name].join(bounds[name]) for name in networks}, names=["graph"]),
    seeds=[seed],
)

# %% [markdown] tags=["top"]
# ## Does it hold?


# %% tags=["hide-input", "top"]
def lead(table):
    return table["log10_theorem_1"] - table["log10_theorem_2"]


def each_wins(first, second):
    return bool(lead(first).min() > 1 and lead(second).max() < -1)


leads = pd.DataFrame({"first graph": lead(bounds["1"]), "second graph": lead(bounds["2"])}).dropna()
ring = bounds_table(families.ring(n + 1, 2, load=load), range(top + 1))
if each_wins(bounds["1"], bounds["2"]):
    chapter.say("**Yes: Theorem 1 is far stronger on the first graph, and Theorem 2 on the second.**")
chapter.table(leads.iloc[[0, -1]].rename_axis("log10 of Theorem 1 over 2, at level"), digits=3)
chapter.claim(
    "Example 1",
    "Either theorem can be much stronger than the other.",
    measured=f"they lead by at least {lead(bounds['1']).min():.1f} and {-lead(bounds['2']).max():.1f} orders of "
    "magnitude",
    test="each leads tenfold at every level drawn",
    holds=each_wins(bounds["1"], bounds["2"]),
    control=("a ring as the second graph", each_wins(bounds["1"], ring)),
)

# %% [markdown] tags=["top"]
# Both graphs have long queues for one reason: many dispatchers have a single server. Each metric is a mean, and
# can be fooled by a few large entries. In $G_n^1$ the $n$ flexible dispatchers inflate $\beta$, and in $G_n^2$ the
# one flexible dispatcher owns half of the servers and inflates $\alpha$. Inequality (6) averages the servers'
# bounds and not their degrees, so it is fooled by neither.

# %% [markdown]
# ## Limits
#
# The paper gives no rates for these graphs. Ours are equal across dispatchers, which suits the bounds best.
#
# ## Try it
#
# - `nox -s notebook -- balancing_example n=4`: the second graph is then too small for Theorem 2 to win.
