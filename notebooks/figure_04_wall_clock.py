# %% [markdown]
# # Figure 4: accuracy per unit of time
#
# Most people pay for time. Then a routing must keep gradients fresh *and* keep the clients busy. Dividing the bound $G$
# on the error by the number of updates per unit of time gives a bound $H$ that weighs both. {cite:t}`alahyane2025`
# print a routing that is meant to minimise it, which we call *H as published*, or on this page *the paper's routing*.
# They claim that it gives the best accuracy on heterogeneous data, and is second only to balanced routing on
# homogeneous data.

# %% [markdown]
# ## Run it yourself
#
# In the paper's fleet, ten clients need 100 units of time for a task, ten need 10, and ten need 1. Every
# routing gets the same span of time, and makes as many rounds in it as it can, each with the step of
# {eq}`async-step`.
#
# The code below has that fleet, but trains a stand-in that takes seconds: a perceptron at batch 32, on a subset of
# Fashion-MNIST. *H as published* keeps its printed probabilities, and we compute the other routings.

# %% tags=["parameters"]
profile = "laptop"
clients = 30
speeds = [0.01, 0.1, 1.0]  # Shared out evenly among the clients.
tasks = 30
service = "exponential"  # Task times: exponential, deterministic or lognormal.
sigma = 1.0  # Of the logarithm of a lognormal time.
step_size = 0.01
constants = [1.0, 3.0, 10.0, 15.0]  # The bound's L, sigma, M and A / (T + 1).
concentration = 0.5  # Of the Dirichlet split.
clip = 0.0  # The largest norm of a gradient; 0 is no limit.
precision = "float32"
simulations = 200  # Of the queues alone, to count rounds.
seed_values = []  # If given, these replace `seeds`.
# Another profile resizes the rest, unless you give them. 0 or empty is the profile's.
datasets = ["fashion-mnist-subset"]
model = "perceptron"
splits = ["homogeneous", "dirichlet"]  # homogeneous, dirichlet, labels, sorted
labels_per_client = 3
batch_size = 32
horizon = 3000.0
points = 60  # Evaluations a run.
seeds = 1

# %%
import numpy as np
import pandas as pd

import fedqueue as fq
from fedqueue.plots.queueing import routing_profiles
from fedqueue.report import Interval, read_parameters
from fedqueue.reproduction.async_fl import figure_study
from fedqueue.reproduction.async_fl.figure_chapter import FigureChapter

read_parameters()
if simulations < 2:
    raise ValueError(f"simulations must be at least 2, got {simulations}")
chapter = FigureChapter(4, profile, live_seeds=1)
study = chapter.study(globals())  # from the parameters above
results = study.run()

# %% tags=["hide-input", "top"]
chapter.opening_figure(results)

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
chapter.verdict(
    f"On all ten seeds the paper's routing beats uniform routing, typically by {chapter.lead('uniform')} points; "
    "it is also steadier than balanced routing, but which of those two ends more accurate is undecided."
)

# %% [markdown] tags=["top"]
# With unequal speeds there are two ways to lose. One is to wait. Uniform routing sends a slow client as many
# tasks as a fast one, so the tasks pile up there and the fast clients idle. A routing that minimises $G$ does
# not count time at all. Under either, the gradients may be good, but they are few.
#
# The other is to hurry. Balanced routing keeps everybody equally busy and makes many rounds, but seldom hears
# from a slow client. To give that client its fair say, the server multiplies its gradient by a large step
# factor, and that same gradient is the stalest of all. Each such update is a kick that the fast clients must
# then repair. Minimising $H$ seeks a middle way: enough tasks for the slow clients that their kicks stay
# small, and not so many that everybody waits.
#
# The medians are in the paper's order: balanced routing is ahead on homogeneous data, and behind on skewed data. But
# its results scatter so widely that ten seeds settle neither. On skewed data, the paper reports such scatter too.

# %% tags=["hide-input"]
chapter.your_run(study, results)

# %% [markdown]
# ## The routings and their schedules
#
# The G-optimised routing parks its tasks at one of the slow clients, as in {doc}`figure_02_rounds`: that is
# the spike below. Any of the ten would do. The true minimum of $H$ singles out fast clients in the same way, which
# lowers $H$ only slightly. The mean staleness nears $m - 1$ only after many rounds, and the G-optimised routing makes
# too few.

# %%
networks = {name: study.scenario.network(name) for name in study.routings}
rates = study.scenario.rates
timing = {"horizon": study.panels[0].length, "service": service, "sigma": sigma, "start": "even"}
schedules = {name: fq.simulate_network(network, **timing) for name, network in networks.items()}

# %% tags=["hide-input"]
chapter.figure(
    routing_profiles(networks),
    "fig-routings-time",
    caption=f"Routing probabilities and mean staleness for {clients} clients, slowest first, with speeds from "
    f"{min(rates):g} to {max(rates):g} and {tasks} tasks, after section 4.3 of Alahyane et al. Exact values for "
    "exponential task times.",
    alt="Each client's share of the tasks, and the mean staleness of its updates, under each routing.",
    data=pd.concat({name: network.to_frame() for name, network in networks.items()}, names=["name"]),
)
chapter.timing(networks, schedules)

# %% [markdown]
# ## The true minimum of H
#
# The routing that the paper prints for this fleet is {doc}`not the minimum of H <async_optimiser>`. We call the true
# minimum *H-optimised*. It sends less to the slow clients, so it makes more rounds, with larger step factors.
#
# At the paper's own setting it ends more accurate than the published routing: on all ten seeds with homogeneous
# data, and on nine with skewed data, where the gap is smaller. The price is a loss that falls less steadily on most
# seeds. With a perceptron on Fashion-MNIST, the minimum {doc}`does not reliably win <async_gain>`.

# %% tags=["hide-input"]
chapter.minimum_of_h()

# %% [markdown]
# ## Further evidence

# %% [markdown] tags=["fold"]
# ### The tests behind Figure 4
#
# {ref}`The measures, the test and its controls <reading-rankings>` are defined with the model.

# %% tags=["hide-input"]
chapter.evidence()

# %% [markdown] tags=["fold"]
# ### Does the batch matter?
#
# A step factor multiplies a gradient's noise along with its signal. Going from batch 32 to 512 divides that
# noise by four, and helps most where the factors are largest: under balanced routing. It cannot remove the part of a
# kick that comes from a client's data being unlike the rest.

# %% tags=["hide-input"]
chapter.batches(draw=True)

# %% [markdown] tags=["fold"]
# ### Rounds completed
#
# The paper reports how many rounds each routing completes in 3,000 units of time, in round numbers. It does
# not say whether they come from theory, which gives the long-run rate, or from its runs, in which the fast
# clients first work through an even share of the tasks. So a number holds if either of ours is near it. The
# paper does not print its G-optimised routing for this fleet, so ours stands in for it.

# %% tags=["hide-input"]
in_paper = {"uniform": 690, "balanced": 17_000, "G-optimised": 145, "H as published": 3200}
as_in_paper = (study.scenario, service) == (figure_study(4).scenario, "exponential")
span, repeats = 3000 if as_in_paper else horizon, range(simulations)
made = {}
for name, network in networks.items():
    counts = [len(fq.simulate_network(network, **timing | {"horizon": span}, seed=k)) for k in repeats]
    made[name] = np.array(counts)
means = {name: Interval.of(counts, comparisons=len(in_paper)) for name, counts in made.items()}
columns = {
    "theory": {name: span * network.throughput for name, network in networks.items()},
    "simulated": means,
    "deviation of one run": {name: counts.std(ddof=1) for name, counts in made.items()},
}
table = pd.DataFrame(({"paper": in_paper} if as_in_paper else {}) | columns, index=list(networks))
chapter.table(table.rename_axis("routing"), dict.fromkeys(table, ",.0f"))
chapter.say(
    f"Rounds in {span:,g} units of time, from {simulations} simulations, with intervals for their means."
)
if as_in_paper:
    errors = (table["theory"] / table["paper"] - 1).dropna()
    listed = ", ".join(f"{name} {error:+.1%}" for name, error in errors.items())
    chapter.say(f"Theory is off the paper by: {listed}.")
for name in filter(means.__contains__, in_paper):
    nearest = min((means[name].mean, columns["theory"][name]), key=lambda ours: abs(ours - in_paper[name]))
    other = "balanced" if name == "uniform" else "uniform"
    chapter.compare(
        "Section 4.3",
        f"Rounds in 3,000 units of time, by theory or by simulation, {name}",
        paper=in_paper[name],
        measured=nearest,
        reduced=name == "G-optimised",
        control=(f"{other} routing", means[other]),
        judged=as_in_paper,
    )

# %% [markdown]
# ## Limits
#
# A lower $H$ need not mean a higher accuracy: $H$ is an upper bound with guessed constants, used far above
# the step size for which it is proved. All routings share one step size; {doc}`async_routing_map` tunes each.
# The ranking is fragile: with the same network and {ref}`standardised pixels <unstated-choices>`, balanced routing
# ends behind on both splits. With {doc}`a perceptron on those standardised KMNIST images <figure_09_splits_in_time>`,
# it ends ahead on both.
#
# ## Try it
#
# - `nox -s notebook -- figure_04 tasks=8`: the number of tasks that minimises $H$. The H-optimised
#   routing then makes the most rounds, with a step factor as large as balanced routing's, and ends less accurate than
#   the published one.
# - `nox -s notebook -- figure_04 "speeds=[0.5, 1]" horizon=200`: with speeds this close, only the
#   $G$-optimised routing falls behind.
# - `nox -s notebook -- figure_04 "datasets=[kmnist]"`: the paper's data, which this downloads.
