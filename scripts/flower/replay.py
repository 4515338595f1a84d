"""The example app's problem in the trainer's terms, to replay a real run or to forecast one. It needs torch."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import torch

from examples.flower.fashion_app import task
from fedqueue.federation import Strategy, schedule_of
from fedqueue.flower import Served
from fedqueue.learning import Data, build_model, train
from fedqueue.schedule import Schedule


@cache
def problem(clients: int) -> tuple[Data, list[np.ndarray]]:
    (images, labels), (test_images, test_labels) = task.load("train"), task.load("test")
    return Data(task.inputs(images), labels, task.inputs(test_images), test_labels), task.split(
        labels, clients
    )


def initial_model(seed: int) -> Any:
    model = build_model("perceptron")
    model.load_state_dict(
        {name: torch.from_numpy(values) for name, values in task.initial_arrays(seed).items()}
    )
    return model


def replay_gap(served: Served, strategy: Strategy, step_size: float, seed: int) -> dict[str, float]:
    """Replay a run with its own batches: the largest ``gap`` in a weight, and how far one ``moved`` in the run."""
    real = {name: array.numpy() for name, array in served.arrays.items()}
    replayed = _replay(served.events, served.schedule, strategy, step_size, seed)
    return {"gap": _distance(real, replayed), "moved": _distance(real, task.initial_arrays(seed))}


def rounding_gap(events: pd.DataFrame, strategy: Strategy, step_size: float, seed: int) -> float:
    """The gap between two replays whose initial weights differ in their last bit: how far rounding can grow."""
    run = events, schedule_of(events), strategy, step_size, seed
    return _distance(_replay(*run), _replay(*run, nudged=True))


def _replay(
    events: pd.DataFrame,
    schedule: Schedule,
    strategy: Strategy,
    step_size: float,
    seed: int,
    nudged: bool = False,
) -> task.Arrays:
    (data, split), model = problem(schedule.clients), initial_model(seed)
    for weights in model.parameters() if nudged else ():
        weights.data = torch.nextafter(weights.data, torch.zeros(()))
    jobs = events[events["event"] == "aggregate"].itertuples()
    rows = np.concatenate([task.batches(split[job.client], job.steps, seed, job.job) for job in jobs])
    options = {"step_size": step_size, "rows": rows, "times": [0], "device": "cpu", "progress": False}
    trained = train(model, data, split, schedule, strategy.rule, **options).model
    return {name: values.numpy() for name, values in trained.state_dict().items()}


def _distance(one: task.Arrays, other: task.Arrays) -> float:
    return max(float(np.abs(values - other[name]).max()) for name, values in one.items())
