# %% [markdown]
# # The optimiser, and where the published routing lies
#
# {cite:t}`alahyane2025` minimise their bounds with Adam, from uniform routing, and print the result for $H$.
# Is that vector a minimum? We find the minima with a method that runs until the gradient vanishes, then
# retrace Adam's path and look for the published numbers on it.

# %% tags=["parameters"]
profile = "laptop"
steps = 8000
learning_rate = 0.001

# %% tags=["hide-input"]
import numpy as np
import pandas as pd

import fedqueue as fq
from fedqueue.experiments import Scenario
from fedqueue.experiments.systems import PUBLISHED_H, TIME_ROUTINGS
from fedqueue.plots.style import BLACK, GREY, ROUTING_COLORS, legend_below, plain_log_ticks, subplots
from fedqueue.queueing import adam_path, balanced_round_bound, uniform_round_bound
from fedqueue.report import Chapter

chapter = Chapter("async-fl", profile)

# %% [markdown]
# ## Minimising H
#
# Section 4.3 has ten clients each with mean task times of 100, 10 and 1, and 30 tasks. Both methods work on
# parameters $\theta$, which keep $p$ a probability vector:
#
# $$
# p_i = \frac{e^{\theta_i}}{\sum_j e^{\theta_j}}.
# $$ (softmax)

# %%
clusters = Scenario.three_clusters()
rates, constants = clusters.rates, clusters.constants

best = fq.optimize_routing(rates, 30, constants, objective="time")
joint = fq.optimize_concurrency(rates, constants, max_tasks=200)
path = adam_path(rates, 30, constants, "time", steps=steps, learning_rate=learning_rate)
step, distance = path.nearest(clusters.network("H as published").routing)
best

# %% tags=["hide-input"]
values = {name: fq.time_bound(clusters.network(name), constants).value for name in TIME_ROUTINGS}
published = {"color": ROUTING_COLORS["H as published"], "marker": "o", "linestyle": ""}
figure, (left, right) = subplots(1, 2)
left.plot(path.values, color=BLACK, label="Adam")
for name in ("balanced", "H-optimised"):
    left.axhline(values[name], color=ROUTING_COLORS[name], linestyle="--", label=name)
left.plot(step, values["H as published"], label="H as published", **published)
left.set(xlabel="Adam step", ylabel="H", ylim=(0, None))
for cluster, (name, style) in enumerate([("slow", ":"), ("medium", "--"), ("fast", "-")]):
    right.semilogy(path.routings[:, 10 * cluster], style, color=GREY, label=f"a {name} client")
right.plot([step] * 3, clusters.network("H as published").routing[::10], **published)
right.set(xlabel="Adam step", ylabel="routing probability")
plain_log_ticks(right.yaxis)
legend_below(figure)
chapter.figure(
    figure,
    "fig-adam-path",
    caption=f"Adam at rate {learning_rate:g} on the bound $H$, for the 30 clients and 30 tasks of section 4.3 of "
    "Alahyane et al. Left: the bound. Right: the probability of one client from each cluster. Dots are the "
    "paper's published routing, placed at the step that comes closest to it.",
    alt="The bound falls steadily with Adam's steps. The published values lie on the curves, well before the end.",
    data=path.to_frame()[["value", "p0", "p10", "p20"]],
)
networks = {name: clusters.network(name) for name in TIME_ROUTINGS}
networks[f"H-optimised with {joint.network.tasks} tasks"] = joint.network
rows = {
    name: [*network.routing.reshape(3, 10).mean(axis=1), fq.time_bound(network, constants).value]
    for name, network in networks.items()
}
columns = ["slow (mean p)", "medium", "fast", "H"]
chapter.table(pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("routing"), {"H": ",.2f"}, 3)
chapter.claim(
    "Section 4.3",
    f"The routing {PUBLISHED_H} for slow, medium and fast clients minimises H.",
    measured=f"H is {values['H as published']:,.1f} there, and {best.value:,.1f} at our minimum",
    test="within 5% of the minimum",
    holds=values["H as published"] <= 1.05 * best.value,
)
chapter.erratum(
    "Section 4.3",
    "the published routing does not minimise H",
    evidence=f"It sums to {10 * sum(PUBLISHED_H):.3f}. Renormalised, it gives $H = "
    f"{values['H as published']:.2f}$, against {values['balanced']:.2f} for plain balanced routing and "
    f"{best.value:.2f} at the minimum that we find.",
    sure=True,
    guess=f"Adam was stopped early. At rate {learning_rate:g} it passes within {distance:.1%} of the published "
    f"vector at step {step:,}.",
)

# %% [markdown]
# Choosing the number of tasks helps more than choosing the routing alone, as the table's last row shows.
#
# ## Minimising G, and why one start is not enough
#
# Section 3.3 has 20 clients of nearly equal speed, and 100 tasks. Making *any* one client the bottleneck parks
# the tasks there and gives a local minimum. We leave out the first term of $G$, which is constant.

# %%
similar = Scenario.similar_speeds()
varying = fq.LearningConstants(gap_per_round=0)
optimum = fq.optimize_routing(similar.rates, 100, varying, objective="rounds")

favouring = 0.5 * np.eye(20) + 0.5 / 20
minima = [fq.optimize_routing(similar.rates, 100, varying, "rounds", start=p).value for p in favouring]
descent = adam_path(similar.rates, 100, varying, "rounds", steps=steps, learning_rate=learning_rate)

# %% tags=["hide-input"]
plain = {name: fq.round_bound(similar.network(name), varying).value for name in ("uniform", "balanced")}
closed = {
    "uniform": uniform_round_bound(100, varying),
    "balanced": balanced_round_bound(similar.rates, 100, varying),
}
share = optimum.network.routing[0]
slowdown = similar.network("uniform").throughput / optimum.network.throughput
chapter.say(
    f"Uniform routing gives {plain['uniform']:.3f} and balanced routing {plain['balanced']:.3f}. The local minima "
    f"run from **{min(minima):.5f}**, favouring client {np.argmin(minima)}, to {max(minima):.3f}, favouring client "
    f"{np.argmax(minima)}; client 0 is the slowest. The package's search finds {optimum.value:.5f}. Adam, from "
    f"uniform routing, favours client {descent.routings[-1].argmax()} and is at {descent.values[-1]:.3f} after "
    f"{steps:,} steps."
)
chapter.claim(
    "Section 3.2",
    "G has closed forms under uniform and balanced routing.",
    measured=f"{closed['uniform']:.3f} and {closed['balanced']:.3f}, as from the general formula",
    test="equal to 1e-9",
    holds=all(abs(closed[name] / plain[name] - 1) < 1e-9 for name in plain),
)
chapter.claim(
    "Section 3.3",
    "The G-optimised routing sends over 40% of tasks to the slowest client.",
    measured=f"{share:.1%}",
    test="above 40%",
    holds=share > 0.4,
)
chapter.claim(
    "Section 3.3",
    "Its rounds take 7 to 8 times as long as those of uniform routing.",
    measured=f"{slowdown:.2f} times",
    test="in that range, widened by 5%",
    holds=7 * 0.95 <= slowdown <= 8 * 1.05,
)
paces = np.array([fq.ClosedNetwork(similar.rates, p, 100).throughput for p in descent.routings[::20]])
matching = 20 * np.flatnonzero(np.abs(similar.network("uniform").throughput / paces - 7.5) <= 0.5)
chapter.erratum(
    "Section 3.3",
    "the minimum of G is slower than reported",
    evidence=f"At the minimum, the slowest client gets {share:.1%} of the tasks and rounds take {slowdown:.1f} "
    "times as long as under uniform routing, where the paper has 7 to 8.",
    sure=False,
    guess=f"Adam was stopped early. It is 7 to 8 times slower from about step {matching[0]:,} to {matching[-1]:,}."
    if matching.size
    else "",
)

# %% [markdown]
# ## Limits
#
# Neither bound is convex, so "the minimum" means the best of several converged descents. The paper names no
# learning rate for Adam; we use the usual default.
#
# ## Try it
#
# - `nox -s notebook -- async_optimiser learning_rate=0.01`: the same path, in fewer steps.
