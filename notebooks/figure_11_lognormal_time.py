# %% [markdown]
# # Figure 11: heavy-tailed task times, in time
#
# When a slow client stalls, tasks pile up behind it and the whole system slows down. Appendix J.2.2 of
# {cite:t}`alahyane2025` claims that the paper's routing keeps its place even so.

# %% [markdown]
# ## Run it yourself
#
# This is the code of {doc}`Figure 10 <figure_10_deterministic_time>`, with the task times of {eq}`lognormal-service`.

# %% tags=["parameters"]
profile = "laptop"
clients = 30
speeds = [0.01, 0.1, 1.0]  # Shared out evenly among the clients.
tasks = 30
service = "lognormal"  # Task times: exponential, deterministic or lognormal.
sigma = 1.0  # Of the logarithm of a lognormal time.
step_size = 0.01
constants = [1.0, 3.0, 10.0, 15.0]  # The bound's L, sigma, M and A / (T + 1).
concentration = 0.5  # Of the Dirichlet split.
clip = 0.0  # The largest norm of a gradient; 0 is no limit.
precision = "float32"
seed_values = []  # If given, these replace `seeds`.
# Another profile resizes the rest, unless you give them. 0 or empty is the profile's.
datasets = ["fashion-mnist-subset"]
model = "perceptron"
splits = ["dirichlet"]  # homogeneous, dirichlet, labels, sorted
labels_per_client = 3
batch_size = 32
horizon = 3000.0
points = 60  # Evaluations a run.
seeds = 1

# %%
import numpy as np
import pandas as pd

import fedqueue as fq
from fedqueue.report import read_parameters
from fedqueue.reproduction.async_fl.figure_chapter import FigureChapter

read_parameters()
chapter = FigureChapter(11, profile, live_seeds=1)
study = chapter.study(globals())  # from the parameters above
results = study.run()

# %% tags=["hide-input", "top"]
chapter.opening_figure(results)

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
chapter.verdict(
    "With heavy-tailed task times, the paper's routing beats uniform routing on all six seeds, typically by "
    f"{chapter.lead('uniform')} points, and balanced routing on five of six where the clients' data differ."
)

# %% [markdown] tags=["top"]
# Five wins point the paper's way, but the test needs all six, so the lead over balanced routing is undecided. On
# homogeneous data, balanced routing typically ends higher. The paper's routing is the steadier of the two in every pair
# of runs. With three labels a client, two runs of balanced routing fall to chance and stay there.
#
# Stalls could do much harm, since the server does not look at the queues. It goes on sending a stalled client its
# share $p_i$ of the tasks, so after about $m / p_i$ rounds that client holds them all and training stops. But the
# paper's tail is mild, and on average each routing makes within 5% of the rounds that it makes in {doc}`Figure 9
# <figure_09_splits_in_time>`.
#
# The paper's routing also typically ends within 2 points of where it ends there. Some seeds move by more than the
# 3 points that our test allows, so it cannot confirm that the law of task times hardly matters.

# %% tags=["hide-input"]
chapter.your_run(study, results)

# %% [markdown]
# ## What a stall costs
#
# Stalls are rare, so one schedule says little. See how far apart the fewest and the most rounds of 30
# schedules are.

# %%
networks = {name: study.scenario.network(name) for name in study.routings}
timing = {"horizon": study.panels[0].length, "service": service, "sigma": sigma, "start": "even"}
pace = {}
for name, network in networks.items():
    runs = [fq.simulate_network(network, **timing, seed=k) for k in range(30)]
    made = [len(schedule) for schedule in runs]
    pace[name] = network.throughput * timing["horizon"], np.mean(made), min(made), max(made)

# %% tags=["hide-input"]
table = pd.DataFrame(pace, ["rounds in theory", "simulated mean", "fewest", "most"]).T
chapter.table(table.rename_axis("routing"), dict.fromkeys(table, ",.0f"))

# %% [markdown] tags=["fold"]
# ## The tests behind Figure 11
#
# {ref}`The measures, the test and its controls <reading-rankings>` are defined with the model.

# %% tags=["hide-input"]
chapter.evidence()

# %% [markdown]
# ## Limits
#
# A real server would time a stalled task out and send it elsewhere, which this model does not allow. We recorded the
# paper's one value of `sigma`, so the figure says nothing about heavier tails. Another model can rank the routings
# otherwise: with the same stalls, balanced routing wins every seed for a perceptron on standardised KMNIST (recorded
# with `nox -s record -- --only figure_11_whole`). The third split is that of Figure 10.
#
# ## Try it
#
# - `nox -s notebook -- figure_11 sigma=2`: heavier tails. The fewest and the most rounds move further
#   apart.
# - `nox -s notebook -- figure_11 sigma=0.1 horizon=500`: nearly fixed times, as in {doc}`Figure 10
#   <figure_10_deterministic_time>`.
