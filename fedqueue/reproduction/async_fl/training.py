"""Learning curves as a chapter shows them: the figure, the table of leads, and the verdicts."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ...experiments import Results
from ...experiments.results import RUN, SERIES
from ...intervals import sign_test
from ...plots.learning import LOSS_CEILING, learning_curves
from ...report.chapter import Chapter
from . import measures
from .claims import Claim, agrees_on_few_seeds, ahead_from, claims, seeds_inside
from .findings import PUBLISHED as PUBLISHED
from .findings import SIMILAR as SIMILAR
from .findings import in_words, leader_of
from .grids import figure_study

_NAMES = {
    "fashion-mnist-subset": "the bundled Fashion-MNIST subset",
    "fashion-mnist-slice": "a slice of the bundled Fashion-MNIST",
    "fashion-mnist": "all of Fashion-MNIST",
    "kmnist": "all of KMNIST",
    "cifar10": "CIFAR-10",
    "cifar100": "CIFAR-100",
    "cifar10-jpeg-subset": "a JPEG-recompressed CIFAR-10 subset",
    "cifar100-subset": "a CIFAR-100 subset",
    "perceptron": "a small perceptron",
    "cnn7": "the paper's 7×7 CNN",
    "cifar-cnn": "the paper's CIFAR CNN",
    "cifar-cnn-relu": "the paper's CIFAR CNN, with a ReLU added after its layer of 128 units,",
}


def describe_marks(results: Results) -> str:
    """How to read the curves of ``results``, for a caption."""
    loss = results.frame["loss"]
    sentences = {
        "Lines are means over seeds, and bands one standard deviation.": len(results.seeds) > 1,
        "A run that diverges is marked with a cross and counts at chance accuracy from then on; a dotted loss "
        "is that of the remaining runs.": loss.isna().any(),
        f"The loss axis is cut at {LOSS_CEILING:g}.": loss.max() > LOSS_CEILING,
    }
    return " ".join(sentence for sentence, applies in sentences.items() if applies)


def describe(results: Results) -> str:
    """Model, data and batch, in words."""
    trainings = [panel["training"] for panel in results.settings["panels"]]
    models = dict.fromkeys(_NAMES[training["model"]] for training in trainings)
    data = dict.fromkeys(_NAMES.get(training["dataset"], training["dataset"]) for training in trainings)
    clip = trainings[0]["clip"]
    extras = f", gradients clipped to norm {clip:g}" if clip else ""
    extras += f", in {in_words(list(dict.fromkeys(training['precision'] for training in trainings)))}"
    if tests := trainings[0]["test_images"]:
        extras += f", tested on {tests:,} images"
    return f"{' and '.join(models)} on {' and '.join(data)}, batch {trainings[0]['batch_size']}{extras}"


def is_the_papers_setting(figure: int, results: Results) -> bool:
    """Whether every panel is one of the paper's, but for the numbers of seeds and evaluations."""
    papers = figure_study(figure, "paper").settings()

    def experiments(settings: Mapping[str, Any]) -> list[tuple]:
        names = (
            "dataset",
            "model",
            "split",
            "labels_per_client",
            "step_size",
            "batch_size",
            "clip",
            "test_images",
        )
        system = (settings["tasks"], len(settings["rates"]), settings["service"])
        return [
            (*system, panel["length"], *map(panel["training"].get, names)) for panel in settings["panels"]
        ]

    return set(experiments(results.settings)) <= set(experiments(papers))


def legend(results: Results) -> dict[str, str]:
    """The routings that a legend names otherwise than the data does: none."""
    return {}


def show_the_papers_figure(
    chapter: Chapter, figure: int, results: Results, cifar: Results | None = None
) -> str:
    """Draw ``figure`` under the paper's number, with every departure from it. Returns its anchor."""
    papers, parts = figure_study(figure, "paper").panels, [results, *filter(None, [cifar])]
    ours, theirs = results.settings["panels"][0], papers[0].settings()
    departures = {
        "a 7×7 CNN": ours["training"]["model"] != theirs["training"]["model"],
        _NAMES[theirs["training"]["dataset"]]: ours["training"]["dataset"] != theirs["training"]["dataset"],
        f"{theirs['seeds']} seeds": len(results.seeds) != theirs["seeds"],
        f"{theirs['points']} evaluations a run to our {ours['points']}": results.axis == "rounds",
    }
    note = (
        f"The paper has {listed}. " if (listed := in_words([k for k in departures if departures[k]])) else ""
    )
    shown = {name for part in parts for name in part.frame["dataset"]}
    if missing := dict.fromkeys(
        p.training.dataset for p in papers if p.training.augment and p.training.dataset not in shown
    ):
        note += f"Its panels on {in_words([_NAMES[name] for name in missing])} are missing. "
    pixels = "standardised" if ours["training"].get("standardise", True) else "in [0, 1]"
    note += f"The grey images' pixels are {pixels}, and we compute the G-optimised routing ourselves."
    if "NVIDIA" in (results.recorded or {}).get("hardware", ""):
        note += " Their runs were made on a GPU, which rounds the factors of products to TF32."
    if results.axis == "time":
        note += " *H as published* is the routing that the paper prints."
    _show(chapter, parts, f"fig-training-{figure}", "", note, figure)
    return f"fig-training-{figure}"


def show_curves(chapter: Chapter, figure: int, results: Results, name: str = "") -> None:
    """Draw curves like those of the paper's ``figure``. ``name`` tells a chapter's pictures apart."""
    lead = f"Trained by this notebook, from its parameters, at the {chapter.profile} profile. "
    number = None if results.recorded or chapter.judged else figure
    _show(
        chapter,
        [results],
        f"fig-training-{figure}{'-' * bool(name)}{name}",
        "" if results.recorded else lead,
        "",
        number,
    )


def _show(
    chapter: Chapter, parts: list[Results], anchor: str, lead: str, note: str, number: int | None
) -> None:
    frame = pd.concat([part.frame[RUN + SERIES] for part in parts], ignore_index=True)
    results, settings = replace(parts[0], frame=frame), parts[0].settings
    x = "rounds" if results.axis == "rounds" else "simulated time"
    # A user's file name is text, and not Markdown.
    setup = re.sub(r"([\\`*_\[\]<>${}&])", r"\\\1", run_on(*parts))
    names = frame["routing"].unique().tolist()
    commands = [part.recorded["command"] for part in parts if part.recorded]
    chapter.figure(
        learning_curves(results),
        anchor,
        caption=f"{lead}Generalized AsyncSGD (Alahyane et al.) against {x}, with {len(settings['rates'])} clients, "
        f"{settings['tasks']} tasks, {settings['service']} task times and step size {settings['step_size']:g}: "
        f"{setup}. {describe_marks(results)} {note}".strip(),
        alt=f"Test accuracy and test loss against {x}, one line for each of these routings: {in_words(names)}.",
        data=frame,
        seeds=results.seeds,
        recorded=" ".join([*commands[:1], *(command.split()[-1] for command in commands[1:])]),
        number=number,
    )


def run_on(*parts: Results) -> str:
    """The model, data, batch and seeds of each."""
    return "; ".join(f"{describe(part)}, {seeds_of(part)}" for part in parts)


def show_ranking(chapter: Chapter, figure: int, results: Results) -> None:
    """Show how each routing did against the recommended one, and the verdicts on the paper's ``figure``."""
    show_leads(chapter, results)
    judge(chapter, figure, results)


def show_leads(chapter: Chapter, results: Results, *others: Results, full: bool = False) -> None:
    """The median lead of the paper's routing over each rival, its wins, and the runs that collapsed."""
    rows: dict[tuple, dict[str, str]] = {}
    for part in (results, *others):
        finals, lost = measures.final_accuracy(part), measures.collapsed(part).groupby(RUN[:-1]).sum()
        for key, leads in (100 * measures.leads(finals, leader_of(results))).iterrows():
            test = sign_test(leads.dropna())
            wins = f"{test.wins}\u00a0of\u00a0{leads.count()}"
            if full:
                rows[key] = {"wins": wins, "p": f"{test.p:.2g}", "median lead (95% interval)": f"{test:+.1f}"}
                rows[key]["mean lead"] = f"{test.mean:+.1f}"
                rows[key]["rival's median accuracy"] = f"{finals.xs(key, level=RUN[:-1]).median():.3f}"
            else:
                fallen = ", ".join(f"{number} {name}" for name, number in lost[key[:2]].items() if number)
                row = rows.setdefault(key[:2], {})
                row[f"lead over {key[2]}"] = f"{test.median:+.1f}, wins {wins}"
                row["collapsed runs"] = row.pop("collapsed runs", fallen or "none")
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["dataset", "panel", *["rival"] * full])
    table = table.reset_index()
    if (datasets := table.pop("dataset")).nunique() > 1:
        table["panel"] = datasets + ", " + table["panel"]
    chapter.table(table.rename(columns={"panel": f"{leader_of(results)} on"}))


def judge(chapter: Chapter, figure: int, results: Results, *, brief: bool = False) -> None:
    """Enter the paper's statements about ``figure`` in the ledger; with ``brief``, only that on final accuracy."""
    controlled = {"uniform", "balanced", "G-optimised"} <= set(results.frame["routing"])
    where = "On CIFAR: " * all(panel["training"]["augment"] for panel in results.settings["panels"])
    for claim in claims(figure, results)[: 1 if brief else None]:
        leads, control = claim.leads(results), claim.control(results) if controlled else None
        more = ""
        if claim.measure not in (measures.steadiness, measures.lack_of_spikes):
            what = "excess" if claim.name == "unbiased" else "lead of the paper's routing"
            more = f" The median {what} is {span(100 * leads.median(axis=1), '+.1f')} points."
        if claim.name == "throughout" and not math.isnan(start := ahead_from(results)):
            more += f" Every median lead is positive from round {start:,.0f} on."
        enter(chapter, figure, where + claim.says, results, leads, claim, control, more)


def enter(
    chapter: Chapter,
    figure: int,
    says: str,
    results: Results,
    leads: pd.DataFrame,
    claim: Claim,
    control: tuple[str, pd.DataFrame] | None,
    more: str = "",
) -> None:
    """Enter one claim, with ``more`` about what was measured. One that the paper's setting refutes is an erratum."""
    # A smoke run is over before the first tasks have come back.
    judged = chapter.judged and bool(results.recorded or chapter.profile != "smoke")
    holds, reduced, seeds = claim.outcome(leads), not is_the_papers_setting(figure, results), leads.shape[1]
    setting = run_on(results) if reduced else "the paper's setting"
    measured = (
        f"It holds on {span(seeds_inside(leads, claim.claimed), 'd')} of {seeds} seeds"
        f"{f', in each of {len(leads)} comparisons' * (len(leads) > 1)}.{more} "
        f"{'Recorded' if results.recorded else 'Live'}: {setting}."
    )
    chapter.claim(
        f"Figure {figure}",
        says,
        measured=measured,
        test=f"by the sign test, {claim.test}",
        holds=holds,
        reduced=reduced,
        control=control and (control[0], claim.outcome(control[1])),
        judged=judged,
        agrees=agrees_on_few_seeds(leads, claim.claimed),
    )
    if holds is False and judged and not reduced:
        chapter.erratum(
            f"Figure {figure}",
            "runs at the paper's setting contradict one of its statements",
            evidence=f"*{says}* {measured}",
            sure=False,
            guess="The paper leaves the network's padding, its initial weights and the scale of the pixels open.",
        )


def span(values: pd.Series, spec: str = ".0f") -> str:
    """The least to the largest, or one number if they read the same."""
    return " to ".join(dict.fromkeys(format(end, spec) for end in (values.min(), values.max())))


def seeds_of(results: Results) -> str:
    """The number of seeds, in words."""
    return f"{len(results.seeds)} seed{'s' * (len(results.seeds) > 1)}"
