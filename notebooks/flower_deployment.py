# %% [markdown]
# # The advice, on a real federation
#
# Here the same strategies drive a real [Flower](https://flower.ai) federation. We record a small run, predict,
# recommend and deploy. Does the advice beat a tuned FedAvg in real seconds, and did we know by how much?

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
judged_share = 0.2  # of the horizon, at its end, over which accuracy is averaged
target = 0.7  # the accuracy whose time is compared

# %% tags=["hide-input"]
import numpy as np
import pandas as pd
import seaborn as sns

import fedqueue as fq
from fedqueue._checks import number
from fedqueue.federation import job_table, schedule_of
from fedqueue.intervals import sign_test
from fedqueue.plots.style import GREY, STRATEGY_COLORS, legend_below, subplots
from fedqueue.report import Chapter, read_parameters
from fedqueue.reproduction.feddes.flower_runs import FOLDER, load_flower_runs
from fedqueue.scenario import read_scenario

read_parameters()
chapter = Chapter("feddes", profile)
number("judged_share", judged_share, most=1)
number("target", target, most=1)


def stages_of(events):
    """Each returned job's seconds of training, and of everything else."""
    jobs = job_table(events).dropna(subset="received")
    training = jobs["finished"] - jobs["delivered"]
    return jobs.assign(training=training, messages=jobs["received"] - jobs["sent"] - training)


# %% [markdown]
# ## A small run shows what a job costs
#
# Four nodes on one machine hold Dirichlet(0.5) parts of the data. Each really trains, and also sleeps in every step to
# stand for a slower device. A job of $K$ steps of $s_i$ seconds takes
#
# ```{math}
# :label: flower-job
# T_i = K s_i + c,
# ```
#
# where $c$ is what the messages cost. We read both from five rounds of Flower's own FedAvg.

# %%
runs = load_flower_runs()
probe = runs["probe"].events
fleet = fq.predict([probe], fq.FedAvg(steps=10), updates=20).fleet

# %% tags=["hide-input"]
found = runs["probe"].found
costs = {
    "sleep (s)": list(found["step_times"].values()),
    "step (s)": fleet.step_time,
    "messages (s)": 2 * fleet.latency,
}
chapter.table(pd.DataFrame(costs, pd.Index(fleet.names, name="node")), digits=2)
chapter.say(
    "Messages are slow because an idle node looks for work every 3 s, and starts a Python process for each job. "
    f"This was Flower {found['versions']['flwr']} on {found['hardware']}."
)

# %% [markdown]
# ## The advice
#
# A large $c$ calls for long jobs, but then few of FedAvg's rounds fit. We let the search decide, and the server
# takes its file as it is:
#
# ```python
# advice = fq.recommend(fleet, model, data, split, horizon=150, seed=0)
# advice.save("advice.toml")
# served = fq.flower.serve(grid, arrays, "advice.toml", evaluate=evaluate)
# ```

# %% tags=["hide-input"]
forecast, scenario = runs["forecast"].found, read_scenario(FOLDER / "advice.toml")
sides, times = forecast["sides"], np.array(forecast["time"])
candidates = pd.DataFrame(forecast["candidates"])
finalists = candidates[candidates["stage"].isin(["winner", "finalist"])]
finalists = finalists.assign(tied=finalists["tied"] | (finalists["stage"] == "winner"))
headings = {"step_size": "step size", "score": "held-out accuracy", "tied": "could be the best"}
chapter.table(finalists[["candidate", *headings]].rename(columns=headings), {"held-out accuracy": ".1%"})
chapter.say(
    f"Of {len(candidates)} candidates it chose **{sides['advice']['label']}**. The baseline is its best FedAvg. We "
    "stored a forecast for both, and then ran each twice, in turn. A pair starts from the same weights."
)

# %% tags=["hide-input", "top"]
raced = {name: stage for name, stage in runs.items() if "side" in stage.found}
curves = {
    (side, "forecast", seed): accuracy
    for side, expected in sides.items()
    for seed, accuracy in zip(forecast["seeds"], expected["accuracy"], strict=True)
}
for stage in raced.values():
    curve = stage.found["curve"]
    newest = np.searchsorted(curve["time"], times, side="right") - 1
    curves[stage.found["side"], "real", stage.found["seed"]] = np.array(curve["accuracy"])[newest]
curves = pd.DataFrame(curves, pd.Index(times, name="seconds")).rename_axis(columns=["side", "kind", "seed"])
frame = curves.melt(ignore_index=False, value_name="accuracy").reset_index()

figure, panels = subplots(1, 2, sharey=True)
for axes, (side, expected) in zip(panels, sides.items(), strict=True):
    own = frame[frame["side"] == side]
    lines = {"x": "seconds", "y": "accuracy", "ax": axes, "drawstyle": "steps-post", "legend": False}
    band = {"errorbar": ("pi", 100), "err_kws": {"step": "post", "linewidth": 0}}
    sns.lineplot(own[own["kind"] == "forecast"], color=GREY, label="forecast", **band, **lines)
    color = STRATEGY_COLORS[scenario.strategies[expected["label"]].name]
    for (seed, run), dashes in zip(own[own["kind"] == "real"].groupby("seed"), ("-", "--"), strict=True):
        sns.lineplot(run, color=color, linestyle=dashes, label=f"{side}, real run {seed}", **lines)
    title = f"{side}: {expected['label']} at {expected['step_size']:g}"
    axes.set(title=title, xlabel="real seconds", ylabel="test accuracy", xlim=(0, times[-1]), ylim=(0, 0.9))
legend_below(figure, 3)
chapter.figure(
    figure,
    "fig-flower-race",
    caption="The recommended strategy and a tuned FedAvg on Flower: four nodes, a perceptron and the bundled "
    f"Fashion-MNIST subset. Grey is the mean and range of {len(forecast['seeds'])} simulated runs, stored beforehand.",
    alt="In each of two panels, two stepped curves of real accuracy rise along a grey band of forecasts.",
    data=frame,
    seeds=frame["seed"].unique(),
    recorded="nox -s flower -- --record",
)

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
scores = curves[times >= (1 - judged_share) * times[-1]].mean()
reached = (curves >= target).idxmax().where((curves >= target).any(), np.inf)
rows = []
for side, kind in curves.columns.droplevel("seed").unique().sort_values():
    own, when = scores[side][kind], reached[side][kind]
    joined = " and ".join if kind == "real" else " to ".join
    accuracy, seconds = (each if kind == "real" else (each.min(), each.max()) for each in (own, when))
    rows.append(
        {
            "side": side,
            "runs": kind,
            f"accuracy in the last {judged_share:.0%}": joined(f"{value:.1%}" for value in accuracy),
            f"seconds to {target:.0%}": joined(f"{s:.0f}" if s < np.inf else "never" for s in seconds),
        }
    )
leads = 100 * (scores["advice"] - scores["baseline"])
chapter.say(
    "**The advice led by {:+.1f} and {:+.1f} points, against a forecast of {:+.1f}, but two pairs of runs cannot "
    "settle it.**".format(*leads["real"], sign_test(leads["forecast"]).median)
)
chapter.table(pd.DataFrame(rows))

# %% [markdown] tags=["top"]
# Under the advice, the quicker nodes do not wait for the slowest, and long jobs spread the cost of messages thin.
# FedAvg hears every node in every round, which keeps it close on so small a problem.

# %% [markdown]
# ## Was the time predicted?

# %%
print(fq.predict([probe], fq.FedAvg(steps=20), updates=14))

# %% tags=["hide-input"]
rows = []
for name, stage in raced.items():
    expected, jobs = sides[stage.found["side"]], stages_of(stage.events)
    seconds = schedule_of(stage.events).time[expected["updates"] - 1]
    rows.append(
        {
            "run": name,
            "forecast (s)": f"{expected['makespan']:.0f} ({expected['low']:.0f} to {expected['high']:.0f})",
            "real (s)": seconds,
            "inside": expected["low"] <= seconds <= expected["high"],
            "messages (s)": jobs["messages"].median(),
        }
    )
durations = pd.DataFrame(rows)
chapter.table(durations, {"real (s)": ".0f", "messages (s)": ".1f"})
chapter.say(
    f"The interval for {expected['updates']} updates held in only {durations['inside'].sum()} of {len(durations)} "
    "runs, because $c$ varies: the nodes share two cores with each other and with other work. Messages cost FedAvg "
    "more in both pairs, so some of the advice's lead may come from this machine."
)

# %% [markdown]
# ## It is the same algorithm
#
# Given a real run's schedule and batches, the trainer should end at the federation's weights.

# %% tags=["hide-input"]
replays = pd.DataFrame(
    run | {"run": name, "rounding": stage.found.get("rounding", np.nan)}
    for name, stage in runs.items()
    for run in stage.found.get("runs", [])
)
apart = replays[replays["gap"] > 1e-5]
chapter.say(
    f"In {len(replays) - len(apart)} of {len(replays)} runs, covering {replays['strategy'].nunique()} strategies, no "
    f"weight differs by more than {replays['gap'].drop(apart.index).max():.0e}. **In the advice's two runs they "
    f"differ by up to {apart['gap'].max():.2f},** where the largest move is {apart['moved'].max():.2f}. Thousands of "
    f"steps magnify rounding: two replays whose first weights differ in their last bit end up to "
    f"{apart['rounding'].max():.2f} apart."
)

# %% [markdown]
# ## A node is killed
#
# In a run of FedAsync with a timeout of 24 s, we killed a node during a job, and restarted it at once.

# %% tags=["hide-input"]
killed = runs["kill"]
faults = pd.DataFrame(killed.found["faults"])
noticed = faults["time"][faults["fault"] == "left"].iloc[0]
applied = schedule_of(killed.events).time
chapter.say(
    f"Flower took {noticed - killed.found['killed']:.0f} s to notice, and until then turned the new node away, as its "
    f"name seemed to be in use. The others delivered "
    f"{((applied > killed.found['killed']) & (applied < noticed)).sum()} updates meanwhile."
)

# %% [markdown]
# ## Limits
#
# One fleet cannot show that the advice wins in general, and the search's rule for the length of a short replay was
# written with this one in view. The {doc}`benchmarks <../book/reference/benchmarks>` simulate more fleets.
#
# ## Try it
#
# - `nox -s notebook -- flower_deployment target=0.79`: FedAvg reached this in neither real run.
# - {doc}`Deploy your own app <../book/howto/flower>`.
