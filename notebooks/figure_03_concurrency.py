# %% [markdown]
# # Figure 3: how many tasks?
#
# With one task in flight no gradient is ever stale, but all clients except one stand idle. With many, everybody
# works, on old models. {cite:t}`alahyane2025` claim that $H$, their bound on the error per unit of time, is least at
# some number of tasks in between, and that this number falls as the step size grows.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
clients = 50
step_sizes = [0.005, 0.01, 0.02, 0.05]
explored_step_size = 0.02
max_tasks = 600
# Client i has the speed exp(i / speed_scale).
speed_scale = 100.0
smoothness = 1.0
noise = 3.0
dissimilarity = 10.0
gap_per_round = 15.0

# %% tags=["hide-input"]
import numpy as np
import pandas as pd

import fedqueue as fq
from fedqueue.plots.explorer import Panel
from fedqueue.plots.style import BLACK, GREY, PURPLE, SKY, legend_below, plain_log_ticks, subplots
from fedqueue.report import Chapter, read_parameters

read_parameters()
if min(clients, max_tasks) < 1 or min(min(step_sizes, default=0), explored_step_size) <= 0:
    raise ValueError(
        "clients and max_tasks must be at least 1, and the step sizes positive, with one or more in step_sizes"
    )
# exp(710) is the first to overflow.
if speed_scale < clients / 709:
    raise ValueError(f"speed_scale must be at least {clients / 709:g}, or the speeds are too far apart")
settings = (clients, speed_scale, smoothness, noise, dissimilarity, gap_per_round, step_sizes, max_tasks)
chapter = Chapter(
    "async-fl", profile, judged=settings == (50, 100, 1, 3, 10, 15, [0.005, 0.01, 0.02, 0.05], 600)
)

# %% [markdown]
# With $m$ tasks, step size $\eta$ and uniform routing, in the notation of {doc}`../book/model`,
#
# $$
# H(m) = \frac{1}{\lambda(m)} \left( \frac{A}{\eta (T + 1)} + \eta L B + \eta^2 L^2 B\, m (m - 1) \right).
# $$ (uniform-h)

# %%
rates = np.exp(np.arange(1, clients + 1) / speed_scale)
counts = range(1, max_tasks + 1)
networks = [fq.ClosedNetwork(rates, "uniform", tasks) for tasks in counts]


def bounds(bound, gap):
    table, problem = {}, (smoothness, noise, dissimilarity, gap)
    for size in sorted(step_sizes):
        constants = fq.LearningConstants(size, *problem)
        table[size] = [bound(network, constants).value for network in networks]
    return pd.DataFrame(table, pd.RangeIndex(1, max_tasks + 1, name="tasks"))


h = bounds(fq.time_bound, gap_per_round)
best = h.idxmin()

# %% tags=["hide-input", "top"]
figure, axes = subplots()
axes.set_prop_cycle(color=[BLACK, SKY, PURPLE, GREY])
for size, bound in h.items():
    (line,) = axes.loglog(bound, label=f"step size {size:g}")
    axes.plot(bound.idxmin(), bound.min(), "o", color=line.get_color())
axes.set(xlabel="tasks in flight", ylabel="H under uniform routing")
plain_log_ticks(axes.xaxis)
plain_log_ticks(axes.yaxis)
legend_below(figure)
chapter.figure(
    figure,
    "fig-concurrency",
    caption=f"The wall-clock bound $H$ against the number of tasks, for {clients} clients with speeds "
    f"$e^{{i/{speed_scale:g}}}$ and uniform routing. Dots mark the minima. Exact values, with our own step sizes and "
    f"constants: $L = {smoothness:g}$, $B = {noise**2 + 2 * dissimilarity**2:g}$, $A / (T + 1) = {gap_per_round:g}$.",
    alt="U-shaped curves on log axes. The larger the step size, the further left the minimum.",
    data=h.add_prefix("step size "),
    number=3,
)

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
best_for_g = bounds(fq.round_bound, gap_per_round).idxmin()
busy = pd.Series([100 * network.utilization.mean() for network in networks], h.index, name="percent busy")


def interior(numbers):
    return bool(numbers.between(2, max_tasks - 1).all())


def falls(numbers):
    return bool((np.diff(numbers) < 0).all())


span = f"from {best.iloc[0]} to {best.iloc[-1]}"
if chapter.judged and interior(best) and falls(best):
    chapter.say(f"Yes: the best number of tasks is above one, and falls {span} as the step size grows.")
table = pd.DataFrame({"best number of tasks": best, "clients busy": best.map(busy) / 100})
chapter.table(table.rename_axis("step size"), {"clients busy": ".0%"})
if best.max() == max_tasks:
    chapter.say(f"{max_tasks} tasks are the most tried, so the best number may be larger.")
chapter.claim(
    "Figure 3",
    "The number of tasks that minimises H is above one.",
    measured=f"at {best.min()} tasks or more",
    test="every minimum is interior",
    holds=interior(best),
    control=("G in place of H", interior(best_for_g)),
)
if len(best) > 1:
    chapter.claim(
        "Figure 3",
        "The best number of tasks falls as the step size grows.",
        measured=span,
        test="it falls at each step size tried",
        holds=falls(best),
        control=("G in place of H", falls(best_for_g)),
    )
chapter.card(
    "Figure 3",
    f"The best number of tasks falls {span} as the step size grows.",
    run_on=f"exact formulas for the paper's {clients} clients, with constants of our choice",
    picture="fig-concurrency",
)

# %% [markdown] tags=["top"]
# Left of a minimum, clients stand idle, and another task buys throughput. Right of it they are busy already, and
# another task only lengthens the queues. A larger step makes each stale gradient do more harm, so the minimum
# moves left.

# %% [markdown]
# ## The terms of the bound
#
# The throughput $\lambda$ levels off, but the staleness term keeps growing as $m^2$. Move the slider to see it
# take over.

# %% tags=["hide-input"]
constants = fq.LearningConstants(explored_step_size, smoothness, noise, dissimilarity, gap_per_round)
parts = pd.DataFrame(
    [fq.time_bound(network, constants).terms for network in networks],
    h.index,
    ["start", "variance", "staleness"],
)
total = parts.sum(axis=1)
stops = sorted({*np.geomspace(1, max_tasks, 50).round().astype(int).tolist(), int(total.idxmin())})
chapter.explorer(
    "explore-tasks",
    Panel(
        "H and its terms",
        parts.assign(H=total).loc[stops].rename_axis("tasks m"),
        [SKY, GREY, PURPLE, BLACK],
        log=True,
        least=total.min() / 500,
    ),
    Panel("clients busy (%)", busy.loc[stops].rename_axis("tasks m").to_frame()),
    equation=r"\begin{aligned} \lambda(m)\, H = {} & A / (\eta (T + 1)) && \text{start} \\"
    r" & + \eta L B && \text{variance} \\"
    r" & + \eta^2 L^2 B\, m (m - 1) && \text{staleness} \end{aligned}",
    readings={
        m: f"At m = {m}, clients are busy {busy[m]:.0f}% of the time. H is {total[m]:,.1f}, or "
        f"{total[m] / total.min():.2f} times its least, and staleness makes up "
        f"{parts['staleness'][m] / total[m]:.0%} of it."
        for m in stops
    },
    start=clients / 5,
    caption=f"The terms of $H$ for the same fleet, at step size {explored_step_size:g}. Exact values.",
    log_x=True,
)

# %% [markdown] tags=["fold"]
# ### How fast does the best number fall?
#
# The paper says "slowly", which gives no rate to test. With $n$ equal clients, $\lambda(m)$ is proportional to
# $m / (m + n - 1)$, and we can minimise {eq}`uniform-h` by hand. The best $m$ goes as a power of $\eta$: between $-1$
# and $-3/2$ if the first term outweighs the second, and otherwise between $-1/3$ and $-1/2$.

# %% tags=["hide-input"]
if len(best) > 1:
    without_start = bounds(fq.time_bound, 0).idxmin()
    powers = [np.polyfit(np.log(best.index), np.log(each), 1)[0] for each in (best, without_start)]
    chapter.say(f"Here the fitted power is {powers[0]:.2f}, or {powers[1]:.2f} without the first term.")

# %% [markdown]
# ## Limits
#
# The paper gives no step sizes or constants for this figure, so we borrow the constants of its section 4.3. $H$ is an
# upper bound, so its best number of tasks need not train the best model.
#
# ## Try it
#
# - `nox -s notebook -- figure_03 clients=200 "step_sizes=[0.01, 0.1]"`: more clients can use more tasks.
# - `nox -s notebook -- figure_03 gap_per_round=0`: without the first term, the best number is small.
