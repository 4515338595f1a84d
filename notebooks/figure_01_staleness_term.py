# %% [markdown]
# # Figure 1: send the work to the slow client?
#
# {cite:t}`alahyane2025` bound the error of asynchronous training by a quantity $G$, one term of which charges for stale
# gradients. With two clients, one would expect to lower that term by favouring the fast one. The paper claims the
# opposite: the term is not monotone, and is lowest when almost all tasks go to the slow client.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
tasks = 20
slow_rate = 1.0
fast_rates = [1.2, 2.0, 5.0, 10.0]
step_size = 0.01
smoothness = 1.0
noise = 3.0
dissimilarity = 10.0

# %% tags=["hide-input"]
import numpy as np
import pandas as pd

import fedqueue as fq
from fedqueue.plots.style import BLACK, GREY, PURPLE, SKY, legend_below, plain_log_ticks, subplots
from fedqueue.report import Chapter, read_parameters

read_parameters()
if min(slow_rate, min(fast_rates, default=0)) <= 0:
    raise ValueError("slow_rate must be positive, and fast_rates needs one speed or more, all positive")
if tasks < 1:
    raise ValueError("tasks must be at least 1")
chapter = Chapter("async-fl", profile, judged=(tasks, slow_rate, fast_rates) == (20, 1, [1.2, 2, 5, 10]))

# %% [markdown]
# With $n$ clients, $m$ tasks, routing $p$ and mean relative delays $\E[D_i]$ (see {doc}`../book/model`),
#
# $$
# G_3(p) = \frac{\eta^2 L^2 B m}{n^2} \sum_{i=1}^n \frac{\E[D_i]}{p_i^2}.
# $$ (staleness-term)
#
# The delays always add up to $m - 1$, so routing can only move delay to a client whose $p_i$ is large, where
# {eq}`staleness-term` charges little for it.

# %%
constants = fq.LearningConstants(step_size, smoothness, noise, dissimilarity)
shares = pd.Index(np.arange(1, 1000) / 1000, name="share of the slow client")


def terms_of_g(fast_rate):
    rates = [slow_rate, fast_rate]
    networks = [fq.ClosedNetwork(rates, [p, 1 - p], tasks) for p in shares]
    terms = [fq.round_bound(network, constants).terms for network in networks]
    return pd.DataFrame(terms, shares, ["start", "variance", "staleness"])


terms = pd.DataFrame({fast: terms_of_g(fast)["staleness"] for fast in fast_rates})
best = terms.idxmin()

# %% tags=["hide-input", "top"]
figure, axes = subplots()
axes.set_prop_cycle(color=[BLACK, SKY, PURPLE, GREY])
for fast, term in terms.items():
    (line,) = axes.plot(term, label=f"speeds {slow_rate:g} and {fast:g}")
    axes.plot(term.idxmin(), term.min(), "o", color=line.get_color())
axes.set(xlabel="routing probability of the slow client", ylabel="staleness term of G")
if tasks > 1:
    axes.set(yscale="log", ylim=(terms.min().min() / 1.5, terms.min().max() * 300))
    plain_log_ticks(axes.yaxis)
legend_below(figure)
chapter.figure(
    figure,
    "fig-staleness-term",
    caption=f"The staleness term of the bound $G$ for two clients and {tasks} tasks, against the share of "
    "tasks sent to the slow client. Dots mark the minima. Exact values, at speeds of our choice.",
    alt="Curves on a log scale that rise steeply at both ends and are lowest right of the middle.",
    data=terms.add_prefix("fast rate "),
    number=1,
)

# %% [markdown] tags=["top"]
# ## Does it hold?


# %% tags=["hide-input", "top"]
def near_one(share):
    return 0.8 < share < shares[-1]


def pace(fast):
    rates = [slow_rate, fast]
    chosen = fq.ClosedNetwork(rates, [best[fast], 1 - best[fast]], tasks)
    return chosen.throughput / fq.ClosedNetwork(rates, "balanced", tasks).throughput


if min(fast_rates) < slow_rate:
    chapter.say(
        f"The *slow client* is the one of speed {slow_rate:g}, although here it is not always the slower."
    )
if tasks == 1:
    chapter.say("With one task nothing is ever stale, so the term is zero under every routing.")
else:
    holds, span = all(map(near_one, best)), f"{best.min():.0%} to {best.max():.0%}"
    finding = f"The term is lowest when the slow client gets {span} of the tasks."
    if chapter.judged and holds:
        chapter.say(f"Yes: the term is lowest when the slow client gets {span} of the tasks.")
    table = pd.DataFrame({"best share": best, "throughput, against balanced routing": best.index.map(pace)})
    chapter.table(table.rename_axis("fast speed"), dict.fromkeys(table, ".0%"))
    chapter.claim(
        "Figure 1",
        "The staleness term is not monotone, and is lowest when almost all tasks go to the slow client.",
        measured=span,
        test="every minimum is interior and above 80%",
        holds=holds,
        control=("the variance term in its place", near_one(terms_of_g(fast_rates[0])["variance"].idxmin())),
    )
    run_on = f"exact formulas for two clients and {tasks} tasks, with speeds of our choice"
    chapter.card("Figure 1", finding, run_on=run_on, picture="fig-staleness-term")

# %% [markdown] tags=["top"]
# Tasks pile up at whichever client has the larger load $p_i / \mu_i$. Once that is the slow client, almost all
# tasks wait there. The fast client's gradients then come back fresh, and the slow client's stale ones count for
# little, because its step is divided by $n p_i$. Near the point where the loads cross, the pile changes sides,
# which makes the hump. At either end, one client's rare updates take huge steps, and the term explodes.
#
# The price is time: a fleet whose tasks all wait for the slow client runs at that client's pace. $G$ counts rounds
# and does not see it, which is why the paper goes on to $H$.

# %% [markdown]
# ## Limits
#
# The paper's text does not give its speeds. The learning constants only scale the curves.
#
# ## Try it
#
# - `nox -s notebook -- figure_01 tasks=200`: more tasks push the minimum towards 1.
# - `nox -s notebook -- figure_01 "fast_rates=[1, 1.01]"`: equal speeds give two mirror-image minima.
