"""From a user's arrays, data frames and mappings to tensors."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils.data import Dataset

#: What a model is called with: one tensor, or a dict of tensors by the names of its arguments.
Inputs = Any


def each(change: Callable[[Tensor], Any], inputs: Inputs) -> Any:
    """``change`` applied to the tensor, or to each of the named ones."""
    if isinstance(inputs, dict):
        return {name: change(tensor) for name, tensor in inputs.items()}
    return change(inputs)


def leaves(outputs: Any) -> list[Any]:
    """What a model's outputs hold, out of any tuples, lists and dicts."""
    return pytree.tree_leaves(outputs)


def joined(chunks: list[Any], dtype: torch.dtype) -> Any:
    """The outputs for several chunks of rows as one, in this precision. A number a chunk becomes their mean."""

    def join(*parts: Any) -> Any:
        if not isinstance(parts[0], Tensor):
            return parts[0]
        if len(parts) == 1:
            whole = parts[0]
        else:
            whole = torch.cat(parts) if parts[0].ndim else torch.stack(parts).to(dtype).mean()
        return whole.to(dtype) if whole.is_floating_point() else whole

    return pytree.tree_map(join, *chunks)


def detached(outputs: Any) -> Any:
    """The outputs, without the graph that computed them."""
    return pytree.tree_map_only(Tensor, Tensor.detach, outputs)


def on_cpu(outputs: Any) -> Any:
    return pytree.tree_map_only(Tensor, Tensor.cpu, outputs)


def labelled(name: str, inputs: Inputs) -> dict[str, Tensor]:
    """The tensors, each under the name that a message should give it."""
    if isinstance(inputs, dict):
        return {f"{name}[{key!r}]": tensor for key, tensor in inputs.items()}
    return {name: inputs}


def are_whole(values: Tensor) -> bool:
    """Whether the values could be class numbers."""
    if values.is_complex():
        return False
    return not values.is_floating_point() or bool((values == values.round()).all())


def loaded(values: Any) -> Any:
    """A lazy column, such as a Hugging Face table's, as a list. Anything else stays as it is."""
    indexed = hasattr(values, "__getitem__") and hasattr(values, "__len__")
    is_ready = hasattr(values, "__array__") or isinstance(values, list | tuple | str | Mapping | Dataset)
    return list(values) if indexed and not is_ready else values


def numbered(y_train: Any, y_test: Any) -> tuple[Any, Any, tuple[str, ...] | None]:
    """Number the classes that are given as text, in sorted order. Also returns their names, or else None."""
    y_train, y_test = loaded(y_train), loaded(y_test)
    train, test = _texts("y_train", y_train), _texts("y_test", y_test)
    if train is None and test is None:
        return y_train, y_test, None
    if train is None or test is None:
        raise ValueError("y_train and y_test must both hold classes as text, or both as numbers")
    names = np.union1d(train, test)
    return np.searchsorted(names, train), np.searchsorted(names, test), tuple(names.tolist())


def _texts(name: str, values: Any) -> np.ndarray | None:
    if isinstance(values, Tensor) or (
        isinstance(values, list | tuple) and values and isinstance(values[0], Tensor)
    ):
        return None
    try:
        array = np.asarray(values)
    except ValueError:
        return None
    if array.dtype.kind not in "OUST":
        return None
    # NumPy would turn a NaN among a list of texts into the class "nan".
    entries = np.asarray(values, dtype=object)
    are_text = [isinstance(entry, str | bytes) for entry in entries.flat]
    if not any(are_text):
        return None
    if not all(are_text):
        fault = "NaN or missing values" if pd.isna(entries).any() else "both text and numbers"
        raise ValueError(f"{name} holds {fault}")
    texts = [entry.decode() if isinstance(entry, bytes) else entry for entry in entries.flat]
    return np.array(texts).reshape(array.shape)


def as_inputs(name: str, values: Any) -> Inputs:
    """A tensor, or a dict of them. Among named inputs a mask stays boolean, as torch's layers want it."""
    if not isinstance(values, Mapping):
        return as_numbers(name, values)
    if not values or not all(isinstance(key, str) for key in values):
        raise ValueError(f"{name} must map the names of the model's arguments to arrays")
    return {key: as_numbers(f"{name}[{key!r}]", values[key], masks=True) for key in sorted(values)}


def as_numbers(name: str, values: Any, masks: bool = False) -> Tensor:
    """A contiguous tensor on the CPU, of finite floats or 64-bit integers."""
    values = loaded(values)
    if isinstance(values, pd.DataFrame):
        values = _from_frame(name, values)
    elif isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        if pd.isna(values).any():
            raise ValueError(f"{name} holds NaN or missing values")
        values = np.array(values.tolist())
    try:
        if isinstance(values, list | tuple) and values and isinstance(values[0], np.ndarray | Tensor):
            values = np.stack(values)
        if isinstance(values, np.ndarray) and values.dtype == object:
            values = np.array(values.tolist())
        if isinstance(values, np.ndarray):
            values = np.require(values, values.dtype.newbyteorder("="), ["C", "W"]) if values.ndim else values
        tensor = torch.as_tensor(values).as_subclass(Tensor).detach().cpu().contiguous()
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name} must be an array of numbers, with classes numbered and sequences padded: {error}"
        ) from None
    if tensor.ndim == 0 or len(tensor) == 0:
        raise ValueError(f"{name} is empty")
    tensor = tensor.float() if tensor.dtype == torch.bfloat16 else tensor
    if not np.isfinite(tensor.numpy()).all():
        raise ValueError(f"{name} holds NaN or infinite values")
    kept = tensor.is_floating_point() or tensor.is_complex() or (masks and tensor.dtype == torch.bool)
    return tensor if kept else tensor.long()


def _from_frame(name: str, frame: pd.DataFrame) -> Any:
    if words := [str(column) for column, kind in frame.dtypes.items() if kind.kind not in "buif"]:
        raise ValueError(f"{name} has columns that are not numbers: {', '.join(words)}. Encode or drop them")
    if gaps := [str(column) for column in frame.columns[frame.isna().any()]]:
        raise ValueError(f"{name} holds NaN or missing values, in {', '.join(gaps)}")
    if any(kind.kind == "f" for kind in frame.dtypes):
        return torch.tensor(frame.to_numpy(np.float64), dtype=torch.get_default_dtype())
    return frame.to_numpy(np.int64)
