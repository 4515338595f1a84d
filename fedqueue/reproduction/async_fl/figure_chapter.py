"""What the chapters for Figures 2 and 4 to 11 show: the paper's figure, its verdicts, and the evidence."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ...experiments import Results, Study, load_recorded
from ...intervals import sign_test
from ...plots.learning import batch_effect
from ...queueing import ClosedNetwork
from ...report.chapter import Chapter
from ...report.parameters import given_names
from ...schedule import Schedule
from . import measures
from .chapter_parameters import EXPONENTIAL_TWINS, chosen_sizes, live_study, study_from
from .claims import LEVEL, Claim, change_with_the_law
from .findings import PUBLISHED, leader_of
from .grids import books_study, figure_study
from .recordings import grey_and_cifar, most_faithful, on_cifar, only, recording
from .training import (
    enter,
    judge,
    run_on,
    seeds_of,
    show_curves,
    show_leads,
    show_the_papers_figure,
    span,
)


class FigureChapter(Chapter):
    """A chapter for one of the paper's training figures. Its verdicts come from recordings.

    With other parameters than its own, it opens on the reader's run, and gives no verdict. ``live_seeds``
    is the notebook's default for ``seeds``, if that is not the laptop profile's.

    Attributes:
        recorded: The stored runs at the paper's setting, with the routings of the paper.
        cifar: Those of the figure's CIFAR panels, if we have them.
    """

    def __init__(self, figure: int, profile: str, live_seeds: int = 0) -> None:
        super().__init__("async-fl", profile)
        self.number, self.recorded, self.cifar = figure, most_faithful(figure), on_cifar(figure)
        self._changed, self._live_seeds = False, live_seeds
        self._readers: Results | None = None

    def study(self, parameters: Mapping[str, Any]) -> Study:
        """The runs that a notebook's variables describe. Impossible values are refused before any training."""
        given, figure, profile = given_names(parameters.get("In")), self.number, self.profile
        study = study_from(figure, parameters, given, self._live_seeds)
        self.judged = study in (
            live_study(figure, profile, self._live_seeds),
            figure_study(figure, profile),
            books_study(figure, profile),
        )
        # In a sweep, a value that equals the default must give the same kind of figure as the others.
        self._changed = not self.judged or bool(set(given) - {"profile"})
        return study

    def sizes_given(self, **parameters: Any) -> dict[str, Any]:
        """Those of these parameters that were changed or given. The profile sets the others."""
        return chosen_sizes(self.number, self.profile, parameters, given_names())

    def opening_figure(self, results: Results) -> None:
        """The reader's ``results`` if they set a parameter, and else the paper's figure."""
        if not self._changed:
            self.papers_figure()
            return
        self.judged, self._readers = False, results
        show_curves(self, self.number, results, "live")

    def papers_figure(self) -> None:
        """Draw the figure under the paper's number."""
        show_the_papers_figure(self, self.number, self.recorded, self.cifar)

    def lead(self, rival: str) -> str:
        """By how many points the paper's routing and a rival differ at the end: the panels' medians, as a range."""
        leads = measures.leads(measures.final_accuracy(self.recorded), leader_of(self.recorded))
        return span(100 * leads.xs(rival, level="rival").median(axis=1).abs())

    def verdict(self, words: str = "") -> None:
        """Say these ``words`` about the recording, with their table, and enter the gallery's card."""
        if self._readers is not None:
            self.say(
                "These are your runs, so the paper gets no verdict here. Our recorded figure is further down. "
                "A lead is the median over your seeds, in points of final accuracy."
            )
            show_leads(self, self._readers)
            return
        figure, parts = self.number, [self.recorded, *filter(None, [self.cifar])]
        if words:
            self.say(f"**{words}**")
            self.card(f"Figure {figure}", words, run_on=run_on(*parts), picture=f"fig-training-{figure}")
        show_leads(self, *parts)

    def your_run(self, study: Study, results: Results) -> None:
        """Show whichever of the live and the recorded curves did not open the chapter."""
        if self._readers is not None:
            self.papers_figure()
            return
        show_curves(self, self.number, results, "live")
        if study in (figure_study(self.number, "paper"), books_study(self.number, "paper")):
            show_leads(self, results)
            for part in grey_and_cifar(results):
                judge(self, self.number, part)

    def timing(self, networks: Mapping[str, ClosedNetwork], schedules: Mapping[str, Schedule]) -> None:
        """Show what each routing's schedule asks of the trainer."""
        rows = {}
        for name, schedule in schedules.items():
            factors = 1 / (schedule.clients * networks[name].routing)
            weights, staleness = factors[schedule.client], schedule.staleness
            rows[name] = {
                "rounds": len(schedule),
                "last update at": schedule.time.max(initial=0),
                "largest step factor": factors.max(),
                "mean staleness": staleness.sum() / max(len(schedule), 1),
                "weighted by step": weights @ staleness / (weights.sum() or 1),
                "stalest": staleness.max(initial=0),
            }
        self.table(
            pd.DataFrame.from_dict(rows, orient="index").rename_axis("routing"),
            digits=3,
        )

    def evidence(self) -> None:
        """Enter the paper's statements in the ledger, and show the numbers behind their verdicts."""
        figure, parts = self.number, [self.recorded, *filter(None, [self.cifar])]
        if self._readers is None:
            for part in parts:
                judge(self, figure, part)
            if figure in EXPONENTIAL_TWINS:
                self._law_of_task_times()
            cifar = [panel for panel in figure_study(figure, "paper").panels if panel.training.augment]
            if cifar and not self.cifar and self.profile != "paper":
                why = f"Its {len(cifar)} CIFAR panels need hours on a GPU. The paper profile trains them."
                self.not_run(f"Figure {figure}", "The same holds on CIFAR.", why=why)
        show_leads(self, *parts, full=True)

    def minimum_of_h(self) -> None:
        """Set the routing that truly minimises H beside the published one, in the most faithful runs of both."""
        stored = most_faithful(self.number, (PUBLISHED, "H-optimised"))
        show_curves(self, self.number, stored, "minimum")
        show_leads(self, stored)

    def batches(self, *, draw: bool = False) -> None:
        """Show what the batch changes, from two recordings that differ in nothing else."""
        stored = {batch: only(recording(self.number, batch)) for batch in (32, 512)}
        finals = {batch: measures.final_accuracy(results) for batch, results in stored.items()}
        both = pd.concat(finals, axis=1, join="inner").rename_axis(columns="batch").droplevel("dataset")
        if draw:
            runs = both.stack().rename("accuracy").reset_index()
            self.figure(
                batch_effect(runs),
                f"fig-batch-{self.number}",
                caption="Final accuracy of the perceptron on the bundled Fashion-MNIST subset at batch 32 and 512, "
                "in float32, with the same schedules, splits and initial weights. Dots are recorded runs; lines "
                "join the means.",
                alt="For each split, one line a routing joins its final accuracy at the two batch sizes.",
                data=runs,
                seeds=stored[32].seeds,
                recorded=f"nox -s record -- --only figure_{self.number:02}_batch32 figure_{self.number:02}_batch512",
            )
        changes = (100 * (both[512] - both[32])).groupby(["routing", "split"], sort=False)
        self.table(changes.apply(lambda change: f"{sign_test(change):+.1f}").unstack(sort=False))
        self.say(
            "The median change in the perceptron's final accuracy from batch 32 to 512, in points, on the bundled data "
            f"and {seeds_of(stored[32])} that we recorded."
        )

    def own_network(self, name: str, label: str = "cnn") -> None:
        """Show the smaller recording ``name`` of one of the paper's CNNs, with a verdict on its final accuracy."""
        stored = load_recorded(name)
        show_curves(self, self.number, stored, label)
        show_leads(self, stored)
        if self.judged:
            judge(self, self.number, stored, brief=True)

    def _law_of_task_times(self) -> None:
        """The paper says that the law of task times hardly matters."""
        stored, twins = self.recorded, [most_faithful(twin) for twin in EXPONENTIAL_TWINS[self.number]]
        says = f"The optimised routing does as well with {stored.settings['service']} task times as with exponential."
        changes, control = (
            change_with_the_law(stored, twins, name) for name in (leader_of(stored), "uniform")
        )
        more = f" Its median final accuracy changes by {span(100 * changes.median(axis=1), '+.1f')} points."
        claim = Claim("law", says, measures.final_accuracy, LEVEL)
        enter(
            self, self.number, says, stored, changes, claim, ("uniform routing in its place", control), more
        )
