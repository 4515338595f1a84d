# %% [markdown]
# # A ten-minute tour
#
# A server trains one model with the help of clients that keep their data to themselves. It could ask them all for a
# gradient and wait for the slowest. Or it could never wait, and use each gradient as it comes, although the model
# has moved on since. This tour follows two clients down the second road. It needs some probability, and none of
# the papers.

# %% [markdown] tags=["fold"]
# ### Parameters

# %% tags=["parameters"]
profile = "laptop"
slow_rate = 1.0  # tasks a second
fast_rate = 2.0
tasks = 6
other_tasks = [1, 36]  # to compare with
step_size = 0.05
horizon = 40.0  # seconds of training
gap = 500.0  # the error at the start
noise = 1.0  # of a gradient
dissimilarity = 1.0  # of the clients' data
runs = 40
seed = 0

# %% tags=["hide-input"]
import numpy as np
import pandas as pd
import seaborn as sns

import fedqueue as fq
from fedqueue._checks import count, number
from fedqueue.aggregation import InverseRouting
from fedqueue.plots.explorer import Panel
from fedqueue.plots.queueing import task_lives
from fedqueue.plots.style import BLACK, PURPLE, SKY, legend_below, subplots
from fedqueue.queueing import Quadratic
from fedqueue.report import Chapter, read_parameters

read_parameters()
if number("slow_rate", slow_rate) > number("fast_rate", fast_rate):
    raise ValueError("slow_rate must be at most fast_rate")
tasks = count("tasks", tasks, most=1000)
counts = sorted({tasks, *(count("other_tasks", m, most=1000) for m in other_tasks)})
number("horizon", horizon, most=1e5 / fast_rate), number("step_size", step_size), number("gap", gap)
number("noise", noise, zero=True), number("dissimilarity", dissimilarity, zero=True)
count("runs", runs, most=1000), count("seed", seed, least=0)
chapter = Chapter("async-fl", profile)

# %% [markdown]
# ## Tasks going round
#
# A **task** is a copy of the model, sent to a client with a request for one gradient. A busy client queues its tasks.
# When a gradient comes back, the server takes a step with it, which is an **update**. Then it tosses a coin to
# choose a client, and sends out the new model as a new task.
#
# ![A server sends each new task to one of two clients at random. Tasks queue at the clients, and each gradient
# returns to the server.](../book/images/closed-network.svg)
#
# **Diagram 1.** Tasks go round between a server and two clients.
#
# Each task that ends releases one more, so their number never changes. The server has two things to choose: that
# number $m$, and the bias of the coin, which is called the **routing**. Let us watch a fair coin at work. A client's
# time for a task is exponential, and its **rate** $\mu$ is one over the mean.

# %%
rates = [slow_rate, fast_rate]
network = fq.ClosedNetwork(rates, routing=[0.5, 0.5], tasks=tasks)
schedule = fq.simulate_network(network, rounds=16, start="even", seed=seed)

# %% tags=["hide-input"]
chapter.figure(
    task_lives(schedule, {"slow client": BLACK, "fast client": SKY}),
    "fig-task-lives",
    caption=f"The first {len(schedule)} tasks to return, with {tasks} in flight and clients of rates {slow_rate:g} "
    f"and {fast_rate:g}. A bar is pale while its task waits, and solid while it is computed. Vertical lines are "
    "updates, which can lie too close to tell apart. The number after a bar is its staleness.",
    alt="A staircase of horizontal bars, one for each task, crossed by a vertical line at the end of every bar.",
    data=schedule.to_frame(),
    seeds=[seed],
)

# %% [markdown]
# Two numbers describe such a run. The **throughput** $\lambda$ is the number of updates a second: how close together
# the lines stand. A task's **staleness** is the number of lines that cross its bar: the steps that the model took
# while its gradient was on the way. We want much of the first and little of the second.
#
# (by-hand)=
# ## A case by hand
#
# Take rates 1 and 2, a fair coin, and only two tasks. At the instant of an update, one task is at the server, so
# the whole state is where the *other* one is. By the next update, that can have changed in two ways:
#
# - **From slow to fast.** The new task must go to the fast client (chance 1/2), and the slow client must win the race
#   between them (1/3). That is 1/6.
# - **From fast to slow.** The new task must go to the slow client (1/2), and the fast one must win (2/3). That is 1/3.
#
# The flows balance when the other task is at the slow client **2/3** of the time. Now toss the coin for the new task:
#
# | the two tasks are | chance | mean time to the next update |
# |---|---|---|
# | both at the slow client | 2/3 × 1/2 = 1/3 | 1 |
# | both at the fast client | 1/3 × 1/2 = 1/6 | 1/2 |
# | one at each | 1/2 | 1/3 |
#
# An update takes 1/3 + 1/12 + 1/6 = 7/12 s on average, so the throughput is **12/7**. The clients could make 3
# between them. The rest is lost while both tasks sit at one client.
#
# For staleness, count. Each update makes the other task one step staler, and 2/3 of those steps fall on the slow
# client. It returns half of the gradients, so each of them is **4/3** steps stale, and each of the fast client's
# **2/3**. The package agrees:

# %%
by_hand = fq.ClosedNetwork(rates=[1, 2], routing=[0.5, 0.5], tasks=2)
print(f"throughput {by_hand.throughput:.4f}, staleness {by_hand.staleness.round(4)}")

# %% [markdown]
# ## The routing decides who is stale
#
# That count works for any $m$. Each update ages the $m - 1$ other tasks, so **the average gradient is $m - 1$ steps
# stale, whatever the routing**. The coin can only move staleness from one client to the other.
#
# Send a share $p$ of the tasks to the slow client. The clients' **loads** are then $p / \mu_1$ and $(1 - p) / \mu_2$.
# Above, they were 1/2 and 1/4, and their ratio $r$ gave the odds of 2 to 1. In general, each further task at the slow
# client makes a state $r$ times as likely. That gives the law of $X$, its number of tasks at an update,
# which runs from 0 to $m - 1$. Staleness and throughput follow by counting, as they did by hand.

# %%
shares = pd.Index(np.arange(5, 96) / 100, name="share p of the slow client")
routed = [fq.ClosedNetwork(rates, [p, 1 - p], tasks) for p in shares]
staleness = pd.DataFrame([n.staleness for n in routed], shares, ["slow", "fast"])
throughput = pd.Series([n.throughput for n in routed], shares, name="throughput")

# %% tags=["hide-input"]
chapter.explorer(
    "explore-routing",
    Panel("mean staleness", staleness.add_suffix(" client"), [BLACK, SKY]),
    Panel("updates a second", throughput.to_frame(), [PURPLE]),
    equation=r"\begin{aligned} \P(X = k) &\propto r^k, \quad r = \frac{p / \mu_1}{(1 - p) / \mu_2} \\"
    r" \text{slow staleness} &= \E[X] / p \\"
    r" \text{throughput} &= \mu_1 \P(\text{slow is busy}) / p \end{aligned}",
    readings={
        p: f"With p = {p:g}, the server makes {throughput[p]:.2f} updates a second. The slow client's gradients are "
        f"{slow:.1f} steps stale, and the fast client's {fast:.1f}."
        for p, slow, fast in staleness.itertuples()
    },
    start=0.5,
    caption=f"Drag the slider, or use the arrow keys. Exact values for rates {slow_rate:g} and {fast_rate:g}, "
    f"with $m = {tasks}$.",
)
balanced = fq.ClosedNetwork(rates, "balanced", tasks)
chapter.say(
    f"Tasks pile up at the client with the larger load, while the other one idles. The loads are equal at "
    f"$p = {balanced.routing[0]:.2f}$, which is called **balanced** routing. It makes {balanced.throughput:.2f} "
    f"updates a second, against {network.throughput:.2f} for the fair coin, or **uniform** routing."
)

# %% [markdown]
# So why not always balance? Because the slow client has data of its own, and the model should learn it. To give each
# client an equal say, the server divides a gradient by the chance of choosing its client. Ask a client rarely, and
# its few gradients make large steps. Under balanced routing, those are also the stalest.
#
# ## More tasks: sooner, but staler
#
# The other choice is $m$. To see what it does to learning, we train on the simplest loss there is: a bowl, whose
# bottom is in a slightly different place for each client. Timing never depends on gradients, so we simulate the
# queues first, and then replay that **schedule** on the loss. The whole book works this way.

# %%
bowl = Quadratic.with_constants(2, gap=gap, noise=noise, dissimilarity=dissimilarity)
seconds = pd.Index(np.linspace(0, horizon, 81), name="seconds")


def errors(m, seed):
    """The loss above its minimum, as time goes on."""
    timing, gradients = np.random.SeedSequence(seed).spawn(2)
    network = fq.ClosedNetwork(rates, "balanced", m)
    schedule = fq.simulate_network(network, horizon=horizon, seed=timing)
    rule = InverseRouting(network.routing)
    models = bowl.train(schedule, rule, step_size, gradients)
    current = models[np.searchsorted(schedule.time, seconds, side="right")]
    return pd.Series(bowl.squared_gradient(current) / 2, seconds)


seeds = range(seed, seed + runs)
curves = {(m, s): errors(m, s) for m in counts for s in seeds}

# %% tags=["hide-input"]
# A run that blows up is held at a ceiling, so that the others stay in view.
ceiling = 1000 * gap
frame = pd.concat(curves, names=["tasks", "seed"]).clip(1e-12, ceiling).rename("error").reset_index()
figure, axes = subplots()
for m, color in zip(counts, sns.blend_palette([SKY, BLACK, PURPLE], len(counts)), strict=True):
    band = {"estimator": "median", "errorbar": ("pi", 50), "err_kws": {"linewidth": 0}, "legend": False}
    look = {"color": color, "label": f"{m} in flight"}
    sns.lineplot(frame[frame["tasks"] == m], x="seconds", y="error", ax=axes, **band, **look)
axes.set(yscale="log", ylabel="loss above its minimum")
legend_below(figure)
chapter.figure(
    figure,
    "fig-tour-learning",
    caption=f"Training on a quadratic loss with balanced routing and step size {step_size:g}, for several numbers "
    f"of tasks. Lines are medians of {runs} runs, and bands hold the middle half.",
    alt="The error against time on a log scale, with a line and a band for each number of tasks.",
    data=frame,
    seeds=seeds,
)
if frame["error"].max() == ceiling:
    chapter.say(f"Errors are cut off at {ceiling:,g}.")
final = frame[frame["seconds"] == horizon].groupby("tasks")["error"].median()
fleets = [fq.ClosedNetwork(rates, "balanced", m) for m in counts]
table = {
    "updates a second": [fleet.throughput for fleet in fleets],
    "mean staleness": [fleet.relative_delay.sum() for fleet in fleets],
    "median error at the end": final,
}
chapter.table(pd.DataFrame(table, final.index), digits=3)
if final.min() < gap:
    chapter.say(f"Of these, $m = {final.idxmin()}$ ends with the least error.")
else:
    chapter.say("With these settings, none of them ends better than it began.")

# %% [markdown]
# Another task keeps the clients busier, but throughput can never pass the sum of their rates. Staleness has no such
# ceiling. And a stale gradient points downhill from where the model *was*: with too many on the way, the model is
# still being pushed when it reaches the bottom, and swings up the other side.
#
# That is the trade. Too few tasks waste the clients, and too many waste the gradients. Where the best lies depends on
# the step size, since a model that moves slowly is little changed when a late gradient arrives.
#
# ## Where the book goes from here
#
# - **Which routing, and how many tasks?** {cite:t}`alahyane2025` solve this network for any number of clients, put
#   staleness and throughput into one bound on the error, and minimise it. Start at {doc}`../book/model`.
# - **How long will a real run take?** Real servers and links take time, and there are other ways to aggregate.
#   FedDES {cite:labelpar}`feddes` simulates them event by event. Start at {doc}`feddes_simulator`.
# - **What if the server looked before it sent?** Our coin ignores the queues. Joining the shortest does better,
#   but {cite:t}`goldsztajn2025` prove a limit when each task has few places to go. Start at {doc}`balancing_model`.
#
# For the results alone, see the {doc}`gallery <../book/gallery>`.
#
# ## Try it
#
# - `nox -s notebook -- tour fast_rate=10`: a fair coin wastes most of a fast client.
# - `nox -s notebook -- tour step_size=0.005`: with small steps, staleness does no harm, and the most tasks win.
