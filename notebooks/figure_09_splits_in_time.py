# %% [markdown]
# # Figure 9: harder splits, in time
#
# Balanced routing makes the most updates, nearly all from the fast clients. That seems harmless while every
# client has the same data. Appendix J.2.1 of {cite:t}`alahyane2025` claims that it turns unstable once they
# differ, and that the paper's routing, *H as published*, then wins. On homogeneous data the appendix calls the two
# level, where the main text put balanced routing first.

# %% [markdown]
# ## Run it yourself
#
# This trains {doc}`Figure 4's stand-in <figure_04_wall_clock>`, and adds a third split, which gives each client three
# labels.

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
seed_values = []  # If given, these replace `seeds`.
# Another profile resizes the rest, unless you give them. 0 or empty is the profile's.
datasets = ["fashion-mnist-subset"]
model = "perceptron"
splits = ["homogeneous", "dirichlet", "labels"]  # There is also sorted.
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
chapter = FigureChapter(9, profile, live_seeds=1)
study = chapter.study(globals())  # from the parameters above
results = study.run()

# %% tags=["hide-input", "top"]
chapter.opening_figure(results)

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
chapter.verdict(
    f"The paper's routing always beats uniform routing, typically by {chapter.lead('uniform')} points, but it beats "
    "balanced routing on all six seeds only where each client has three labels."
)

# %% [markdown] tags=["top"]
# Balanced routing does turn unstable, and falls further behind as the clients' data grow more unlike. The first two
# panels are the first six seeds of {doc}`Figure 4 <figure_04_wall_clock>`, where the winner changes from seed to seed.
# On homogeneous data, the runs differ too much to show that the two routings are level.
#
# A routing that makes more rounds does so with the fast clients. To keep the slow ones' say, it must give a large step
# factor to just those gradients that are stalest.
#
# The split decides what that costs. Near a good model, the gradient of a client with typical data is little more than
# noise. That of a client with unusual data does not vanish, and a large factor throws the model towards that client's
# classes.

# %% tags=["hide-input"]
chapter.your_run(study, results)

# %% [markdown]
# ## How often is a slow client heard?
#
# With skewed data the slow clients know things that the fast ones do not. So we look at them alone: how many
# updates they make, and how large and how stale those are.

# %%
networks = {name: study.scenario.network(name) for name in study.routings}
timing = {"horizon": study.panels[0].length, "service": service, "sigma": sigma, "start": "even"}
schedules = {name: fq.simulate_network(network, **timing) for name, network in networks.items()}
slow = np.flatnonzero(np.equal(study.scenario.rates, min(speeds)))
heard = {}
for name, schedule in schedules.items():
    network = networks[name]
    heard[name] = {
        "updates by the slowest": np.isin(schedule.client, slow).sum(),
        "by all": len(schedule),
        "their step factor": np.median(1 / (clients * network.routing[slow])),
        "their staleness in theory": np.median(network.staleness[slow]),
    }

# %% tags=["hide-input"]
chapter.table(pd.DataFrame.from_dict(heard, orient="index").rename_axis("routing"), digits=3)

# %% [markdown] tags=["fold"]
# ## The tests behind Figure 9
#
# {ref}`The measures, the test and its controls <reading-rankings>` are defined with the model.

# %% tags=["hide-input"]
chapter.evidence()

# %% [markdown]
# ## Limits
#
# The paper's splits are blind to speed, so the fast clients between them hold every class. The ranking does not carry
# over to every model: with a perceptron in place of the CNN, and standardised pixels, balanced routing ends best on all
# three splits (recorded with `nox -s record -- --only figure_09_whole`). The paper gives no horizon for CIFAR in this
# figure, so the `paper` profile takes the 30,000 units of time of Figures 10 and 11.
#
# ## Try it
#
# - `nox -s notebook -- figure_09 "splits=[labels]" clip=1`: clipping tames the kicks that balanced routing gets at
#   the stand-in's small batch.
# - `nox -s notebook -- figure_09 "splits=[sorted]"`: now the slow clients alone hold some classes,
#   and the routings with the most rounds suffer.
