# %% [markdown]
# # Does the prediction hold when clients really train?
#
# FedDES {cite:labelpar}`feddes` trains a Vision Transformer on CIFAR-10, with many clients on one host. Unlike a timed
# wait, clients that compute slow each other down. Here a small version runs for real, and we predict 16 clients from 4.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
strategy = "FedAvg"  # or FedAsync, FedCompass
repeat = 1
cores = 1.0  # that the prediction takes all the clients to share; they really share 1
seed = 0

# %% tags=["hide-input"]
from functools import partial

import numpy as np
import pandas as pd
import seaborn as sns

import fedqueue as fq
from fedqueue._checks import choice, count, number
from fedqueue.federation import job_table
from fedqueue.plots.prediction import prediction_errors
from fedqueue.plots.style import GREY, STRATEGY_COLORS, legend_below, subplots
from fedqueue.report import Chapter, read_parameters
from fedqueue.report.parameters import given_names
from fedqueue.reproduction.feddes.real_runs import load_trace
from fedqueue.reproduction.feddes.trials import repeat_differences, scores, trials

read_parameters()
chapter = Chapter("feddes", profile, judged=(strategy, repeat, cores, seed) == ("FedAvg", 1, 1, 0))
# A sweep may give a parameter its default, and needs the same figure for that value.
is_readers_run = not chapter.judged or bool(set(given_names()) - {"profile"})
strategies = ["FedAvg", "FedAsync", "FedCompass"]
choice("strategy", strategy, strategies)
count("repeat", repeat, most=2)
number("cores", cores)
count("seed", seed, least=0)
traces = {(size, name): load_trace(f"vit-{size}", name, repeat) for size in (4, 16) for name in strategies}
small, large = traces[4, strategy], traces[16, strategy]
remake = "nox -s appfl -- --cases vit-4 vit-16 && nox -s trials"

# %% [markdown]
# ## The real runs
#
# APPFL's server has one core, and all its clients share the other. The transformer has 16 patches, two layers and a
# width of 64. Each client holds five classes, and takes ten steps of AdamW a job, on batches of 16 to 40.

# %% tags=["hide-input"]
settings = large.settings
accuracies = [traces[16, name].settings["accuracy"] for name in strategies]
chapter.say(
    f"Its {settings['model_bytes'] // 4:,} weights train on {settings['training_rows']:,} CIFAR-10 images, "
    f"**recompressed to JPEG**. The runs are only long enough to be timed: {settings['updates']} updates reach an "
    f"accuracy of {min(accuracies):.0%} to {max(accuracies):.0%}."
)

# %% [markdown]
# ## Jobs slow each other down
#
# If $k(t)$ jobs share $m$ cores, the work in a job, in seconds of a whole core, is
#
# $$
# w = \int_{\text{start}}^{\text{end}} \min\Big(1, \frac{m}{k(t)}\Big)\,dt .
# $$ (shared-cores)
#
# Given `cores`, the prediction undoes the log's sharing in this way, and simulates it again at the new size.

# %% tags=["hide-input"]
parts = []
for (_, name), trace in traces.items():
    jobs = job_table(trace.events).dropna(subset="received")
    start, end = jobs["delivered"].to_numpy(), jobs["finished"].to_numpy()
    together = (np.minimum(end, end[:, None]) - np.maximum(start, start[:, None])).clip(0).sum(axis=1)
    numbers = {"jobs at once": together / (end - start), "step (ms)": 1000 * (end - start) / jobs["steps"]}
    parts.append(pd.DataFrame(numbers).assign(strategy=name))
steps = pd.concat(parts, ignore_index=True)
figure, axes = subplots(height=3.4)
sns.scatterplot(
    steps, x="jobs at once", y="step (ms)", hue="strategy", palette=STRATEGY_COLORS, s=14, ax=axes
)
slope = steps["step (ms)"].sum() / steps["jobs at once"].sum()
axes.axline((0, 0), slope=slope, color=GREY, ls="--", label="proportional")
axes.set(xlabel="jobs training at once, on average", ylabel="time for a step (ms)")
axes.get_legend().remove()
legend_below(figure)
show_steps = partial(
    chapter.figure,
    figure,
    "fig-shared-core",
    caption="The time for a training step against the number of jobs on the core, in the real runs "
    "with 4 and 16 clients. Larger batches lie higher.",
    alt="Two clouds of dots, near 4 and near 15 jobs, around a rising straight line through the origin.",
    data=steps,
    recorded=remake if repeat == 1 else "",
)
# With new parameters, the reader's own prediction comes first.
if not is_readers_run:
    show_steps()

# %% [markdown]
# ## The prediction

# %%
prediction = fq.predict(
    [small.events],
    small.strategy,
    clients=16,
    updates=large.settings["updates"],
    cores=cores,
    seed=seed,
)
print(prediction)
print(f"\nThe real run took {large.makespan:.1f} s.")

# %% tags=["hide-input", "top"]
if is_readers_run:
    numbers = {"makespan": prediction.makespan, "low": prediction.low, "high": prediction.high}
    own = pd.DataFrame(
        [{"case": f"cores={cores:g}", "strategy": strategy, "real": large.makespan, **numbers}]
    )
    chapter.figure(
        prediction_errors({"your prediction": own}, 0.02),
        "fig-transformer-prediction",
        caption="The error of the prediction that your parameters give (dot) and its interval (line), against a "
        f"real APPFL run of {strategy}.",
        alt="One dot on a horizontal line, beside an upright line at zero.",
        data=own,
        seeds=[seed],
    )
    show_steps()
    chapter.say("The rest of this notebook shows our recorded trials, which your parameters do not change.")
results = trials("vit")
chapter.figure(
    prediction_errors({"16 clients from 4": results.assign(case=results["method"])}, 0.02),
    "fig-transformer-errors",
    caption="The error of each prediction (dot) and its interval (line), against real runs in which 16 clients "
    "train a Vision Transformer on one core. The rows are three beliefs about the cores. Each strategy was recorded "
    "twice, and the method was developed on none of these runs.",
    alt="Three groups of dots on lines. Those for one shared core lie near zero, and those for a core each far to "
    "the left.",
    data=results,
    seeds=[0],
    recorded=remake,
)

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
summary, apart = scores(results), repeat_differences(results, 1, 2)
medians = summary["median error"]
chapter.say(
    f"**Only if the prediction is told of the shared core: its median error is then {medians['one shared core']:.1%}, "
    f"and otherwise {medians['read from the log']:.0%}.**"
)
chapter.table(summary[["median error", "worst", "intervals held"]], {"median error": ".1%", "worst": ".1%"})
chapter.say(
    f"Two real runs differ by {apart.median():.1%}, about as much as the error that is left. The log never gave the "
    "core away, because four clients that mostly train together look like four slower clients with a core each."
)

# %% [markdown]
# ## Limits
#
# The paper has a full-size transformer, GPUs and a thousand clients. Jobs need not share a GPU evenly, and our model
# leaves out the shared cache.
#
# ## Try it
#
# - `nox -s notebook -- feddes_transformer cores=16`: the prediction is far too short.
