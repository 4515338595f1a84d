"""A search over strategies and step sizes, in stages that each spend a part of a budget of gradients."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import geometric_mean

import numpy as np

from .candidates import LOCAL_STEPS
from .outlook import Outlook
from .trials import POINTS, SHORT, Trial, Trials, nearest_step

# The share of the budget that may be spent by the end of each stage. A stage leaves what it saves to the next.
# Challengers enlarge the budget, and the shares of these first stages are then of the budget without them.
#: Finding the problem's step size takes very short replays of one candidate.
_STEP_SIZE_FOUND = 0.13
#: A dozen short replays cost about as much as three full ones.
_SCREENED = 0.27
#: Two rounds of neighbouring step sizes, the second in case the first moved the best one.
_SHORT_TUNED = (0.33, 0.35)
#: Only full replays can pick the winner, so they get the largest part.
_PROMOTED = 0.62
#: Two rounds again. What is left pays for two more seeds of the leaders and the baseline.
_FULL_TUNED = (0.74, 0.78)

#: Challengers add this much to the budget: about four full replays. Their own stages' limits follow, as shares
#: of the whole, which again leave enough for more seeds.
_FOR_CHALLENGERS = 1 / 3
_CHALLENGERS_SCREENED = 0.69
_CHALLENGERS_PROMOTED = 0.8
_CHALLENGERS_TUNED = 0.85
#: A server optimiser's first step is only a guess, so it may move so many rungs before its full replay.
_SERVER_STEP_ROUNDS = 2

#: The usual budget pays for so many runs of the average candidate, or of the costliest if that is more.
_AVERAGE_RUNS = 22
_COSTLIEST_RUNS = 8
#: That average leaves out jobs of more steps than this, which only fleets with slow messages try.
_MODEST_STEPS = 5.5
_SHORTLIST = 12
_FINALISTS = 4
#: A first version after this share of the horizon misses the evaluations that judge a short replay.
_LATE_START = 0.8 * SHORT
#: Where the climb starts: a step size that suits plain SGD on many small networks.
FIRST_GUESS = 0.15
#: So many rungs of 1, 2, 5, 10, ... make a factor of ten.
DECADE = 3
#: More versions than this do not show a step size's effect any better.
_ENOUGH_VERSIONS = 400
#: Candidates whose coverage differs by less than this compete on promise alone.
_SAME_COVERAGE = 0.04
#: Full coverage is worth this much, against the logarithm of promise.
_COVERAGE_WEIGHT = 2.5
#: A candidate's rank by timing counts this much, beside its rank in a short replay.
_TIMING_WEIGHT = 0.6


@dataclass(kw_only=True)
class Search(Trials):
    """The choice of the next trials.

    Attributes:
        outlooks: Of every candidate that makes an update, by label.
        contenders: The labels that may win.
        baselines: Those of plain FedAvg, which is tuned whatever its prospects.
        wanted: The labels that timing may not rule out.
        challengers: Groups of contenders with a server optimiser or a correction for slow clients. Timing cannot
            tell what those are worth, so the best of each group is tried after the others, in stages of its own.
        server_steps: The first step to try for each candidate that has a server optimiser.
    """

    outlooks: Mapping[str, Outlook]
    contenders: Sequence[str]
    baselines: Sequence[str]
    wanted: Sequence[str]
    challengers: Sequence[Sequence[str]]
    server_steps: Mapping[str, float]

    def run(self) -> None:
        """Fill ``scores``. Each stage may spend up to a share of the budget, counted from the start."""
        sgd_step = self._plain_step_size(_STEP_SIZE_FOUND * self._first_share)
        self._try_shortlist(sgd_step)
        # Where all else diverges, Adam on the server would only hide a step size that is absurd.
        if any(np.isfinite(scores[-1]) for scores in self.scores.values()):
            self._try_challengers(sgd_step)
        self._rescue(sgd_step)
        self._repeat()

    def _try_shortlist(self, sgd_step: float) -> None:
        """Screen the shortlist in short replays, run the best to the horizon, and tune the leader's step size."""
        baselines = sorted(self.baselines, key=lambda label: -self.outlooks[label].promise)[:2]
        labels = [*self.shortlist[:2], *baselines, *self.wanted, *self.shortlist[2:]]
        self.attempt([self._screening(label, sgd_step) for label in labels], _SCREENED * self._first_share)
        if not self._baseline() and (diverged := [t for t in self.scores if t.label in self.baselines]):
            self._climb(diverged[:1], DECADE, _SHORT_TUNED[0] * self._first_share)
        for limit in _SHORT_TUNED:
            ahead = self._prospects(self.contenders)
            tuned = ahead[:1] + self._baseline() + self.leaders(1.0, self.contenders)[:1] + ahead[1:4]
            self.attempt(self.neighbours(tuned), limit * self._first_share)
        ahead = self._prospects(self.contenders)
        # Long jobs start slowly, so the best with another number of steps goes on too.
        others = [t for t in ahead if self.outlooks[t.label].steps != self.outlooks[ahead[0].label].steps]
        promoted = ahead[:1] + self._baseline() + ahead[1:2] + others[:1] + ahead[2:4]
        self.attempt([trial._replace(share=1.0) for trial in promoted], _PROMOTED * self._first_share)
        for limit in _FULL_TUNED:
            tuned = self.leaders(1.0, self.contenders)[:1] + self._baseline()
            self.attempt(self.neighbours(tuned), limit * self._first_share)

    def _try_challengers(self, sgd_step: float) -> None:
        """Screen one of each group, run the best to the horizon, and tune a challenger that is among the leaders."""
        labels = self.chosen_challengers
        # Short replays favour large steps. By now the leaders' full replays tell the problem's scale better.
        if leaders := [t for t in self.leaders(1.0, self.contenders) if not t.server_step][:2]:
            sgd_step = geometric_mean(trial.step_size / self.outlooks[trial.label].scale for trial in leaders)
        self.attempt([self._screening(label, sgd_step) for label in labels], _CHALLENGERS_SCREENED)
        optimized = [label for label in labels if label in self.server_steps]
        for _ in range(_SERVER_STEP_ROUNDS):
            tuned = self.leaders(1.0, optimized)[:2] + self.leaders(SHORT, optimized)[:1]
            self.attempt(self.neighbours(tuned), _CHALLENGERS_SCREENED)
        # Early scores flatter larger steps, and so the server optimisers, whose steps have been tuned on them.
        corrected = self._prospects([label for label in labels if label not in optimized])
        promoted = corrected[:1] + self._prospects(optimized)[:1] + corrected[1:2]
        self.attempt([trial._replace(share=1.0) for trial in promoted], _CHALLENGERS_PROMOTED)
        for _ in _FULL_TUNED:
            leading = [trial for trial in self.leaders(1.0, self.contenders)[:3] if trial.label in labels]
            self.attempt(self.neighbours(leading[:2]), _CHALLENGERS_TUNED)

    @cached_property
    def chosen_challengers(self) -> list[str]:
        """The best of each group by timing, the cheapest first."""
        best = [max(group, key=self._prior) for group in self.challengers]
        return sorted(best, key=lambda label: self.outlooks[label].gradients)

    @property
    def _established(self) -> list[str]:
        """The contenders that are no challengers."""
        return [label for label in self.contenders if not any(label in group for group in self.challengers)]

    @property
    def _first_share(self) -> float:
        """The share of the budget that the stages before the challengers count from."""
        return 1 / (1 + _FOR_CHALLENGERS) if self.challengers else 1.0

    @cached_property
    def shortlist(self) -> list[str]:
        """The contenders that timing leaves a chance: the most promising for each degree of coverage."""
        labels = self._established

        def shortfall(label: str) -> float:
            own, rivals = self.outlooks[label], map(self.outlooks.__getitem__, labels)
            best = max(rival.promise for rival in rivals if rival.coverage > own.coverage - _SAME_COVERAGE)
            return best / own.promise

        order: list[str] = []
        for label in sorted(labels, key=lambda label: (shortfall(label), -self._prior(label))):
            if not any(self.outlooks[label].resembles(self.outlooks[other]) for other in order):
                order.append(label)
        # Timing is least sure about local steps, so each number of them gets two places.
        by_prior = sorted(order, key=self._prior, reverse=True)
        kept = order[:3]
        for steps in LOCAL_STEPS:
            kept += [label for label in by_prior if round(self.outlooks[label].steps) == steps][:2]
        order = list(dict.fromkeys(kept + order))
        # A budget above the usual one buys a longer list.
        usual = usual_budget(self.outlooks, self.challengers)
        length = max(_SHORTLIST, round(_SHORTLIST * self.budget / usual))
        return list(dict.fromkeys([*order[:length], *self.wanted]))

    def _prior(self, label: str) -> float:
        """A candidate's merit by timing alone. Coverage counts in case clients hold different classes."""
        return math.log(self.outlooks[label].promise) + _COVERAGE_WEIGHT * self.outlooks[label].coverage

    def _plain_step_size(self, limit: float) -> float:
        """The step size that suits plain SGD on this problem: its order of magnitude, and then a closer look."""
        # Behind an adaptive server optimiser, all step sizes score alike.
        plain = [label for label in self.shortlist if label not in self.server_steps]
        label = max(
            plain or self.baselines or self.shortlist,
            key=lambda label: (min(self.outlooks[label].versions, _ENOUGH_VERSIONS), self._prior(label)),
        )
        scale, fifth = self.outlooks[label].scale, self.outlooks[label].times[-1]
        # Slow messages delay the first versions, and without any every step size would score the same.
        brief = next((share for share in (POINTS[0], SHORT) if share >= fifth), 1.0)
        # Far too large a step can leave a network at chance, like far too small a one: so start widely.
        starts = [self._first_guess(label, FIRST_GUESS * 10.0**power) for power in (0, -1, -2, -3, 1)]
        rough = self._climb([trial._replace(share=brief) for trial in starts], DECADE, limit)[0]
        best = self._climb([rough._replace(share=max(brief, SHORT))], 1, limit)[:2]
        logs = np.log([trial.step_size for trial in best])
        return math.exp(np.average(logs, weights=[2, 1][: len(best)])) / scale

    def _climb(self, starts: list[Trial], stride: int, limit: float) -> list[Trial]:
        """Move along the ladder while that helps, and downwards while all diverge. The best trials come first."""
        wishes = starts + self.neighbours(starts, stride) * (len(starts) == 1)
        while self.attempt(wishes, limit) and (tried := self.ranked(starts[0])):
            wishes = self.neighbours(tried[:1], stride)
        return self.ranked(starts[0]) or starts

    def _screening(self, label: str, sgd_step: float) -> Trial:
        """A candidate's first replay: short, unless it is cheap or makes no version early enough to be judged."""
        costliest = max(outlook.gradients for outlook in self.outlooks.values())
        cheap = self.outlooks[label].gradients <= SHORT * costliest
        slow = self.outlooks[label].times[0] > _LATE_START
        return self._first_guess(label, sgd_step)._replace(share=1.0 if cheap or slow else SHORT)

    def _first_guess(self, label: str, sgd_step: float) -> Trial:
        """A full replay, at plain SGD's step size corrected for the candidate's staleness and local steps."""
        step_size = nearest_step(sgd_step * self.outlooks[label].scale, self.ladder)
        return Trial(label, step_size, server_step=self.server_steps.get(label, 0.0))

    def _prospects(self, labels: Sequence[str]) -> list[Trial]:
        """The short replays, ordered by score and by timing alike: a quick start says little about the end."""
        leaders = self.leaders(SHORT, labels)
        if len(leaders) < 2:
            return leaders
        merits = [[self.score(trial, SHORT), self._prior(trial.label)] for trial in leaders]
        ranks = np.argsort(np.argsort(merits, axis=0, kind="stable"), axis=0) @ [1, _TIMING_WEIGHT]
        return [leaders[place] for place in np.argsort(-ranks, kind="stable")]

    def _baseline(self) -> list[Trial]:
        """The best trial of plain FedAvg so far, if it has one."""
        return (self.leaders(1.0, self.baselines) or self.leaders(SHORT, self.baselines))[:1]

    def _rescue(self, sgd_step: float) -> None:
        """While no run has reached the horizon, spend what is left: on smaller steps, or on cheaper candidates."""
        by_prior = sorted(self._established, key=self._prior, reverse=True)
        guesses = [self._first_guess(label, sgd_step) for label in by_prior]
        while not self.leaders(1.0, self.contenders):
            lowest = {trial.label: trial for trial in sorted(self.scores, reverse=True) if trial.share == 1.0}
            retries = [min(self.neighbours([trial], 2)) for trial in lowest.values()]
            promoted = [trial._replace(share=1.0) for trial in self._prospects(self.contenders)]
            wishes = promoted + retries + guesses
            if not self.attempt((trial for trial in wishes if trial.label in self.contenders), 1.0, most=1):
                return

    def _repeat(self) -> None:
        """Give the two leaders and the baseline as many seeds as the budget allows, and then any others that fit."""
        leaders = self.leaders(1.0, self.contenders)[:_FINALISTS]
        baseline = self.leaders(1.0, self.baselines)[:1]

        def again(trials: list[Trial], seeds: int) -> list[Trial]:
            return [trial._replace(repeat=repeat) for trial in trials for repeat in range(1, seeds)]

        groups = (leaders[:2] + baseline, leaders[:1] + baseline, leaders[:1])
        plans = ((group, seeds) for group in groups for seeds in range(self.seeds, 1, -1))
        chosen, seeds = next((plan for plan in plans if self.fits(again(*plan), 1.0)), ([], 1))
        for trial in leaders:
            if self.fits(again([*chosen, trial], seeds), 1.0):
                chosen = [*chosen, trial]
        self.attempt(again(chosen, seeds), 1.0)


def usual_budget(outlooks: Mapping[str, Outlook], challengers: Sequence[Sequence[str]]) -> int:
    """The gradients that a search over these candidates gets by default."""
    others = [own for label, own in outlooks.items() if not any(label in group for group in challengers)]
    modest = [outlook.gradients for outlook in others if outlook.steps < _MODEST_STEPS] or [0]
    runs = max(_AVERAGE_RUNS * np.mean(modest), _COSTLIEST_RUNS * max(own.gradients for own in others))
    return round(runs * (1 + _FOR_CHALLENGERS * bool(challengers)))
