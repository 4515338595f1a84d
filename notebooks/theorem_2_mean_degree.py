# %% [markdown]
# # Theorem 2: a small mean degree is enough
#
# The metric $\alpha$ can be large even though most dispatchers have hardly any choice, if a few flexible ones
# own most of the servers. Theorem 2 of {cite:t}`goldsztajn2025` covers that case with the plain mean degree
# $\beta$ of {eq}`flexibility`.

# %% [markdown]
# ## The statement
#
# :::{prf:theorem} the paper's Theorem 2
# :label: thm-mean-degree
# :nonumber:
#
# In an ergodic network, with $\rho_0$ and $r$ as in {eq}`theorem-1`, for every level $i \ge 1 / \rho_0$,
#
# $$
# \E[q(i)] \ge \frac{\rho_0}{\beta (\beta + 1) + \rho_0} \cdot \frac{r(\rho_0, \beta + 1)^i}{\beta + 1}.
# $$ (theorem-2)
# :::
#
# ## Why it holds
#
# Call a dispatcher *inflexible* if its degree is below $\gamma = \beta + 1$. Not everyone can be above average:
# by Markov's inequality, at least a share $1 / \gamma$ of the dispatchers are inflexible.
#
# Give the other dispatchers private copies of any server that they share with an inflexible one. That
# {doc}`lengthens no queue <balancing_transformations>`, and it cuts off a subgraph $G_\gamma$ in which all
# degrees are below $\gamma$. Theorem 1 applies there, and gives the second factor of {eq}`theorem-2`.
#
# The first factor is the least share of all servers that $G_\gamma$ can have. It needs $\rho_0$ servers for
# each of its dispatchers to be stable, and the whole graph has only $\beta |D|$ edges with which to reach others.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
arrival = 0.6  # Above 0.8, the exact solution takes minutes.
top_level = 10
networks = 150  # Profiles: a tenth in smoke, 20 times in paper.
load = 0.5  # Of those random networks.
seed = 0

# %% tags=["hide-input"]
import warnings
from functools import cache

import numpy as np
import pandas as pd

import fedqueue as fq
from fedqueue._checks import count
from fedqueue.balancing import bounds_table, families, inflexible_part, simplify_flexible
from fedqueue.plots.balancing import draw_bounds
from fedqueue.plots.balancing_graphs import draw_network, edge_table
from fedqueue.plots.style import BLUE, ORANGE, PURPLE, SKY, legend_below, subplots
from fedqueue.report import Chapter, read_parameters

read_parameters()
count("top_level", top_level), count("networks", networks), count("seed", seed, least=0)
if not (0 < arrival < 1 and 0.05 <= load <= 0.9):
    raise ValueError("arrival must lie between 0 and 1, and load from 0.05 to 0.9, to be solved exactly.")
if arrival > 0.8 or top_level > 40:
    warnings.warn(
        "With arrival above 0.8 or top_level above 40, the exact solution is slow, and may not fit.",
        stacklevel=1,
    )
chapter = Chapter("lower-bounds", profile, judged=(arrival, load) == (0.6, 0.5))
networks = chapter.sized(smoke=networks // 10 + 1, laptop=networks, paper=20 * networks)


# %%
edges = [("d", "u"), ("e", "u"), ("e", "v")] + [("f", u) for u in "uvwx"]
network = fq.BalancingNetwork(edges, arrival, service=1.0)
gamma = network.beta + 1
cut = simplify_flexible(network, gamma)
part = inflexible_part(network, gamma)

# %% tags=["hide-input"]
graphs = {"G": network, "G_0": cut, "G_\\gamma": part}
colors = {name: BLUE if name in part.servers else SKY for name in cut.servers if name not in ("w", "x")}
figure, panels = subplots(1, 3, height=2.4, width_ratios=[4, 6, 2])
for axes, (name, graph) in zip(panels, graphs.items(), strict=True):
    draw_network(axes, graph, f"${name}$", colors=colors)
chapter.figure(
    figure,
    "fig-inflexible-part",
    caption=f"The graphs in the proof of Theorem 2, for $\\gamma = {gamma:.3g}$. Dark blue servers belong to an "
    "inflexible dispatcher. In $G_0$ the flexible dispatcher $f$ has light blue copies of them, which leaves "
    "$G_\\gamma$ on its own. It is a concrete case of the paper's sketch.",
    alt="A connected graph, the same graph split in two parts, and the smaller of those parts.",
    data=edge_table(graphs),
    number=4,
)
top = max(top_level, network.first_level + 1)


@cache
def solved(graph):
    return fq.exact_occupancy(graph, smallest=1e-2, levels=top)


def tails(graph):
    # The servers of the inflexible part come first in each of these graphs.
    return solved(graph).server_tail[: len(part.servers), 1 : top + 1]


within = tails(network)
ratios = tails(part) / within
busier = fq.BalancingNetwork(part.edges, arrival * 1.05, service=1.0)
chapter.claim(
    "Figure 4",
    "Cutting off the inflexible part lengthens none of its queues.",
    measured=f"its exact tails are {ratios.min():.3f} to {ratios.max():.3f} times what they were",
    test="never above 1, to 1e-05",
    holds=bool(ratios.max() <= 1 + 1e-5),
    control=("5% more arrivals", bool((tails(busier) / within).max() <= 1 + 1e-5)),
)
chapter.card(
    "Figure 4",
    f"Cut off from the rest, the inflexible part has shorter queues: its tails are at most {ratios.max():.3f} of what "
    "they were.",
    run_on="the exact solution of our own graph of four servers",
    picture="fig-inflexible-part",
)

# %% [markdown]
# Each step of the proof can be computed:

# %%
levels = range(top + 1)
whole = bounds_table(network, levels)
whole["log10_exact"] = np.log10(solved(network).tail[whole.index])
share = len(part.servers) / len(network.servers)
inner = bounds_table(part, levels, exact=True) + np.log10(share)

# %% tags=["hide-input", "top"]
figure, axes = subplots()
draw_bounds(axes, whole[["log10_exact"]])
axes.plot(inner["log10_exact"], color=ORANGE, label="only the queues of $G_\\gamma$, exact")
axes.plot(inner["log10_theorem_1"], color=PURPLE, label="Theorem 1 on $G_\\gamma$")
draw_bounds(axes, whole[["log10_theorem_2"]])
legend_below(figure)
chapter.figure(
    figure,
    "fig-theorem-2",
    caption="The exact mean occupancy of a network of four servers of rate 1 and three dispatchers of rate "
    f"{arrival:g}, with $\\beta = {network.beta:.3g}$, and the successive lower bounds in the proof of Theorem 2.",
    alt="Four falling lines on a log scale. The top two nearly coincide, and Theorem 2 falls far faster.",
    data=whole[["log10_exact", "log10_theorem_2"]].join(
        inner[["log10_exact", "log10_theorem_1"]].add_suffix("_of_part")
    ),
)
steps = [whole["log10_exact"], inner["log10_exact"], inner["log10_theorem_1"], whole["log10_theorem_2"]]
losses = -np.diff([step.iloc[-1] for step in steps])

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
samples = [families.irregular(2 + k % 2, 1 + k % 5, load=load, seed=seed + k) for k in range(networks)]
cases = pd.concat(
    bounds_table(g, [g.first_level, g.first_level + 3], exact=True).assign(rho_0=g.rho_0) for g in samples
)
room = cases["log10_exact"] - cases["log10_theorem_2"]
if room.min() >= 0:
    finding = (
        f"The bound holds in all {len(cases)} cases, and is {room.min():.1f} to {room.max():.0f} orders of magnitude "
        "below the truth."
    )
    chapter.say(f"**{finding}**")
    run_on = f"exact solutions of {networks} small random networks"
    chapter.card("Theorem 2", finding, run_on=run_on, picture="fig-theorem-2")
names = ["keeping the inflexible part", "Theorem 1", "assuming the worst degrees and share"]
lost = pd.DataFrame({"step in the picture": names, f"orders lost at level {top}": losses})
chapter.table(lost, {lost.columns[1]: ".1f"})
chapter.say(
    f"The cases come from {networks} random networks of two or three servers, solved exactly. The idea is sound: long "
    "queues do form in the inflexible part. The price is paid for crediting all of its dispatchers with $\\beta + 1$ "
    "choices."
)
chapter.claim(
    "Theorem 2",
    "The mean occupancy is at least a geometric sequence whose ratio is r(ρ₀, β + 1).",
    measured=f"truth over bound is at least {10 ** room.min():.2g} in {len(cases)} cases",
    test="never below 1",
    holds=bool(room.min() >= 0),
    control=(
        "a lone queue's tail ρ₀^i",
        bool((cases["log10_exact"] >= cases.index * np.log10(cases["rho_0"])).all()),
    ),
)

# %% [markdown]
# ## Limits
#
# With so much room, this test would catch only a gross error in the formula. On networks this small, Theorem 1
# is the better bound. Theorem 2 overtakes it once $\alpha$ is well above $\beta + 1$, as in
# {doc}`Example 1 <balancing_example>`.
#
# ## Try it
#
# - `nox -s notebook -- theorem_2 arrival=0.3`: the lines steepen, and keep their order.
