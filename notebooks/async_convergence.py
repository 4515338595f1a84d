# %% [markdown]
# # Do the bounds hold, and do they guide?
#
# {cite:t}`alahyane2025` choose a routing by minimising a bound, $G$ or $H$. Is the bound true? And at their step size,
# which is far too large for its proof, does a smaller bound mean a smaller error? Nobody knows a neural network's
# constants, so we train on problems whose constants are exact.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
# The problem
curvatures = [1.0, 1.0]
noise = 3.0
dissimilarity = 10.0
gap_per_round = 15.0
# A small fleet, at step sizes that the proof covers
rates = [0.5, 0.8, 1.0, 1.5, 2.0, 4.0]
task_counts = [1, 4, 16, 64]
step_fractions = [0.03, 0.2, 0.99]
rounds = 10_000
decays = [0.25, 0.5, 0.75]
decay_tasks = 4
decay_rounds = [4_000, 16_000, 64_000]
# The paper's two fleets, at its step size
step_size = 0.01
paper_rounds = 3000
horizon = 3000.0
random_routings = 12
runs = 20
seed = 0

# %% tags=["hide-input"]
import itertools

import numpy as np
import pandas as pd
import seaborn as sns

import fedqueue as fq
from fedqueue.aggregation import InverseRouting
from fedqueue.experiments import QueueingSystem
from fedqueue.intervals import sign_test
from fedqueue.plots.style import BLACK, GREY, ROUTING_COLORS, SKY, legend_below, plain_log_ticks, subplots
from fedqueue.queueing import (
    Quadratic,
    max_step_size,
    measure_convergence,
    ordered_alike,
    unstable_step_size,
)
from fedqueue.report import Chapter, Interval, every, read_parameters

read_parameters()
for allowed, sentence in [
    (min(task_counts, default=0) >= 1 and decay_tasks >= 1, "task_counts and decay_tasks must be at least 1"),
    (step_fractions and all(0 < x < 1 for x in step_fractions), "step_fractions must lie between 0 and 1"),
    (decays and all(0 < x < 1 for x in decays), "decays must lie between 0 and 1"),
    (len(set(decay_rounds)) > 1 and min(decay_rounds) > 0, "decay_rounds needs two positive lengths or more"),
    (min(rounds, paper_rounds, horizon) > 0, "rounds, paper_rounds and horizon must be positive"),
    (runs >= 2 and min(random_routings, seed) >= 0, "runs must be at least 2, and no count or seed negative"),
    (min(len(rates), len(curvatures)) >= 2, "rates and curvatures each need two numbers or more"),
]:
    if not allowed:
        raise ValueError(sentence)
fq.LearningConstants(step_size, min(curvatures), noise, dissimilarity, gap_per_round)

usual = (curvatures, noise, dissimilarity, gap_per_round) == ([1, 1], 3, 10, 15)
usual &= (step_size, paper_rounds, horizon) == (0.01, 3000, 3000)
usual &= (rates, task_counts, decay_tasks) == ([0.5, 0.8, 1, 1.5, 2, 4], [1, 4, 16, 64], 4)
chapter = Chapter("async-fl", profile, judged=usual)
runs = chapter.sized(smoke=min(runs, 4), laptop=runs, paper=10 * runs)
if profile == "smoke":
    task_counts, random_routings = task_counts[:2], min(random_routings, 2)
colors = ROUTING_COLORS | {"half to the slowest": BLACK}

# %% [markdown]
# Given a schedule of who reports when, training is this loop. A test requires the same weights from it as
# from `fq.learning.train` and from the compiled loop that runs below.


# %%
def generalized_async_sgd(weights, gradient, schedule, routing, step_size):
    """Return every version of the model, from the first to the last."""
    versions, n = [weights], len(routing)
    for client, sent in zip(schedule.client, schedule.base_version, strict=True):
        # The client worked on the version that it was sent, stale by now.
        stale_gradient = gradient(client, versions[sent])
        # A client that reports half as often counts twice as much.
        step = step_size / (n * routing[client])
        weights = weights - step * stale_gradient
        versions.append(weights)
    return versions


# %% [markdown]
# Give every client the same bowl, centred on a point $c_i$ of its own, and add Gaussian noise to its gradients:
#
# $$
# f_i(w) = \tfrac{1}{2} \sum_k h_k (w_k - c_{ik})^2, \qquad \E \|\text{noise}\|^2 = \sigma^2.
# $$ (quadratic)
#
# Then $L$ is the largest $h_k$, the centres set $M$, and the start sets $A$. Every assumption of {doc}`../book/model`
# holds, with no slack.


# %%
def bowl(clients, gap):
    return Quadratic.with_constants(
        clients,
        gap=gap,
        curvatures=curvatures,
        noise=noise,
        dissimilarity=dissimilarity,
    )


network = fq.ClosedNetwork(rates, "balanced", decay_tasks)
problem = bowl(network.clients, gap=gap_per_round * (rounds + 1))
schedule = fq.simulate_network(network, rounds, seed=seed)
step = 0.99 * max_step_size(network, problem.smoothness)
rng = np.random.default_rng(seed)

versions = generalized_async_sgd(
    problem.start,
    lambda i, w: problem.gradient(i, w, rng),
    schedule,
    network.routing,
    step,
)
bound = fq.round_bound(network, problem.constants(step, rounds)).value
print(problem)
error = problem.squared_gradient(versions).mean()
print(f"mean squared gradient {error:,.0f}, against 8 G = {8 * bound:,.0f}")

# %% [markdown]
# With $\bar\tau_t$ the mean duration of round $t$, the paper says
#
# $$
# \frac{1}{T + 1} \sum_{t=0}^T \E \|\nabla f(w_t)\|^2 \le 8G, \qquad
# \frac{1}{T + 1} \sum_{t=0}^T \bar\tau_t\, \E \|\nabla f(w_t)\|^2 \le 8H.
# $$ (two-inequalities)
#
# This is for step sizes below the limit of its appendix C:
#
# $$
# \eta_{\max} = \frac{1}{4L} \min \left\{ \frac{n}{m} \Bigl( \sum_j \mu_j \sum_i \frac{1}{\mu_i p_i^2}
#   \Bigr)^{-1/2}, \; \frac{2 n^2}{\sum_i 1 / p_i} \right\}.
# $$ (largest-step)
#
# A start far from the optimum tests the first term of $G$, and a start at the optimum tests the other two.

# %%
slowest = np.eye(len(rates))[np.argmin(rates)]
routings = {
    "uniform": "uniform",
    "balanced": "balanced",
    "half to the slowest": (slowest + (1 - slowest) / (len(rates) - 1)) / 2,
}
starts = {"far": problem, "at the optimum": bowl(len(rates), gap=0)}

grid, repeated = {}, {"runs": runs, "seed": seed}
for name, tasks, start in itertools.product(routings, task_counts, starts):
    member = fq.ClosedNetwork(rates, routings[name], tasks)
    steps = np.array(step_fractions) * max_step_size(member, problem.smoothness)
    found = measure_convergence(member, starts[start], steps, rounds, **repeated)
    grid[name, tasks, start] = member, found

# %% tags=["hide-input", "top"]
rows, size = [], len(grid) * len(step_fractions)
for (name, tasks, start), (member, found) in grid.items():
    for k, row in enumerate(found.to_frame().to_dict("records")):
        terms = fq.round_bound(member, starts[start].constants(row["step_size"], rounds)).terms
        row |= dict(zip(["first", "second", "third"], terms, strict=True))
        row["G interval"] = Interval.of(found.mean[:, k], comparisons=size)
        row["H interval"] = Interval.of(found.weighted[:, k], comparisons=size)
        rows.append({"routing": name, "tasks": tasks, "start": start} | row)
cases = pd.DataFrame(rows)
sides = {"G": "mean", "H": "weighted"}

figure, pair = subplots(1, 2, sharey=True, height=4)
for axes, (letter, side) in zip(pair, sides.items(), strict=True):
    for (name, start), part in cases.groupby(["routing", "start"], sort=False):
        share, error = part[side] / (8 * part[letter]), part[f"{side}_error"] / (8 * part[letter])
        look = {
            "fmt": "o",
            "ms": 4,
            "lw": 1,
            "color": colors[name],
            "mfc": None if start == "far" else "white",
        }
        axes.errorbar(part[letter], share, error, label=name if start == "far" else None, **look)
    axes.axhline(1, color=BLACK, label="the paper's bound")
    axes.axhline(1 / 16, color=GREY, linestyle="--", label="a sixteenth of it")
    axes.set(xscale="log", yscale="log", xlabel=f"${letter}$", ylabel=f"measured / $8{letter}$")
legend_below(figure, 3)
chapter.figure(
    figure,
    "fig-bounds-hold",
    caption=f"What $8G$ and $8H$ bound, as a share of the bound, on a quadratic problem with {len(rates)} clients. "
    "Each point is one routing, number of tasks and step size. Filled points start far from the optimum, and open "
    f"ones at it. Bars are one standard error over {runs} runs of {rounds:,} rounds.",
    alt="Every point lies well below the line of the bound. Filled points reach an eighth of it; open ones are lower.",
    data=cases.drop(columns=["G interval", "H interval"]),
    seeds=[seed],
)


def outcomes(letter, limits):
    return [found.below(limit) for found, limit in zip(cases[f"{letter} interval"], limits, strict=True)]


slack = {letter: 8 * cases[letter] / cases[side] for letter, side in sides.items()}
holds = {letter: every(outcomes(letter, 8 * cases[letter])) for letter in sides}
three_terms = cases[["first", "second", "third"]]
weakened = {"8 G": 8 * cases["G"], "2 G": 2 * cases["G"], "G / 2": cases["G"] / 2}
for term, meaning in zip(three_terms, ["start", "variance", "staleness"], strict=True):
    weakened[f"8 G without {meaning}"] = 8 * three_terms.drop(columns=term).sum(axis=1)
words = {True: "holds", None: "undecided", False: "refuted"}
counts = {name: [outcomes("G", limits).count(key) for key in words] for name, limits in weakened.items()}
tally = pd.DataFrame.from_dict(counts, "index", columns=list(words.values())).rename_axis("bound")

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
if usual and every(holds.values()):
    chapter.say(
        f"Both bounds hold in all {size} cases that we tried within the proof's range, but at the paper's step size "
        "they {ref}`guide only in part <bounds-as-guides>`."
    )
chapter.table(tally)
if usual and not tally.loc["8 G without staleness", "refuted"]:
    chapter.say(
        "The table weakens $G$, to see which parts are needed. The squared gradients of a whole descent add up to "
        r"about $A / \eta$, so where the start term rules, only the factor 8 is slack. No case needs the staleness "
        f"term, although it is up to {(cases['third'] / cases['G']).max():.0%} of $G$: with such small steps, the "
        "model hardly moves while a task waits."
    )
for source, letter, what in [("Section 3.1", "G", "mean"), ("Proposition 4.1", "H", "time-weighted mean")]:
    chapter.claim(
        source,
        f"For small steps, the {what} squared gradient norm is at most 8 {letter}.",
        measured=f"the bound is {slack[letter].min():,.1f} to {slack[letter].max():,.0f} times the truth",
        test="simultaneous 95% intervals lie below it",
        holds=holds[letter],
        control=(f"{letter} / 2", every(outcomes(letter, cases[letter] / 2))),
    )

# %% [markdown]
# ## How fast does the error fall?
#
# Proposition 4.2 gives a run of $T$ rounds the step size $\eta = C / T^\alpha$. The first term of $G$ then falls
# as $T^{\alpha - 1}$ and the second as $T^{-\alpha}$. The slower one decides, so the best promise is at
# $\alpha = 1/2$, where halving the error takes four times the rounds.
#
# We take $C$ as large as the proof allows. To expose the slower term, runs with $\alpha \le 1/2$ start at the optimum,
# and the others where the first term is ten times the second. A control trains without the correction $1 / (n p_i)$.

# %% tags=["hide-input"]
lengths = np.array(sorted(set(decay_rounds)))
variance = fq.round_bound(network, problem.constants(step, rounds)).terms[1]
gaps = {decay: 10 * variance * step * lengths[0] if decay > 0.5 else 0 for decay in decays}
bowls = {decay: bowl(network.clients, gap) for decay, gap in gaps.items()}
shrunk = {(decay, length): step * (lengths[0] / length) ** decay for decay in bowls for length in lengths}


def streams(count):
    """For each run, the seeds of its schedule, its noise and its clock."""
    return [stream.spawn(3) for stream in np.random.SeedSequence(seed).spawn(count)]


def shrinking(routing, count):
    """For each decay, the mean errors: a row for each length, and a column for each run."""
    rule, errors = InverseRouting(routing), {decay: np.empty((lengths.size, count)) for decay in bowls}
    for (row, length), (run, seeds) in itertools.product(enumerate(lengths), enumerate(streams(count))):
        shared = fq.simulate_network(network, length, seed=seeds[0])
        for decay, start in bowls.items():
            models = start.train(shared, rule, shrunk[decay, length], seeds[1])
            errors[decay][row, run] = start.squared_gradient(models).mean()
    return errors


few = runs // 4 + 2
falling = shrinking(network.routing.tolist(), 4 * runs)
control = shrinking([1 / network.clients] * network.clients, few)
centred = np.log(lengths) - np.log(lengths).mean()


def exponent(errors):
    """Minus the slope of log(mean error) in log(T), with each run's part in it by the delta method."""
    means = errors.mean(axis=1, keepdims=True)
    slopes = centred @ (np.log(means) + errors / means) / (centred @ centred)
    return Interval.of(-slopes, comparisons=len(falling))


def fast_enough(results):
    return every(exponent(found).above(min(decay, 1 - decay) - 0.1) for decay, found in results.items())


curves = pd.DataFrame(
    {"decay": decay, "rounds": length, "line": line, "error": error}
    for decay in falling
    for length, found, biased in zip(lengths, falling[decay], control[decay], strict=True)
    for line, errors in [
        ("8 G", [8 * fq.round_bound(network, bowls[decay].constants(shrunk[decay, length], length)).value]),
        ("measured", found),
        ("without the correction", biased),
    ]
    for error in errors
)
figure, panels = subplots(1, len(falling), sharey=True, squeeze=False, height=3.3)
for axes, (decay, part) in zip(panels[0], curves.groupby("decay"), strict=True):
    look = {"palette": [BLACK, colors["balanced"], GREY], "marker": "o", "errorbar": ("se", 2)}
    sns.lineplot(part, x="rounds", y="error", hue="line", ax=axes, **look).get_legend().remove()
    axes.set(xscale="log", yscale="log", title=rf"$\alpha = {decay:g}$", ylabel="mean squared gradient")
    axes.set_xticks(lengths, [f"{length:,}" for length in lengths])
    axes.set_xticks([], minor=True)
legend_below(figure)
chapter.figure(
    figure,
    "fig-convergence-rate",
    caption=r"Error against a run's length, with steps of $C / T^\alpha$, on a quadratic problem with "
    f"{network.clients} clients, balanced routing and {decay_tasks} tasks. Bands are two standard errors over "
    f"{4 * runs} runs ({few} for the control).",
    alt="On log axes the measured error falls in parallel with the bound, below it. The control's error levels off.",
    data=curves,
    seeds=[seed],
)
chapter.claim(
    "Proposition 4.2",
    "With steps of C / T^α, the error falls at least as fast as T^−r, where r = min(α, 1 − α).",
    measured=", ".join(f"{exponent(found):.2f} at α = {decay:g}" for decay, found in falling.items()),
    test="simultaneous 95% intervals above r − 0.1",
    holds=fast_enough(falling),
    control=("no correction", fast_enough(control)),
)

# %% [markdown]
# ## Where does training really blow up?
#
# On the paper's fleets of sections 3.3 (similar speeds) and 4.3 (three clusters), we bisect for the step at which the
# squared gradient grows a millionfold within 20,000 rounds.

# %%
similar, clusters = QueueingSystem.similar_speeds(), QueueingSystem.three_clusters()
problems, networks = {}, {}
for section, fleet in [("3.3", similar), ("4.3", clusters)]:
    problems[section] = bowl(len(fleet.rates), gap_per_round * (paper_rounds + 1))
    constants = problems[section].constants(step_size, paper_rounds)
    setting = (fleet.rates, fleet.tasks, constants)
    named = {name: fleet.network(name) for name in ("uniform", "balanced")}
    named["G-optimised"] = fq.optimize_routing(*setting, "rounds").network
    if fleet is clusters:
        named["H-optimised"] = fq.optimize_routing(*setting, "time").network
    networks[section] = named
networks["4.3"]["H as published"] = clusters.network("H as published")

bisections = max(runs // 4, 2)
blow_up = {
    (section, name): unstable_step_size(
        member,
        problems[section],
        runs=bisections,
        seed=seed,
    )
    for section in networks
    for name, member in networks[section].items()
}

# %% tags=["hide-input"]
smoothness = problem.smoothness
limits = pd.DataFrame(
    [
        (max_step_size(networks[s][name], smoothness), x.mean(), x.min(), x.max())
        for (s, name), x in blow_up.items()
    ],
    pd.MultiIndex.from_tuples(blow_up, names=["section", "routing"]),
    ["proved", "blows up", "least", "most"],
)
figure, axes = subplots(height=3.6)
places, shades = np.arange(len(limits)), [colors[name] for _, name in blow_up]
axes.hlines(places, limits["proved"], limits["blows up"], shades)
axes.scatter(limits["proved"], places, c=shades, marker="o")
axes.scatter(limits["blows up"], places, c=shades, marker="X", s=70)
axes.plot([], "o", color=GREY, label="the proof ends")
axes.plot([], "X", color=GREY, markersize=8, label="training blows up")
axes.axvline(step_size, color=BLACK, linestyle="--", label=f"step size {step_size:g}")
axes.set_yticks(places, [f"{section}, {name}" for section, name in blow_up])
axes.set(xscale="log", xlabel="step size", ylim=(len(limits) - 0.5, -0.5))
legend_below(figure)
chapter.figure(
    figure,
    "fig-stable-steps",
    caption=r"From $\eta_{\max}$ to the step size at which training on a quadratic problem blows up, for the paper's "
    f"two fleets. Crosses are means of {bisections} bisections.",
    alt="Long horizontal bars on a log axis: every routing is stable far beyond the end of the proof.",
    data=limits,
    seeds=[seed],
)
margin, limit = limits["blows up"] / limits["proved"], limits["proved"]["3.3", "uniform"]
in_line = unstable_step_size(fq.ClosedNetwork([1], "uniform", 100), bowl(1, 1), runs=1, seed=seed)[0]
if usual:
    chapter.say(
        "The proof stops so early because it assumes that every task waits behind all the others. Even the mean "
        f"staleness misleads: one client with 100 tasks blows up at {in_line:.2g}, while uniform routing in section "
        f"3.3 has the same mean and lasts until {limits['blows up']['3.3', 'uniform']:.2g}. Equal delays push in step, "
        "like a child's swing, and scattered ones do not."
    )
edges = [Interval.of(np.log(found), comparisons=len(blow_up)) for found in blow_up.values()]
chapter.hypothesis(
    "Training is stable for step sizes below η_max.",
    measured=f"it blows up at {margin.min():,.0f} to {margin.max():,.0f} times η_max",
    test="simultaneous 95% intervals lie above η_max",
    holds=every(map(Interval.above, edges, np.log(limits["proved"]))),
    control=("gradient descent's limit, 2/L", every(x.above(np.log(2 / smoothness)) for x in edges)),
)
if usual:
    chapter.erratum(
        "Section 3.3",
        "the experiments lie outside the range of the bound",
        evidence=rf"Their step size is {0.01 / limit:.0f} times uniform routing's $\eta_{{\max}} = {limit:.6f}$. "
        "The paper itself calls $G$ a proxy.",
        sure=False,
    )

# %% [markdown]
# (bounds-as-guides)=
# ## Does a smaller bound mean a smaller error?
#
# We add random routings to the named ones. Each bound is about a mean over the run, but a user takes home the final
# error, that of the run's last tenth. For $H$, each routing ends after the rounds that it expects to make by a
# deadline.

# %% tags=["hide-input"]
rng = np.random.default_rng(seed)
for section, index in itertools.product(networks, range(random_routings)):
    base = networks[section]["uniform"]
    shares = base.rates ** rng.random()
    shares *= rng.lognormal(0, rng.random(), base.clients)
    shares /= shares.sum()
    networks[section][index] = fq.ClosedNetwork(base.rates, shares, base.tasks)


CEILING = 1e30
whole_and_tenth = [paper_rounds, max(paper_rounds // 10, 1)]


def train(section, name):
    """Each run's mean error and final error, when it runs to the end and when it stops at a tenth."""
    member, start, timed = networks[section][name], problems[section], section == "4.3"
    rule, found = InverseRouting(member.routing.tolist()), []
    by_deadline = [max(round(time * member.throughput), 1) for time in (horizon, horizon / 10)]
    ends = by_deadline if timed else whole_and_tenth
    for timing, noise_seed, clock in streams(runs * (10 if name in colors else 2)):
        # A shorter run is the start of the longest one.
        longest = fq.simulate_network(member, max(paper_rounds, *ends), seed=timing)
        squares = start.squared_gradient(start.train(longest, rule, step_size, noise_seed))
        weights = np.ones(paper_rounds + 1)
        if timed:  # H multiplies two expectations, so the durations come from an independent run.
            weights = np.diff(fq.simulate_network(member, paper_rounds + 1, seed=clock).time, prepend=0)
        with np.errstate(over="ignore"):
            means = [squares[: end + 1] @ weights[: end + 1] / (end + 1) for end in whole_and_tenth]
            found.append([*means, *(squares[end - end // 10 : end + 1].mean() for end in ends)])
    columns = ["mean", "early mean", "final", "early final"]
    return pd.DataFrame(found, columns=columns).clip(upper=CEILING)


def shown(errors):
    found = Interval.of(errors)
    return "blows up" if found.mean > 1e12 else format(found, ",.0f" if found.mean > 100 else ".2f")


trained, bound_of = {}, {}
for letter, section, bound in [("G", "3.3", fq.round_bound), ("H", "4.3", fq.time_bound)]:
    constants = problems[section].constants(step_size, paper_rounds)
    trained[letter] = {name: train(section, name) for name in networks[section]}
    bound_of[letter] = {name: bound(member, constants).value for name, member in networks[section].items()}
views = [
    ("G", "mean", "mean over the run"),
    ("G", "final", "final error"),
    ("H", "mean", "weighted mean over the run"),
    ("H", "final", "error at the deadline"),
]
figure, panels = subplots(2, 2, height=6)
rows = []
for axes, (letter, column, what) in zip(panels.flat, views, strict=True):
    for name, found in trained[letter].items():
        values, bounds = found[column], bound_of[letter]
        error, named = values.std(ddof=1) / values.size**0.5, name in colors
        look = {"color": colors.get(name, SKY), "ms": 7 if named else 4, "zorder": 2 + named, "lw": 1}
        axes.errorbar(bounds[name], values.mean(), error, fmt="o", label=name if named else "random", **look)
        rows.append((letter, what, name, bounds[name], values.mean(), error))
    axes.set(xlabel=f"${letter}$", ylabel=what, title=f"section {'3.3' if letter == 'G' else '4.3'}")
    for axis, (low, high) in [("x", axes.dataLim.intervalx), ("y", axes.dataLim.intervaly)]:
        if high > 10 * low:
            axes.set(**{f"{axis}scale": "log"})
            if high < 1e6:
                plain_log_ticks(getattr(axes, f"{axis}axis"))
legend_below(figure, 3)
chapter.figure(
    figure,
    "fig-bound-ranking",
    caption=f"The true squared gradient against the bound, on quadratic problems at step size {step_size:g}. A good "
    f"guide would put the points on a rising line. Runs have {paper_rounds:,} rounds, or a deadline of {horizon:,g}. "
    f"Bars are one standard error over {10 * runs} runs ({2 * runs} for random routings).",
    alt="Four scatter plots of error against bound, with one point for each routing.",
    data=pd.DataFrame(rows, columns=["bound", "measure", "routing", "value", "error", "standard error"]),
    seeds=[seed],
)
moments = {"early final": "error at a tenth of the deadline", "final": "at the deadline"}
table = {
    name: {what: shown(found[column]) for column, what in moments.items()}
    for name, found in trained["H"].items()
    if name in colors
}
if usual and runs >= 20 and random_routings >= 12:
    chapter.say(
        "**Here $G$ does not rank routings**, though its minimum beats uniform routing over the run. It charges for "
        "all staleness, yet on the way down an old gradient is steeper than a fresh one. A little staleness acts like "
        "momentum, and only much of it overshoots."
    )
    chapter.say(
        "**$H$ ranks what it bounds, but not the error at a deadline.** It takes the descent to last for ever, so it "
        "always pays for speed. Far from the optimum, that is right. Once the model has arrived, only noise is left, "
        "and the large steps of rarely chosen clients are a pure loss."
    )
chapter.table(pd.DataFrame.from_dict(table, "index").rename_axis("routing"))


def beats(results, column, candidate):
    return every(sign_test(results[name][column] - candidate).outcome for name in ("uniform", "balanced"))


for letter, column, what in views:
    results = trained[letter]
    best = results[f"{letter}-optimised"]
    share = ordered_alike(list(bound_of[letter].values()), [found[column] for found in results.values()])
    wins = beats(results, column, best[column])
    fares = {True: "beats both plain routings", False: "loses to a plain routing", None: "has no clear lead"}
    chapter.hypothesis(
        f"On a quadratic at step size {step_size:g}, {letter} ranks routings by their {what}.",
        measured=f"{share.mean:.0%} of pairs ({share.low:.0%} to {share.high:.0%}); its minimum {fares[wins]}",
        test="over 75% at 95% confidence, and its minimum beats uniform and balanced routing",
        holds=every([share.above(0.75), wins]),
        control=("that run's first tenth", beats(results, column, best[f"early {column}"])),
    )

# %% [markdown]
# ## Limits
#
# A quadratic can refute a bound but cannot prove one: a harder problem may need the staleness term, and may blow up
# sooner. Figures {doc}`2 <figure_02_rounds>` and {doc}`4 <figure_04_wall_clock>` judge the routings on images. A run
# that overflows counts as an error of $10^{30}$.
#
# ## Try it
#
# - `nox -s notebook -- async_convergence step_size=0.05`: staleness now does real harm, and $G$ guides far better.
# - `nox -s notebook -- async_convergence horizon=300`: at an early deadline, $H$ is a good guide.
