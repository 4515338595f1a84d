# %% [markdown]
# # Figure 10: fixed task times, in time
#
# $H$ divides by a throughput that was derived for exponential task times. Counting rounds, as {doc}`Figure 7
# <figure_07_deterministic_rounds>` does, hides any error in it, but against the clock the error counts.
# Appendix J.2.2 of {cite:t}`alahyane2025` claims that with fixed task times the ranking hardly changes.

# %% [markdown]
# ## Run it yourself
#
# This trains {doc}`Figure 4's stand-in <figure_04_wall_clock>` with fixed task times, of which the optimiser is not
# told. It takes the Dirichlet split alone, unless you give `splits=[]`.

# %% tags=["parameters"]
profile = "laptop"
clients = 30
speeds = [0.01, 0.1, 1.0]  # Shared out evenly among the clients.
tasks = 30
service = "deterministic"  # Task times: exponential, deterministic or lognormal.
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
chapter = FigureChapter(10, profile, live_seeds=1)
study = chapter.study(globals())  # from the parameters above
results = study.run()

# %% tags=["hide-input", "top"]
chapter.opening_figure(results)

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
chapter.verdict(
    "With fixed task times, the paper's routing beats uniform routing on all six seeds, typically by "
    f"{chapter.lead('uniform')} points, and it beats balanced routing on all six wherever the clients' data differ."
)

# %% [markdown] tags=["top"]
# A client idles when its tasks are stuck in somebody else's queue, and queues grow from irregularity. Fixed times
# remove some of that, so they give more rounds than the formula says. But a routing's rounds stay within a factor of
# about two of the theory, while the routings differ up to a hundredfold. And the step factors depend on the routing
# alone. The two things that decide {doc}`Figure 9 <figure_09_splits_in_time>` are thus much as they were.
#
# On the Dirichlet split, two of the six wins over balanced routing are by less than a point. On homogeneous
# data, balanced routing is ahead on four seeds, which decides nothing. The paper's routing typically ends a little
# higher than with exponential times. Some seeds gain over 3 points, so the test cannot show that the law of task times
# hardly matters.
#
# The curves zigzag with the period of a slow client's task, 100 units of time. Final accuracy is a mean over the last
# tenth of a run, and so takes in both the peaks and the dips.

# %% tags=["hide-input"]
chapter.your_run(study, results)

# %% [markdown]
# ## How wrong is the throughput?
#
# We simulate 30 schedules for each routing, and set their rounds beside the long-run theory for exponential
# times. Part of any excess comes from the even start. Tasks that end at the same instant are applied in the
# order of their clients.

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
# ## The tests behind Figure 10
#
# {ref}`The measures, the test and its controls <reading-rankings>` are defined with the model.

# %% tags=["hide-input"]
chapter.evidence()

# %% [markdown]
# ## Limits
#
# With exactly equal times, clients of one speed finish in lockstep, which real machines do not. The paper's text gives
# the third split disjoint labels, but points to that of Figure 9, so we take its three labels a client. The ranking
# is that of the paper's network: at the same batch, a perceptron on standardised KMNIST does best with balanced routing
# on every seed (recorded with `nox -s record -- --only figure_10_whole`).
#
# ## Try it
#
# - `nox -s notebook -- figure_10 horizon=500`: a short budget, in which a slow client finishes five
#   tasks at most.
# - `nox -s notebook -- figure_10 service=exponential`: the Dirichlet panel of Figure 4, with counts nearer to
#   the theory.
