# %% [markdown]
# # How loose are the bounds?
#
# {cite:t}`goldsztajn2025` use their bounds to show that a tail *is* geometric, and do not claim that they are
# tight. Could you still size a cluster with them?

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
load = 0.9
level = 3
top_level = 12
servers = 100
most_choices = 6
most_dispatchers = 6
events = 10_000_000  # Profiles: a fifth in smoke, 100 times in paper.
seed = 0

# %% tags=["hide-input"]
import warnings

import numpy as np
import pandas as pd

import fedqueue as fq
from fedqueue._checks import count
from fedqueue.balancing import bounds_table, families
from fedqueue.plots.balancing import BOUND_STYLES, powers_of_ten
from fedqueue.plots.explorer import Panel
from fedqueue.plots.style import BLACK, BLUE, VERMILION, legend_below, subplots
from fedqueue.report import Chapter, read_parameters

read_parameters()
count("level", level), count("most_choices", most_choices, least=2), count("seed", seed, least=0)
count("servers", servers, least=most_choices), count("most_dispatchers", most_dispatchers, least=2, most=20)
count("events", events, least=10_000), count("top_level", top_level, most=100)
if not 0 < load < 1:
    raise ValueError("load must lie between 0 and 1, or there is no steady state.")
if load > 0.98:
    warnings.warn("With load above 0.98, the exact solution is slow, and may not fit.", stacklevel=1)
chapter = Chapter("lower-bounds", profile)
events = chapter.sized(smoke=events // 5, laptop=events, paper=100 * events)
if level < (first := families.ring(1, 1, load=load).first_level):
    level = first
    chapter.say(f"At this load the theorems start at level {level}, so this run uses that level.")

# %% [markdown]
# ## More choice
#
# On a ring, each dispatcher reaches the next few servers, so $\alpha$ and $\beta$ both equal that degree. The
# proof gives every dispatcher private copies of its servers. That multiplies the capacity by the degree, and
# a busy network becomes an idle one.

# %%
rows, tails, top = {}, {}, max(level, top_level)
for degree in range(1, most_choices + 1):
    ring = families.ring(servers, degree, load=load)
    run = fq.simulate_occupancy(ring, events, seed, levels=top, warn=False)
    lower = 10 ** bounds_table(ring, range(top + 1))
    tails[degree] = run.to_frame().loc[:top].join(lower)
    rows[degree] = {
        **vars(fq.occupancy_bounds(ring, level)),
        "tail": run.tail[level],
        "error": run.error[level],
        "settled": run.settled,
    }
by_degree = pd.DataFrame.from_dict(rows, orient="index").rename_axis("degree")

# %% tags=["hide-input"]
names = {"tail": "simulated", "log10_theorem_1": "Theorem 1", "log10_theorem_2": "Theorem 2"}
lines = pd.concat(tails, names=["degree k", "queue length i"])[list(names)].rename(columns=names)


def reading(degree):
    truth, first, second = lines.loc[degree, level]
    seen = f"is {truth:.3g}" if truth > 0 else "was too small to be seen"
    return (
        f"At degree {degree}, the share of servers with {level} or more tasks {seen}. "
        f"Theorem 1 says at least {first:.3g}, and Theorem 2 at least {second:.3g}."
    )


chapter.explorer(
    "explore-degree",
    Panel("share with i or more tasks", lines, [BLACK, BLUE, VERMILION], log=True, least=1e-16),
    equation=r"\text{Theorem 1:} \quad \E[q(i)] \ge \frac{1}{k} \Bigl( \frac{\rho_0}{k} \Bigr)^{k i}",
    readings={degree: reading(degree) for degree in tails},
    start=2,
    caption=f"A ring of {servers} servers at load $\\rho_0 = {load:g}$, simulated for {events:,} events with seed "
    f"{seed}. The simulated line ends at the longest queue that was seen.",
)

# %% [markdown]
# ## The same traffic under more names
#
# Now take two servers, and divide one stream of tasks among several dispatchers that all reach both. The queues
# cannot tell the difference. The bounds can, because $\rho_0$ is the rate of a single dispatcher.

# %%
parts = range(1, most_dispatchers + 1)
splits = {k: families.complete(2, load=load, dispatchers=k) for k in parts}
common = splits[most_dispatchers].first_level
rows = {k: bounds_table(g, [common], exact=True) for k, g in splits.items()}
by_split = pd.concat(rows).droplevel("level")

# %% tags=["hide-input", "top"]
figure, (left, right) = subplots(1, 2)
left.plot(np.log10(by_degree["tail"]), **BOUND_STYLES["log10_exact"] | {"label": "truth"})
right.plot(by_split["log10_exact"], **BOUND_STYLES["log10_exact"] | {"label": "truth"})
for axes, table in ((left, by_degree), (right, by_split)):
    for column in ("log10_theorem_1", "log10_theorem_2"):
        axes.plot(table[column], **BOUND_STYLES[column])
    powers_of_ten(axes.yaxis)
left.set(title=f"ring of {servers} servers", xlabel="degree", ylabel=f"E[q({level})]")
right.set(title="two servers, fixed total traffic", xlabel="dispatchers", ylabel=f"E[q({common})]")
legend_below(figure)
chapter.figure(
    figure,
    "fig-looseness",
    caption=f"Truth and lower bounds at load {load:g}. Left: rings of growing degree, simulated for {events:,} "
    "events each, with no dot where the level was never seen. Right: one stream divided among more and more "
    "dispatchers, solved exactly.",
    alt="Two log-scale panels in which the truth stays near the top while both bounds fall by many decades.",
    data=pd.concat({"degree": by_degree, "dispatchers": by_split}, names=["varied", "value"]),
    seeds=[seed],
)

# %% tags=["hide-input", "top"]
ring_gap = np.log10(by_degree["tail"]) - by_degree["log10_theorem_1"]
split_gap = by_split["log10_exact"] - by_split["log10_theorem_1"]
chapter.say(
    "**Theorem 1 is exact at degree 1, and falls ever further below the truth with more choice or more "
    "dispatchers.**"
)
gaps = {f"ring of degree {k}": ring_gap[k] for k in (2, most_choices)}
gaps |= {"one dispatcher": split_gap[1], f"{most_dispatchers} dispatchers": split_gap[most_dispatchers]}
chapter.table(pd.Series(gaps).rename_axis("network").to_frame("orders of magnitude too low"), digits=3)
chapter.say(
    "The proof gives each dispatcher private copies of its servers, and counts only the slowest dispatcher's rate. "
    f"Of the {len(by_degree)} simulations, {by_degree['settled'].sum()} were long enough to settle."
)

# %% [markdown]
# ## What to take from it
#
# - Read the bounds as a statement about shape. For a number, simulate, or use {doc}`our bounds <balancing_pooled>`.
# - Merge dispatchers that reach the same servers first. That changes no queue, and can only raise $\rho_0$.
# - One quiet dispatcher or fast server weakens the bound for the whole network, since $\rho_0$ takes the extremes.
#
# ## Try it
#
# - `nox -s notebook -- balancing_looseness level=4`: the ring's gap widens.
