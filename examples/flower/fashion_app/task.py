"""The data and the model. A SuperNode starts a process for each job, so this imports NumPy alone."""

from importlib.resources import files

import numpy as np

BATCH_SIZE = 32
Arrays = dict[str, np.ndarray]


def load(part: str) -> tuple[np.ndarray, np.ndarray]:
    """The images and labels of ``train`` or ``test``."""
    with np.load(files("fedqueue") / "learning/bundled/fashion-mnist-subset.npz") as stored:
        return stored[f"x_{part}"], stored[f"y_{part}"].astype(np.int64)


def inputs(images: np.ndarray) -> np.ndarray:
    """Flat rows, with a mean near 0 and a variance near 1."""
    return (images.reshape(len(images), -1).astype(np.float32) - 73) / 90


def split(labels: np.ndarray, clients: int) -> list[np.ndarray]:
    """Each client's rows. Every class is shared out in Dirichlet(0.5) proportions."""
    random = np.random.default_rng(0)
    owners = np.empty(len(labels), dtype=int)
    for label in range(10):
        rows = labels == label
        owners[rows] = random.choice(clients, rows.sum(), p=random.dirichlet([0.5] * clients))
    return [np.flatnonzero(owners == client) for client in range(clients)]


def batches(rows: np.ndarray, steps: int, seed: int, job: int) -> np.ndarray:
    """The rows of each step of a job. They follow from the job's number, so that a run can be replayed."""
    return np.random.default_rng([seed, job]).choice(rows, (steps, BATCH_SIZE))


def initial_arrays(seed: int) -> Arrays:
    """A perceptron with 128 hidden units, laid out as fedqueue's own."""
    random, arrays = np.random.default_rng(seed), {}
    for layer, (width, units) in {"hidden": (784, 128), "output": (128, 10)}.items():
        for name, shape in {"weight": (units, width), "bias": (units,)}.items():
            arrays[f"{layer}.{name}"] = (random.uniform(-1, 1, shape) / width**0.5).astype(np.float32)
    return arrays


def forward(arrays: Arrays, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The hidden units, and the logarithm of each class's probability."""
    hidden = np.maximum(x @ arrays["hidden.weight"].T + arrays["hidden.bias"], 0)
    logits = hidden @ arrays["output.weight"].T + arrays["output.bias"]
    logits -= logits.max(axis=1, keepdims=True)
    return hidden, logits - np.log(np.exp(logits).sum(axis=1, keepdims=True))


def loss_and_gradient(arrays: Arrays, x: np.ndarray, y: np.ndarray) -> tuple[float, Arrays]:
    hidden, logarithms = forward(arrays, x)
    errors = (np.exp(logarithms) - np.eye(10, dtype=x.dtype)[y]) / len(y)
    inner = errors @ arrays["output.weight"] * (hidden > 0)
    gradient = {
        "hidden.weight": inner.T @ x,
        "hidden.bias": inner.sum(axis=0),
        "output.weight": errors.T @ hidden,
        "output.bias": errors.sum(axis=0),
    }
    return float(-logarithms[np.arange(len(y)), y].mean()), gradient


def score(arrays: Arrays, x: np.ndarray, y: np.ndarray) -> dict[str, float]:
    logarithms = forward(arrays, x)[1]
    return {
        "accuracy": float((logarithms.argmax(axis=1) == y).mean()),
        "loss": float(-logarithms[np.arange(len(y)), y].mean()),
    }
