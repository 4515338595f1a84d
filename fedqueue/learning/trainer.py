"""The one trainer: it replays a Schedule on real data, with truly stale gradients."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from torch import nn
from tqdm import tqdm

from .._checks import Floats, Integers, count, generator, number, vector
from .._files import PathLike
from ..aggregation import Rule
from ..curve import Curve
from ..schedule import Schedule
from ._batches import Batches, checked_parts
from ._checkpoint import Checkpoint, Scores
from ._flat import FlatModel, Loss
from ._gradients import AutogradGradient, Gradient
from ._perceptron import PerceptronGradient, is_plain_perceptron
from ._replay import Replay
from .data import Data
from .device import choose_device, private_randomness


@dataclass(frozen=True)
class Trained:
    """The learning curve, and the server's model at the end of the schedule or at divergence."""

    curve: Curve
    model: nn.Module = field(repr=False)


def train(
    model: nn.Module,
    data: Data,
    split: Sequence[ArrayLike],
    schedule: Schedule,
    rule: Rule,
    *,
    step_size: float = 0.01,
    batch_size: int = 32,
    every: int | None = None,
    times: ArrayLike | None = None,
    loss: Loss = nn.functional.cross_entropy,
    clip: float | None = None,
    augment: bool = False,
    precision: str = "float32",
    device: str = "auto",
    seed: int | np.random.SeedSequence = 0,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 60.0,
    progress: bool = True,
) -> Trained:
    """Train a copy of ``model``, computing each update on the version that the schedule names.

    Buffers, such as the running statistics of batch normalisation, are not versioned: all clients share
    one copy. The loop waits for the device only when it evaluates, which is also when it notices divergence.

    Args:
        model: Any torch module. It is left unchanged, so every routing can start from it.
        data: The training and test sets.
        split: Each client's rows of the training set.
        schedule: Who updates when, on which version, with how many local steps.
        rule: ``InverseRouting(network.routing)`` for Generalized AsyncSGD, or a strategy's ``rule``.
        step_size: eta, the size of a local step.
        batch_size: Rows a gradient, drawn with replacement.
        every: Evaluate each time this many versions have passed; by default, 50 times in all.
        times: Evaluate at these simulated times instead.
        loss: The mean loss of a batch, from outputs and targets.
        clip: Scale down any gradient whose norm is above this.
        augment: Crop and mirror each training image at random.
        precision: ``bfloat16`` computes in half precision, and keeps the weights as they are.
        device: ``auto``, ``cpu``, ``mps``, ``cuda`` or ``cuda:N``.
        seed: For batches, augmentation and dropout.
        checkpoint: A file from which the same call resumes, with the same result.
        checkpoint_seconds: The least time between two checkpoints, which are written at evaluations.
        progress: Show a bar once the run has taken a few seconds.
    """
    if not isinstance(rule, Rule):
        raise ValueError(
            f"rule must be a Rule, such as InverseRouting(routing) or strategy.rule; got {rule!r}"
        )
    parts = checked_parts(split, len(data.x_train))
    if len(parts) != schedule.clients:
        raise ValueError(f"split has {len(parts)} clients, but the schedule has {schedule.clients}")
    step_size, batch_size = number("step_size", step_size), count("batch_size", batch_size)
    clip = None if clip is None else number("clip", clip)
    clock, versions = _evaluation_points(schedule, every, times)
    place = choose_device(device)
    flat = FlatModel(model, loss, place, precision)
    entropy, dropout_seed = generator(seed).integers(2**62, size=2).tolist()
    owners = np.repeat(schedule.client, schedule.steps)
    batches = Batches(data, parts, owners, batch_size, augment, entropy, place)
    shares = (np.array([len(part) for part in parts]) / sum(map(len, parts))).tolist()
    test = data.x_test.to(place), data.y_test.to(place), max(batch_size, 64)

    saver = None
    if checkpoint is not None:
        named = getattr(loss, "__qualname__", type(loss).__name__)
        settings = (data.fingerprint, model, rule, step_size, batch_size, named, clip, augment, precision)
        arrays = (flat.weights.cpu().numpy(), schedule.to_frame().to_numpy(), versions, *parts)
        identity = hashlib.sha256(repr((settings, entropy)).encode() + b"|".join(a.tobytes() for a in arrays))
        interval = number("checkpoint_seconds", checkpoint_seconds, zero=True)
        saver = Checkpoint(Path(checkpoint), identity.hexdigest(), interval)

    with private_randomness(place) as reseed:
        gradient: Gradient = AutogradGradient(flat, batches, clip, lambda step: reseed(dropout_seed + step))
        labels = data.y_train
        if (
            loss is nn.functional.cross_entropy
            and precision == "float32"
            and is_plain_perceptron(flat.module)
            and (labels.ndim, labels.is_floating_point()) == (1, False)
            and 0 <= labels.min() <= labels.max() < flat.module.output.out_features
        ):
            gradient = PerceptronGradient(flat.module, batches, clip)
            test = (*test[:2], 4096)
        replay = Replay(flat, schedule, rule, gradient, shares, step_size)
        scores = _replay_and_score(replay, versions.tolist(), test, saver, progress)
    accuracy, losses = np.array(scores + [(math.nan, math.nan)] * (len(versions) - len(scores))).T
    return Trained(Curve(clock, versions, accuracy, losses), flat.module.eval())


def _evaluation_points(
    schedule: Schedule, every: int | None, times: ArrayLike | None
) -> tuple[Floats, Integers]:
    time, version = np.append(0.0, schedule.time), np.append(0, schedule.version)
    if times is None:
        stride = max(version[-1] // 50, 1) if every is None else count("every", every)
        versions = np.append(np.arange(0, version[-1], stride), version[-1])
        return time[np.searchsorted(version, versions)], versions
    if every is not None:
        raise ValueError("give every or times, not both")
    clock = vector("times", times, zero=True)
    if (np.diff(clock) < 0).any():
        raise ValueError("times must be in increasing order")
    return clock, version[np.searchsorted(time, clock, side="right") - 1]


def _replay_and_score(
    replay: Replay, versions: list[int], test: tuple, saver: Checkpoint | None, progress: bool
) -> Scores:
    scores = saver.restore(replay) if saver else []
    last = int(replay.schedule.version.max(initial=0))
    with tqdm(total=last, initial=replay.version, unit=" versions", delay=3, disable=not progress) as bar:

        def reach(target: int) -> None:
            while replay.version < target:
                replay.advance()
                bar.update()
            replay.load_newest()

        for target in versions[len(scores) :]:
            unchanged = bool(scores) and target == replay.version
            reach(target)
            scores.append(scores[-1] if unchanged else replay.model.score(*test))
            if math.isnan(scores[-1][1]):
                return scores
            if saver:
                saver.save_if_due(replay, scores)
        reach(last)
    return scores
