# %% [markdown]
# # The optimiser, and where the published routing lies
#
# {cite:t}`alahyane2025` minimise their bounds with Adam, from uniform routing, and print the result for $H$.
# Is that vector a minimum? We descend until the gradient vanishes, and also retrace Adam's path.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
steps = 8000
learning_rate = 0.001
step_size = 0.01
# Section 4.3
task_times = [100.0, 10.0, 1.0]
cluster_size = 10
tasks = 30
max_tasks = 200
# Section 3.3
similar_clients = 20
similar_tasks = 100

# %% tags=["hide-input"]
import numpy as np
import pandas as pd

import fedqueue as fq
from fedqueue.experiments import QueueingSystem
from fedqueue.experiments.systems import PUBLISHED_H
from fedqueue.plots.style import BLACK, GREY, ROUTING_COLORS, legend_below, plain_log_ticks, subplots
from fedqueue.queueing import adam_path, balanced_round_bound, uniform_round_bound
from fedqueue.report import Chapter, read_parameters

read_parameters()
if min(task_times, default=0) <= 0:
    raise ValueError("task_times needs one time or more, all positive")
if min(steps, cluster_size, tasks, max_tasks, similar_clients, similar_tasks) < 1:
    raise ValueError("steps, cluster_size and the numbers of clients and tasks must each be at least 1")
if min(learning_rate, step_size) <= 0:
    raise ValueError("learning_rate and step_size must be positive")
as_in_4_3 = (task_times, cluster_size, tasks, step_size) == ([100, 10, 1], 10, 30, 0.01)
as_in_3_3 = (similar_clients, similar_tasks, step_size) == (20, 100, 0.01)
chapter = Chapter("async-fl", profile, judged=as_in_3_3)

# %% [markdown]
# The paper's section 4.3 has ten clients each with mean task times of 100, 10 and 1. Adam and our L-BFGS both work on
# parameters $\theta$, with $p_i \propto e^{\theta_i}$.

# %%
rates = np.repeat(1 / np.array(task_times), cluster_size)
constants = fq.LearningConstants(step_size=step_size)

best = fq.optimize_routing(rates, tasks, constants, objective="time")
joint = fq.optimize_concurrency(rates, constants, max_tasks)
adam = {"steps": steps, "learning_rate": learning_rate}
path = adam_path(rates, tasks, constants, "time", **adam)
best

# %% tags=["hide-input", "top"]
networks = {name: fq.ClosedNetwork(rates, name, tasks) for name in ("uniform", "balanced")}
networks["G-optimised"] = fq.optimize_routing(rates, tasks, constants, "rounds").network
if as_in_4_3:
    networks["H as published"] = QueueingSystem.three_clusters().network("H as published")
networks |= {
    "H-optimised": best.network,
    f"H-optimised, best tasks ({joint.network.tasks})": joint.network,
}
values = {name: fq.time_bound(network, constants).value for name, network in networks.items()}

figure, (left, right) = subplots(1, 2)
left.plot(path.values, color=BLACK, label="Adam")
for name in ("balanced", "H-optimised"):
    left.axhline(values[name], color=ROUTING_COLORS[name], linestyle="--", label=name)
left.set(xlabel="Adam step", ylabel="H", ylim=(0, None))
right.set_prop_cycle(linestyle=[":", "--", "-", "-."])
for time, shares in zip(task_times, path.routings.T[::cluster_size], strict=True):
    right.semilogy(shares, color=GREY, label=f"task time {time:g}")
right.set(xlabel="Adam step", ylabel="routing probability")
if as_in_4_3:
    step, distance = path.nearest(networks["H as published"].routing)
    published = {"color": ROUTING_COLORS["H as published"], "marker": "o", "linestyle": ""}
    left.plot(step, values["H as published"], label="H as published", **published)
    right.plot([step] * 3, networks["H as published"].routing[::10], **published)
plain_log_ticks(right.yaxis)
legend_below(figure)
chapter.figure(
    figure,
    "fig-adam-path",
    caption=f"Adam at rate {learning_rate:g} on the bound $H$, for {rates.size} clients and {tasks} tasks. Left: the "
    "bound. Right: the probability of one client from each cluster. On the paper's fleet, dots mark the published "
    "routing at the nearest step.",
    alt="The bound falls with Adam's steps, as the routing moves from slow clients to fast ones.",
    data=path.to_frame()[["value", *(f"p{i}" for i in range(0, rates.size, cluster_size))]],
)

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
client_times = np.repeat(task_times, cluster_size)
rows = {
    name: {"H": values[name], "throughput": network.throughput}
    | {f"p, task time {time:g}": network.routing[client_times == time].mean() for time in task_times}
    for name, network in networks.items()
}
if as_in_4_3:
    excess = values["H as published"] / best.value - 1
    chapter.say(f"No: $H$ is {excess:.0%} higher at the published routing than at our minimum.")
    chapter.card(
        "Section 4.3",
        f"The published routing does not minimise H, which is {excess:.0%} higher there than at our minimum.",
        run_on="exact formulas for the paper's three clusters of clients",
        picture="fig-adam-path",
    )
chapter.table(pd.DataFrame.from_dict(rows, "index").rename_axis("routing"), {"H": ",.0f"}, 3)
chapter.say(
    "Uniform routing leaves the tasks waiting at slow clients. Balanced routing cures that, but asks them so rarely "
    r"that their steps become large. The minimum is a compromise. A smaller $H$ "
    "{doc}`need not mean a better model <async_convergence>`."
)
says = f"The routing {PUBLISHED_H} for slow, medium and fast clients minimises H."
if as_in_4_3:
    chapter.claim(
        "Section 4.3",
        says,
        measured=f"{excess:.0%} above the minimum",
        test="within 5%",
        holds=values["H as published"] <= 1.05 * best.value,
        control=("uniform routing", values["uniform"] <= 1.05 * best.value),
        judged=True,
    )
    chapter.erratum(
        "Section 4.3",
        "the published routing does not minimise H",
        evidence=f"It sums to {10 * sum(PUBLISHED_H):.3f}. Renormalised, it gives H = {values['H as published']:,.0f}, "
        f"against {values['balanced']:,.0f} for balanced routing and {best.value:,.0f} at our minimum.",
        sure=True,
        guess=f"Adam was stopped early. It passes within {distance:.1%} of that vector at step {step:,}."
        if distance < 0.1
        else "",
    )
else:
    chapter.not_run("Section 4.3", says, why="Not judged: these are not the paper's settings.")

# %% [markdown]
# ## Minimising G
#
# The paper's section 3.3 has 20 clients of nearly equal speed, and 100 tasks. Making *any* one client the
# bottleneck parks the tasks there, and keeps everybody else's gradients fresh. With many tasks, each choice gives
# a local minimum, so we descend from every one. We leave out $G$'s constant first term.

# %%
similar = QueueingSystem.similar_speeds(similar_clients, similar_tasks, step_size)
varying = fq.LearningConstants(step_size=step_size, gap_per_round=0)
problem = (similar.rates, similar_tasks, varying, "rounds")
optimum = fq.optimize_routing(*problem)

favouring = 0.5 * np.eye(similar_clients) + 0.5 / similar_clients
minima = [fq.optimize_routing(*problem, start=p).value for p in favouring]
descent = adam_path(*problem, **adam)

# %% tags=["hide-input"]
plain = {name: fq.round_bound(similar.network(name), varying).value for name in ("uniform", "balanced")}
closed = {
    "uniform": uniform_round_bound(similar_tasks, varying),
    "balanced": balanced_round_bound(similar.rates, similar_tasks, varying),
}
share, timed = optimum.network.routing[0], similar.network("H-optimised")
slowdown = similar.network("uniform").throughput / optimum.network.throughput
chapter.say(
    f"The descents end between {min(minima):.2f} and {max(minima):.2f}. The best favours client {np.argmin(minima)}, "
    f"where 0 is the slowest. The package's search finds {optimum.value:.2f}. Adam favours client "
    f"{descent.routings[-1].argmax()}, and reaches {descent.values[-1]:.2f} in {steps:,} steps."
)
chapter.claim(
    "Section 3.2",
    "G has closed forms under uniform and balanced routing.",
    measured=f"{closed['uniform']:.3f} and {closed['balanced']:.3f}",
    test="within 1e-9 of the general formula",
    holds=all(abs(closed[name] / plain[name] - 1) < 1e-9 for name in plain),
    control=("the forms swapped", abs(closed["uniform"] / plain["balanced"] - 1) < 1e-9),
)
chapter.claim(
    "Section 3.3",
    "The G-optimised routing sends over 40% of tasks to the slowest client.",
    measured=f"{share:.1%}",
    test="above 40%",
    holds=share > 0.4,
    control=("H-optimised routing", timed.routing[0] > 0.4),
)
chapter.claim(
    "Section 3.3",
    "G-optimised rounds take 7 to 8 times as long as uniform ones.",
    measured=f"{slowdown:.2f} at our minimum; the paper prints no vector",
    reduced=True,
    test="in that range, widened by 5%",
    holds=7 * 0.95 <= slowdown <= 8 * 1.05,
    control=(
        "H-optimised routing",
        7 * 0.95 <= similar.network("uniform").throughput / timed.throughput <= 8 * 1.05,
    ),
)
if as_in_3_3:
    paces = np.array([fq.ClosedNetwork(similar.rates, p, 100).throughput for p in descent.routings[::20]])
    matching = 20 * np.flatnonzero(np.abs(similar.network("uniform").throughput / paces - 7.5) <= 0.5)
    chapter.erratum(
        "Section 3.3",
        "the minimum of G is slower than reported",
        evidence=f"Its rounds take {slowdown:.1f} times as long as uniform ones, not 7 to 8.",
        sure=False,
        guess=f"Adam was stopped early. It is in that range from about step {matching[0]:,} to {matching[-1]:,}."
        if matching.size
        else "",
    )

# %% [markdown]
# The paper also says how $G$ and its minimum change with the number of tasks.

# %%
counts = sorted({max(similar_tasks // part, 1) for part in (50, 20, 10, 5, 2)} - {similar_tasks})
optima = {m: fq.optimize_routing(similar.rates, m, varying, "rounds") for m in counts}
optima[similar_tasks] = optimum


# %% tags=["hide-input"]
def uniform(bound, gap):
    problem = fq.LearningConstants(step_size=step_size, gap_per_round=gap)
    return [bound(fq.ClosedNetwork(similar.rates, "uniform", m), problem).value for m in optima]


def rises(values):
    return bool((np.diff(values) > 0).all())


growth = pd.DataFrame(
    {
        "G, uniform": uniform(fq.round_bound, 0),
        "G, balanced": [balanced_round_bound(similar.rates, m, varying) for m in optima],
        "G, least": [found.value for found in optima.values()],
        "slowest client's share": [found.network.routing[0] for found in optima.values()],
    },
    pd.Index(optima, name="tasks"),
)
skew, others = growth["slowest client's share"], optimum.network.routing[1:]
chapter.claim(
    "Section 3.2",
    "G grows with the number of tasks.",
    measured=f"its minimum goes from {growth['G, least'].iloc[0]:.3g} to {optimum.value:.3g}",
    test="it rises under uniform, balanced and the best routing",
    holds=all(rises(growth[name]) for name in growth.columns[:3]),
    control=("H in place of G", rises(uniform(fq.time_bound, 15))),
)
chapter.claim(
    "Section 3.3",
    "The more tasks, the more the G-optimised routing favours the slowest client.",
    measured=f"{skew.iloc[0]:.1%} with {skew.index[0]} tasks, {skew.iloc[-1]:.1%} with {similar_tasks}",
    test=f"it rises across {len(skew)} numbers of tasks",
    holds=rises(skew),
    control=("the fastest client's share", rises([found.network.routing[-1] for found in optima.values()])),
)
if others.size:
    chapter.claim(
        "Section 3.3",
        "The G-optimised routing gives faster clients fewer tasks.",
        measured=f"after the slowest, {others[0]:.2%} down to {others[-1]:.2%}",
        test="each gets less than the last",
        holds=rises(-optimum.network.routing),
        control=("H-optimised routing", rises(-timed.routing)),
    )

# %% [markdown]
# ## Limits
#
# Neither bound is convex, so "the minimum" is the best of several descents. The paper names no learning rate for Adam;
# we use the usual one.
#
# ## Try it
#
# - `nox -s notebook -- async_optimiser learning_rate=0.01`: the same path, in fewer steps.
# - `nox -s notebook -- async_optimiser similar_tasks=2`: with little to park, every descent ends at the same value.
