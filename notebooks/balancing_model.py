# %% [markdown]
# # Load balancing when not every server will do
#
# A task can often run on only a few servers: those nearby, or those that hold its data. {cite:t}`goldsztajn2025` prove
# that queues then cannot be short. This chapter sets up their model, and the exact solution and simulation that test
# their bounds.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
arrival = {"web": 1.0, "search": 0.6, "batch": 0.5}
service = 1.0
events = 10_000_000  # Profiles: a fifth in smoke, 100 times in paper.
seed = 0

# %% tags=["hide-input"]
import numpy as np

import fedqueue as fq
from fedqueue._checks import count, number
from fedqueue.balancing import families
from fedqueue.plots.balancing import draw_tail, occupancy_axes
from fedqueue.plots.balancing_graphs import draw_network
from fedqueue.plots.style import BLUE, VERMILION, legend_below, subplots
from fedqueue.report import Chapter, Interval, every, read_parameters

read_parameters()
count("events", events, least=10_000), count("seed", seed, least=0), number("service", service)
if set(arrival) != {"web", "search", "batch"}:
    raise ValueError("arrival needs one rate for each of 'web', 'search' and 'batch'.")
judged = (arrival, service) == ({"web": 1.0, "search": 0.6, "batch": 0.5}, 1.0)
chapter = Chapter("lower-bounds", profile, judged=judged)
events = chapter.sized(smoke=events // 5, laptop=events, paper=100 * events)

# %% [markdown]
# ## The model
#
# A bipartite graph joins *dispatchers* $D$ to *servers* $S$. Dispatcher $d$ receives a Poisson stream of
# tasks at rate $\lambda(d)$, and sends each to the shortest queue among its neighbours $\mathcal N(d)$, with
# ties broken at random. Server $u$ works through its queue at the exponential rate $\mu(u)$. With $X(u)$
# tasks at server $u$ in steady state, the *occupancy* is the share of servers with at least $i$ tasks:
#
# $$
# q(i) = \frac{1}{|S|} \sum_{u \in S} \mathbf 1\{X(u) \ge i\}.
# $$ (occupancy)
#
# Two numbers measure how much choice the graph offers:
#
# $$
# \alpha = \frac{1}{|S|} \sum_{u \in S} \min_{d \in \mathcal N(u)} \deg(d), \qquad
# \beta = \frac{1}{|D|} \sum_{d \in D} \deg(d).
# $$ (flexibility)
#
# $\beta$ is the mean number of choices of a dispatcher. $\alpha$ takes the servers' view: each is judged by
# its *least* flexible dispatcher, the one that will keep sending work when the queue is already long.
#
# Below, the dispatchers have three, two and one choices, and each is the least flexible at one server, so both are 2.

# %%
edges = [("web", "a"), ("web", "b"), ("web", "c")]
edges += [("search", "b"), ("search", "c"), ("batch", "c")]
network = fq.BalancingNetwork(edges, arrival, service)
network.require_stable()
network

# %% [markdown]
# ## Is there a steady state?
#
# There is one if every set of servers can outwork the tasks that have nowhere else to go. That is the paper's
# condition (1):
#
# $$
# \sum_{d \,:\, \mathcal N(d) \subset U} \lambda(d) < \sum_{u \in U} \mu(u)
# \quad \text{for all } \emptyset \ne U \subset S.
# $$ (stability)
#
# The *stability margin* is the factor by which all arrivals can grow before a set saturates. Maximum flows find it.

# %%
print(f"margin {network.stability_margin:.3f}, set by {network.limiting_servers}")

# %% [markdown]
# ## The truth, twice
#
# The exact solver caps the queues, and raises the caps until they no longer matter. The simulator handles any size,
# but cannot see rare levels.

# %%
exact = fq.exact_occupancy(network, smallest=1e-9)
top = len(exact.tail) - 1
simulated = fq.simulate_occupancy(network, events, seed, levels=top)
print(f"tasks a server: {exact.mean_tasks:.4f} and {simulated.mean_tasks:.4f}")

# %% tags=["hide-input", "top"]
figure, (left, right) = subplots(1, 2, width_ratios=[2, 3])
draw_network(left, network)
occupancy_axes(right)
draw_tail(right, exact.to_frame(), "exact", BLUE, marker=None, lw=1.6)
draw_tail(right, simulated.to_frame(), "simulated, with two standard errors")
right.axvspan(
    np.isfinite(simulated.tail).sum() - 0.5,
    len(exact.tail),
    color=VERMILION,
    alpha=0.08,
    lw=0,
    label="unobserved",
)
legend_below(figure)
both = simulated.to_frame().assign(exact=exact.to_frame()["tail"])
chapter.figure(
    figure,
    "fig-occupancy-twice",
    caption="A network of three dispatchers (crossed) and three servers (black), and its mean occupancy, solved "
    f"exactly and simulated for {events:,} events. Unobserved levels are shaded.",
    alt="A small bipartite graph, and a straight falling line on a log scale with dots along its upper part.",
    data=both,
    seeds=[seed],
)
scores = ((both["tail"] - both["exact"]) / both["error"]).loc[1:8].dropna().abs()
chapter.say(f"Over levels 1 to {len(scores)}, the two differ by at most {scores.max():.1f} standard errors.")

# %% [markdown] tags=["top"]
# Each further task in a queue is rarer by the same factor. That is a *geometric* tail, and the paper says that no fixed
# graph can do better. Nothing stops a run of `batch` tasks from piling up at `c`, however idle `a` is.

# %% [markdown]
# ## Two more checks
#
# Sampling two of ten servers is itself a graph, with a dispatcher for each sample. {cite:t}`gast2018` report 1.2193
# tasks a server at load 0.7.

# %%
two_choices = families.power_of_d(10, 2, load=0.7, replacement=True)
estimate = fq.simulate_occupancy(two_choices, events=events, seed=seed)
print(f"{estimate.mean_tasks:.4f}, with a standard error of {estimate.mean_tasks_error:.4f}")

# %% [markdown]
# And as arrivals approach the margin, the mean queue should grow like $1 / (1 - \text{load})$.


# %% tags=["hide-input"]
def approach(margin):
    """The factors by which the queue grows ever nearer to a supposed margin, and whether it doubles."""
    runs = {}
    for share in (0.8, 0.9, 0.95, 0.975):
        scaled = fq.BalancingNetwork(edges, network.arrival * margin * share, service)
        runs[share] = fq.simulate_occupancy(scaled, events, seed, warn=False)
    means, errors = np.transpose([(run.mean_tasks, run.mean_tasks_error) for run in runs.values()])
    ratios, spread = means[1:] / means[:-1], np.hypot((errors / means)[1:], (errors / means)[:-1])
    factors = list(map(Interval.around, ratios, 3 * ratios * spread))
    doubles = every(factor.within(1.5, 2.5) for factor in factors)
    return factors, doubles if all(run.settled for run in runs.values()) else None


factors, doubles = approach(network.stability_margin)
chapter.claim(
    "Condition (1)",
    "The network is ergodic as long as every set of servers outworks the tasks confined to it.",
    measured="from 80% of the margin, halving the distance multiplies the queue by {:.2f}, {:.2f} and {:.2f}".format(
        *factors
    ),
    test="on one network, every run settles, and each factor is 1.5 to 2.5 by three standard errors",
    holds=doubles,
    control=("a margin that is 10% too low", approach(0.9 * network.stability_margin)[1]),
)

# %% [markdown]
# ## Limits
#
# The exact solver stops at about four connected servers. A simulation needs thousands of events a server, or it reports
# `settled=False`. Both assume exponential times.
#
# ## Try it
#
# - {doc}`Run your own graph <../book/howto/bounds>`.
