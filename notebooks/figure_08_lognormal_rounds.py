# %% [markdown]
# # Figure 8: heavy-tailed task times, per round
#
# Phones and shared machines sometimes stall, and a stalled client returns a very old gradient. Appendix J.1.2
# of {cite:t}`alahyane2025` claims that the ranking of {doc}`Figure 2 <figure_02_rounds>` survives this too.

# %% [markdown]
# ## Run it yourself
#
# With $N$ a standard normal variable and $s$ the parameter `sigma`, a lognormal task at client $i$ takes
#
# $$
# \frac{1}{\mu_i}\, e^{s N - s^2 / 2},
# $$ (lognormal-service)
#
# which keeps its mean at $1 / \mu_i$. At the paper's $s = 1$, about one task in 400 takes over ten times the
# mean, against one in 22,000 for exponential times. The rest is as in {doc}`Figure 7 <figure_07_deterministic_rounds>`.

# %% tags=["parameters"]
profile = "laptop"
clients = 20
speed_scale = 100.0  # Client i has the speed exp(i / speed_scale),
speeds = []  # unless this lists one speed for each client.
tasks = 100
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
rounds = 3000
points = 60  # Evaluations a run.
seeds = 1

# %%
import fedqueue as fq
from fedqueue.report import read_parameters
from fedqueue.reproduction.async_fl.figure_chapter import FigureChapter

read_parameters()
chapter = FigureChapter(8, profile, live_seeds=1)
study = chapter.study(globals())  # from the parameters above
results = study.run()

# %% tags=["hide-input", "top"]
chapter.opening_figure(results)

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
chapter.verdict(
    "Even when clients stall, the paper's routing ends most accurate on all ten seeds of every split, typically "
    f"{chapter.lead('uniform')} points above uniform routing."
)

# %% [markdown] tags=["top"]
# A stall ages every task in that client's queue. The mean staleness cannot rise, for it is $m - 1$ under any law, so
# heavy tails move it into fewer, older updates. Behind a car park, rounds come only as fast as the favoured client
# releases tasks, and a stall elsewhere spans few of them. So the paper's routing ends where it does with exponential
# times.
#
# Stalls do not widen the gap, though. No run collapses, and every median lead is smaller than with {doc}`fixed times
# <figure_07_deterministic_rounds>`. One possible reason is that a stalled client is a car park by accident: while it
# holds many tasks, the others return fresher gradients.

# %% tags=["hide-input"]
chapter.your_run(study, results)

# %% [markdown]
# ## How stale a stall makes a gradient

# %%
networks = {name: study.scenario.network(name) for name in study.routings}
timing = {"rounds": study.panels[0].length, "service": service, "sigma": sigma, "start": "even"}
schedules = {name: fq.simulate_network(network, **timing) for name, network in networks.items()}

# %% tags=["hide-input"]
chapter.timing(networks, schedules)

# %% [markdown] tags=["fold"]
# ## The tests behind Figure 8
#
# {ref}`The measures, the test and its controls <reading-rankings>` are defined with the model.

# %% tags=["hide-input"]
chapter.evidence()

# %% [markdown]
# ## Limits
#
# These stalls are independent, and every task comes back in the end. Real clients also fail together, or
# vanish. We recorded only the paper's $s = 1$, and read its third split as
# {doc}`Figure 7 <figure_07_deterministic_rounds>` does.
#
# ## Try it
#
# - `nox -s notebook -- figure_08 sigma=2`: heavier tails. The stalest update gets older under every
#   routing, and yet the plain routings catch up.
# - `nox -s notebook -- figure_08 clip=1`: clipping shortens the steps, and closes much of the gap.
