"""The example app's problem in the trainer's terms, to replay a real run or to forecast one. It needs torch."""

from functools import cache
from typing import Any

import numpy as np
import torch

from examples.flower.fashion_app import task
from fedqueue.federation import Strategy
from fedqueue.flower import Served
from fedqueue.learning import Data, build_model, train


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
    data, split = problem(served.schedule.clients)
    jobs = served.events[served.events["event"] == "aggregate"].itertuples()
    rows = np.concatenate([task.batches(split[job.client], job.steps, seed, job.job) for job in jobs])
    options = {"step_size": step_size, "rows": rows, "times": [0], "device": "cpu", "progress": False}
    replayed = train(
        initial_model(seed), data, split, served.schedule, strategy.rule, **options
    ).model.state_dict()

    def distance(other: Any) -> float:
        return max(
            float(np.abs(a.numpy() - np.asarray(other[name])).max()) for name, a in served.arrays.items()
        )

    return {"gap": distance(replayed), "moved": distance(task.initial_arrays(seed))}
