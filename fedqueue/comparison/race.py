"""``compare``: tunes every method in the same way, and then runs each on the same fresh seeds."""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._checks import count, number, vector
from ..aggregation import Average
from ..experiments import Problem, Resources, TrainingRun
from ..experiments._workers import same_workers
from ..experiments.problem import strategy_run, timing
from ..experiments.study import gather
from ..experiments.tournament import troubles
from ..federation import Fleet, Strategy
from ..planning.recommender.candidates import (
    chosen,
    default_candidates,
    first_server_step,
    labelled,
    with_server_step,
)
from ..planning.recommender.outlook import Outlook
from ..planning.recommender.search import DECADE, FIRST_GUESS
from ..planning.recommender.trials import LADDER, POINTS, Trial, Trials, nearest_step
from ..planning.recommender.validation import Validation
from .result import Race

if TYPE_CHECKING:
    from ..learning import Data

#: A step size near the edge of stability may win on one seed by luck. So the best few trials get further seeds.
_FINALISTS, _TUNING_SEEDS = 3, 3
_EVALUATIONS = 50


@same_workers()
def compare(
    fleet: Fleet,
    model: Any,
    data: "Data",
    split: Any,
    methods: Mapping[str, Strategy | Sequence[Strategy] | str],
    *,
    horizon: float,
    seeds: int = 10,
    step_sizes: ArrayLike | None = None,
    seed: int = 0,
    hold_out: float = 0.15,
    measure: str | None = None,
    resources: Resources | None = None,
    progress: bool = True,
    **training: Any,
) -> Race:
    """Tune each method on held-out rows, then train it on all rows with fresh seeds, and score it on the test set.

    Each of a method's settings gets its own search for the clients' step size, on one seed. The method's three best
    trials then get two more seeds, and the best mean wins. The test set is read only after that. A seed decides the
    timing and the batches, and is shared by all methods; the initial model and the split are those given.

    Args:
        fleet: With ``model``, ``data``, ``split``, ``horizon``, ``hold_out``, ``measure``, ``resources``,
            ``progress`` and the ``training`` options: as for :func:`fedqueue.recommend`.
        methods: By name: one strategy, a list of the settings to try, or the name of a built-in strategy, which
            gets the settings that ``recommend`` tries.
        seeds: The runs of each method. The sign test needs at least six.
        step_sizes: The clients' step sizes to try. By default it goes along 1, 2, 5, 10, ... until both neighbours
            of the best are worse.
        seed: The first of the reported seeds. Those of the tuning are derived from it.

    Raises:
        ValueError: If a method makes no update within the horizon.
    """
    horizon, seeds, seed = number("horizon", horizon), count("seeds", seeds), count("seed", seed, least=0)
    fixed = (
        None if step_sizes is None else sorted(set(vector("step_sizes", np.atleast_1d(step_sizes)).tolist()))
    )
    first, *tuning_seeds = np.random.SeedSequence(seed).generate_state(1 + _TUNING_SEEDS).tolist()
    validation = Validation.of(fleet, model, data, split, hold_out, measure, first, training)
    entries = _entries(methods, fleet)

    def strategy_of(trial: Trial) -> Strategy:
        return with_server_step(entries[trial.label].strategy, trial.server_step)

    def prepare(trial: Trial) -> TrainingRun:
        options: dict[str, Any] = {"horizon": horizon, "seed": tuning_seeds[trial.repeat], "shares": POINTS}
        return validation.problem.run(fleet, strategy_of(trial), trial.step_size, **options)

    train = partial(validation.train, resources=resources, progress=progress)
    trials = Trials(
        ladder=fixed or LADDER, budget=math.inf, seeds=_TUNING_SEEDS, prepare=cache(prepare), train=train
    )
    starts = []
    for key, entry in entries.items():
        if len(schedule := timing(fleet, entry.strategy, horizon, tuning_seeds[0])):
            outlook = Outlook.of(schedule, Average(), validation.shares)
            server_step = first_server_step(entry.strategy, outlook, own=False) if entry.is_usual else 0.0
            step_size = nearest_step(FIRST_GUESS * outlook.scale, trials.ladder)
            starts.append(Trial(key, step_size, server_step=server_step))
    if idle := [name for name in methods if all(entries[start.label].method != name for start in starts)]:
        raise ValueError(f"{idle[0]} makes no update within the horizon of {horizon:g} s")
    _climb(trials, starts, fixed)
    best, notes = {}, validation.doubts()
    for name in methods:
        keys = [key for key, entry in entries.items() if entry.method == name]
        if (winner := _most_reliable(trials, keys)) is None:
            notes.append(f"{name} diverged at every step size that was tried, and runs at the smallest.")
            winner = min((t for t in trials.scores if t.label in keys), key=lambda trial: trial.step_size)
        best[name], entry = (strategy_of(winner), winner.step_size), entries[winner.label]
        if fixed and len(fixed) > 1 and winner.step_size in (fixed[0], fixed[-1]):
            notes.append(f"{name}: its best step size, {winner.step_size:g}, is at the edge of step_sizes.")
        if not entry.is_usual and len(keys) > 2 and winner.label in (keys[0], keys[-1]):
            notes.append(f"{name}: its best setting, {entry.setting}, is at an end of its list.")

    problem, times = (
        Problem.of(model, data, validation.parts, **training),
        np.linspace(0, horizon, _EVALUATIONS + 1),
    )
    runs = [
        strategy_run(
            problem, fleet, *best[name], horizon=horizon, seed=each, times=times.tolist(),
            labels={"dataset": "", "split": "", "routing": name, "seed": each},
        )
        for each in range(seed, seed + seeds)
        for name in best
    ]  # fmt: skip
    results = gather(runs, "time", {"horizon": horizon}, resources, progress)
    notes += troubles(runs, results)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    sign = -1 if validation.measure == "loss" else 1
    tuning = pd.DataFrame(
        [
            (
                *entries[t.label][:2],
                t.step_size,
                t.server_step or math.nan,
                t.repeat,
                sign * trials.score(t),
                cost,
            )
            for t, cost in trials.costs.items()
        ],
        columns=["method", "setting", "step size", "server step", "tuning seed", "score", "gradients"],
    )
    return Race(best, results, tuning, validation.measure, tuple(notes))


class _Entry(NamedTuple):
    """One setting of a method. If it ``is_usual``, we chose it, and also tune the step of any server optimiser."""

    method: str
    setting: str
    strategy: Strategy
    is_usual: bool


def _entries(methods: Any, fleet: Fleet) -> dict[str, _Entry]:
    """By the labels that their trials have."""
    if not (isinstance(methods, Mapping) and methods and all(isinstance(name, str) for name in methods)):
        raise ValueError('methods must map names to strategies, as in {"Mine": Mine(), "FedBuff": "FedBuff"}')
    usual, entries = cache(lambda: default_candidates(fleet)[0]), []
    for name, given in methods.items():
        what, is_usual = f"methods[{name!r}]", isinstance(given, str)
        found = chosen(usual(), given, what) if is_usual else labelled(given, what=what)
        if not found:
            raise ValueError(f"{what} is empty: give at least one strategy")
        entries += [
            _Entry(name, label, each._for_names(fleet.names), is_usual) for label, each in found.items()
        ]
    return {str(number): entry for number, entry in enumerate(entries)}


def _climb(trials: Trials, starts: list[Trial], fixed: list[float] | None) -> None:
    """Move each setting's step size by factors of ten while that helps, and then by single rungs."""
    trials.attempt(
        (each._replace(step_size=size) for each in starts for size in fixed or [each.step_size]), 1.0
    )
    for stride in (DECADE, 1):
        while trials.attempt(trials.neighbours([trials.ranked(each)[0] for each in starts], stride), 1.0):
            pass


def _most_reliable(trials: Trials, labels: list[str]) -> Trial | None:
    """Of the best trials with these labels, the one with the best mean over the tuning seeds, unless all diverge."""
    waiting = [trial for trial in trials.scores if trial.label in labels and trials.score(trial) > -math.inf]
    waiting.sort(key=trials.score, reverse=True)
    while finalists := waiting[:_FINALISTS]:
        trials.attempt(
            (t._replace(repeat=repeat) for t in finalists for repeat in range(1, trials.seeds)), 1.0
        )
        means = {trial: float(np.mean(list(map(trials.score, trials.repeats(trial))))) for trial in finalists}
        if max(means.values()) > -math.inf:
            return max(means, key=means.__getitem__)
        del waiting[:_FINALISTS]
    return None
