# %% [markdown]
# # Does a small run predict a large one?
#
# FedDES {cite:labelpar}`feddes` claims that a simulator, profiled on a small real run, predicts the duration of a
# large one within 2%. Its logs are not public, so we recorded our own with the framework APPFL {cite:labelpar}`appfl`.
# **Training in our runs is a timed wait**, since two cores cannot train a thousand models.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
shown_case = "large"  # or medium, heavy, flooded
strategy = "FedAsync"  # or FedAvg, FedCompass
repeat = 3  # 1 and 2 are the recordings that the method was developed on
seed = 0
time_bins = 20
client_bins = 16

# %% tags=["hide-input"]
import numpy as np
import pandas as pd

import fedqueue as fq
from fedqueue._checks import choice, count
from fedqueue.measurement import compare_logs
from fedqueue.plots.prediction import prediction_errors
from fedqueue.plots.style import BLUE, ORANGE, subplots
from fedqueue.report import Chapter, read_parameters
from fedqueue.report.parameters import given_names
from fedqueue.reproduction.feddes.real_runs import load_trace
from fedqueue.reproduction.feddes.trials import repeat_differences, scores, trials

read_parameters()
usual = ("large", "FedAsync", 3, 0)
chapter = Chapter("feddes", profile, judged=(shown_case, strategy, repeat, seed) == usual)
# A sweep may give a parameter its default, and needs the same figure for that value.
is_readers_run = not chapter.judged or bool(set(given_names()) - {"profile"})
strategies, targets = ["FedAvg", "FedAsync", "FedCompass"], ["medium", "large", "heavy", "flooded"]
choice("shown_case", shown_case, [*targets, "small", "probe", "probe-heavy"])
choice("strategy", strategy, strategies)
count("repeat", repeat, most=3)
count("seed", seed, least=0)
bins = count("time_bins", time_bins), count("client_bins", client_bins)
probe = "probe-heavy" if "heavy" in shown_case else "probe"
everything = trials("appfl").sort_values("case", key=lambda cases: cases.map(targets.index), kind="stable")
results, earlier = everything[everything["repeat"] == 3], everything[everything["repeat"] < 3]
remake = "nox -s appfl -- --repeats 3 && nox -s trials"

# %% [markdown]
# ## The real runs
#
# The server has one core and the clients another. Their gRPC messages, scheduling and aggregation are real. Clients'
# waits range from 0.5 to 1.5 times the mean, with 10% lognormal jitter. The *heavy* server collects garbage at every
# message, as shipped, and costs about what the paper's does. Elsewhere we switch that off.

# %% tags=["hide-input"]
rows = {}
for case in ["small", "probe", "probe-heavy", "probe-32", "probe-128", "probe-heavy-16", *targets]:
    trace = load_trace(case, strategy, 3)
    settings = trace.settings
    rows[case] = {
        "clients": settings["clients"],
        "updates": settings["updates"],
        "mean wait (s)": f"{settings['mean_step'] * settings['compass']['max_steps']:g}",
        "server": settings["server"],
    }
chapter.table(pd.DataFrame.from_dict(rows, orient="index").rename_axis("case"), digits=3)
chapter.say(
    f"Recorded with APPFL {settings['versions']['appfl']} and a model of {settings['model_bytes'] / 1e3:.0f} kB on "
    f"{settings['hardware']}. We predict the last four cases from the others."
)

# %% [markdown]
# ## One prediction
#
# A server that spends $s$ seconds on each update cannot apply $U$ of them in less than $Us$. Nor can $n$ clients
# whose jobs take $t_i$ do so in less than $U / \sum_i 1/t_i$. So
#
# $$
# T \;\ge\; \max\Big(Us,\; \frac{U}{\sum_i 1/t_i}\Big),
# $$ (two-limits)
#
# and the simulator adds the waiting that this leaves out. An idle server hides $s$ in what looks like network delay,
# so we record a *probe*, whose jobs are so short that updates queue. The run `small` gives the jitter. From the large
# run we take only its number of updates and its clients' configured speeds.

# %%
real = load_trace(shown_case, strategy, repeat)
logs = {case: load_trace(case, strategy, repeat).events for case in ("small", probe)}
prediction = fq.predict(
    logs,
    real.strategy,
    step_time=real.settings["step_time"],
    updates=real.settings["updates"],
    seed=seed,
)
print(prediction)

# %% tags=["hide-input"]
if is_readers_run:
    numbers = {"makespan": prediction.makespan, "low": prediction.low, "high": prediction.high}
    own = pd.DataFrame([{"case": shown_case, "strategy": strategy, "real": real.makespan, **numbers}])
    chapter.figure(
        prediction_errors({"your prediction": own}, 0.02),
        "fig-validation-prediction",
        caption="The error of the prediction that your parameters give (dot) and its interval (line), against a "
        f"real APPFL run of {strategy}.",
        alt="One dot on a horizontal line, beside an upright line at zero.",
        data=own,
        seeds=[seed],
    )
if shown_case not in targets:
    chapter.say(f"`{shown_case}` is one of the small runs, so this prediction is no test.")
run = fq.simulate_federation(prediction.fleet, real.strategy, updates=prediction.updates, seed=seed)
distance = compare_logs(real.events, run.events, bins=bins)
chapter.say(
    f"The real run took {real.makespan:.1f} s. Its {{doc}}`JS divergence <feddes_events>` from the simulated events "
    f"is {distance.jensen_shannon:.3f}."
)

stages = pd.DataFrame(
    [
        ("Run small", "a few real\nclients", "real"),
        ("Log", "the order and\ntime of events", "real"),
        ("Profile", "training, server\nand network costs", "real"),
        ("Scale", "more clients, their\nspeeds and jitter", "simulated"),
        ("Simulate", "the large run's\nevents and duration", "simulated"),
    ],
    columns=["stage", "gives", "side"],
)
figure, axes = subplots(height=1.5)
for x, (stage, gives, side) in enumerate(stages.itertuples(index=False)):
    box = {
        "boxstyle": "round,pad=0.5",
        "facecolor": "#F2F2F2",
        "edgecolor": BLUE if side == "real" else ORANGE,
    }
    axes.text(x, 0.7, stage, ha="center", va="center", bbox=box | {"lw": 2})
    axes.text(x, 0.42, gives, ha="center", va="top", fontsize=9)
    if x:
        axes.annotate("", (x - 0.33, 0.7), (x - 0.67, 0.7), arrowprops={"arrowstyle": "-|>"})
axes.set(xlim=(-0.5, 4.5), ylim=(0, 1))
axes.axis("off")
chapter.figure(
    figure,
    "fig-profiling-workflow",
    caption="From a small real run (blue) to a large simulated one (orange), drawn after the FedDES paper's "
    "description.",
    alt="Five boxes joined by arrows: run small, log, profile, scale and simulate.",
    data=stages.replace("\n", " ", regex=True),
    number=2,
)

# %% tags=["hide-input", "top"]
if is_readers_run:
    chapter.say("The rest of this notebook shows our recorded trials, which your parameters do not change.")
alone, both = (results[results["method"] == method] for method in ("8 clients", "two sizes"))
chapter.figure(
    prediction_errors({"from 8 clients": alone, "with a second size": both}, 0.02),
    "fig-makespan-error",
    caption="The error of each prediction (dot) and its interval (line), against real APPFL runs whose training is a "
    "timed wait. `medium` has 64 clients, `heavy` 32 and the others 1,000. The server is the bottleneck in `heavy` and "
    "`flooded`. On the right, a short run of 16 to 128 clients is added.",
    alt="Two panels of dots on horizontal lines. The lines are short for 64 clients, and long where the server is "
    "the bottleneck.",
    data=results,
    seeds=[0],
    recorded=remake,
)

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
summary, apart = scores(results), repeat_differences(earlier, 1, 2)
medians = summary["median error"]
if chapter.judged:
    chapter.say(
        f"**A small run predicts a large one with a median error of {medians['8 clients']:.1%}, but two real runs "
        f"differ by {apart.median():.1%}, so we cannot test the paper's 2%.**"
    )
methods = {
    "8 clients": "ours, from 8 clients",
    "two sizes": "ours, with a second size",
    "constant costs": "the paper's constant costs",
    "no server": "no server costs",
}
table = summary[["median error", "worst", "intervals held"]].rename(index=methods)
chapter.table(table, {"median error": ".1%", "worst": ".1%"})
chapter.say(
    "What matters is to measure the server's costs. The paper keeps them constant at any size, and that predicts as "
    "well as our method from eight clients, which lets them grow. The rest is hard to remove: our machine's speed "
    "drifts, and a threaded server shuffles the arrivals on which FedCompass's groups depend."
)
thousand = alone[alone["case"] == "large"].set_index("strategy")["error"]
chapter.not_run(
    "Abstract",
    "The simulated duration is within 2% of the real one.",
    why=f"Only {(apart <= 0.02).sum()} of {len(apart)} pairs of our real runs agree within 2%. With 1,000 clients and "
    f"long jobs we err by {thousand.abs().min():.1%} to {thousand.abs().max():.1%}. The paper's logs are not public.",
)
swapped = np.median(np.abs(np.roll(alone["makespan"], len(strategies)) / alone["real"] - 1))
chapter.claim(
    "Figure 2",
    "Logging and profiling a small run gives the costs for simulating a large one.",
    measured=f"a median error of {medians['8 clients']:.1%}, against {medians['no server']:.1%} without those costs",
    test="at most half the error",
    holds=bool(medians["8 clients"] <= medians["no server"] / 2),
    control=(f"the prediction for another case, {swapped:.0%}", bool(swapped <= medians["no server"] / 2)),
    reduced=True,
)
run_on = f"{len(alone)} real APPFL runs of up to 1,000 clients on one machine, whose training is a timed wait"
chapter.card(
    "Abstract",
    f"Our median error is {medians['8 clients']:.1%}, and two real runs differ by {apart.median():.1%}: too much "
    "to test the paper's 2%.",
    run_on=run_on,
    picture="fig-makespan-error",
)
chapter.card(
    "Figure 2",
    f"Profiling a small run cuts the median error from {medians['no server']:.0%} to {medians['8 clients']:.1%}, or to "
    f"{medians['constant costs']:.1%} with the paper's constant costs.",
    run_on=run_on,
    picture="fig-profiling-workflow",
)

# %% [markdown]
# ## Limits
#
# - Each case is tested once, for a minute or less, on a shared machine that had other work during `small` and `medium`.
#   The paper's runs last over half an hour on a supercomputer.
# - The errors are those of repeat 3. The method was developed on repeats 1 and 2, which only compare real runs here.
# - We changed APPFL so that its clients share one channel, and closed two races that crash or hang FedCompass.
# - Later chapters add {doc}`a link <feddes_links>` and {doc}`real training <feddes_transformer>`.
#
# ## Try it
#
# - `nox -s notebook -- feddes_validation shown_case=flooded`: the interval widens.
# - {doc}`Predict from your own logs <../book/howto/predict>`.
