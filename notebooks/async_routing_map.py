# %% [markdown]
# # When does routing win?
#
# {cite:t}`alahyane2025` find that their routings beat the plain ones, all at step size 0.01. In practice one can also
# tune the step size, or run another strategy. How much of the gain is left then? We ask this of a perceptron.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
spread = 10.0  # the fastest client's speed, over the slowest's
server_time = 0.0  # seconds an update
clients = 20
split = "sorted"  # or homogeneous, dirichlet, labels
methods = ["uniform", "H-optimised", "FedBuff", "RescaledASGD"]
tasks = None  # of a routing; by default one a client
step_sizes = [0.003, 0.01, 0.03, 0.1]
batch_size = 32
horizon = 400.0
seeds = 2

# %% tags=["hide-input"]
import pandas as pd

from fedqueue._checks import choice, count, number, vector
from fedqueue.experiments import Training, compare_strategies, load_recorded
from fedqueue.intervals import sign_test
from fedqueue.plots.learning import learning_curves
from fedqueue.report import Chapter, read_parameters
from fedqueue.reproduction.async_fl import routing_finals, routing_map
from fedqueue.reproduction.async_fl.routing_map_plot import plot_winners

read_parameters()
chapter = Chapter("async-fl", profile)
methods = list(dict.fromkeys(methods))
count("the number of methods", len(methods))
step_sizes = sorted(set(vector("step_sizes", step_sizes).tolist()))
horizon = number("horizon", horizon) / chapter.sized(smoke=10, laptop=1)
seeds = chapter.sized(smoke=min(count("seeds", seeds), 2), laptop=seeds)
dataset = chapter.sized(smoke="fashion-mnist-slice", laptop="fashion-mnist-subset")

# %% [markdown]
# Here is one small race. The speeds are even on a log scale, and add up to one gradient a second. In the `sorted`
# split, the slowest clients alone hold the first class, and the fastest the last. Each method picks its step size on
# one seed, and is measured on others.

# %%
fleet = routing_map.spread_fleet(spread, server_time, clients)
known = routing_map.routings(fleet, tasks) | routing_map.RIVALS | routing_finals.further_rivals(fleet)
race = compare_strategies(
    fleet,
    {name: known[choice("methods", name, known)] for name in methods},
    Training(dataset, split=split, batch_size=batch_size),
    horizon=horizon,
    step_sizes=step_sizes,
    seeds=seeds,
    points=chapter.sized(smoke=5, laptop=5, paper=10),
)

# %% tags=["hide-input"]
chapter.figure(
    learning_curves(race.results),
    "fig-routing-race",
    caption=f"A perceptron on Fashion-MNIST (batch {batch_size}, float32, {split} split), with {clients} clients whose "
    f"speeds span a factor of {spread:g}, and {server_time:g} s at the server. Means and standard deviations over "
    f"{seeds} seeds, at each method's best step size.",
    alt=f"Test accuracy and loss against time for {', '.join(methods)}.",
    data=race.results.frame,
    seeds=race.results.seeds,
)
chapter.table(race.tuning.rename(columns="step {:g}".format), digits=3)

# %% [markdown]
# The table is the tuning seed's final accuracy. One step size for all would be unfair: a routing multiplies every
# update by $1/(n p_i)$, while FedBuff averages several and shrinks the stale ones.
#
# ## The map
#
# The map comes from longer, recorded races, whatever the parameters. One seed picks the best of each side, and fresh
# seeds judge them.
#
# - **Routings:** uniform, the square root of speed, balanced, and the minima of $G$ and $H$, with 5 to 40 tasks.
# - **{doc}`Rivals <feddes_simulator>`:** FedAvg, FedBuff and Rescaled ASGD with one or five local steps; FedAvg with
#   server Adam at step 0.001 or 0.003; FedAsync, FedFa in its `delta` mode, FedCompass, CA2FL and ACE.

# %%
recorded = load_recorded("routing_finals")
cells = routing_finals.leads(recorded, sign_test)

# %% tags=["hide-input", "top"]
leads = {
    name: [lead.median for lead in cells[name]] for name in ("lead", "H lead", "on rescaled", "by tasks")
}
chapter.figure(
    plot_winners(cells),
    "fig-routing-map",
    caption="The winner, and its lead in points of final accuracy: the best routing or the best other strategy, each "
    f"at the best of {len(routing_map.STEP_SIZES)} step sizes. No routing gets Adam or local steps. Leads are medians "
    f"over {len(recorded.seeds)} seeds, in brackets if the sign test is undecided. Rows are splits of the data. A "
    f"perceptron on the bundled Fashion-MNIST subset, batch 32, float32, {recorded.settings['clients']} clients, "
    f"{recorded.settings['horizon']:,} s, 1,000 test images.",
    alt="Two grids of nine cells, coloured by the lead of the best routing over the best rival.",
    data=cells.assign(**leads, p=[lead.p for lead in cells["lead"]]),
    seeds=recorded.seeds,
    recorded=recorded.recorded["command"],
)

# %% tags=["hide-input"]
within = cells["server_time"] == 0
own_lead = 100 * pd.Series(leads["H lead"])[within]
chapter.say(
    "Tuning the number of tasks gave no clear gain on any fleet. Within the paper's model, the $H$-optimised routing "
    f"itself trails the best rival by {-own_lead.max():.1f} to {-own_lead.min():.1f} points."
)

# %% [markdown]
# ## How much of the paper's gain is left?
#
# The perceptron also ran on the fleets of Figures {doc}`2 <figure_02_rounds>` (by rounds) and
# {doc}`4 <figure_04_wall_clock>` (by time), with the Dirichlet split. The table gives the median lead of the paper's
# routing, in points. Its own best step size is 0.01 in both.

# %% tags=["hide-input"]
rows = {}
for figure, leader in ((2, "G-optimised"), (4, "H as published")):
    tuned = load_recorded(f"tuned_figure_{figure:02}")
    parts = [tuned, load_recorded("tuned_figure_04_rivals")] if figure == 4 else [tuned]
    finals = 100 * pd.concat(part.finals()["accuracy"] for part in parts).droplevel("dataset").sort_index()
    plain, best = finals["step size 0.01"], finals["tuned"]
    for name, step_size in [item for part in parts for item in part.settings["step_sizes"].items()]:
        if name != leader:
            lead = sign_test(best[leader] - best[name])
            rows[figure, name] = {
                "at 0.01": sign_test(plain[leader] - plain[name]).median if name in plain else None,
                "rival's best step": step_size,
                "tuned": lead.median,
                "seeds won": lead.wins,
            }
gains = pd.DataFrame.from_dict(rows, "index").rename_axis(["figure", "against"])
chapter.table(gains, {"at 0.01": "+.1f", "tuned": "+.1f"})
chapter.say(f"Recorded with `nox -s record` on {len(tuned.seeds)} seeds, too few for the sign test.")

# %% [markdown]
# **By rounds, the whole gain survives**, since no step size makes up for stale gradients. **By time, more than half of
# the gain on uniform routing survives.** Balanced routing nearly catches up with a smaller step, and a tuned FedBuff,
# which needs no speeds, ends ahead.

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
groups = {"instant": cells[within], "slow": cells[~within]}
tally = {}
for server, some in groups.items():
    for column, opponent in {"on rescaled": "Rescaled ASGD", "lead": "best rival"}.items():
        outcomes = [lead.outcome for lead in some[column]]
        tally[server, opponent] = {
            "fleets ahead": outcomes.count(True),
            "unclear": outcomes.count(None),
            "behind": outcomes.count(False),
            "mean lead": 100 * sum(lead.mean for lead in some[column]) / len(some),
        }
tally = pd.DataFrame.from_dict(tally, "index").rename_axis(["server", "best routing against"])
chapter.say(
    "On a perceptron with tuned step sizes, the paper's routings still lead uniform routing "
    f"({gains['tuned'][2, 'uniform']:.1f} points in equal rounds, {gains['tuned'][4, 'uniform']:.1f} in equal time), "
    "but on no fleet of the map does the best routing clearly beat Rescaled ASGD."
)
chapter.table(tally, {"mean lead": "+.1f"})
behind = cells["lead"].map(lambda lead: lead.outcome is False)
extras = cells["rival"].str.contains("Adam|5 steps")
chapter.say(
    "Rescaled ASGD is the like-for-like rival: it has balanced routing's factors, but no task queues. The paper "
    f"claims to beat none of the rivals, and {extras.sum()} of the map's {len(cells)} winners use Adam or local steps. "
    f"Even so, rivals with neither clearly win {(behind & within & ~extras).sum()} of the {within.sum()} fleets with "
    "the paper's instant server."
)

# %% [markdown] tags=["top"]
# Routing buys fairness, and pays for it in updates. The factor $1/(n p_i)$ gives each client the same say, but some
# clients idle while tasks queue at others. Where all hold the same mix of classes, it is better to keep them all busy.
# Where they do not, a table of each client's latest change (CA2FL, ACE) can buy fairness more cheaply. A slow server
# rewards the progress in each message, which local steps and Adam raise.

# %% [markdown]
# ## Limits
#
# This is one small network on one data set, and the paper's networks may rank the methods differently. The step sizes
# are a factor of three apart, and some methods chose an end of the range. The routings keep the paper's constants, and
# Adam might help them too. The rivals get few of their settings. The map's tests hold one at a time, so one cell in
# twenty can mislead.
#
# ## Try it
#
# - `nox -s notebook -- async_routing_map split=homogeneous`: every method ends far higher.
# - `nox -s notebook -- async_routing_map "step_sizes=[0.01]"`: one step size for all holds FedBuff back.
# - {doc}`../book/howto/recommend` runs the race on your own fleet.
