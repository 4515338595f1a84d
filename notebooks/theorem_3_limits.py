# %% [markdown]
# # Theorem 3: the limit of a sequence, and a correction
#
# Theorem 3 of {cite:t}`goldsztajn2025` says that Theorems 1 and 2 survive as a network grows. As printed, it takes the
# wrong kind of limit, and has a counterexample with three servers. The repair is one word, and leaves the paper's
# message intact.

# %% [markdown]
# ## The statement
#
# Take a sequence of ergodic networks with metrics $\alpha_n$ and $\beta_n$. Suppose that their arrival rates
# eventually stay above $\lambda_0 > 0$ and their service rates below $\mu_0$, and let
# $\rho_0 = \lambda_0 / \mu_0$. Write $B_i(\alpha, \beta)$ for the larger of the bounds {eq}`theorem-1` and
# {eq}`theorem-2`. The paper states that for $i \ge 1 / \rho_0$,
#
# $$
# \liminf_n \E[q_n(i)] \ge B_i\big(\liminf_n \alpha_n,\ \liminf_n \beta_n\big).
# $$ (theorem-3-printed)
#
# The proof applies Theorems 1 and 2 to each network, and passes to the limit by continuity. But $B_i$
# *decreases* in both arguments. Its lowest values come from the *most* flexible networks of the sequence, and
# {eq}`theorem-3-printed` uses the least flexible.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
sizes = [1, 3]
arrival = 0.5
service = 1.0
level = 3
lambda_0 = 0.49
mu_0 = 1.01

# %% tags=["hide-input"]
import warnings

import pandas as pd

import fedqueue as fq
from fedqueue._checks import count, number
from fedqueue.balancing import limit_bounds
from fedqueue.balancing.network import first_level
from fedqueue.plots.style import BLACK, GREEN, GREY, VERMILION, legend_below, subplots
from fedqueue.report import Chapter, read_parameters

read_parameters()
count("level", level), number("lambda_0", lambda_0), number("mu_0", mu_0), number("service", service)
if not sizes or min(sizes) < 1 or not 0 < arrival < service * min(sizes):
    raise ValueError(
        "sizes must be numbers of servers, and arrival below the smallest network's total service rate."
    )
if max(sizes) > 5 or level > 30:
    warnings.warn(
        "With over 5 servers or a level above 30, the exact solution is slow, and may not fit.", stacklevel=1
    )
within_theorem = lambda_0 <= arrival and service <= mu_0
if not within_theorem:
    warnings.warn(
        "The theorem needs lambda_0 <= arrival and service <= mu_0, so its bounds need not hold.",
        stacklevel=1,
    )
judged = (sizes, arrival, service, level, lambda_0, mu_0) == ([1, 3], 0.5, 1.0, 3, 0.49, 1.01)
chapter = Chapter("lower-bounds", profile, judged=judged)
if level < first_level(lambda_0 / mu_0):
    level = first_level(lambda_0 / mu_0)
    chapter.say(f"The theorem says nothing below level $1 / \\rho_0$, so this run uses level {level}.")

# %% [markdown]
# One dispatcher has, by turns, each number of servers in `sizes`. Its $\alpha$ and $\beta$ both equal that number,
# so their lower limits belong to the smallest network, and the lower limit of the occupancy to the largest.

# %%
truths = []
for size in sizes:
    g = fq.BalancingNetwork([(0, u) for u in range(size)], arrival, service)
    truths.append(fq.exact_occupancy(g, smallest=1e-2, levels=level).tail[level])

rho_0 = lambda_0 / mu_0
printed = limit_bounds(min(sizes), min(sizes), rho_0, level).best
corrected = limit_bounds(max(sizes), max(sizes), rho_0, level).best

# %% tags=["hide-input", "top"]
turns = f"{' and '.join(map(str, sizes))} servers of rate {service:g}"
sequence = pd.DataFrame({"servers": sizes * 5, "exact": truths * 5}).assign(
    printed=printed, corrected=corrected
)
sequence.index = pd.RangeIndex(1, len(sequence) + 1, name="n")
figure, axes = subplots(height=3.4)
axes.semilogy(sequence["exact"], color=GREY, lw=0.6)
axes.semilogy(sequence["exact"], "o", color=BLACK, label="exact", zorder=3)
axes.axhline(printed, color=VERMILION, label="bound as printed")
axes.axhline(corrected, color=GREEN, label="corrected bound")
axes.set(xlabel="position $n$ in the sequence", ylabel=f"E[q({level})]", xticks=sequence.index)
legend_below(figure)
chapter.figure(
    figure,
    "fig-theorem-3",
    caption=f"The exact mean share of servers with at least {level} tasks, along a sequence in which one dispatcher "
    f"of rate {arrival:g} has by turns {turns}. The lower limit must lie above "
    "any valid bound.",
    alt="The exact values of the sequence on a log scale, with a horizontal line for each of the two bounds.",
    data=sequence,
)

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
is_false = within_theorem and min(truths) < printed
if is_false:
    chapter.say(
        "**No: the occupancy keeps falling below the printed bound, though never below the corrected one.**"
    )
    chapter.card(
        "Theorem 3",
        "False as printed, and true with upper limits in place of lower ones.",
        run_on=f"exact solutions of a sequence that alternates between {turns}",
        picture="fig-theorem-3",
    )
lines = pd.DataFrame(
    {
        "exact": [min(truths), max(truths)],
        "printed bound": [printed, None],
        "corrected": [corrected, printed],
    },
    index=pd.Index(["lower", "upper"], name="limit"),
)
chapter.table(lines, digits=3)
chapter.claim(
    "Theorem 3",
    "The lower limit of the occupancy is at least the bound at the lower limits of α and β.",
    measured=f"a lower limit of {min(truths):.3g}, against {printed:.3g}",
    test="exact, on this sequence",
    holds=bool(min(truths) >= printed),
    control=("the smallest network throughout, against twice the bound", bool(max(truths) >= 2 * printed)),
)

# %% [markdown] tags=["top"]
# The printed bound describes the smallest network, but the largest sets the lower limit.

# %% tags=["hide-input"]
if is_false:
    chapter.erratum(
        "Theorem 3",
        "the metrics need upper limits, not lower limits",
        evidence=f"Give a dispatcher of rate {arrival:g} by turns {turns}, with "
        f"$\\lambda_0 = {lambda_0:g}$ and $\\mu_0 = {mu_0:g}$. At level {level} the stated bound is {printed:.3g}, but "
        f"the exact lower limit is {min(truths):.3g}. With $\\limsup$ in the definitions of the metrics, the "
        f"bound is {corrected:.3g} and the proof goes through. Nothing changes when the metrics converge.",
        sure=True,
    )


# %% [markdown]
# ## The corrected statement
#
# :::{prf:theorem} the paper's Theorem 3, corrected
# :label: thm-limits
# :nonumber:
#
# Under the same assumptions, and with a bound of 0 for an infinite metric,
#
# $$
# \begin{aligned}
# \liminf_n \E[q_n(i)] &\ge B_i\big(\limsup_n \alpha_n,\ \limsup_n \beta_n\big), \\
# \limsup_n \E[q_n(i)] &\ge B_i\big(\liminf_n \alpha_n,\ \liminf_n \beta_n\big).
# \end{aligned}
# $$ (theorem-3-corrected)
# :::
#
# For the first line, $\alpha_n$ is eventually below its upper limit plus any $\varepsilon$, and the bound is
# decreasing and continuous. For the second, follow a subsequence along which $\alpha_n$ tends to its lower
# limit. The same goes for $\beta_n$.
#
# The second line is all that the paper's conclusion needs. If either metric fails to diverge, the occupancy
# cannot converge to a tail that falls faster than every geometric one, as {doc}`growing rings <balancing_growth>` show.
#
# ## Limits
#
# The theorem does not ask that the networks grow, and these do not. Taking $n$ separate copies of the $n$-th
# network makes them grow, and changes neither the metrics nor the mean occupancy.
#
# ## Try it
#
# - `nox -s notebook -- theorem_3 "sizes=[2, 2]"`: the metrics converge, and the two bounds coincide.
