"""The left sides of the convergence bounds, measured by training on a problem with known constants."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._checks import Floats, count, read_only, vector
from ..aggregation import InverseRouting
from ..intervals import Interval
from .bounds import max_step_size, round_bound
from .network import ClosedNetwork
from .quadratic import Quadratic
from .simulate import simulate_network

#: A run has blown up if its squared gradient ends this many times above the problem's own scale.
BLOW_UP = 1e6
_BISECTIONS = 12


@dataclass(frozen=True, eq=False, repr=False)
class Convergence:
    """Squared gradient norms beside their bounds. Samples have a row for each run and a column for each step.

    Attributes:
        step_sizes: eta.
        mean: Samples of the mean over rounds 0 to T, which is at most 8 G on average.
        weighted: Samples of that mean with each round weighed by its mean duration: at most 8 H on average.
        final: Samples of the mean over the last tenth of the rounds, of which the bounds say nothing.
        round_bound: G.
        time_bound: H.
        max_step_size: The bounds are claimed for step sizes below this.
    """

    step_sizes: Floats
    mean: Floats
    weighted: Floats
    final: Floats
    round_bound: Floats
    time_bound: Floats
    max_step_size: float

    def to_frame(self) -> pd.DataFrame:
        """One row a step size: the bounds, and each measurement with its standard error."""
        columns = {"step_size": self.step_sizes, "proved": self.step_sizes < self.max_step_size}
        columns |= {"G": self.round_bound, "H": self.time_bound}
        with np.errstate(over="ignore", invalid="ignore"):
            for name in ("mean", "weighted", "final"):
                samples = getattr(self, name)
                columns[name] = samples.mean(axis=0)
                columns[f"{name}_error"] = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        return f"Convergence({len(self.mean):,} runs at each of {self.step_sizes.size:,} step sizes)"


def measure_convergence(
    network: ClosedNetwork,
    problem: Quadratic,
    step_sizes: ArrayLike,
    rounds: int,
    *,
    runs: int = 20,
    rule: InverseRouting | None = None,
    seed: int = 0,
) -> Convergence:
    """Train for ``rounds`` updates from a stationary start, and measure what G and H bound.

    Args:
        network: Gives each run its own schedule.
        problem: What is learnt.
        step_sizes: One or several. They share each run's schedule and noise.
        rounds: T.
        runs: The number of independent runs.
        rule: By default the paper's, ``InverseRouting(network.routing)``.
        seed: Equal seeds give equal results.
    """
    steps = vector("step_sizes", np.atleast_1d(step_sizes))
    rounds, runs = count("rounds", rounds), count("runs", runs, least=2)
    rule = rule or InverseRouting(network.routing.tolist())
    bounds = np.array([round_bound(network, problem.constants(step, rounds)).value for step in steps])
    samples = np.empty((3, runs, steps.size))
    for run, stream in enumerate(np.random.SeedSequence(count("seed", seed, least=0)).spawn(runs)):
        timing, noise, clock = stream.spawn(3)
        schedule = simulate_network(network, rounds, seed=timing)
        # Proposition 4.1 multiplies two expectations, so the durations come from an independent run.
        durations = np.diff(simulate_network(network, rounds + 1, seed=clock).time, prepend=0)
        for column, step in enumerate(steps):
            squares = problem.squared_gradient(problem.train(schedule, rule, step, noise))
            with np.errstate(over="ignore"):
                last = squares[rounds - rounds // 10 :]
                samples[:, run, column] = squares.mean(), squares @ durations / squares.size, last.mean()
    mean, weighted, final = read_only(samples)
    limit = max_step_size(network, problem.smoothness)
    return Convergence(steps, mean, weighted, final, bounds, bounds / network.throughput, limit)


def unstable_step_size(
    network: ClosedNetwork, problem: Quadratic, rounds: int = 20_000, *, runs: int = 10, seed: int = 0
) -> Floats:
    """For each run, the step size at which training starts to blow up, by bisection.

    A run has blown up if the median squared gradient over its last tenth is a million times the sum of its first
    value, sigma^2 and M^2. Shorter runs give larger answers, since slow growth has no time to show.
    """
    rounds, rule = count("rounds", rounds, least=100), InverseRouting(network.routing.tolist())
    scale = problem.squared_gradient(problem.start) + problem.noise**2 + problem.dissimilarity**2
    if not scale:
        raise ValueError("problem starts at its optimum and has no noise, so training never moves")
    limits = np.empty(count("runs", runs))
    for run, stream in enumerate(np.random.SeedSequence(count("seed", seed, least=0)).spawn(limits.size)):
        timing, noise = stream.spawn(2)
        schedule = simulate_network(network, rounds, seed=timing)
        # At the upper end, every update overshoots its client's optimum threefold or more.
        low = max_step_size(network, problem.smoothness) / 10
        high = 4 * network.clients * network.routing.max() / problem.smoothness
        for _ in range(_BISECTIONS):
            step = np.sqrt(low * high)
            last = problem.train(schedule, rule, step, noise)[rounds - rounds // 10 :]
            blown = np.median(problem.squared_gradient(last)) > BLOW_UP * scale
            low, high = (low, step) if blown else (step, high)
        limits[run] = np.sqrt(low * high)
    return limits


def ordered_alike(bounds: ArrayLike, samples: Sequence[ArrayLike]) -> Interval:
    """The share of pairs of settings in which the smaller bound has the smaller mean error. A tie counts half.

    ``samples`` holds each setting's runs. Noise alone pulls the share towards a half, so the interval counts
    a pair as wrong at its low end, and as right at its high end, unless the runs tell the two apart at 95%.
    """
    values = vector("bounds", bounds, size=len(samples))
    count("the number of bounds", values.size, least=2)
    errors, gaps = [Interval.of(runs) for runs in samples], []
    for i, j in combinations(range(values.size), 2):
        gap = np.sign(values[i] - values[j]) * (errors[i].mean - errors[j].mean)
        margin = np.hypot(errors[i].margin, errors[j].margin)
        gaps.append([gap, gap - margin, gap + margin])
    return Interval(*((1 + np.sign(gaps).mean(axis=0)) / 2).tolist())
