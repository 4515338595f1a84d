# %% [markdown]
# # Seven strategies train a model
#
# FedDES {cite:labelpar}`feddes` predicts when updates arrive, and stops there. But quick updates can still teach
# little, if they are stale. We replay simulated runs in the trainer, to see which
# {doc}`strategy <feddes_simulator>` learns fastest on one fleet.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
clients = 14  # In paper, the default is 20.
slowest = 10.0
latency = 0.0
local_steps = 5
split = "dirichlet"
step_sizes = [0.003, 0.01, 0.03, 0.1, 0.3]
jitter = "lognormal"
spread = 0.3
batch_size = 32
horizon = 200.0
seeds = 3  # In paper, the default is 5, and twice as many are run.

# %% tags=["hide-input"]
import numpy as np
import pandas as pd

import fedqueue as fq
from fedqueue._checks import count, number, vector
from fedqueue.experiments import Training, compare_strategies
from fedqueue.federation import GeneralizedAsyncSGD
from fedqueue.intervals import sign_test
from fedqueue.plots.learning import learning_curves
from fedqueue.report import Chapter, read_parameters
from fedqueue.report.parameters import given_names
from fedqueue.reproduction.async_fl.training import describe, describe_marks

read_parameters()
chapter = Chapter("feddes", profile)
for name, value in {"clients": clients, "local_steps": local_steps, "seeds": seeds}.items():
    count(name, value)
number("slowest", slowest)
number("horizon", horizon)
step_sizes = np.unique(vector("step_sizes", step_sizes)).tolist()
dataset = chapter.sized(smoke="fashion-mnist-slice", laptop="fashion-mnist-subset", paper="fashion-mnist")
horizon, points = chapter.sized(smoke=(horizon / 20, 2), laptop=(horizon, 10), paper=(10 * horizon, 100))
if profile == "paper":
    clients = clients if "clients" in given_names() else 20
    seeds = seeds if "seeds" in given_names() else 5
seeds = chapter.sized(smoke=min(seeds, 2), laptop=seeds, paper=2 * seeds)

# %% [markdown]
# A local step is one batch's gradient under every strategy. Each tries the same step sizes on a tuning seed, which
# also names the favourite. Other seeds test it, each with one split and first model for all. Generalized AsyncSGD
# takes its routing and tasks from the bound $H$ of {cite:t}`alahyane2025`, with their constants.

# %%
step_time = np.geomspace(1, slowest, clients)
fleet = fq.Fleet(step_time, jitter=jitter, spread=spread, latency=latency)
best = fq.optimize_concurrency(1 / step_time, fq.LearningConstants()).network

strategies = {
    "FedAvg": fq.FedAvg(steps=local_steps),
    "FedProx": fq.FedProx(steps=local_steps),
    "FedAsync": fq.FedAsync(steps=local_steps),
    "FedFa": fq.FedFa(steps=local_steps),
    "FedBuff": fq.FedBuff(steps=local_steps),
    "FedCompass": fq.FedCompass(min_steps=2, max_steps=2 * local_steps),
    "Generalized AsyncSGD": GeneralizedAsyncSGD(best.routing, best.tasks),
}
training = Training(dataset, split=split, batch_size=batch_size)
race = compare_strategies(
    fleet,
    strategies,
    training,
    horizon=horizon,
    step_sizes=step_sizes,
    seeds=seeds,
    points=points,
)

# %% tags=["hide-input", "top"]
chapter.figure(
    learning_curves(race.results),
    "fig-strategies-training",
    caption=f"Seven strategies against simulated seconds, on {clients} clients whose steps take 1 to {slowest:g} s, "
    f"each at its best of {len(step_sizes)} step sizes. Profile {profile}: {describe(race.results)}, {seeds} "
    f"seeds. {describe_marks(race.results)}",
    alt="Test accuracy rises and test loss falls with time, at a different pace for each of seven strategies.",
    data=race.results.frame.rename(columns={"routing": "strategy", "rounds": "version"}),
    seeds=race.results.seeds,
)

# %% [markdown] tags=["top"]
# ## Who wins

# %% tags=["hide-input", "top"]
favourite = race.tuning.max(axis=1).idxmax()
finals = race.results.finals()["accuracy"].droplevel(["dataset", "split"]).unstack("routing")
rivals = finals.columns.drop(favourite)
leads = {name: sign_test(finals[favourite] - finals[name]) for name in rivals}
table = race.work.assign(accuracy=finals.mean()).sort_values("accuracy", ascending=False)
table["favourite's median lead"] = pd.Series({name: f"{lead:+.3f}" for name, lead in leads.items()})
table["wins"] = pd.Series({name: lead.wins for name, lead in leads.items()})
accuracy = table["accuracy"]
chapter.say(
    f"**{accuracy.index[0]} ends highest, at {accuracy.iloc[0]:.1%}, and {accuracy.index[-1]} lowest, at "
    f"{accuracy.iloc[-1]:.1%}.** The last two columns test the tuning's favourite, {favourite}, on {seeds} other seeds."
)
formats = {"gradients": ",.0f", "staleness": ".1f", "accuracy": ".3f", "wins": ".0f"}
chapter.table(table.drop(columns="versions"), formats)

# %% [markdown] tags=["top"]
# A round lasts as long as its slowest client, so FedAvg applies few gradients, and FedProx's line may hide it.
# The asynchronous strategies apply many stale ones. Most of their rules shrink those, but Generalized AsyncSGD's does
# not, so it needs a smaller step. The {ref}`sign test <reading-rankings>` needs six seeds to settle a lead.

# %% [markdown]
# ## The tuning
#
# These are accuracies over the last tenth of the run, and a diverged run scores as a guess. A strategy that peaks at an
# end of the grid may do better beyond it.

# %% tags=["hide-input"]
chapter.table(race.tuning.rename(columns="{:g}".format), digits=3)

# %% [markdown]
# ## Limits
#
# One fleet, a small model and a short run rank nothing in general. Messages are free, which flatters Generalized
# AsyncSGD: it sends a model for every gradient. Only step sizes are tuned, and on the test set.
#
# ## Try it
#
# - `nox -s notebook -- feddes_training slowest=100`: FedAvg does not finish one round.
