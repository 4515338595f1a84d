# %% [markdown]
# # Do the simulated events look like the real ones?
#
# A simulator could get the duration right for the wrong reasons, so FedDES {cite:labelpar}`feddes` also compares the
# events. Its Figures 3 to 5 show a similar pattern, and in its Tables 1 to 3 the match is best when the simulation
# knows each client's speed. We repeat this on {doc}`our own real runs <feddes_validation>`.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
shown_case = "large"  # or medium, heavy, flooded
time_bins = 20
client_bins = 16
seeds = 8
repeat = 3  # 1 and 2 are the recordings that the method was developed on

# %% tags=["hide-input"]
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import seaborn as sns

import fedqueue as fq
from fedqueue._checks import choice, count
from fedqueue.measurement import compare_logs
from fedqueue.plots.federation import event_distribution
from fedqueue.plots.style import BLACK, BLUE, GREEN, GREY, ORANGE, legend_below, subplots
from fedqueue.report import Chapter, Interval, every, read_parameters
from fedqueue.reproduction.feddes.real_runs import SETTINGS, load_trace, predicted_fleet

read_parameters()
chapter = Chapter(
    "feddes", profile, judged=(shown_case, time_bins, client_bins, repeat) == ("large", 20, 16, 3)
)
count("repeat", repeat, most=3)
choice("shown_case", shown_case, ["medium", "large", "heavy", "flooded"])
bins = count("time_bins", time_bins, most=2000), count("client_bins", client_bins, most=2000)
seeds = range(chapter.sized(smoke=min(count("seeds", seeds, least=2), 2), laptop=seeds, paper=max(seeds, 30)))
strategies = ["FedAvg", "FedAsync", "FedCompass"]
# With other parameters the figures are the reader's own, and this command does not make them.
remake = "nox -s appfl -- --repeats 1 2 3" if chapter.judged else ""
quiet, noisy, measured, again = *SETTINGS[:3], "two real runs"

# %% [markdown]
# We count events in a histogram over time, step and client, and compare the real one, $P$, with the simulated one, $Q$,
# by the Kullback-Leibler, Jensen-Shannon and Bhattacharyya divergences:
#
# $$
# \begin{aligned}
# \mathrm{KL} &= \sum_x P_x \ln \frac{P_x}{Q_x}, \\
# \mathrm{JS} &= \tfrac12 \mathrm{KL}(P \,\|\, M) + \tfrac12 \mathrm{KL}(Q \,\|\, M), \\
# \mathrm{B} &= -\ln \sum_x \sqrt{P_x Q_x},
# \end{aligned}
# $$ (divergences)
#
# where $M = (P + Q)/2$. For KL, a millionth of each histogram is spread evenly, so that no cell is empty. Clients are
# numbered by speed, or every bin would mix fast and slow ones.


# %%
def by_speed(log, trace):
    rank = np.argsort(np.argsort(trace.settings["step_time"]))
    return log.assign(client=rank[log["client"]])


@cache
def simulated(strategy, setting, seed):
    trace = load_trace(shown_case, strategy, repeat)
    run = fq.simulate_federation(
        predicted_fleet(trace.settings, setting),
        trace.strategy,
        updates=trace.settings["updates"],
        seed=seed,
    )
    return by_speed(run.events, trace)


@cache
def real(strategy, repeat=repeat):
    trace = load_trace(shown_case, strategy, repeat)
    return by_speed(trace.events, trace)


guess = simulated("FedAvg", "measured heterogeneity", 0)
distance = compare_logs(real("FedAvg"), guess, bins=bins)
print(f"JS = {distance.jensen_shannon:.3f}")

# %% [markdown]
# The costs come from runs of eight clients. The paper's three settings are identical clients, the same with Gaussian
# noise of deviation 0.12, and each client at its own speed.


# %% tags=["hide-input", "top"]
def show_events(number, name):
    logs = {setting: simulated(name, setting, 0) for setting in SETTINGS[:3]} | {"real": real(name)}
    figure = event_distribution(logs)
    # Fixed margins, since laying out twenty panels takes longer than drawing them.
    figure.set_layout_engine(None)
    figure.subplots_adjust(0.165, 0.075, 0.99, 0.955, wspace=0.08, hspace=0.12)
    chapter.figure(
        figure,
        f"fig-events-{name.lower()}",
        caption=f"{name}'s events with {real(name)['client'].nunique():,} clients, fastest at the bottom, in three "
        "simulations and a real APPFL run. Training is a timed wait, where the paper trains a transformer.",
        alt="A grid of scatter plots, five steps by four runs. With identical clients the events form upright "
        "bands. With measured heterogeneity they lean, as slower clients come later.",
        data=pd.concat(logs, names=["run"]).droplevel(1)[["time", "event", "client"]].round(2),
        seeds=seeds[:1],
        recorded=remake,
        number=number,
    )


show_events(3, "FedAvg")

# %% [markdown]
# ## Figures 4 and 5

# %% tags=["hide-input"]
show_events(4, "FedAsync")
show_events(5, "FedCompass")

# %% [markdown]
# ## Tables 1 to 3


# %% tags=["hide-input"]
def distances(name, reference):
    @cache
    def compare(setting, seed):
        return vars(compare_logs(reference, simulated(name, setting, seed), bins=bins))

    rows = {
        (setting, seed): compare(setting, 0 if setting == quiet else seed)
        for setting, seed in product(SETTINGS[:3], seeds)
    }
    names = {"kullback_leibler": "KL", "jensen_shannon": "JS", "bhattacharyya": "B"}
    return pd.DataFrame(rows).T.rename(columns=names | {"staleness_error": "staleness error"})


def closest(found):
    gaps = [
        found.loc[other, key] - found.loc[measured, key] for other in (quiet, noisy) for key in ("KL", "JS")
    ]
    return every(Interval.of(gap, comparisons=len(gaps)).above(0) for gap in gaps)


# KL and JS of the paper's tables, in its three settings.
published = {
    "FedAvg": [(9.125, 0.495), (9.121, 0.494), (9.106, 0.491)],
    "FedAsync": [(9.687, 0.546), (9.721, 0.547), (9.658, 0.544)],
    "FedCompass": [(9.591, 0.539), (9.392, 0.528), (8.709, 0.489)],
}
found = {name: distances(name, real(name)) for name in strategies}
floors = {name: compare_logs(real(name, 1), real(name, 2), bins=bins) for name in strategies}
rows = {}
for name, floor in floors.items():
    for setting, (kl, js) in zip(SETTINGS, published[name], strict=False):
        own = found[name].loc[setting]
        rows[name, setting] = [*own[["KL", "JS", "B", "staleness error"]].mean(), kl, js]
    rows[name, again] = [*list(vars(floor).values())[:3], floor.staleness_error, None, None]
columns = ["KL", "JS", "B", "staleness error", "paper's KL", "paper's JS"]
table = pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows, names=["strategy", "setting"]), columns)
chapter.table(table, dict.fromkeys(columns, ".3f") | {"staleness error": ".1%"})
chapter.say(
    f"These are means over {len(seeds)} seeds, with {time_bins} spans of time and {client_bins} ranges of clients. The "
    "staleness error is the Wasserstein distance between the two laws of staleness, over the real mean."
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
# A pause in a real run shifts every later band, so a blurred guess can beat a sharp one. We therefore test the
# figures' pattern *by order*: each event's time is replaced by its place in the log.


# %% [markdown] tags=["top"]
# ## Does it hold?


# %% tags=["hide-input", "top"]
def in_order(log):
    log = log[log["time"] <= log["time"][log["event"] == "aggregate"].max()]
    return log.assign(time=np.linspace(0, 1, len(log)))


def by_order(reference, logs):
    reference = in_order(reference)
    return Interval.of([compare_logs(reference, in_order(log), bins=bins).jensen_shannon for log in logs])


patterns = {
    name: [
        *(
            by_order(real(name), [simulated(name, each, seed) for seed in seeds])
            for each in (measured, noisy)
        ),
        by_order(real(name, 1), [real(name, 2)]).mean,
    ]
    for name in strategies
}
follows = {name: ours.below(2 * floor) for name, (ours, _, floor) in patterns.items()}
best = {name: closest(found[name]) for name in strategies}
means = {name: table.loc[name].drop(again) for name in strategies}
if chapter.judged:
    chapter.say(
        "**In part: knowing the speeds usually brings the simulation closest, but only FedAsync's pattern is about as "
        "close as a second real run's.**"
    )
verdicts = pd.DataFrame(
    [
        [own["KL"].idxmin(), own["JS"].idxmin(), patterns[name][0].mean, patterns[name][2]]
        for name, own in means.items()
    ],
    pd.Index(strategies, name="strategy"),
    ["closest by KL", "closest by JS", "JS by order", "between real runs"],
)
chapter.table(verdicts.replace({measured: "known speeds"}), dict.fromkeys(verdicts.columns[2:], ".3f"))
chapter.say(
    "KL and JS are two divergences between histograms of events, and the last two columns compare only the events' "
    "order. A slower client returns later, so the real bands lean, which noise cannot imitate. KL can disagree with JS "
    "because it punishes heavily any real event in a cell that the simulation leaves empty."
)
run_on = (
    f"one real APPFL run of {real('FedAvg')['client'].nunique():,} clients, whose training is a timed wait"
)
findings = {
    "FedAvg": "FedAvg's bands lean as the real ones do, but are {:.1f} times as far off as a second real run.",
    "FedAsync": "FedAsync's pattern matches: the simulation is only {:.1f} times as far off as a second real run.",
    "FedCompass": "FedCompass's pattern is {:.1f} times as far off as a second real run, but varies by seed.",
}
for number, name in enumerate(strategies, start=1):
    own, others = means[name].loc[measured], means[name].drop(measured).min()
    ours, alike, floor = patterns[name]
    chapter.claim(
        f"Table {number}",
        f"For {name}, knowing the speeds brings the events closest.",
        measured=f"KL {own['KL']:.2f} and JS {own['JS']:.3f}, against {others['KL']:.2f} and {others['JS']:.3f} at "
        "best otherwise",
        test="both lower, by paired 95% intervals",
        holds=best[name],
        control=("identical clients as the real run", closest(distances(name, simulated(name, quiet, 0)))),
        reduced=True,
    )
    chapter.claim(
        f"Figure {number + 2}",
        f"{name}'s simulated events follow the real pattern.",
        measured=f"JS by order of {ours:.3f}",
        test=f"below twice the {floor:.3f} between real runs",
        holds=follows[name],
        control=("identical noisy clients", alike.below(2 * floor)),
        reduced=True,
    )
    verdict, picture = findings[name].format(ours.mean / floor), f"fig-events-{name.lower()}"
    chapter.card(f"Figure {number + 2}", verdict, run_on=run_on, picture=picture)

figure, panels = subplots(1, 2, height=2.4, sharey=True)
for axes, key in zip(panels, ("KL", "JS"), strict=True):
    axes.barh(means["FedCompass"].index, means["FedCompass"][key], color=[ORANGE, GREEN, BLUE])
    axes.set_xlabel(f"{key} from the real run")
chapter.card(
    "Table 3",
    "For FedCompass, knowing the speeds is best by JS, as in the paper, but identical clients beat it by KL.",
    run_on=run_on,
    picture=figure,
)

# %% [markdown]
# ## The bins decide the value
#
# JS cannot exceed $\ln 2 = 0.693$, so the paper's histograms hardly overlap. With fine bins, nor do those of two real
# runs. The paper does not state its bins, so we can check only the order of its settings.

# %% tags=["hide-input"]
rows = []
for name in strategies:
    pairs = {setting: (real(name), simulated(name, setting, 0)) for setting in SETTINGS[:3]}
    pairs[again] = real(name, 1), real(name, 2)
    for (setting, logs), size in product(
        pairs.items(), chapter.sized(smoke=[4, 256], laptop=4 ** np.arange(1, 5))
    ):
        rows.append((name, setting, size, compare_logs(*logs, bins=(size, size)).jensen_shannon))
binning = pd.DataFrame(rows, columns=["strategy", "setting", "bins", "JS"])
figure, panels = subplots(1, 3, height=3.3, sharey=True)
colors = {quiet: ORANGE, noisy: GREEN, measured: BLUE, again: BLACK}
for axes, name in zip(panels, strategies, strict=True):
    own = binning[binning["strategy"] == name]
    sns.lineplot(own, x="bins", y="JS", hue="setting", palette=colors, marker="o", ax=axes)
    axes.axhline(published[name][2][1], color=GREY, ls=":", label="the paper's best")
    axes.set(xscale="log", xlabel="bins in time and in clients", title=name, ylim=(0, np.log(2)))
    axes.get_legend().remove()
panels[0].set_ylabel("Jensen-Shannon divergence")
legend_below(figure, 3)
chapter.figure(
    figure,
    "fig-binning",
    caption=f"The Jensen-Shannon divergence from a real APPFL run (case `{shown_case}`) for three simulations, and "
    "between two real runs, as the bins get finer. Dotted lines are the FedDES paper's lowest values.",
    alt="Three panels of curves that rise as the bins get finer, that of two real runs among them.",
    data=binning,
    seeds=seeds[:1],
    recorded=remake,
)

# %% [markdown]
# ## Limits
#
# The verdicts rest on one real run of each strategy, repeat 3, which the method was not developed on. With `repeat=1`,
# several change. The two real runs are repeats 1 and 2. The clients' speeds are given, not measured.
#
# ## Try it
#
# - `nox -s notebook -- feddes_events shown_case=heavy`: the server sets the pace, so speeds matter far less.
