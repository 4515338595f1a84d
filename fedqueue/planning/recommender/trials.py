"""The replays that a search has run, their scores, and what its budget still allows.

Scores are read only between batches of runs, so neither the cache nor the number of workers changes a search.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..._checks import Floats
from ...experiments import TrainingRun

#: The step sizes that are tried by default, on the clients and on the server.
LADDER = tuple(float(f"{digit}e{power}") for power in range(-10, 2) for digit in (1, 2, 5))
#: A short replay covers this share of the horizon.
SHORT = 0.2
#: Evaluations, as shares of the horizon. A replay is judged on those in its own last fifth.
POINTS = (0.05, 0.1, 0.16, 0.18, SHORT, 0.3, 0.45, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 1.0)
#: Where that last fifth starts, a little early so that rounding leaves out no evaluation.
JUDGED_FROM = 0.799


class Trial(NamedTuple):
    """One replay: a candidate at a step size, over a share of the horizon, on the search's n-th seed.

    ``server_step`` is the step of the candidate's server optimiser, or 0 if it has none.
    """

    label: str
    step_size: float
    share: float = 1.0
    repeat: int = 0
    server_step: float = 0.0

    @property
    def points(self) -> list[float]:
        return [point for point in POINTS if point <= self.share]


@dataclass(kw_only=True)
class Trials:
    """The trials so far.

    Attributes:
        ladder: The step sizes, in increasing order.
        budget: The most gradients.
        seeds: How many the finalists should get.
        prepare: The run of a trial.
        train: Each run's scores at its points: more is better, and minus infinity follows divergence.
    """

    ladder: Sequence[float]
    budget: float
    seeds: int
    prepare: Callable[[Trial], TrainingRun]
    train: Callable[[list[TrainingRun]], list[Floats]]
    scores: dict[Trial, Floats] = field(default_factory=dict)
    costs: dict[Trial, int] = field(default_factory=dict)

    def score(self, trial: Trial, share: float = 1.0) -> float:
        """The mean over the last fifth of the time up to ``share``."""
        points = np.array(trial.points)
        return float(self.scores[trial][(points > JUDGED_FROM * share) & (points <= share)].mean())

    def leaders(self, share: float, labels: Sequence[str]) -> list[Trial]:
        """Each candidate's best trial of this length that diverged on no seed, the best first."""
        trials = [t for t in self.scores if t.label in labels and t.share == share and not t.repeat]
        best: dict[str, Trial] = {}
        for trial in sorted(trials, key=lambda trial: (-len(self.repeats(trial)), -self.score(trial, share))):
            if all(self.score(each, share) > -math.inf for each in self.repeats(trial)):
                best.setdefault(trial.label, trial)
        return list(best.values())

    def ranked(self, like: Trial) -> list[Trial]:
        """The trials of that candidate and length, the best first. Of equals, the smaller step size comes first."""
        tried = sorted(
            trial for trial in self.scores if (trial.label, trial.share) == (like.label, like.share)
        )
        return sorted(tried, key=lambda trial: -self.score(trial, trial.share))

    def repeats(self, trial: Trial) -> list[Trial]:
        """The trial on each seed that it has had."""
        return [
            each for repeat in range(self.seeds) if (each := trial._replace(repeat=repeat)) in self.scores
        ]

    def neighbours(self, trials: list[Trial], stride: int = 1) -> list[Trial]:
        """Each trial with a smaller and a larger step size: first the one that did better in a short replay.

        They lie ``stride`` rungs away, or at the ladder's end. A server optimiser's step comes first. After one
        local step, it undoes any change of the clients' step.
        """

        def short_score(trial: Trial) -> float:
            short = trial._replace(share=SHORT)
            return self.score(short, SHORT) if short in self.scores else math.inf

        def beside(trial: Trial, setting: str, ladder: Sequence[float]) -> list[Trial]:
            place = ladder.index(getattr(trial, setting))
            sizes: list[Any] = [ladder[max(place - stride, 0)], ladder[min(place + stride, len(ladder) - 1)]]
            moved = [trial._replace(**{setting: size}) for size in sizes]
            return sorted(moved, key=short_score, reverse=True)

        found = []
        for trial in trials:
            if trial.server_step:
                found += beside(trial, "server_step", sorted({*LADDER, trial.server_step}))
            if not trial.server_step or (self.prepare(trial).schedule.steps > 1).any():
                found += beside(trial, "step_size", self.ladder)
        return found

    def fits(self, trials: Iterable[Trial], limit: float) -> bool:
        """Whether these and all earlier trials together cost at most this share of the budget."""
        return sum(self.prepare(trial).gradients for trial in {*self.scores, *trials}) <= limit * self.budget

    def attempt(self, wishes: Iterable[Trial], limit: float, most: float = math.inf) -> bool:
        """Run the new trials that fit, in order, under this share of the budget. Say whether any did."""
        chosen: list[Trial] = []
        for trial in dict.fromkeys(wishes):
            if trial not in self.scores and len(chosen) < most and self.fits([*chosen, trial], limit):
                chosen.append(trial)
        runs = [self.prepare(trial) for trial in chosen]
        self.scores.update(zip(chosen, self.train(runs), strict=True))
        self.costs.update((trial, run.gradients) for trial, run in zip(chosen, runs, strict=True))
        return bool(chosen)

    def finished(self) -> Self:
        """The record alone, without the data and the schedules."""
        return replace(self, prepare=None, train=None)  # type: ignore[arg-type]


def nearest_step(step: float, ladder: Sequence[float] = LADDER) -> float:
    """The rung that is nearest on a logarithmic scale."""
    return min(ladder, key=lambda size: abs(math.log(size / step)))
