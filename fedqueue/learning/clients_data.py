"""A data file, as the training rows that each client holds."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from torch import Tensor, nn

from .._checks import Integers
from ._losses import PADDING, Loss
from ._tensors import are_whole
from .data import Data
from .datasets import DATASETS, _read_npz, load_data
from .splits import split_by_labels, split_dirichlet, split_homogeneous


def read_clients_data(
    source: str, names: Sequence[str], split: str | None, seed: int, concentration: float, regression: bool
) -> tuple[Data, list[Integers], Loss]:
    """The data, its split and its loss, from a data set's name or from an .npz file.

    The file holds ``x_train`` and ``y_train``, and may hold ``client``: each row's owner, by name or number.
    Its test set is never opened. Images are normalised; a table of features is used as it is. Whole-number
    targets are classes unless ``regression`` is set, and others are fitted by least squares.
    """
    owners = None
    if source in DATASETS:
        data = load_data(source)
    else:
        x, y, owners = _read_npz(Path(source).expanduser(), ("x_train", "y_train"), ("client",))
        if not regression and _is_one_hot(y):
            y = y.argmax(axis=1)
        if x.ndim > 2 and (x.dtype == np.uint8 or (y.dtype.kind != "f" and not regression)):
            x = Data.from_images(x, np.zeros(len(x)), x[:1], [0]).x_train
        data = Data(x, y, x[:1], y[:1])
    loss = nn.functional.cross_entropy if not regression and _has_classes(source, data) else squared_error
    if owners is not None and split is None:
        return data, _by_owner(owners, names, len(data.y_train)), loss
    if split is None:
        raise ValueError(
            f"{source} does not say who holds which rows. Add an array 'client' with each row's owner, or "
            "give --split homogeneous, dirichlet or labels"
        )
    labels = data.y_train.numpy()
    if split == "dirichlet":
        return data, split_dirichlet(labels, len(names), seed, concentration=concentration), loss
    if split == "labels":
        # Three classes each, as in the paper, unless that is most of them or leaves some to nobody.
        held = max(min(3, data.classes // 2), math.ceil(data.classes / len(names)))
        return data, split_by_labels(labels, len(names), seed, per_client=held), loss
    return data, split_homogeneous(labels, len(names), seed), loss


def squared_error(outputs: Tensor, targets: Tensor) -> Tensor:
    """The loss of a regression, whatever the targets' shape and type."""
    return nn.functional.mse_loss(outputs.reshape(targets.shape), targets.to(outputs.dtype))


def _is_one_hot(y: np.ndarray) -> bool:
    return y.ndim == 2 and y.shape[1] > 1 and bool(np.isin(y, (0, 1)).all() and (y.sum(axis=1) == 1).all())


def _has_classes(source: str, data: Data) -> bool:
    """Prices and counts are whole too, and a class for each value would exhaust the memory."""
    targets = data.y_train
    if not are_whole(targets):
        return False
    if ((targets < 0) & (targets != PADDING)).any() or (targets.ndim == 1 and data.classes > len(targets)):
        raise ValueError(
            f"y_train in {source} holds whole numbers from {int(targets.min()):,} to {int(targets.max()):,}. "
            "If they are classes, number them 0, 1, 2, ...; if they are quantities, give --regression"
        )
    return True


def _by_owner(owners: np.ndarray, names: Sequence[str], rows: int) -> list[Integers]:
    if owners.shape != (rows,):
        raise ValueError(f"client must name an owner for each of the {rows:,} rows, got shape {owners.shape}")
    found, owner = np.unique(owners, return_inverse=True)
    given = found.astype(str).tolist()
    if set(given) != set(names) and owners.dtype.kind in "iuf" and np.array_equal(found, range(len(names))):
        given = list(names)
    if set(given) != set(names):
        odd, absent = (
            ", ".join(sorted(set(a) - set(b))[:5]) or "nothing" for a, b in ((given, names), (names, given))
        )
        raise ValueError(
            f"client must hold the fleet's names, or the numbers 0 to {len(names) - 1}. Only the data has {odd}; "
            f"only the fleet has {absent}"
        )
    parts = dict(
        zip(given, np.split(np.argsort(owner, kind="stable"), np.bincount(owner).cumsum()[:-1]), strict=True)
    )
    return [parts[name] for name in names]
