"""Local work that really trains."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from sklearn.datasets import load_digits

from fedqueue.learning import Data, load_data, split_by_labels

from .model import MODELS
from .plan import Setup

Weights = dict[str, torch.Tensor]
Work = Callable[[Weights, int], Weights]
_HELD_OUT = 300


@cache
def data_of(model: str, images: str) -> Data:
    """``images`` for the transformer, and scikit-learn's digits for the perceptron."""
    if model != "perceptron":
        return load_data(images)
    inputs, labels = load_digits(return_X_y=True)
    inputs = (inputs / 16).astype(np.float32)
    return Data(inputs[_HELD_OUT:], labels[_HELD_OUT:], inputs[:_HELD_OUT], labels[:_HELD_OUT])


def training(setup: Setup, client: int, random: np.random.Generator) -> Work:
    """Steps on the client's share of the data. Clients differ in speed because their batches differ in size."""
    data, network = data_of(setup.model, setup.images), MODELS[setup.model](setup.width)
    optimizer: torch.optim.Optimizer
    if setup.model == "perceptron":
        rows, size = np.arange(client, len(data.y_train), setup.clients), 256 * (client + 2)
        optimizer = torch.optim.SGD(network.parameters(), lr=0.1)
    else:
        rows, size = split_by_labels(data.y_train, setup.clients, per_client=5)[client], 8 * (client % 4 + 2)
        optimizer = torch.optim.AdamW(network.parameters(), lr=1e-3, fused=True)

    def work(weights: Weights, steps: int) -> Weights:
        network.load_state_dict(weights)
        for _ in range(steps):
            batch = torch.from_numpy(random.choice(rows, size))
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(network(data.x_train[batch]), data.y_train[batch]).backward()
            optimizer.step()
        local = network.state_dict()
        if setup.strategy == "FedCompass":
            return {name: weights[name] - local[name] for name in local}
        return local

    return work


def accuracy(setup: Setup, weights: Weights) -> float:
    """The share of the test set that a model gets right."""
    data, network = data_of(setup.model, setup.images), MODELS[setup.model](setup.width)
    network.load_state_dict(weights)
    with torch.no_grad():
        return round((network(data.x_test).argmax(1) == data.y_test).double().mean().item(), 4)
