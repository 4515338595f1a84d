# %% [markdown]
# # Figure 2: accuracy per round
#
# Suppose that updates are what you pay for, as on a metered link. The server's *routing* says how often each client is
# sent a task. {cite:t}`alahyane2025` claim that their *G-optimised* routing, which minimises their bound $G$ on the
# error, then learns faster and more steadily than *uniform* routing (plain AsyncSGD), or than *balanced* routing, which
# is in proportion to speed.

# %% [markdown]
# ## Run it yourself
#
# The server keeps $m$ tasks in flight, and sends each new one to client $i$ of $n$ with probability $p_i$.
# When that client returns a gradient $g$, computed on the weights that it was sent, the server takes the step
#
# $$
# w \leftarrow w - \frac{\eta}{n\, p_i}\, g.
# $$ (async-step)
#
# The **step factor** $1 / (n p_i)$ gives every client the same say, however often it is chosen. The
# homogeneous (IID) split gives every client the same mix of classes, and the Dirichlet split shares each
# class out at random.
#
# The code below has the paper's fleet and step size, but trains a stand-in that takes seconds: a perceptron
# at batch 32, on a sixth of the data. For each routing, split and seed it simulates the queues, and replays
# their schedule with truly stale gradients. Finished runs are cached.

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
splits = ["homogeneous", "dirichlet"]  # homogeneous, dirichlet, labels, sorted
labels_per_client = 3
batch_size = 32
rounds = 3000
points = 60  # Evaluations a run.
seeds = 3

# %%
import numpy as np
import pandas as pd

import fedqueue as fq
from fedqueue.plots.queueing import routing_profiles
from fedqueue.report import read_parameters
from fedqueue.reproduction.async_fl.claims import ahead_from
from fedqueue.reproduction.async_fl.figure_chapter import FigureChapter

read_parameters()
chapter = FigureChapter(2, profile)
study = chapter.study(globals())  # from the parameters above
results = study.run()

# %% tags=["hide-input", "top"]
chapter.opening_figure(results)

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
chapter.verdict(
    "Per update, the paper's routing ends most accurate on every seed of every panel, and on Fashion-MNIST it leads "
    f"from round {ahead_from(chapter.recorded):.0f} on and ends {chapter.lead('uniform')} points above uniform routing."
)

# %% [markdown] tags=["top"]
# A lead is the median over the seeds, in points of final accuracy. A run has collapsed if it ends near chance. On
# Fashion-MNIST the loss is steadier too. CIFAR has the paper's three seeds, which are too few for a test. The paper
# adds that in equal *time* the ranking is reversed, and on Fashion-MNIST it is.
#
# No routing can make the average update fresher: with $m$ tasks in flight it is, in the long run, $m - 1$ versions
# stale, by {eq}`little`. What a routing can do is choose who bears that. The optimiser uses one client as a car park.
# Nearly all tasks wait there, so every other client returns an almost fresh gradient. The parked gradients
# are very stale, but each gets a small step.

# %% tags=["hide-input"]
chapter.your_run(study, results)

# %% [markdown]
# ## Where the tasks wait
#
# In the paper's fleet the speeds are nearly equal, but there are five tasks for each client. Timing never
# depends on gradients, so the queues can be studied alone. As in the paper, the tasks start evenly spread.

# %%
networks = {name: study.scenario.network(name) for name in study.routings}
rates = study.scenario.rates
timing = {"rounds": study.panels[0].length, "service": service, "sigma": sigma, "start": "even"}
schedules = {name: fq.simulate_network(network, **timing) for name, network in networks.items()}

# %% tags=["hide-input"]
chapter.figure(
    routing_profiles(networks),
    "fig-routings-rounds",
    caption=f"Routing probabilities and mean staleness for {len(rates)} clients with speeds from "
    f"{min(rates):.3g} to {max(rates):.3g} and {tasks} tasks, after section 3.3 of Alahyane et al. Exact values "
    "for exponential task times.",
    alt="Each client's share of the tasks, and the mean staleness of its updates, under three routings.",
    data=pd.concat({name: network.to_frame() for name, network in networks.items()}, names=["name"]),
)
best = networks["G-optimised"]
favourite = best.routing.argmax()
chapter.say(
    f"The optimised routing sends {best.routing[favourite]:.0%} of the tasks to client {favourite}, which holds "
    f"{best.queue_length[favourite]:.1f} of the {tasks} on average. The median client's updates are then "
    f"{np.median(best.staleness):.1f} versions stale, against {np.median(networks['uniform'].staleness):.1f} under "
    "uniform routing."
)
chapter.timing(networks, schedules)

# %% [markdown]
# A stale update matters in proportion to its step factor, so the table gives the mean staleness both ways. The
# plain mean is a little under $m - 1$, because the first tasks have had no time to age.
#
# Stale steps hurt because they overshoot. Take a bowl of curvature $c$, and gradients that are all $\tau$
# versions old. The descent goes on pushing for $\tau$ rounds after it has passed the bottom, and it settles
# only if
#
# $$
# \eta\, c < 2 \sin \frac{\pi}{4 \tau + 2} \approx \frac{\pi}{2 \tau + 1}.
# $$ (delay-limit)
#
# With $\tau = 99$ the largest safe step is over a hundred times smaller than with $\tau = 0$. Past that limit
# the sharpest directions of the loss swing back and forth, which shows as a ragged curve that differs from
# seed to seed.

# %% [markdown]
# ## Further evidence

# %% [markdown] tags=["fold"]
# ### The tests behind Figure 2
#
# {ref}`The measures, the test and its controls <reading-rankings>` are defined with the model.

# %% tags=["hide-input"]
chapter.evidence()

# %% [markdown] tags=["fold"]
# ### Does the batch matter?
#
# A larger batch makes a gradient less noisy, but no fresher. A gap that comes from noise closes as the batch
# grows, and one that comes from staleness stays. Here the perceptron's gap narrows on homogeneous data, and
# stays on the Dirichlet split.

# %% tags=["hide-input"]
chapter.batches(draw=True)

# %% [markdown]
# ## Limits
#
# All routings share one step size, although {eq}`delay-limit` says that a smaller one would steady the plain
# routings; {doc}`async_routing_map` tunes each. And the price of a car park does not show on this axis: while
# tasks wait there, the other clients idle. {doc}`figure_04_wall_clock` charges that price.
#
# The paper lists no activation after the CIFAR network's layer of 128 units. Without one, our runs overflowed, so we
# added a ReLU. Those panels were recorded on an H200 in bfloat16, by a prototype of the package's GPU gradient. The
# four CIFAR panels share their seeds' schedules, so their wins are not independent.
#
# ## Try it
#
# - `nox -s notebook -- figure_02 tasks=10 seeds=1`: with little staleness, the three routings end close
#   together.
# - `nox -s notebook -- figure_02 step_size=0.003 seeds=1`: a gentler step narrows the gap.
# - `nox -s notebook -- figure_02 "datasets=[my_images.npz]"`: {doc}`your own images <../book/howto/train>`.
