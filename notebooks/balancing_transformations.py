# %% [markdown]
# # Three ways to shorten every queue
#
# A lower bound on a tangled network can be had by changing it, only ever for the better, until it falls into
# pieces that can be solved. Proposition 2 of {cite:t}`goldsztajn2025` supplies three such changes: fewer
# arrivals, faster servers, and the *edge simplification* that is drawn below.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
arrival = 0.7  # In the two drawn graphs.
load = 0.5  # In the random networks.
top_level = 5
networks = 12  # Profiles: half in smoke, 24 times in paper.
events = 10_000_000  # Profiles: a fifth in smoke, 100 times in paper.
seed = 0

# %% tags=["hide-input"]
import warnings

import numpy as np
import pandas as pd

import fedqueue as fq
from fedqueue._checks import count
from fedqueue.balancing import decrease_arrivals, families, increase_service, simplify_all, simplify_edge
from fedqueue.plots.balancing_graphs import draw_network, edge_table
from fedqueue.plots.style import subplots
from fedqueue.report import Chapter, every, read_parameters

read_parameters()
count("top_level", top_level), count("networks", networks), count("seed", seed, least=0)
count("events", events, least=10_000)
if not (0 < load < 1 and 0.01 <= arrival <= 0.9):
    raise ValueError("load must lie between 0 and 1, and arrival from 0.01 to 0.9, to be solved exactly.")
if load > 0.9 or top_level > 20:
    warnings.warn(
        "With load above 0.9 or top_level above 20, the exact solutions are slow, and may not fit.",
        stacklevel=1,
    )
chapter = Chapter("lower-bounds", profile, judged=(arrival, load) == (0.7, 0.5))
networks = chapter.sized(smoke=networks // 2 + 1, laptop=networks, paper=24 * networks)
events = chapter.sized(smoke=events // 5, laptop=events, paper=100 * events)
ACCURACY = 1e-5

# %% [markdown]
# ## Edge simplification
#
# Take an edge $(d, u)$, and give $d$ a private copy of $u$ in its place. The copy and the original share one *clock*:
# whenever it ticks, each completes a task if it has one. So the copy has the same luck as $u$ and less work.

# %%
edges = [("d", "w"), ("d", "u"), ("e", "u"), ("e", "v")]
before = fq.BalancingNetwork(edges, arrival, service=1.0)
after = simplify_edge(before, "d", "u")
after.edges

# %% tags=["hide-input", "top"]
figure, (left, right) = subplots(1, 2, height=2.4)
draw_network(left, before, "before", marked=[("d", "u")])
draw_network(right, after, "after", marked=[("d", ("u", "d"))])
chapter.figure(
    figure,
    "fig-edge-simplification",
    caption="Edge simplification: the edge from dispatcher $d$ to server $u$ moves to a new server $u_d$. Servers "
    "of one colour, other than black, share a clock.",
    alt="Two small graphs. In the second, a stressed edge leads to a new server, and the graph is in two parts.",
    number=2,
    data=edge_table({"before": before, "after": after}),
)

# %% [markdown]
# We divide each server's exact $\P(X(u) \ge i)$ after the change by its original's before.


# %%
def tails(network):
    exact = fq.exact_occupancy(network, smallest=1e-2, levels=top_level)
    return exact.server_tail[:, 1 : top_level + 1]


# A server's clock is the number of the original that it copies.
ratios = tails(after) / tails(before)[after.clocks]

# %% tags=["hide-input"]
names = pd.Index(["w", "u", "v", "the copy of u"], name="server")
chapter.table(pd.DataFrame(ratios, names, [f"level {i + 1}" for i in range(top_level)]).iloc[:, :6], digits=2)
halves = fq.BalancingNetwork(after.adjacency, arrival, [1, 0.5, 1, 0.5])
chapter.claim(
    "Figure 2",
    "Moving an edge to a copy of its server lengthens no queue.",
    measured=f"the greatest of {ratios.size} ratios is {ratios.max():.3f}",
    test=f"none is above 1, to {ACCURACY:g}",
    holds=bool(ratios.max() <= 1 + ACCURACY),
    control=(
        "server and copy at half the rate",
        bool((tails(halves) / tails(before)[after.clocks]).max() <= 1 + ACCURACY),
    ),
)
chapter.card(
    "Figure 2",
    f"Moving an edge to a copy shortens every queue: each tail is at most {ratios.max():.3f} of what it was.",
    run_on="the exact solution of our own graph of three servers",
    picture="fig-edge-simplification",
)

# %% [markdown]
# A server with one dispatcher is private already (the paper's Remark 1). Simplifying every edge therefore leaves each
# dispatcher alone, with as many servers as before.

# %%
edges = [("d", "u"), ("d", "v"), ("e", "u"), ("e", "v")]
shared = fq.BalancingNetwork(edges, arrival, service=1.0)
split = simplify_all(shared)

# %% tags=["hide-input", "top"]
figure, (left, right) = subplots(1, 2, height=2.4)
draw_network(left, shared, "$G$")
draw_network(right, split, "$G_0$")
chapter.figure(
    figure,
    "fig-all-edges-simplified",
    caption="A graph $G$, and the graph $G_0$ left by simplifying every edge. Servers of one colour share a clock.",
    alt="Two dispatchers that share two servers, beside two dispatchers with two servers each.",
    number=3,
    data=edge_table({"G": shared, "G_0": split}),
)

# %% [markdown]
# The halves of $G_0$ tick together. But no dispatcher has two servers on one clock, so each half, seen alone, is one
# dispatcher with two ordinary servers. We simulate the whole, and compare it with one half's exact law.

# %% tags=["hide-input"]
half = fq.exact_occupancy(families.complete(2, load=arrival / 2), levels=2).tail


def like_a_half(network):
    run = fq.simulate_occupancy(network, events, seed, warn=False)
    found = {level: run.interval(level, comparisons=2) for level in (1, 2)}
    return found, every(found[i].within(0.97 * half[i], 1.03 * half[i]) for i in found)


found, alike = like_a_half(split)
in_step = fq.BalancingNetwork([(0, 0), (0, 1), (1, 2), (1, 3)], arrival, 1.0, clocks=[0, 0, 1, 1])
miss = max(abs(found[i].mean / half[i] - 1) for i in found)
chapter.claim(
    "Figure 3",
    "Simplifying every edge leaves each dispatcher with a simple process.",
    measured=f"levels 1 and 2 are within {miss:.1%} of exact",
    test="both 95% intervals lie within 3%",
    holds=alike,
    control=("a dispatcher's own servers share a clock", like_a_half(in_step)[1]),
)
chapter.card(
    "Figure 3",
    f"Each dispatcher behaves as if it were alone, to {miss:.1%}, although clocks are shared.",
    run_on=f"{events:,} simulated events on two dispatchers, against the exact law of one",
    picture="fig-all-edges-simplified",
)

# %% [markdown]
# ## Proposition 2
#
# :::{prf:proposition} the paper's Proposition 2, in steady state
# :label: prop-monotone
# :nonumber:
#
# After any of the three changes, an ergodic network stays ergodic, and $\P(X(u) \ge i)$ does not rise for
# any server $u$ or level $i$. A copy of $u$ obeys the same inequality as $u$.
# :::
#
# In outline: run both networks on the same arrivals and the same ticks. A queue of the changed network could
# overtake its original only by receiving a task while the two are level. But that task found all its other
# choices at least as long, and they are no shorter in the original, so the original can take it too.
#
# We test it on random networks with unequal rates, beside a change that only looks as harmless: a new edge.

# %%
rows = []
for draw in range(seed, seed + networks):
    g = families.irregular(3, 3, load=load, seed=draw)
    changes = [
        ("fewer arrivals", decrease_arrivals(g, g.arrival * [0.9, 1, 1])),
        ("a faster server", increase_service(g, g.service * [1.1, 1, 1])),
        *(("one edge simplified", simplify_edge(g, *e)) for e in g.edges[:2]),
        ("all edges simplified", simplify_all(g)),
    ]
    for edge in np.argwhere(~g.adjacency.toarray())[:1]:
        wider = fq.BalancingNetwork([*g.edges, edge], g.arrival, g.service)
        changes.append(("a new edge", wider))
    original = tails(g)
    for name, changed in changes:
        rows += [(name, r) for r in (tails(changed) / original[changed.clocks]).flat]

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
found = pd.DataFrame(rows, columns=["change", "ratio"])
covered, widened = (found["ratio"][(found["change"] == "a new edge") == new] for new in (False, True))
if covered.max() <= 1 + ACCURACY:
    chapter.say(
        f"**Yes: on {networks} random networks, solved exactly, none of the three lengthens a queue.**"
    )
summary = found.groupby("change", sort=False)["ratio"].agg(median="median", greatest="max")
chapter.table(summary.rename_axis("tail after over before"), {"greatest": ".5f", "median": ".2g"})
chapter.claim(
    "Proposition 2",
    "Fewer arrivals, faster servers and edge simplifications never lengthen a queue.",
    measured=f"the greatest of {len(covered):,} ratios is {covered.max():.5f}",
    test=f"none is above 1, to {ACCURACY:g}",
    holds=bool(covered.max() <= 1 + ACCURACY),
    control=("a new edge", bool((widened <= 1 + ACCURACY).all())),
)

# %% [markdown] tags=["top"]
# A new edge can lengthen a queue, because its server takes on work. A copy brings its own capacity.

# %% [markdown]
# ## Limits
#
# The proposition also covers every finite time, which we do not test. The drawings follow the paper's captions, with
# our own graphs.
#
# ## Try it
#
# - `nox -s notebook -- balancing_transformations top_level=2`: the gains are smaller at short queues.
