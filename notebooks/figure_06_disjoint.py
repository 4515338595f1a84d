# %% [markdown]
# # Figure 6: one label a client
#
# This is the hardest split: ten clients, each with one class that nobody else has. Alone, any of them would
# teach the model to give the same answer to every image. Appendix J.1.1 of {cite:t}`alahyane2025` claims that
# $G$-optimised routing stays ahead even here.

# %% [markdown]
# ## Run it yourself
#
# This trains {doc}`Figure 2's stand-in <figure_02_rounds>` with half as many clients, so that each queue is twice as
# long. The paper also halves the step size.

# %% tags=["parameters"]
profile = "laptop"
clients = 10
speed_scale = 50.0  # Client i has the speed exp(i / speed_scale),
speeds = []  # unless this lists one speed for each client.
tasks = 100
service = "exponential"  # Task times: exponential, deterministic or lognormal.
sigma = 1.0  # Of the logarithm of a lognormal time.
step_size = 0.005
constants = [1.0, 3.0, 10.0, 15.0]  # The bound's L, sigma, M and A / (T + 1).
concentration = 0.5  # Of the Dirichlet split.
clip = 0.0  # The largest norm of a gradient; 0 is no limit.
precision = "float32"
seed_values = []  # If given, these replace `seeds`.
# Another profile resizes the rest, unless you give them. 0 or empty is the profile's.
datasets = ["fashion-mnist-subset"]
model = "perceptron"
splits = ["labels"]  # homogeneous, dirichlet, labels, sorted
labels_per_client = 1
batch_size = 32
rounds = 3000
points = 60  # Evaluations a run.
seeds = 1

# %%
from fedqueue.report import read_parameters
from fedqueue.reproduction.async_fl.figure_chapter import FigureChapter

read_parameters()
chapter = FigureChapter(6, profile, live_seeds=1)
study = chapter.study(globals())  # from the parameters above
results = study.run()

# %% tags=["hide-input", "top"]
chapter.opening_figure(results)

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
chapter.verdict(
    f"The paper's routing wins on all ten seeds, by {chapter.lead('uniform')} points over uniform routing, "
    "and the model does not tilt towards the class of the client that it favours."
)

# %% [markdown] tags=["top"]
# When a client holds a single class, its gradient says one thing: *answer my class more often*. Learning is a tug of
# war, which works because each client eases off as it wins.
#
# Staleness takes away the easing off. A client with ten tasks in its queue computes ten gradients on weights that have
# yet to see the effect of the first. It goes on pulling long after it has won, and the others overreact in turn. A
# routing that parks the tasks at one client leaves the others with short queues, so they see the result of one pull
# before they make the next.

# %% tags=["hide-input"]
chapter.your_run(study, results)

# %% [markdown] tags=["fold"]
# ## The tests behind Figure 6
#
# {ref}`The measures, the test and its controls <reading-rankings>` are defined with the model.

# %% tags=["hide-input"]
chapter.evidence()

# %% [markdown]
# ## Limits
#
# The paper's setting is made for the optimised routing: extreme skew, ten tasks a client, and no charge for
# time. Do not take its gap as typical; {doc}`async_gain` sets it beside the others. The gap also depends on a choice
# that the paper leaves open: with {ref}`standardised pixels <unstated-choices>`, uniform routing falls to chance.
#
# ## Try it
#
# - `nox -s notebook -- figure_06 tasks=10`: shorter queues cure uniform routing, with no optimiser.
# - `nox -s notebook -- figure_06 rounds=10000`: longer training narrows the gap, but does not close it.
