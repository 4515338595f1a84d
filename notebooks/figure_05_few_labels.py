# %% [markdown]
# # Figure 5: three labels a client
#
# In {doc}`figure_02_rounds`, the $G$-optimised routing sent half of all tasks to one client. If that client
# has seen only three kinds of clothing, does the model tilt towards them? Appendix J.1.1 of
# {cite:t}`alahyane2025` says no, and that this routing still wins.

# %% [markdown]
# ## Run it yourself
#
# This trains {doc}`Figure 2's stand-in <figure_02_rounds>` on the `labels` split, which deals the classes out in a
# cycle: the first client holds 0, 1 and 2, the next 3, 4 and 5, and so on.

# %% tags=["parameters"]
profile = "laptop"
clients = 20
speed_scale = 100.0  # Client i has the speed exp(i / speed_scale),
speeds = []  # unless this lists one speed for each client.
tasks = 100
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
splits = ["labels"]  # homogeneous, dirichlet, labels, sorted
labels_per_client = 3
batch_size = 32
rounds = 3000
points = 60  # Evaluations a run.
seeds = 1

# %%
import pandas as pd

import fedqueue as fq
from fedqueue.report import read_parameters
from fedqueue.reproduction.async_fl.figure_chapter import FigureChapter

read_parameters()
chapter = FigureChapter(5, profile, live_seeds=1)
study = chapter.study(globals())  # from the parameters above
results = study.run()

# %% tags=["hide-input", "top"]
chapter.opening_figure(results)

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
chapter.verdict(
    f"The paper's routing wins on all ten seeds, by {chapter.lead('uniform')} points over uniform routing, "
    "and it learns sooner and more steadily."
)

# %% [markdown] tags=["top"]
# Being chosen often buys a client no influence. It is chosen with probability $p_i$ and its step is divided
# by $n p_i$, so the expected step is
#
# $$
# \sum_i p_i\, \frac{\eta}{n\, p_i}\, \nabla f_i = \eta\, \nabla f
# $$ (unbiased-step)
#
# under every routing. The favourite takes many small steps, and the others a few large ones.
#
# What skew does change is the cost of staleness. A client with three labels pushes the model towards those three, and
# it takes the others to push back. With stale gradients they answer a model that has since moved on, and the classes
# take turns to be overdone.

# %% tags=["hide-input"]
chapter.your_run(study, results)

# %% [markdown]
# ## Who has a say?
#
# Take the client that the optimiser favours. We count its share of the updates, and then its share of the
# steps, in which each update counts for its factor $1 / (n p_i)$.

# %%
networks = {name: study.scenario.network(name) for name in study.routings}
timing = {"rounds": study.panels[0].length, "service": service, "sigma": sigma, "start": "even"}
schedules = {name: fq.simulate_network(network, **timing) for name, network in networks.items()}
favourite = networks["G-optimised"].routing.argmax()
shares = {}
for name, schedule in schedules.items():
    own = schedule.client == favourite
    steps = 1 / networks[name].routing[schedule.client]
    shares[name] = own.mean(), steps[own].sum() / steps.sum()

# %% tags=["hide-input"]
table = pd.DataFrame(shares, ["its share of updates", "its share of steps"]).T
chapter.table(table.rename_axis("routing"), dict.fromkeys(table, ".1%"))
chapter.say(f"That is client {favourite}, and an equal share would be {1 / len(study.scenario.rates):.1%}.")

# %% [markdown] tags=["fold"]
# ## The tests behind Figure 5
#
# {ref}`The measures, the test and its controls <reading-rankings>` are defined with the model.

# %% tags=["hide-input"]
chapter.evidence()

# %% [markdown]
# ## Limits
#
# Equation {eq}`unbiased-step` holds for gradients at the same weights. A favoured client's gradients are
# older than the rest, so its classes can still lag, and overall accuracy would show only a large lag.
#
# ## Try it
#
# - `nox -s notebook -- figure_05 labels_per_client=10`: every client has every label, and the gap
#   narrows.
# - `nox -s notebook -- figure_05 "seed_values=[7, 11]"`: two seeds that the build does not train.
