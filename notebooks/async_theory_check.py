# %% [markdown]
# # Theorem 3.1 against simulation
#
# How many updates overtake a task while it waits? That depends on the whole future of the network, yet
# {cite:t}`alahyane2025` prove that its mean is just a queue length. They also give formulas for its gradient
# and for the throughput. We check them by simulation, and by listing every state of a small network.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
rates = [0.5, 0.8, 1.0, 1.5, 2.0, 4.0]
routing = [0.08, 0.12, 0.15, 0.15, 0.25, 0.25]
tasks = 12
task_counts = [1, 2, 3, 5, 8, 12, 20, 30]
service = "exponential"
delay_rounds = 500_000
throughput_rounds = 50_000
runs = 40
seed = 0

# %% tags=["hide-input"]
import itertools

import numpy as np
import pandas as pd
from scipy.special import stdtrit

import fedqueue as fq
from fedqueue.plots.style import BLACK, GREY, SKY, legend_below, subplots
from fedqueue.queueing import estimate_network
from fedqueue.report import Chapter, Interval, every, read_parameters
from fedqueue.reproduction.async_fl.sample_path import SamplePath

read_parameters()
if min(task_counts, default=0) < 1 or min(delay_rounds, throughput_rounds) < 1:
    raise ValueError("task_counts, delay_rounds and throughput_rounds need numbers of at least 1")
usual = (rates, routing, tasks) == ([0.5, 0.8, 1, 1.5, 2, 4], [0.08, 0.12, 0.15, 0.15, 0.25, 0.25], 12)
chapter = Chapter("async-fl", profile, judged=usual and service == "exponential")
if profile == "smoke":
    delay_rounds, throughput_rounds = min(delay_rounds, 50_000), min(throughput_rounds, 10_000)
if routing == [0.08, 0.12, 0.15, 0.15, 0.25, 0.25] and len(rates) != 6:
    fq.ClosedNetwork(rates, "uniform", tasks)  # Refuses impossible rates.
    chapter.say(f"The default routing is for six clients, so these {len(rates)} get uniform routing.")
    routing = "uniform"

# %% [markdown]
# In the notation of {doc}`../book/model`, Theorem 3.1 and Proposition 4.1 say
#
# $$
# \E[D_i] = \E[X_i], \qquad \lambda = \frac{Z_{m-1}}{Z_m}.
# $$
#
# The first is Little's law with rounds in place of seconds. Let every task pay one coin for each update that
# it sits through. Billing a task once, when it leaves, collects $\E[D_i]$ a round from client $i$; billing
# the queue at every update collects $\E[X_i]$. The money is the same.

# %%
network = fq.ClosedNetwork(rates, routing, tasks)
options = {"runs": runs, "service": service, "seed": seed}
measured = estimate_network(network, delay_rounds, **options)

sizes = sorted(task_counts)
family = [fq.ClosedNetwork(rates, routing, size) for size in sizes]
by_size = [estimate_network(one, throughput_rounds, **options) for one in family]

# %% tags=["hide-input", "top"]
points = pd.DataFrame(
    {
        "quantity": ["relative delay"] * len(rates) + ["throughput"] * len(sizes),
        "at": [*range(len(rates)), *sizes],
        "theory": [*network.relative_delay, *(member.throughput for member in family)],
        "simulation": [*measured.relative_delay, *(found.throughput for found in by_size)],
        "error": [*measured.relative_delay_error, *(found.throughput_error for found in by_size)],
    }
)
points["difference"] = (points["simulation"] / points["theory"] - 1).fillna(0)
figure, grid = subplots(2, 2, height=4.8, sharex="col", height_ratios=[3, 2])
for (top, bottom), (name, rows), label in zip(
    grid.T, points.groupby("quantity"), ["client", "tasks"], strict=True
):
    top.plot(rows["at"], rows["theory"], "o-", color=SKY, markersize=9, label="theory")
    top.plot(rows["at"], rows["simulation"], ".", color=BLACK, label="simulation")
    top.set_ylabel(name)
    gap, error = 100 * rows["difference"], (200 * rows["error"] / rows["theory"]).fillna(0)
    bottom.axhline(0, color=SKY)
    bottom.errorbar(rows["at"], gap, error, fmt=".", color=BLACK, ecolor=GREY)
    bottom.set(xlabel=label, ylabel="difference (%)")
legend_below(figure)
chapter.figure(
    figure,
    "fig-theory-check",
    caption=f"Theory against simulation for {len(rates)} clients with {service} service. Left: mean relative delays "
    f"with {tasks} tasks. Right: throughput. Below: the differences, with two standard errors over {runs} runs of "
    f"{delay_rounds:,} and {throughput_rounds:,} rounds.",
    alt="Simulated points beside the theoretical ones, and below them the differences with their error bars.",
    data=points,
    seeds=[seed],
)

# %% [markdown]
# ## The gradient, and the paper's equation (9)
#
# The optimiser needs the second half of the theorem,
#
# $$
# \frac{\partial\, \E[D_i]}{\partial p_j} = \frac{\Cov[X_i, X_j]}{p_j}.
# $$
#
# Sending more to client $j$ makes the states in which it holds many tasks likelier. So another client's queue grows
# or shrinks according to how it varies with $j$'s. With three clients, we can list every state.

# %%
small = fq.ClosedNetwork([1, 2, 4], [0.2, 0.3, 0.5], tasks=6)
triples = itertools.product(range(6), repeat=3)
states = np.array([x for x in triples if sum(x) == 5])
law = np.array([small.probability(x) for x in states])

# Scaling a load by 1 + h is the same as dividing that client's speed by it.
h = 1e-6
slopes = np.empty((3, 3))
for client, unit in enumerate(np.eye(3)):
    nudged = fq.ClosedNetwork(small.rates / (1 + h * unit), small.routing, 6)
    slopes[client] = (nudged.relative_delay - small.relative_delay) / h


# %% tags=["hide-input"]
def agrees(rows, formula):
    margins = stdtrit(runs - 1, 1 - 0.025 / len(rows)) * rows["error"]
    intervals = map(Interval.around, rows["simulation"], margins)
    return every(found.within(0.98 * x, 1.02 * x) for found, x in zip(intervals, formula, strict=True))


one_more = {
    "relative delay": network.queue_length,
    "throughput": [fq.ClosedNetwork(rates, routing, size + 1).throughput for size in sizes],
}
worst = points["difference"].abs().groupby(points["quantity"]).max()
for source, says, name in [
    ("Theorem 3.1", "The mean relative delay is the mean queue length at an update.", "relative delay"),
    ("Proposition 4.1", "Throughput is Z(m − 1) / Z(m), so H = G / throughput.", "throughput"),
]:
    rows = points[points["quantity"] == name]
    chapter.claim(
        source,
        says,
        measured=f"simulated to within {worst[name]:.2%}",
        test="simultaneous 95% intervals within 2%",
        holds=agrees(rows, rows["theory"]),
        control=("one task more", agrees(rows, one_more[name])),
    )

index = {tuple(state): place for place, state in enumerate(states)}
moves = np.zeros((len(states), len(states)))
for place, state in enumerate(states):
    for sent, share in zip(np.eye(3, dtype=int), small.routing, strict=True):
        busy = small.rates * (state + sent > 0)
        for done in np.flatnonzero(busy):
            after = state + sent - np.eye(3, dtype=int)[done]
            moves[place, index[tuple(after)]] += share * busy[done] / busy.sum()
unrouted = np.array([fq.ClosedNetwork(small.rates, "uniform", 6).probability(x) for x in states])
drift, wrong_drift = (np.abs(guess @ moves - guess).max() for guess in (law, unrouted))
chapter.claim(
    "Proposition 2.1",
    "The state at updates has a product-form stationary law.",
    measured=f"one round changes it by {drift:.0e}",
    test="below 1e-12",
    holds=drift < 1e-12,
    control=("uniform routing's law", wrong_drift < 1e-12),
)
second = states.T @ (law[:, None] * states)
independent = np.outer(law @ states, law @ states)
miss = np.abs(slopes - (second - independent)).max()
chapter.claim(
    "Theorem 3.1",
    "The gradient of the delay is a covariance.",
    measured=f"finite differences agree to {miss:.0e}",
    test="below 1e-4",
    holds=miss < 1e-4,
    control=("uncentred moments", np.abs(slopes - second).max() < 1e-4),
)
z, powers = np.exp(small.log_constants), [(k, j) for k in range(1, 5) for j in range(1, 6 - k)]
nine = sum(np.outer(small.loads**k, small.loads**j) * z[5 - k - j] / z[5] for k, j in powers)
tail, second_moment, printed = small.tail(0), second[0, 0], nine[0, 0]
chapter.claim(
    "Theorem 3.1",
    "The paper's equation (9) gives all second moments.",
    measured=f"error {np.abs(np.triu(nine - second, 1)).max():.0e} off the diagonal, and "
    f"{np.abs(np.diag(nine - second)).max():.2f} on it",
    test="below 1e-9",
    holds=np.abs(nine - second).max() < 1e-9,
    control=("independent queues", np.abs(independent - second).max() < 1e-9),
)
chapter.erratum(
    "Theorem 3.1",
    "the paper's equation (9) holds only for two different clients",
    evidence=rf"With $p = (0.2, 0.3, 0.5)$, $\mu = (1, 2, 4)$ and 6 tasks, it gives {printed:.4f} for "
    rf"$\E[X_0^2]$, and listing the states gives {second_moment:.4f}. The diagonal should be "
    rf"$\sum_k (2k - 1)\, \P(X_i \ge k)$, which is {(2 * np.arange(1, 6) - 1) @ tail[1:]:.4f}.",
    sure=True,
)

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
wrong_by = np.abs(nine / second - 1)
errors = {
    "delay, by simulation": worst["relative delay"],
    "throughput, by simulation": worst["throughput"],
    "gradient": np.abs(slopes / (second - independent) - 1).max(),
    "equation (9), different clients": np.triu(wrong_by, 1).max(),
    "equation (9), same client": wrong_by.diagonal().max(),
}
finding = (
    "The delay, its gradient and the throughput are right, but the paper's equation (9) is wrong when its two "
    "clients are the same."
)
if chapter.judged and agrees(points, points["theory"]):
    chapter.say(finding)
chapter.table(
    pd.Series(errors, name="largest error").rename_axis("formula").to_frame(), {"largest error": ".2%"}
)
chapter.card(
    "Theorem 3.1",
    finding,
    run_on=f"simulations of {len(rates)} clients, and every state of a network of three",
    picture="fig-theory-check",
)

# %% [markdown] tags=["top"]
# That equation gives the second moments of the queues, which the gradient needs. For every $i$ and $j$, it says
#
# $$
# \E[X_i X_j] = \sum_{\substack{k, \ell \ge 1 \\ k + \ell < m}}
#   \Bigl( \frac{p_i}{\mu_i} \Bigr)^k \Bigl( \frac{p_j}{\mu_j} \Bigr)^\ell \frac{Z_{m-1-k-\ell}}{Z_{m-1}}.
# $$
#
# Each term should be the chance that $i$ holds at least $k$ tasks and $j$ at least $\ell$. For two clients, that takes
# $k + \ell$ tasks. For one, it takes only the larger number, so the sum comes out too small.

# %% [markdown] tags=["fold"]
# ### The appendices
#
# Appendices G and H write out $G$, $H$ and their gradients. We evaluate them with the correct diagonal, and compare
# them with the package's.

# %% tags=["hide-input"]
constants = fq.LearningConstants()
p, x, extra = small.routing, small.relative_delay, small.queue_length - small.relative_delay
variance = constants.step_size * constants.smoothness * constants.spread / 3**2
stale = variance * constants.step_size * constants.smoothness * 6
first_two = constants.gap_per_round / constants.step_size + variance * (1 / p).sum()


def miss_of_g(moments):
    printed = (-variance / p + stale * (moments @ p**-2 - x * (x @ p**-2) - 2 * x / p**2)) / p
    return np.abs(printed / fq.round_bound(small, constants).gradient - 1).max()


def miss_of_h(moments, power):
    last = stale * (moments @ p**-2 - 2 * x / p**2 + (extra - x) * (x @ p**-power))
    printed = (first_two * extra - variance / p + last) / (p * small.throughput)
    return np.abs(printed / fq.time_bound(small, constants).gradient - 1).max()


def printed_g(power):
    return first_two + stale * sum((small.loads**k / p**power).sum() * z[5 - k] / z[5] for k in range(1, 6))


for letter, bound, factor in [("G", fq.round_bound, 1), ("H", fq.time_bound, z[6] / z[5])]:
    right, wrong = (abs(factor * printed_g(power) / bound(small, constants).value - 1) for power in (2, 1))
    chapter.claim(
        f"Proposition {letter}.1",
        f"A closed form for {letter}.",
        measured=f"relative error {right:.0e}",
        test="below 1e-9",
        holds=right < 1e-9,
        control=("another power of p", wrong < 1e-9),
    )
h_miss, h_fixed = miss_of_h(second, 1), miss_of_h(second, 2)
chapter.claim(
    "Proposition G.2",
    "A closed form for the gradient of G.",
    measured=f"relative error {miss_of_g(second):.0e}",
    test="below 1e-9",
    holds=miss_of_g(second) < 1e-9,
    control=("the paper's diagonal", miss_of_g(nine) < 1e-9),
)
chapter.claim(
    "Proposition H.2",
    "A closed form for the gradient of H.",
    measured=f"relative error {h_miss:.0e}, or {h_fixed:.0e} with an exponent added",
    test="below 1e-9; undecided if our copy may have lost the exponent",
    holds=True if h_miss < 1e-9 else None if h_fixed < 1e-9 else False,
    control=("the paper's diagonal", miss_of_h(nine, 2) < 1e-9),
)
chapter.erratum(
    "Proposition H.2",
    "the last sum needs a square",
    evidence=rf"In our copy it divides by $p_i$, not $p_i^2$, which puts the gradient off by {h_miss:.2%}.",
    sure=False,
    guess="machine transcription lost the exponent.",
)

# %% [markdown]
# Appendix D's lemmas follow $R$, the rounds until a client has finished all that it holds. We check them on one run
# with three clients and two tasks, for a client that starts empty, as Lemma D.4 requires.

# %% tags=["hide-input"]
trio = fq.ClosedNetwork([4, 2, 1], [0.5, 0.3, 0.2], tasks=2)
schedule = fq.simulate_network(trio, 100_000, start="even", seed=seed)
path = SamplePath.of(schedule, client=2)
t, finishes = np.arange(len(path.queue)), np.flatnonzero(path.completed)


def recursion_holds(remaining):
    following = finishes[np.searchsorted(finishes[:-1], t[1:] + remaining[:-1])] - t[1:]
    return np.array_equal(remaining[1:], np.where(path.assigned[1:], following, (remaining[:-1] - 1).clip(0)))


def maps_onto_completions(delay):
    return np.array_equal((t + delay)[path.assigned], finishes[: path.assigned.sum()])


def is_squeezed(delay):
    queues, delays, inside = path.queue.cumsum(), delay.cumsum(), t + path.remaining <= t[-1]
    return (queues <= delays).all() and (delays[inside] <= queues[(t + path.remaining)[inside]]).all()


def averages_out(delay):
    return abs(delay.mean() / trio.relative_delay[2] - 1) < 0.05


def is_negligible(remaining):
    return (remaining / t.clip(1))[len(t) // 2 :].max() < 0.01


late, whole_run = ("longer delays", path.delay + path.assigned), f"{len(t):,} rounds"
lemmas = {
    "Lemma D.1": (
        "R falls by one a round, or a new task extends it to the next completion.",
        (whole_run, "no exception"),
        (recursion_holds, path.remaining, "R + 1", path.remaining + 1),
    ),
    "Corollary D.2": (
        "Delays match assignments to completions, one to one and in order.",
        (whole_run, "no exception"),
        (maps_onto_completions, path.delay, *late),
    ),
    "Lemma D.3": (
        "A run's average delay tends to the mean delay.",
        (f"{path.delay.mean():.4f} against {trio.relative_delay[2]:.4f}", "within 5%"),
        (averages_out, path.delay, *late),
    ),
    "Lemma D.4": (
        "The summed delays lie between two sums of queue lengths.",
        (whole_run, "no exception"),
        (is_squeezed, path.delay, *late),
    ),
    "Lemma D.5": (
        "R at round T is o(T).",
        (f"at most {path.remaining.max()}", "below T/100 in the run's second half"),
        (is_negligible, path.remaining, "completions so far", path.completed[t].cumsum()),
    ),
}
for source, (says, (seen, test), (check, values, name, wrong)) in lemmas.items():
    control = (name, bool(check(wrong)))
    chapter.claim(source, says, measured=seen, test=test, holds=bool(check(values)), control=control)

# %% [markdown]
# ## Limits
#
# The formulas need exponential task times, which Figures {doc}`7 <figure_07_deterministic_rounds>` and
# {doc}`8 <figure_08_lognormal_rounds>` do without.
#
# ## Try it
#
# - `nox -s notebook -- async_theory "rates=[1, 100]" "routing=[0.5, 0.5]"`: the slow client holds nearly
#   every task, and caps the throughput.
# - `nox -s notebook -- async_theory service=deterministic`: regular task times waste less, so throughput
#   beats the formula.
