# %% [markdown]
# # Figure 7: fixed task times, per round
#
# The routing was optimised for exponential task times, but a gradient on dedicated hardware takes nearly the
# same time whenever it runs. Appendix J.1.2 of {cite:t}`alahyane2025` claims that the ranking of {doc}`Figure
# 2 <figure_02_rounds>` survives.

# %% [markdown]
# ## Run it yourself
#
# This trains {doc}`Figure 2's stand-in <figure_02_rounds>` with the same routings, but a task at client $i$ takes
# exactly $1 / \mu_i$. Give `splits=[]` for all three splits.

# %% tags=["parameters"]
profile = "laptop"
clients = 20
speed_scale = 100.0  # Client i has the speed exp(i / speed_scale),
speeds = []  # unless this lists one speed for each client.
tasks = 100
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
rounds = 3000
points = 60  # Evaluations a run.
seeds = 1

# %%
import fedqueue as fq
from fedqueue.report import read_parameters
from fedqueue.reproduction.async_fl.figure_chapter import FigureChapter

read_parameters()
chapter = FigureChapter(7, profile, live_seeds=1)
study = chapter.study(globals())  # from the parameters above
results = study.run()

# %% tags=["hide-input", "top"]
chapter.opening_figure(results)

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
chapter.verdict(
    "With fixed task times, the paper's routing still ends most accurate on all ten seeds of every split, typically "
    f"{chapter.lead('uniform')} points above uniform routing."
)

# %% [markdown] tags=["top"]
# The trainer never sees a clock. It sees only the order of the updates and how stale each one is, and two facts about
# those need no exponential law. The mean staleness is $m - 1$ whatever the times. And a client that is sent more than
# its share of work collects the tasks, whether it is regular or not, so the car park still fills.
#
# The paper also says that the law of task times hardly matters. That is so for its own routing, which ends where it
# does with exponential times. The plain routings typically end lower than in Figure 2, and each collapses once.

# %% tags=["hide-input"]
chapter.your_run(study, results)

# %% [markdown]
# ## Staleness on other clocks

# %%
networks = {name: study.scenario.network(name) for name in study.routings}
timing = {"rounds": study.panels[0].length, "service": service, "sigma": sigma, "start": "even"}
schedules = {name: fq.simulate_network(network, **timing) for name, network in networks.items()}

# %% tags=["hide-input"]
chapter.timing(networks, schedules)
theory = ", ".join(f"{name} {network.staleness.mean():.1f}" for name, network in networks.items())
chapter.say(f"With exponential times, the long-run staleness weighted by step would be: {theory}.")

# %% [markdown] tags=["fold"]
# ## The tests behind Figure 7
#
# {ref}`The measures, the test and its controls <reading-rankings>` are defined with the model.

# %% tags=["hide-input"]
chapter.evidence()

# %% [markdown]
# ## Limits
#
# The routing is still the one for exponential times, and another might suit fixed times better. The paper's text
# gives the third split disjoint labels, which twenty clients cannot have with ten classes. Its caption calls the split
# highly heterogeneous, as in {doc}`Figure 5 <figure_05_few_labels>`, so we take that figure's three labels a client.
#
# ## Try it
#
# - `nox -s notebook -- figure_07 service=exponential`: the Dirichlet panel of Figure 2, for comparison.
# - `nox -s notebook -- figure_07 batch_size=128`: less noise and the same staleness. The optimised
#   routing stays ahead.
