# %% [markdown]
# # Is the gain 10% to 30%?
#
# {cite:t}`alahyane2025` say that their optimisations raise accuracy by 10% to 30%. They do not say over what, at which
# moment, or whether these are points or proportions. We take uniform routing (plain AsyncSGD) as the baseline, and
# judge the proportion twice: at the end of training, and over the whole of it. A gain above 30% does not count
# against them.

# %% [markdown]
# ## Run it yourself

# %% tags=["parameters"]
profile = "laptop"
baseline = "uniform"  # Or balanced.
least = 0.1
most = 0.3
# A panel in which no routing gets this far has learned too little to count.
least_accuracy = 0.1

# %% tags=["hide-input"]
import pandas as pd

from fedqueue.intervals import sign_test
from fedqueue.plots.learning import panel_intervals
from fedqueue.report import Chapter, read_parameters
from fedqueue.reproduction.async_fl import claims, measures
from fedqueue.reproduction.async_fl.findings import PUBLISHED, leader_of
from fedqueue.reproduction.async_fl.recordings import finished, grey_and_cifar, on_cifar, recording
from fedqueue.reproduction.async_fl.training import span

read_parameters()
if baseline not in ("uniform", "balanced"):
    raise ValueError(f"baseline must be uniform or balanced, got {baseline!r}")
if not (least < most and 0 <= least_accuracy <= 0.5):
    raise ValueError("least must be below most, and least_accuracy must lie between 0 and 0.5")
settings = (baseline, least, most, least_accuracy)
chapter = Chapter("async-fl", profile, judged=settings == ("uniform", 0.1, 0.3, 0.1))

# %% [markdown]
# We gather the runs that each figure is drawn from; the `paper` profile takes its own. The optimised routing is $G$'s
# against rounds, and the published $H$ routing against time. Its gain is measured seed by seed, against the baseline
# with the same split and initial weights.

# %%
from fedqueue.reproduction.async_fl import FIGURES, findings
from fedqueue.reproduction.async_fl.grids import books_study
from fedqueue.reproduction.async_fl.recordings import most_faithful

runs = [(n, each) for n in FIGURES for each in (most_faithful(n), on_cifar(n)) if each]
if profile == "paper":
    runs = [(n, part) for n in FIGURES for part in grey_and_cifar(books_study(n, profile).run())]
found = []
for n, results in runs:
    best = results.summary()["accuracy"].groupby(["dataset", "split"]).max()
    gain = findings.gains(results, baseline).query(
        "@n != 9 or dataset != 'kmnist' or split.str.contains('labels')"
    )
    found.append((n, gain[gain.index.droplevel("seed").isin(best.index[best >= least_accuracy])]))
gains = 100 * pd.concat([gain for _, gain in found], keys=[n for n, _ in found], names=["figure"])
panels = gains.groupby(["figure", "dataset", "split"], sort=False)
tests = pd.DataFrame({moment: panels[moment].apply(sign_test) for moment in gains})


# %% tags=["hide-input", "top"]
def named(key):
    figure, data, split = key
    return f"Figure {figure}, {f'{data}, ' * data.startswith('cifar')}{split}"


def frame(column, label=named):
    """The median, with its interval; under six seeds there is none, and the bar is left out."""
    rows = {label(key): (test.median, test.low, test.high) for key, test in column.items()}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["median", "low", "high"])
    return table.mask(table.abs() == float("inf")).rename_axis("panel")


tables = {moment: frame(tests[moment]) for moment in tests}
chapter.figure(
    panel_intervals(tables, f"gain over {baseline} routing, %", (100 * least, 100 * most)),
    "fig-gain",
    caption=f"The optimised routing's accuracy relative to {baseline} routing's, in each training panel that we have. "
    "Dots are medians over seeds, and bars their 95% intervals, which need six seeds. The band is "
    f"{least:.0%} to {most:.0%}. The axis is logarithmic beyond 30% if a gain passes 100%. All panels have "
    "the paper's network, batch and data. CIFAR ran in bfloat16 with an added ReLU, and the rest in float32.",
    alt="One row a panel, with two dots and bars for its gains, against a band for the claimed range.",
    data=pd.concat(tables, names=["moment"]),
    seeds=sorted(gains.index.unique("seed")),
    recorded="nox -s record" * (profile != "paper"),
)

# %% [markdown] tags=["top"]
# ## Does it hold?

# %% tags=["hide-input", "top"]
typical, claimed = (
    {moment: claims.typical_gain(gains[moment]) for moment in gains},
    (100 * least, float("inf")),
)
overall, rows = {moment: sign_test(each.iloc[0]) for moment, each in typical.items()}, {}
for moment, each in typical.items():
    medians = gains[moment].unstack("seed").median(axis=1)
    rows[moment] = {
        "typical gain, %": f"{overall[moment]:.1f}",
        f"seeds that reach {least:.0%}": f"{claims.seeds_inside(each, claimed).item()} of {each.size}",
        "panels that reach it": f"{(medians >= 100 * least).sum()} of {len(medians)}",
    }
if chapter.judged:
    words = (
        f"It holds in the typical panel, with a gain of {overall['over the whole run'].median:.0f}% over the whole of "
        f"training and {overall['at the end'].median:.0f}% at the end, though some panels end with less than 10%."
    )
    chapter.say(f"**{words}**")
    chapter.card("Abstract", words, run_on="the runs of Figures 2 and 4 to 11", picture="fig-gain")
chapter.table(pd.DataFrame.from_dict(rows, orient="index").rename_axis("measured"))

# %% [markdown] tags=["top"]
# A seed's typical gain is its median over all the panels that have that seed. The table gives
# the median of those, with its 95% interval. That interval covers the luck of the seeds. It does not cover the choice
# of panels, which matters more.
#
# A gain says as much about the baseline as about the method. No routing beats fresh gradients in plenty, so the gain
# can only be as large as the damage that staleness or waiting does to the baseline. Where that already reaches 0.80 and
# the network's best is 0.88, there is no room for more than 10%. Where it collapses, the gain has no upper limit. So
# read 10% to 30% as a description of some experiments, and not as a forecast for yours.

# %% [markdown] tags=["fold"]
# ## The tests behind the gain
#
# The {ref}`sign test <reading-rankings>` asks whether the typical gain reaches 10%. The paper's conclusion says only
# that the gain *can* be so large, for which one panel is enough.

# %% tags=["hide-input"]
# The fleets against rounds are so even that the two plain routings are nearly the same.
other_plain = "balanced" if baseline == "uniform" else "uniform"
placebo, control = (
    100 * findings.gains(runs[0][1], baseline, other_plain),
    f"{other_plain} routing in Figure 2",
)
for moment in gains:
    holds = claims.outcome(typical[moment], claimed)
    chapter.claim(
        "Abstract",
        f"Optimised routing raises accuracy by 10% to 30%, measured {moment}.",
        measured=f"The typical gain is {overall[moment]:.1f} percent.",
        test=f"the sign test shows that each seed's median gain over {baseline} routing is above {least:.0%}",
        holds=holds,
        # Without all the CIFAR panels, a failure would not refute the paper.
        reduced=profile != "paper" and not holds,
        control=(control, claims.outcome(claims.typical_gain(placebo[moment]), claimed)),
    )
ends = gains["at the end"].unstack("seed")
reaches = claims.some_panel_reaches(ends, 100 * least)
clearest = ends[ends.count(axis=1) == ends.count(axis=1).max()].min(axis=1).idxmax()
chapter.claim(
    "Abstract",
    "Optimised routing can raise accuracy by 10% or more, as the conclusion puts it.",
    measured=f"The clearest gain at the end is {tests['at the end'][clearest]:.0f} percent, in {named(clearest)}.",
    test=f"in a panel with the most seeds, the sign test shows a gain above {least:.0%}, after Bonferroni's correction",
    holds=reaches,
    reduced=profile != "paper" and not reaches,
    control=(control, claims.some_panel_reaches(placebo["at the end"].unstack("seed"), 100 * least)),
)
if profile != "paper":
    why = "These need hours on a GPU. The paper profile defines the grid, and has not been run."
    chapter.not_run("Appendix I", "The experiments on CIFAR, other than Figure 2's.", why=why)

# %% [markdown]
# (unstated-choices)=
# ## How much do the unstated choices matter?
#
# The paper says that it standardised CIFAR's pixels, and says nothing of the others'. We take them to lie in [0, 1].
# Standardising makes the inputs about three times larger, which acts like a larger step. The table has each
# reading that we have recorded with the paper's network, and the perceptron on the bundled data, which a build trains.
# Under either reading, the paper's routings lead uniform routing. But with standardised pixels more runs collapse, and
# balanced routing loses its lead on Figure 4's homogeneous data.

# %% tags=["hide-input"]
readings, rows = {"paper": "in [0, 1]", "full": "standardised", "batch512": "standardised, perceptron"}, {}
for n in (2, 4, 5, 6):
    for kind, pixels in readings.items():
        if results := finished(f"figure_{n:02}_{kind}", 3 if kind == "full" else 10):
            leads = 100 * measures.leads(measures.final_accuracy(results), leader_of(results))
            lost = measures.collapsed(results)
            rows[n, pixels] = {
                "seeds": len(results.seeds),
                **{
                    f"lead over {x}": span(leads.xs(x, level="rival").median(axis=1), "+.1f")
                    for x in ("uniform", "balanced")
                },
                "collapsed": f"{lost.sum()} of {len(lost)}",
            }
chapter.table(pd.DataFrame.from_dict(rows, orient="index").rename_axis(["figure", "pixels"]))

# %% [markdown] tags=["fold"]
# ### Where Student's test would judge otherwise
#
# We chose the sign test, the pixels and CIFAR's ReLU with the standardised runs and a few pilot runs in view, and
# fixed them before recording with pixels in [0, 1]. Student's test judges the mean lead. It needs fewer seeds, but one
# collapse can widen its interval until it decides nothing. These are the claims on which the two differ.

# %% tags=["hide-input"]
words, differences = {True: "holds", False: "fails", None: "undecided"}, []
for n, results in runs:
    for claim in claims.claims(n, results):
        leads = claim.leads(results)
        if (signs := claim.outcome(leads)) != (student := claim.outcome(leads, claims.by_student)):
            differences.append((n, claim.says, len(results.seeds), words[signs], words[student]))
chapter.table(pd.DataFrame(differences, columns=["figure", "claim", "seeds", "sign test", "Student's"]))

# %% [markdown]
# ## Does a lower bound train better?
#
# The paper's routing against time is {doc}`not the minimum of H <async_optimiser>`. If $H$ were a faithful guide,
# the true minimum would do better still.

# %%
both = {n: most_faithful(n, (PUBLISHED, "H-optimised")) for n in (4, 9, 10, 11)}
differences = {n: measures.leads(measures.final_accuracy(each), "H-optimised") for n, each in both.items()}
leads = (
    (100 * pd.concat(differences, names=["figure"]))
    .droplevel("rival")
    .apply(lambda row: sign_test(row.dropna()), axis=1)
)

# %% tags=["hide-input"]
by_panel = frame(leads, lambda key: named(key) + " (perceptron)" * (key[0] != 4))
chapter.figure(
    panel_intervals(by_panel, "true minimum less published routing, points of accuracy"),
    "fig-minimum-of-h",
    caption="Final accuracy on KMNIST under the routing that minimises $H$, less that under the published routing, in "
    "float32. Dots are medians over seeds. The paper's network has ten seeds, and bars for the 95% intervals. The "
    "perceptron has standardised pixels and five seeds, too few for a bar.",
    alt="One row a panel, with a dot for the difference, against a line at zero.",
    data=by_panel,
    seeds=both[4].seeds,
    recorded="nox -s record",
)
medians = leads.map(lambda test: test.median)
network, perceptron = medians[4], medians.drop(4)
small = pd.concat(
    {n: measures.leads(measures.final_accuracy(recording(n)), "H-optimised") for n in (9, 10, 11)}
)
small = small.xs(PUBLISHED, level="rival").median(axis=1)
chapter.say(
    "At the paper's own setting, the true minimum ends ahead of the published routing in both panels of "
    f"Figure 4, by medians of {span(network, '.1f')} points. A perceptron on the same KMNIST agrees in "
    f"{(perceptron > 0).sum()} of {len(perceptron)} panels. But on the bundled Fashion-MNIST subset, with ten seeds, "
    f"the perceptron ends less accurate under the minimum in {(small < 0).sum()} of {len(small)}."
)
scenario = books_study(4, "laptop").scenario
low, printed = (scenario.network(name) for name in ("H-optimised", PUBLISHED))
chapter.say(
    f"The minimum makes {low.throughput / printed.throughput:.1f} times as many rounds, by sending less to the slow "
    f"clients. That raises their step factor from {1 / (printed.clients * printed.routing.min()):.1f} to "
    f"{1 / (low.clients * low.routing.min()):.1f}. More rounds help while the model is far from trained, and large "
    "stale steps hurt once it is near. $H$ weighs the two with constants that were not measured on this problem."
)

# %% [markdown]
# ## Limits
#
# The step size is the paper's, and is not tuned for each routing: a smaller step would steady uniform routing in
# rounds, and a larger one would speed it up in time. {doc}`async_routing_map` compares methods after tuning. The
# paper's range may also rest on its other CIFAR panels, which need a GPU. Figure 9's first two panels are
# Figure 4's, and count once.
#
# ## Try it
#
# - `nox -s notebook -- async_gain baseline=balanced`: the gain over the other plain routing.
# - `nox -s notebook -- async_gain least=0 most=10`: in how many panels is there a gain at all?
