"""The training chapters' parameters, tests and recordings."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from fedqueue.experiments import Results, load_recorded
from fedqueue.intervals import sign_test
from fedqueue.reproduction.async_fl import FIGURES, claims, figure_study, measures
from fedqueue.reproduction.async_fl.figure_chapter import EXPONENTIAL_TWINS, FigureChapter
from fedqueue.reproduction.async_fl.findings import PUBLISHED, findings, gains, leader_of
from fedqueue.reproduction.async_fl.grids import books_study
from fedqueue.reproduction.async_fl.recordings import most_faithful, on_cifar, only, recording
from fedqueue.reproduction.async_fl.training import is_the_papers_setting
from fedqueue.reproduction.async_fl.training_chapter import TrainingChapter, live_study
from scripts import runs
from scripts.book import execution, parameters


def defaults_of(figure):
    return parameters.defaults(execution.read(execution.find(f"figure_{figure:02}")))


def chapter(figure, **given):
    """As a released notebook makes it, whose default is three seeds."""
    defaults = defaults_of(figure) | {"seeds": 3}
    cell = "# Parameters\n" + "".join(f"{name} = {value!r}\n" for name, value in given.items())
    return TrainingChapter(figure, defaults | given | {"In": [cell]}), defaults


@pytest.mark.parametrize("figure", FIGURES)
def test_the_defaults_in_sight_are_the_papers_and_are_those_that_run(figure):
    found, defaults = chapter(figure)
    assert found.judged
    assert found.sizes == {name: defaults[name] for name in found.sizes}


@pytest.mark.parametrize(("profile", "seeds"), [("laptop", 1), ("smoke", 2), ("paper", 10)])
def test_a_chapters_one_live_seed_is_left_to_other_profiles_to_resize(monkeypatch, profile, seeds):
    monkeypatch.setattr("fedqueue.reproduction.async_fl.chapter_parameters.check_data", lambda study: None)
    found = FigureChapter(6, profile, live_seeds=1)
    study = found.study(defaults_of(6) | {"profile": profile})
    assert (found.judged, study.panels[0].seeds) == (True, seeds)


def test_a_profile_resizes_only_what_was_not_given():
    left, _ = chapter(2, profile="smoke", seeds=0, rounds=0, model="", datasets=[], batch_size=0)
    given, _ = chapter(2, profile="smoke", rounds=3000)
    assert left.sizes == chapter(2, profile="smoke")[0].sizes == given.sizes | {"rounds": 120}
    assert (left.judged, given.judged, given.sizes["rounds"]) == (True, False, 3000)


@pytest.mark.parametrize("change", [{"tasks": 8}, {"sigma": 2.0}, {"speeds": [1.0]}, {"seed_values": [5, 6]}])
def test_other_settings_are_not_judged(change):
    assert not chapter(11, **change)[0].judged


@pytest.mark.parametrize(
    ("change", "says"),
    [
        ({"clients": 5}, "cannot cover 10 classes"),
        ({"service": "gamma"}, "service"),
        ({"rounds": -1}, "rounds"),
        ({"constants": [1.0]}, "constants"),
        ({"model": "cnn"}, "model"),
        ({"datasets": ["mnist"]}, "datasets"),
    ],
)
def test_impossible_settings_are_refused_at_once(change, says):
    with pytest.raises(ValueError, match=says):
        chapter(6, **change)


def made_up(routings, seeds, axis="rounds", splits=("homogeneous", "Dirichlet")):
    """`routings` gives each one's mean accuracy and its noise."""
    rng = np.random.default_rng(0)
    levels = [splits, list(routings), range(seeds), range(1, 11)]
    frame = pd.MultiIndex.from_product(levels, names=["split", "routing", "seed", axis]).to_frame(index=False)
    mean, noise = np.array([routings[name] for name in frame["routing"]]).T
    accuracy = mean + noise * rng.normal(size=len(frame))
    return Results(
        frame.assign(
            dataset="", accuracy=accuracy, loss=1 - accuracy, **{"rounds": 1} if axis == "time" else {}
        ),
        axis,
        {},
    )


@pytest.mark.parametrize(
    ("optimised", "seeds", "holds"),
    [((0.8, 0.005), 10, True), ((0.5, 0.08), 10, False), ((0.8, 0.005), 1, None)],
)
def test_verdicts_in_rounds(optimised, seeds, holds):
    results = made_up({"uniform": (0.7, 0.02), "balanced": (0.7, 0.02), "G-optimised": optimised}, seeds)
    rows = [finding.row(results) for finding in findings(2, "rounds")]
    assert [row["holds"] for row in rows] == [holds] * 3
    assert True not in [row["control"][1] for row in rows]


def test_a_control_is_other_data_and_can_pass():
    results = made_up({"uniform": (0.6, 0.01), "balanced": (0.7, 0.01), "G-optimised": (0.8, 0.01)}, 5)
    row = next(findings(2, "rounds")).row(results)
    assert (row["holds"], row["control"]) == (True, ("balanced routing against uniform", True))


def test_throughout_is_judged_at_each_moment():
    results = made_up({"uniform": (0.7, 0.005), "balanced": (0.7, 0.005), "G-optimised": (0.8, 0.005)}, 5)
    frame = results.frame
    frame.loc[(frame["routing"] == "G-optimised") & (frame["rounds"] == 2), "accuracy"] -= 0.2
    throughout, faster = (list(findings(figure, "rounds"))[1].row(results) for figure in (2, 5))
    assert (throughout["holds"], faster["holds"]) == (False, True)
    assert claims.ahead_from(results) == 3


def test_one_of_many_comparisons_does_not_refute_by_chance():
    results = made_up({"uniform": (0.7, 0.02), "G-optimised": (0.7, 0.02)}, 5, splits=range(200))
    finding = next(findings(2, "rounds"))
    assert False in finding.outcomes(finding.intervals(results))
    assert False not in finding.tested(results)


def test_only_the_papers_network_batch_and_data_are_its_setting():
    def setting(**changes):
        study = figure_study(4, "paper", seeds=1, points=5, **changes)
        return is_the_papers_setting(4, Results(pd.DataFrame(), "time", study.settings()))

    assert setting()
    changes = [{"model": "perceptron"}, {"batch_size": 32}, {"datasets": ["fashion-mnist"]}, {"length": 100}]
    assert not any(setting(**change) for change in changes)


@pytest.mark.parametrize(
    ("balanced", "holds"), [((0.8, 0.005), True), ((0.8, 0.1), None), ((0.7, 0.005), False)]
)
def test_similar_is_a_test_of_equivalence(balanced, holds):
    results = made_up({"balanced": balanced, "H as published": (0.8, 0.005)}, 10, "time")
    (row,) = (finding.row(results) for finding in findings(9, "time") if finding.expected == "similar")
    assert row["holds"] is holds


@pytest.mark.parametrize("seeds", [3, 10])
def test_equal_routings_are_not_told_apart(seeds):
    """At two standard errors and three seeds, about 18 of these 100 leads would count."""
    results = made_up({"uniform": (0.7, 0.02), "G-optimised": (0.7, 0.02)}, seeds, splits=range(100))
    spread = results.volatility("G-optimised")
    assert set(results.ranking("G-optimised")["outcome"]) == {"unclear"}
    assert ((spread["low"] < 1) & (spread["high"] > 1)).all()


def test_the_effect_of_the_batch_is_paired_by_seed(monkeypatch):
    stored = {
        32: made_up({"H as published": (0.7, 0), "balanced": (0.5, 0)}, 3, "time"),
        512: made_up({"H as published": (0.71, 0), "balanced": (0.8, 0)}, 10, "time"),
    }
    shown = []
    monkeypatch.setattr(
        "fedqueue.reproduction.async_fl.figure_chapter.recording", lambda figure, batch: stored[batch]
    )
    monkeypatch.setattr("fedqueue.report.chapter._show", lambda bundle, record: shown.append(bundle | record))
    chapter(4)[0].batches(draw=True)
    assert shown[0]["seeds"] == [0, 1, 2]
    assert shown[-2]["text/plain"].split()[3:] == "H as published +1.0 +1.0 balanced +30.0 +30.0".split()  # noqa: SIM905


def test_a_notebook_of_an_earlier_release_still_trains_and_is_judged(monkeypatch):
    shown = []
    monkeypatch.setattr("fedqueue.report.chapter._show", lambda bundle, record: shown.append(record))
    found, _ = chapter(7, profile="smoke")
    results = found.adapted(live_study(7, "smoke")).run(progress=False)
    found.curves(results)
    found.verdicts(results)
    kinds = [record["kind"] for record in shown]
    assert (kinds.count("figure"), kinds.count("claim")) == (2, 4)


def opened(monkeypatch, figure, **given):
    """The records of a chapter's top and of its second picture, with a recording in place of the live runs."""
    shown = []
    monkeypatch.setattr("fedqueue.report.chapter._show", lambda bundle, record: shown.append(record))
    found, _ = chapter(figure, **given)
    live = replace(recording(figure, 32), recorded=None)
    found.opening_figure(live)
    found.verdict("Our words.")
    found.your_run(live_study(figure), live)
    found.evidence()
    return shown


@pytest.mark.parametrize("given", [{"tasks": 8}, {"tasks": 100}])
def test_a_readers_parameters_open_on_their_figure_without_our_verdict(monkeypatch, given):
    shown = opened(monkeypatch, 6, **given)
    assert [each["label"] for each in shown if each["kind"] == "figure"] == [
        "Your run, after Figure 6",
        "Figure 6",
    ]
    assert not any(
        each["kind"] in ("claim", "card") or "Our words" in each.get("markdown", "") for each in shown
    )


def test_figure_2_has_its_cifar_panels_and_their_own_verdicts(monkeypatch):
    figure, *shown = opened(monkeypatch, 2, profile="laptop")
    assert all(words in figure["caption"] for words in ("ReLU", "bfloat16, 3 seeds", "float32, 10 seeds"))
    assert all(name in figure["csv"] for name in ("fashion-mnist,", "cifar10,", "cifar100,"))
    row = next(each for each in shown if each.get("says", "").startswith("On CIFAR"))
    assert (row["verdict"], row["control_outcome"]) == ("agrees, on few seeds", "undecided")


def test_the_book_asks_for_bfloat16_on_cifar_alone():
    def precisions(study):
        return {panel.training.dataset: panel.training.precision for panel in study.panels}

    assert set(precisions(figure_study(2, "paper")).values()) == {"float32"}
    expected = {"fashion-mnist": "float32", "cifar10": "bfloat16", "cifar100": "bfloat16"}
    assert precisions(books_study(2, "paper")) == expected
    assert {run.training.precision for run in runs.distinct_runs([5], "paper")} == {"float32", "bfloat16"}


#: On how many seeds each chapter says that the paper's routing beats each rival, in its worst and its best panel.
WORDS = {
    **{figure: {"uniform": (10, 10), "balanced": (10, 10)} for figure in (2, 5, 6, 7, 8)},
    4: {"uniform": (10, 10), "balanced": (4, 7), "G-optimised": (10, 10)},
    9: {"uniform": (6, 6), "balanced": (2, 6), "G-optimised": (6, 6)},
    10: {"uniform": (6, 6), "balanced": (2, 6), "G-optimised": (6, 6)},
    11: {"uniform": (6, 6), "balanced": (2, 5), "G-optimised": (6, 6)},
}


@pytest.mark.parametrize("figure", FIGURES)
def test_the_recordings_bear_out_the_chapters_words(figure):
    results = most_faithful(figure)
    wins = (
        (measures.leads(measures.final_accuracy(results), leader_of(results)) > 0)
        .sum(axis=1)
        .groupby("rival")
    )
    found = {rival: (each.min(), each.max()) for rival, each in wins}
    assert found == WORDS[figure]
    assert is_the_papers_setting(figure, results)
    assert results.recorded["command"].split("_")[-1] == "paper"


def test_figure_2s_routing_also_wins_every_seed_on_cifar():
    assert (measures.leads(measures.final_accuracy(on_cifar(2)), "G-optimised") > 0).all(axis=None)


@pytest.mark.parametrize(("figure", "statements"), [(2, 4), (5, 4), (6, 5), (7, 3), (8, 3)])
def test_all_the_statements_hold_on_fashion_mnist(figure, statements):
    results = most_faithful(figure)
    outcomes = [claim.outcome(claim.leads(results)) for claim in claims.claims(figure, results)]
    assert outcomes == [True] * statements


def test_figure_4s_routing_is_steadier_than_balanced_and_its_medians_are_in_the_papers_order():
    results = most_faithful(4)
    leads = {claim.name: claim.leads(results) for claim in claims.claims(4, results)}
    assert (leads_over_balanced(results, measures.steadiness) > 0).all(axis=None)
    assert leads["homogeneous"].median(axis=None) < 0 < leads["skewed"].median(axis=None)


def test_in_figure_4_the_minimum_of_h_ends_ahead_of_the_published_routing_but_is_less_steady():
    results = most_faithful(4, (PUBLISHED, "H-optimised"))
    accuracy, steadiness = (
        measures.leads(measure(results), "H-optimised").loc["kmnist", :, PUBLISHED]
        for measure in (measures.final_accuracy, measures.steadiness)
    )
    assert (accuracy > 0).sum(axis=1).to_dict() == {"homogeneous": 10, "Dirichlet": 9}
    assert accuracy.median(axis=1).idxmin() == "Dirichlet"
    assert (steadiness.median(axis=1) < 0).all()


def test_a_perceptron_on_fashion_mnist_loses_by_the_minimum_of_h_in_about_half_of_the_panels():
    leads = pd.concat(
        measures.leads(measures.final_accuracy(recording(n)), "H-optimised") for n in (9, 10, 11)
    )
    medians = leads.xs(PUBLISHED, level="rival").median(axis=1)
    assert ((medians < 0).sum(), len(medians)) == (5, 9)


@pytest.mark.parametrize("figure", [7, 8])
def test_the_papers_routing_ends_where_it_does_with_exponential_times(figure):
    exponential = [most_faithful(twin) for twin in EXPONENTIAL_TWINS[figure]]
    change = claims.change_with_the_law(most_faithful(figure), exponential, "G-optimised")
    assert claims.outcome(change, claims.LEVEL) is True


def test_fixed_task_times_cost_the_plain_routings_accuracy():
    fixed, exponential = most_faithful(7), most_faithful(2)
    changes = (measures.final_accuracy(fixed) - measures.final_accuracy(exponential)).dropna()
    assert (changes.drop("G-optimised", level="routing").unstack("seed").median(axis=1) < 0).all()
    lost = measures.collapsed(fixed).groupby("routing").sum()
    assert lost.to_dict() == {"uniform": 1, "balanced": 1, "G-optimised": 0}


def test_the_lead_is_smaller_with_stalls_than_with_fixed_times():
    stalled, fixed = most_faithful(8), most_faithful(7)
    with_stalls, without = (
        measures.leads(measures.final_accuracy(each), "G-optimised").median(axis=1)
        for each in (stalled, fixed)
    )
    assert (with_stalls < without).all()
    assert not measures.collapsed(stalled).any()


def leads_over_balanced(results, measure=measures.final_accuracy):
    return measures.leads(measure(results), PUBLISHED).loc["kmnist", :, "balanced"]


def test_figure_9s_balanced_routing_is_unstable_and_loses_every_seed_only_with_three_labels():
    results = most_faithful(9)
    leads = leads_over_balanced(results)
    assert leads.index[(leads > 0).all(axis=1)].tolist() == ["3 labels a client"]
    assert leads.median(axis=1)[["homogeneous", "Dirichlet", "3 labels a client"]].is_monotonic_increasing
    outcomes = {claim.name: claim.outcome(claim.leads(results)) for claim in claims.claims(9, results)}
    assert (outcomes["steadier"], outcomes["homogeneous"]) == (True, None)


def test_figure_10s_routing_beats_balanced_on_skewed_data_but_twice_by_less_than_a_point():
    leads = leads_over_balanced(most_faithful(10))
    assert leads.index[(leads > 0).all(axis=1)].tolist() == ["Dirichlet", "3 labels a client"]
    assert (leads.loc["Dirichlet"] < 0.01).sum() == 2


def test_figure_10s_curves_dip_with_the_period_of_a_slow_task():
    curve = most_faithful(10).frame.query("routing == @PUBLISHED").groupby("time")["accuracy"].mean()
    above_neighbours = (curve - (curve.shift(1) + curve.shift(-1)) / 2).dropna()
    assert ((above_neighbours < 0) == (above_neighbours.index % 100 == 0)).mean() > 0.9


def test_in_time_fixed_task_times_help_the_papers_routing_a_little():
    change = claims.change_with_the_law(most_faithful(10), [most_faithful(9)], PUBLISHED)
    assert change.median(axis=1).between(0, 0.02).all()
    assert change.max(axis=None) > 0.03
    assert claims.outcome(change, claims.LEVEL) is None


def test_figure_11s_balanced_routing_wins_a_seed_on_every_split_but_is_never_the_steadier():
    results = most_faithful(11)
    leads = leads_over_balanced(results)
    assert (leads > 0).sum(axis=1).to_dict() == {"homogeneous": 2, "Dirichlet": 5, "3 labels a client": 5}
    assert leads.loc["homogeneous"].median() < 0
    assert (leads_over_balanced(results, measures.steadiness) > 0).all(axis=None)
    lost = measures.collapsed(results).groupby(["split", "routing"]).sum()
    assert lost[lost > 0].to_dict() == {("3 labels a client", "balanced"): 2}


def test_in_time_stalls_change_the_rounds_and_the_papers_routing_little():
    stalled, exponential = most_faithful(11), most_faithful(9)
    with_stalls, without = (
        each.finals()["rounds"].groupby("routing").mean() for each in (stalled, exponential)
    )
    assert (with_stalls / without).between(0.95, 1.05).all()
    change = claims.change_with_the_law(stalled, [exponential], PUBLISHED)
    assert change.median(axis=1).abs().max() < 0.02 < 0.03 < change.abs().max(axis=None)
    assert claims.outcome(change, claims.LEVEL) is None


@pytest.mark.parametrize("figure", [9, 10, 11])
def test_in_time_a_perceptron_does_best_with_balanced_routing_on_every_seed(figure):
    finals = measures.final_accuracy(only(load_recorded(f"figure_{figure:02}_whole")))
    assert (measures.leads(finals, "balanced") > 0).all(axis=None)


def test_with_standardised_pixels_figure_4s_balanced_routing_ends_behind():
    results = load_recorded("figure_04_full")
    assert (measures.leads(measures.final_accuracy(results), leader_of(results)) > 0).all(axis=None)


def test_with_standardised_pixels_figure_6s_uniform_routing_falls_to_chance():
    assert measures.collapsed(load_recorded("figure_06_full")).xs("uniform", level="routing").all()


def test_the_typical_gain_is_in_the_papers_range_but_not_every_panels():
    runs = {(n, k): each for n in FIGURES for k, each in enumerate([most_faithful(n), on_cifar(n)]) if each}
    found = {key: gains(each, "uniform") for key, each in runs.items()}
    found[9, 0] = found[9, 0].query("split.str.contains('labels')")  # Its other panels are Figure 4's.
    typical = pd.concat(found).groupby("seed").median()
    whole, end = (sign_test(typical[moment] - 0.1) for moment in ("over the whole run", "at the end"))
    assert (whole.outcome, end.outcome) == (True, True)
    assert end.median < whole.median < 0.2
    assert pd.concat(found)["at the end"].unstack("seed").median(axis=1).min() < 0.1


def sentences_of(figure):
    """Those of a chapter's prose, without headings, and with every number alike."""
    cells = execution.read(execution.find(f"figure_{figure:02}")).cells
    prose = " ".join(re.sub(r"(?m)^#.*", "", cell.source) for cell in cells if cell.cell_type == "markdown")
    return set(re.split(r"(?<=[.?]) ", re.sub(r"\d+", "0", " ".join(prose.split()))))


@pytest.mark.parametrize("figure", range(5, 12))
def test_at_most_a_third_of_a_chapters_sentences_recur_in_a_sibling(figure):
    own, others = sentences_of(figure), set().union(*(sentences_of(n) for n in FIGURES if n != figure))
    assert len(own) > 10
    assert len(own & others) <= len(own) / 3
