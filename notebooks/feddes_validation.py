# %% [markdown]
# # Does a small run predict a large one?
#
# The central claim of FedDES {cite:labelpar}`feddes` is that a simulator, profiled on a small real run,
# predicts the duration of a large one within 2%. Its Tables 1 to 3 and Figures 3 to 5 also compare the events
# themselves. Its logs are not public, so we recorded our own with a framework that we did not write, APPFL
# {cite:labelpar}`appfl`, and repeat the comparison on those. **We reach 2% with 64 clients, but not with
# 1,000, nor when the server is the bottleneck.** In most of those cases, two real runs on our machine are not
# within 2% of each other either.

# %% tags=["parameters"]
profile = "laptop"
shown_case = "large"
time_bins = 20
client_bins = 16

# %% tags=["hide-input"]
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

import fedqueue as fq
from fedqueue.federation import check_log, job_table
from fedqueue.measurement import calibrate, compare_logs
from fedqueue.measurement.real_runs import SETTINGS, load_trace, predicted_fleet
from fedqueue.plots.federation import event_distribution
from fedqueue.plots.style import BLACK, BLUE, GREEN, GREY, ORANGE, STRATEGY_COLORS, legend_below, subplots
from fedqueue.report import Chapter

chapter = Chapter("feddes", profile)
seeds = range(chapter.sized(smoke=2, laptop=8, paper=50))
paradigms = {"FedAvg": "synchronous", "FedAsync": "asynchronous", "FedCompass": "grouped"}
small_cases, large_cases = ["small", "probe", "probe-heavy"], ["medium", "large", "heavy", "flooded"]
repeats, remake = (1, 2), "nox -s appfl"
traces = {
    key: load_trace(*key) for key in product([*small_cases, *large_cases, "training"], paradigms, repeats)
}

# %% [markdown]
# ## The real runs
#
# APPFL's server runs on one core and all its clients on another, over gRPC on 127.0.0.1. Transport,
# serialisation, scheduling and aggregation are real. Two cores cannot train a thousand models, so **local
# training is a timed wait**, except in the case `training`. The waits range from a half to one and a half times
# their mean between clients, with 10% lognormal jitter. Each case was recorded twice with each strategy.
#
# APPFL collects all garbage at every message, which is slow. The *heavy* server does so as shipped, and its cost
# is then of the order of the paper's. Everywhere else we switch that off.

# %% tags=["hide-input"]
rows = {}
for case in dict.fromkeys(key[0] for key in traces):
    settings, spans = (
        traces[case, "FedAvg", 1].settings,
        [t.makespan for k, t in traces.items() if k[0] == case],
    )
    job = settings["mean_step"] and settings["mean_step"] * settings["compass"]["max_steps"]
    rows[case] = {
        "used to": "calibrate" if case in small_cases else "test",
        "clients": settings["clients"],
        "updates": settings["updates"],
        "a job of ten steps": f"waits {job:g} s" if job else "trains",
        "server": settings["server"],
        "makespan (s)": f"{min(spans):.0f} to {max(spans):.0f}",
    }
chapter.table(pd.DataFrame.from_dict(rows, orient="index").rename_axis("case"))
sound = sum(not check_log(trace.events, paradigms[key[1]], threads=True) for key, trace in traces.items())
chapter.say(
    f"Recorded with APPFL {settings['versions']['appfl']} and a model of {settings['model_bytes'] / 1e3:.0f} kB on "
    f"{settings['hardware']}; `{remake}` makes them again. {sound} of the {len(traces)} real logs pass the check "
    "of their strategy's theorem."
)

# %% [markdown]
# ## The prediction
#
# Jitter comes from the run `small`. Latency and the server's costs come from a *probe*, a run of eight clients
# whose jobs are so short that updates queue. From the large run we take only what was configured: the number of
# clients and updates, and each client's mean speed.

# %%
small = calibrate(load_trace("small", "FedAsync").events, pooled=True)
probe = calibrate(load_trace("probe", "FedAsync").events, symmetric=True)

real = load_trace("large", "FedAsync")
speeds, updates = real.settings["step_time"], real.settings["updates"]
fleet = replace(probe.scaled(1000), step_time=speeds, jitter=small.jitter)
run = fq.simulate_federation(fleet, fq.FedAsync(steps=10), updates=updates)
print(f"predicted {run.makespan:.2f} s, real {real.makespan:.2f} s")

# %% [markdown]
# `predicted_fleet` does this for every case, each repeat from the small runs of the same repeat. Beside it we put
# a naive estimate, which has the same clients and jitter but no server and no network.


# %% tags=["hide-input"]
def simulate(trace, setting, seed):
    fleet = predicted_fleet(trace.settings, setting)
    return fq.simulate_federation(fleet, trace.strategy, updates=trace.settings["updates"], seed=seed)


rows = []
for key, seed in product(product(large_cases, paradigms, repeats), seeds):
    full, naive = (simulate(traces[key], setting, seed) for setting in SETTINGS[2:])
    busy = full.summary.server_utilization if seed == 0 else np.nan
    rows.append((*key, seed, traces[key].makespan, full.makespan, naive.makespan, busy))
columns = ["case", "strategy", "repeat", "seed", "real", "predicted", "naive", "busy"]
predictions = pd.DataFrame(rows, columns=columns)
predictions["error"] = predictions["predicted"] / predictions["real"] - 1
each = predictions.groupby(columns[:3], sort=False).mean()
both = each.groupby(columns[:2], sort=False).mean()
errors = pd.DataFrame(
    {
        "server busy": both["busy"],
        "real (s)": both["real"],
        "error": both["predicted"] / both["real"] - 1,
        "s.d. over seeds": predictions.groupby(columns[:3])["error"].std().groupby(columns[:2]).mean(),
        "real against real": (
            each["real"].xs(2, level="repeat") / each["real"].xs(1, level="repeat") - 1
        ).abs(),
        "naive error": both["naive"] / both["real"] - 1,
    },
    index=both.index,
)

figure, panels = subplots(1, len(large_cases), height=3.9, sharey=True)
for axes, case in zip(panels, large_cases, strict=True):
    axes.axhspan(-2, 2, color=GREEN, alpha=0.2, lw=0, label="within 2%")
    for place, name in enumerate(paradigms):
        own, places = each.loc[case].loc[name], [place - 0.17, place + 0.17]
        axes.plot(places, 100 * (own["naive"] / own["real"] - 1), "x", color=GREY, label="naive estimate")
        axes.plot(places, 100 * own["error"], "o", color=STRATEGY_COLORS[name], label=name)
    axes.set(
        title=f"{case}: {traces[case, name, 1].settings['clients']:,} clients", xticks=[], xlim=(-0.6, 2.6)
    )
panels[0].set_yscale("symlog", linthresh=5, linscale=0.6)
panels[0].set_yticks(
    ticks := [-100, -50, -20, -10, -5, -2, 0, 2, 5, 10, 20, 50], [f"{tick}%" for tick in ticks]
)
panels[0].set(ylabel="error in makespan", ylim=(-120, 100))
panels[0].minorticks_off()
legend_below(figure, 5)
chapter.figure(
    figure,
    "fig-makespan-error",
    caption="Error of the makespan predicted from runs of eight clients, against real APPFL runs: one dot for "
    "each of two recordings (the first on the left), averaged over the seeds. Crosses ignore the server and the "
    "network. In `heavy` and `flooded` the server is the bottleneck. The scale is linear within 5% and "
    "logarithmic beyond.",
    alt="Four panels of dots around a narrow band at zero. Those for 64 clients lie near the band, and the "
    "others scatter on both sides of it. The crosses mostly lie far lower.",
    data=predictions,
    seeds=seeds,
    recorded=remake,
)
shares = {"server busy": ".0%", "error": "+.1%", "s.d. over seeds": ".1%", "real against real": ".1%"}
chapter.table(errors, {**shares, "naive error": "+.1%", "real (s)": ".1f"})

# %% [markdown]
# The test is the paper's 2%, on the mean of the two recordings.

# %% tags=["hide-input"]
for name, published in zip(paradigms, (0.69, 0.04, 1.95), strict=True):
    error = errors.loc[("large", name), "error"]
    chapter.claim(
        "Section 5.2",
        f"With about 1,000 clients, the simulated time of {name} is {published}% off the real one.",
        measured=f"{error:+.1%}, with 1,000 clients whose training is a timed wait",
        test="within 2%",
        holds=bool(abs(error) <= 0.02),
        reduced=True,
    )
for case, where in {
    "medium": "64 clients and a light server",
    "heavy": "32 clients and a slow server as the bottleneck",
    "flooded": "1,000 clients that flood the server",
}.items():
    chapter.claim(
        "Abstract",
        f"Predictions are within 2% of real runs. Here: {where}.",
        measured=", ".join(f"{name} {error:+.1%}" for name, error in errors.loc[case, "error"].items())
        + f"; two real runs differ by up to {errors.loc[case, 'real against real'].max():.1%}",
        test="within 2% for all three strategies",
        holds=bool((errors.loc[case, "error"].abs() <= 0.02).all()),
        reduced=True,
    )
closer = int((errors["error"].abs() < errors["naive error"].abs()).sum())
chapter.claim(
    "Figure 2",
    "Logging and profiling a small run gives the costs for simulating a large one.",
    measured=f"closer than the naive estimate in {closer} of {len(errors)} cases; median error "
    f"{errors['error'].abs().median():.1%} against {errors['naive error'].abs().median():.1%}",
    test="closer in every case",
    holds=closer == len(errors),
    reduced=True,
)

# %% [markdown]
# ### What remains
#
# Is the model wrong, or are its inputs? To tell, we cheat: we measure latency and server costs in the large run
# itself, and simulate that run again. This is a diagnosis and not a prediction. The second table gives the server's
# cost for one update under FedAsync, in each recording.

# %% tags=["hide-input"]
rows = []
for key in product(large_cases, paradigms, repeats):
    trace = traces[key]
    given = predicted_fleet(trace.settings)
    own = replace(
        calibrate(trace.events, pooled=True, symmetric=True), step_time=given.step_time, jitter=given.jitter
    )
    spans = [
        fq.simulate_federation(own, trace.strategy, updates=trace.settings["updates"], seed=seed).makespan
        for seed in seeds[:4]
    ]
    rows.append((*key, np.mean(spans) / trace.makespan - 1))
replayed = (
    pd.DataFrame(rows, columns=[*columns[:3], "error"]).groupby(columns[:2], sort=False)["error"].mean()
)
table = replayed.unstack(sort=False).add_prefix("error, ")


def cost(case, repeat):
    fleet = calibrate(traces[case, "FedAsync", repeat].events, pooled=True, symmetric=True)
    return 1000 * (fleet.send_time + fleet.receive_time + fleet.aggregate_time)


costs = pd.DataFrame(
    {
        f"ms, run {r}": {case: cost(case, r) for case in ("probe", "flooded", "probe-heavy", "heavy")}
        for r in repeats
    }
)
chapter.table(table, dict.fromkeys(table, "+.1%"))
chapter.table(costs.rename_axis("case"), dict.fromkeys(costs, ".1f"))
within, floor = errors["error"].abs() <= 0.02, errors["real against real"]
chapter.say(
    f"The prediction is within 2% in {within.sum()} of the {len(errors)} cases, and two real runs are within 2% of "
    f"each other in {(floor <= 0.02).sum()}. The same probe, recorded twice, gave costs a factor of "
    f"{costs.loc['probe'].max() / costs.loc['probe'].min():.2f} apart. With a run's own costs, the median error goes "
    f"from {errors['error'].abs().median():.1%} to {replayed.abs().median():.1%}."
)

# %% [markdown]
# So part of the miss is the machine, a shared virtual one whose speed drifts. Once the server is the bottleneck, a
# makespan can be no steadier than the server's cost. Another part is the assumption that a message costs the same at
# every scale. FedAvg shows it directly, because its server replies to everyone at once:

# %% tags=["hide-input"]
bursts = {}
for case, repeat in product(("small", "medium", "large", "flooded"), repeats):
    trace = traces[case, "FedAvg", repeat]
    sends = job_table(trace.events).query("base_version > 0").groupby("base_version")["sent"]
    pace = ((sends.max() - sends.min()) / (sends.size() - 1)).median()
    bursts.setdefault(case, {"clients": trace.settings["clients"]})[f"ms a reply, run {repeat}"] = 1000 * pace
chapter.table(pd.DataFrame.from_dict(bursts, orient="index").rename_axis("case"), digits=2)

# %% [markdown]
# A reply costs more with a thousand clients, perhaps for their threads, which no run of eight can reveal. Our
# server also takes messages in turn, while the real one interleaves them, and all the real clients share one
# core. We suspect these two for what is left, above all under FedCompass, whose groups depend on the order of
# arrivals, but have not shown it. A miss here is no evidence against the paper's figures, which come from a
# supercomputer and runs of over half an hour.

# %% [markdown]
# ## Tables 1 to 3: the events themselves
#
# We count the events S1 to S4 of each log in a histogram over time, step and client, and compare the real one,
# $P$, with the simulated one, $Q$:
#
# $$
# \begin{aligned}
# \mathrm{KL} &= \sum_x P_x \ln \frac{P_x}{Q_x}, \\
# \mathrm{JS} &= \tfrac12 \mathrm{KL}(P \,\|\, M) + \tfrac12 \mathrm{KL}(Q \,\|\, M), \\
# \mathrm{B} &= -\ln \sum_x \sqrt{P_x Q_x},
# \end{aligned}
# $$ (divergences)
#
# where $M = (P + Q)/2$. For KL, a millionth of each histogram is spread evenly, so that no cell is empty. The
# paper's three settings are identical clients without noise, identical clients with Gaussian noise of deviation
# 0.12, and the prediction above. A second real run gives the floor that chance and the machine set.


# %% tags=["hide-input"]
def rivals(name, seed):
    trace = traces[shown_case, name, 1]
    simulated = {setting: simulate(trace, setting, seed).events for setting in SETTINGS[:3]}
    return {**simulated, "second real run": traces[shown_case, name, 2].events}


def distance(name, log, bins=(time_bins, client_bins)):
    return compare_logs(traces[shown_case, name, 1].events, log, bins=bins)


measures = {"kullback_leibler": "KL", "jensen_shannon": "JS", "bhattacharyya": "B"}
distances = pd.concat(
    {
        (name, setting, seed): distance(name, log).to_frame().iloc[0]
        for name, seed in product(paradigms, seeds[:4])
        for setting, log in rivals(name, seed).items()
    },
    names=["strategy", "setting", "seed"],
    axis=1,
).T.rename(columns={**measures, "staleness_error": "staleness error"})
grouped = distances.groupby(["strategy", "setting"], sort=False)
tables = grouped.mean()[[*measures.values(), "staleness error"]]
tables.insert(2, "s.d. of JS", grouped["JS"].std())
# KL and JS of the paper's tables, in its three settings.
published = {
    "FedAvg": [(9.125, 0.495), (9.121, 0.494), (9.106, 0.491)],
    "FedAsync": [(9.687, 0.546), (9.721, 0.547), (9.658, 0.544)],
    "FedCompass": [(9.591, 0.539), (9.392, 0.528), (8.709, 0.489)],
}
for name, values in published.items():
    for setting, (kl, js) in zip(SETTINGS, values, strict=False):
        tables.loc[(name, setting), ["paper's KL", "paper's JS"]] = kl, js
chapter.table(tables, {**dict.fromkeys(tables, ".3f"), "staleness error": ".1%"})
chapter.say(
    f"Case `{shown_case}`, with {time_bins} spans of time and {client_bins} ranges of clients. The staleness error "
    "is the Wasserstein distance between the two distributions of staleness, over the real mean."
)
for number, name in enumerate(paradigms, start=1):
    own = tables.loc[name].loc[list(SETTINGS[:3])]
    chapter.claim(
        f"Table {number}",
        f"For {name}, simulating the measured heterogeneity brings the events closest to the real run.",
        measured="JS of " + ", ".join(f"{value:.3f} with {setting}" for setting, value in own["JS"].items()),
        test="lowest KL and JS of the three settings; the paper's values depend on bins that it does not state",
        holds=bool((own[["KL", "JS"]].idxmin() == SETTINGS[2]).all()),
        reduced=True,
    )
(quiet_kl, quiet_js), (noisy_kl, noisy_js), _ = published["FedAsync"]
chapter.erratum(
    "Table 2",
    "the text and the table disagree about noise",
    evidence=f"The text says that Gaussian noise lowers KL and JS for FedAsync. In the table both rise, from "
    f"{quiet_kl} to {noisy_kl} and from {quiet_js} to {noisy_js}.",
    sure=True,
)

# %% [markdown]
# ### The bins decide the value
#
# JS cannot exceed $\ln 2 = 0.693$, so the paper's values near 0.5 mean that its histograms hardly overlap. That
# need not be a poor simulation. With fine enough bins, two real runs do not overlap either.

# %% tags=["hide-input"]
grids = chapter.sized(smoke=[4, 64, 300], laptop=[2, 4, 8, 16, 32, 64, 128, 300, 1000])
binning = pd.DataFrame(
    [
        (name, setting, size, distance(name, log, (size, size)).jensen_shannon)
        for name in paradigms
        for setting, log in rivals(name, seeds[0]).items()
        for size in grids
    ],
    columns=["strategy", "setting", "bins", "JS"],
)
figure, panels = subplots(1, 3, height=3.3, sharey=True)
looks = dict(
    zip(
        [*SETTINGS[:3], "second real run"],
        [(ORANGE, "-"), (GREEN, "-"), (BLUE, "-"), (BLACK, "--")],
        strict=True,
    )
)
for axes, name in zip(panels, paradigms, strict=True):
    for setting, curve in binning[binning["strategy"] == name].groupby("setting", sort=False):
        axes.plot(curve["bins"], curve["JS"], color=looks[setting][0], ls=looks[setting][1], label=setting)
    axes.axhline(published[name][2][1], color=GREY, ls=":", label="the paper's best")
    axes.set(xscale="log", xlabel="bins in time and in clients", title=name, ylim=(0, np.log(2)))
panels[0].set_ylabel("Jensen-Shannon divergence")
legend_below(figure, 3)
chapter.figure(
    figure,
    "fig-binning",
    caption=f"The Jensen-Shannon divergence from a real APPFL run (case `{shown_case}`) against the fineness of the "
    "histogram, for three simulations and for a second real run. Dotted lines are the lowest values in Tables 1 to "
    "3 of the FedDES paper.",
    alt="Three panels of curves that rise from zero towards the maximum as bins get finer. The second real run "
    "is lowest, and the simulation without noise highest.",
    data=binning,
    seeds=seeds[:1],
    recorded=remake,
)

# %% [markdown]
# ## Figures 3 to 5: every event
#
# Clients are sorted from the fastest at the bottom to the slowest at the top.

# %% tags=["hide-input"]
for number, name in enumerate(paradigms, start=3):
    trace = traces[shown_case, name, 1]
    logs = {**rivals(name, seeds[0]), "real": trace.events}
    del logs["second real run"]
    rank = np.argsort(np.argsort(trace.settings["step_time"]))
    logs = {title: log.assign(client=rank[log["client"]]) for title, log in logs.items()}
    chapter.figure(
        event_distribution(logs),
        f"fig-events-{name.lower()}",
        caption=f"Every event of {name} with {len(rank):,} clients, by time and client, in three simulations and in "
        f"a real APPFL run whose training is a timed wait. After Figure {number} of the FedDES paper.",
        alt="A grid of scatter plots, five steps by four runs. The column with measured heterogeneity has the same "
        "fan of bands as the real run, and the two with identical clients do not.",
        data=pd.concat(logs, names=["run"]).droplevel(1)[["time", "event", "client"]].round(2),
        seeds=seeds[:1],
        recorded=remake,
    )
    ours, floor = tables.loc[(name, SETTINGS[2]), "JS"], tables.loc[(name, "second real run"), "JS"]
    chapter.claim(
        f"Figure {number}",
        f"The simulated events of {name} follow the pattern of the real ones.",
        measured=f"JS of {ours:.3f} for the simulation, and {floor:.3f} for a second real run",
        test="at most twice the divergence between two real runs",
        holds=bool(ours <= 2 * floor),
        reduced=True,
    )

# %% [markdown]
# ## A run that really trains
#
# Here four clients train a perceptron on scikit-learn's 8 × 8 digits, with batches of different sizes, and compete
# for one core. No speeds are configured, so we calibrate on the first recording and predict the second.

# %% tags=["hide-input"]
rows = {}
for name in paradigms:
    first, second = (traces["training", name, repeat] for repeat in repeats)
    fleet, updates = calibrate(first.events, symmetric=True), first.settings["updates"]
    spans = np.array(
        [fq.simulate_federation(fleet, first.strategy, updates=updates, seed=s).makespan for s in seeds]
    )
    rows[name] = {
        "test accuracy": second.settings["accuracy"],
        "real (s)": second.makespan,
        "error": spans.mean() / second.makespan - 1,
        "s.d. over seeds": spans.std(ddof=1) / second.makespan,
        "real against real": abs(first.makespan / second.makespan - 1),
    }
chapter.table(
    pd.DataFrame(rows).T.rename_axis("strategy"), {**shares, "test accuracy": ".0%", "real (s)": ".2f"}
)

# %% [markdown]
# ## Limits
#
# - One machine, a small model and runs of about a minute or less: there is no real network, and no GPU.
# - The estimator was developed on other recordings of these same cases, where it also missed 2% in most. That is how
#   it came to model the transport's work after a send is logged, and replies that leave together. It was fixed
#   before any run on this page was recorded, and no run was left out.
# - APPFL is changed in two more ways: its clients share one channel, and two races between FedCompass's deadlines
#   and arrivals, which crash or hang a busy server, are closed.
#
# ## Try it
#
# - `nox -s notebook -- feddes_validation shown_case=flooded`: the events of a server-bound run.
# - `nox -s appfl -- --cases small probe medium`: record on your own machine, and see if the errors hold.
# - {doc}`../book/howto/calibrate`.
