"""Reading some rows of a training or test set, from tensors in memory or from a torch ``Dataset``."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

from ..device import same_randomness_after, seed_everything
from .tensors import Inputs, as_inputs, as_numbers, each

#: The rows that a pass over a ``Dataset`` holds at once.
_CHUNK = 64


@dataclass(frozen=True, eq=False)
class TensorRows:
    """Inputs and targets in memory. ``index`` holds their labels, if they came from pandas."""

    inputs: Inputs
    targets: Tensor
    index: pd.Index | None = None

    def __len__(self) -> int:
        return len(self.targets)

    def read(self, rows: Any) -> tuple[Inputs, Tensor]:
        """The inputs and targets of an array of row numbers, or of a slice."""
        return each(lambda tensor: tensor[rows], self.inputs), self.targets[rows]

    def known_targets(self) -> Tensor:
        """Those that are cheap to check: all."""
        return self.targets


@dataclass(frozen=True, eq=False)
class DatasetRows:
    """A map-style data set of (input, target), or of dicts. ``name`` is that of its argument, for messages."""

    name: str
    dataset: Any
    target: str | None = None
    index: None = None

    def __post_init__(self) -> None:
        if isinstance(self.dataset, DataLoader):
            raise ValueError(f"{self.name} must be a Dataset, not a DataLoader: give loader.dataset")
        indexed = hasattr(self.dataset, "__getitem__") and hasattr(self.dataset, "__len__")
        if not indexed or isinstance(self.dataset, IterableDataset | str):
            raise ValueError(
                f"{self.name} must be a Dataset with a length and numbered items, as a split names its rows by "
                f"number; got a {type(self.dataset).__name__}"
            )
        if len(self.dataset) == 0:
            raise ValueError(f"{self.name} is empty")

    def __len__(self) -> int:
        return len(self.dataset)

    def read(self, rows: Any, seed: int | None = None) -> tuple[Inputs, Tensor]:
        """The same. Random transforms draw from ``seed``, or else from the number of the first row."""
        numbers = list(range(len(self))[rows]) if isinstance(rows, slice) else np.asarray(rows).tolist()
        with same_randomness_after(), torch.no_grad():
            seed_everything(numbers[0] if seed is None else seed)
            items = [self.dataset[number] for number in numbers]
        inputs, targets = zip(*map(self._pair, numbers, items), strict=True)
        name = f"{self.name}, among its rows {numbers[:3]}{'...' * (len(numbers) > 3)},"
        return (
            as_inputs(f"an input of {name}", _stacked(f"an input of {name}", inputs)),
            as_numbers(f"a target of {name}", _stacked(f"a target of {name}", targets)),
        )

    def _pair(self, number: int, item: Any) -> tuple[Any, Any]:
        if isinstance(item, tuple | list) and len(item) == 2 and self.target is None:
            return item[0], item[1]
        if not isinstance(item, Mapping):
            found = f"{len(item)} values" if isinstance(item, tuple | list) else f"a {type(item).__name__}"
            wanted = (
                "a pair (input, target) or a dict" if self.target is None else "a dict, as target= is given"
            )
            raise ValueError(f"{self.name}[{number}] must be {wanted}, got {found}")
        keys = [key for key in ([self.target] if self.target else ["label", "labels"]) if key in item]
        if len(keys) != 1 or len(item) < 2:
            raise ValueError(
                f"{self.name}[{number}] has the columns {list(item)}. It needs an input and a target: name the "
                "target's column with target="
            )
        inputs = {key: value for key, value in item.items() if key != keys[0]}
        return inputs if len(inputs) > 1 else inputs.popitem()[1], item[keys[0]]

    def known_targets(self) -> Tensor:
        """Those of a few rows, evenly spread."""
        return self.read(np.linspace(0, len(self) - 1, min(len(self), 16)).astype(np.int64))[1]

    def chunks(self) -> Iterator[tuple[Inputs, Tensor]]:
        """One pass over all the rows."""
        return (self.read(slice(start, start + _CHUNK)) for start in range(0, len(self), _CHUNK))


def is_dataset(thing: Any) -> bool:
    """Whether it is torch's ``Dataset``, or has numbered items without being a list or an array, as Hugging Face's."""
    indexed = hasattr(thing, "__getitem__") and hasattr(thing, "__len__")
    is_plain = isinstance(thing, Sequence | Mapping) or hasattr(thing, "__array__")
    return isinstance(thing, Dataset) or (indexed and not is_plain)


def _stacked(name: str, values: Any) -> Any:
    first = values[0]
    if isinstance(first, Mapping):
        return {key: _stacked(f"column {key!r} of {name}", [value[key] for value in values]) for key in first}
    if type(first).__module__.startswith("PIL."):
        raise ValueError(f"{name} is a PIL image: give the data set a transform that ends in ToTensor()")
    if isinstance(first, str | bytes):
        raise ValueError(f"{name} is text: let the data set return token or class numbers, or leave it out")
    if isinstance(first, tuple | list) and any(np.ndim(part) for part in first if isinstance(part, Tensor)):
        raise ValueError(
            f"{name} holds several tensors: return a dict of them, by the model's argument names"
        )
    try:
        return torch.stack(list(values)) if isinstance(first, Tensor) else np.stack(values)
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{name} differs in shape from the others: resize or pad them. {error}") from None
