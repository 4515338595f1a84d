"""The curves of a study as one table, and what can be concluded from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..curve import Curve

PANEL = ["dataset", "split"]
RUN = [*PANEL, "routing", "seed"]
SERIES = ["time", "rounds", "accuracy", "loss"]


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """Learning curves by data set, split, routing and seed.

    From the moment that a run diverges, it counts at the accuracy of guessing, and its other scores are NaN.
    Where the targets are not classes, accuracy is NaN throughout, and runs are judged by their loss.

    Attributes:
        frame: One row an evaluation: the four names, ``time``, ``rounds``, ``accuracy``, ``loss``, and
            any metrics.
        axis: ``rounds`` or ``time``: the column that all routings share.
        settings: The study, as plain values.
        recorded: For stored results, their command, data source, versions and hardware.
    """

    frame: pd.DataFrame
    axis: str
    settings: Mapping[str, Any]
    recorded: Mapping[str, Any] | None = None

    @classmethod
    def from_curves(
        cls,
        labels: Sequence[Mapping[str, Any]],
        curves: Sequence[Curve],
        classes: Sequence[int],
        axis: str,
        settings: Mapping[str, Any],
    ) -> "Results":
        """Gather curves, each with its four names and its data set's number of classes."""
        frames = []
        for names, curve, choices in zip(labels, curves, classes, strict=True):
            classifies = choices > 0 and not (np.isnan(curve.accuracy) & np.isfinite(curve.loss)).any()
            chance = {"accuracy": 1 / choices} if classifies else {}
            frames.append(curve.to_frame().fillna(chance).assign(**names))
        metrics = dict.fromkeys(name for curve in curves for name in curve.metrics)
        frame = pd.concat(frames, ignore_index=True).rename(columns={"version": "rounds"})
        return cls(frame[[*RUN, *SERIES, *metrics]], axis, settings)

    @property
    def seeds(self) -> list[int]:
        """The seeds that were run."""
        return sorted(self.frame["seed"].unique().tolist())

    @property
    def metrics(self) -> list[str]:
        """The names of the user's own scores."""
        return [name for name in self.frame.select_dtypes("number") if name not in RUN + SERIES]

    @property
    def _score(self) -> str:
        return "accuracy" if self.frame["accuracy"].notna().any() else "loss"

    def to_frame(self) -> pd.DataFrame:
        """A copy of ``frame``."""
        return self.frame.copy()

    def finals(self) -> pd.DataFrame:
        """One row a run: its rounds, whether it diverged, and its final accuracy, or else loss, and metrics.

        Each is the mean over the last tenth of the run, because stale gradients make any one point noisy.
        """
        frame = self.frame.assign(diverged=self.frame["loss"].isna())
        ends = frame.groupby(RUN, sort=False)[self.axis].transform("max")
        last = frame[frame[self.axis] >= 0.9 * ends].groupby(RUN, sort=False)
        others = self.metrics if self._score == "accuracy" else ["loss", *self.metrics]
        finals = last.agg(
            {"accuracy": "mean", "rounds": "max", "diverged": "any"} | dict.fromkeys(others, "mean")
        )
        finals.loc[finals["diverged"], others] = np.nan
        return finals

    def summary(self) -> pd.DataFrame:
        """Final scores over the seeds, for each panel and routing. ``deviation`` is of accuracy, or else loss."""
        finals = self.finals()
        runs = finals.groupby(RUN[:-1], sort=False)
        table = runs.agg(
            accuracy=("accuracy", "mean"),
            deviation=(self._score, "std"),
            rounds=("rounds", "mean"),
            diverged=("diverged", "sum"),
            seeds=("accuracy", "size"),
        )
        others = [name for name in finals if name not in table]
        return table.join(runs[others].mean().mask(table["diverged"] > 0, axis=0)) if others else table

    def ranking(self, leader: str) -> pd.DataFrame:
        """How far ``leader`` ends ahead of each other routing, seed by seed.

        ``lead`` is the mean difference in final accuracy, or else how much lower the loss is, and
        ``deviation`` its standard deviation over seeds. The ``outcome`` is ``ahead`` or ``behind`` beyond two
        standard errors, and else ``unclear``.
        """
        score = self.finals()[self._score]
        if self._score == "loss":
            # A run that diverged counts at the worst loss seen.
            score = -score.fillna(self.frame["loss"].max())
        names = score.index.get_level_values("routing")
        if leader not in names:
            raise ValueError(f"leader must be one of {', '.join(names.unique())}; got {leader!r}")
        rivals = score[names != leader]
        ours = score.xs(leader, level="routing").reindex(rivals.index.droplevel("routing")).to_numpy()
        table = (
            (ours - rivals)
            .groupby(RUN[:-1], sort=False)
            .agg(lead="mean", deviation="std", wins=lambda leads: int((leads > 0).sum()), seeds="size")
        )
        margin = 2 * table["deviation"] / np.sqrt(table["seeds"])
        outcome = np.select([table["lead"] > margin, table["lead"] < -margin], ["ahead", "behind"], "unclear")
        return table.assign(outcome=outcome).rename_axis(index={"routing": "rival"})

    def __repr__(self) -> str:
        return f"Results({len(self.finals())} {'recorded ' * bool(self.recorded)}runs, by {self.axis})"
