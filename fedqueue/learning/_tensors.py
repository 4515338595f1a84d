"""From a user's arrays, data frames and mappings to tensors."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

#: What a model is called with: one tensor, or a dict of tensors by the names of its arguments.
Inputs = Any


def each(change: Callable[[Tensor], Any], inputs: Inputs) -> Any:
    """``change`` applied to the tensor, or to each of the named ones."""
    if isinstance(inputs, dict):
        return {name: change(tensor) for name, tensor in inputs.items()}
    return change(inputs)


def take(inputs: Inputs, rows: Any) -> Inputs:
    """Some rows of the inputs."""
    return each(lambda tensor: tensor[rows], inputs)


def labelled(name: str, inputs: Inputs) -> dict[str, Tensor]:
    """The tensors, each under the name that a message should give it."""
    if isinstance(inputs, dict):
        return {f"{name}[{key!r}]": tensor for key, tensor in inputs.items()}
    return {name: inputs}


def are_whole(values: Tensor) -> bool:
    """Whether the values could be class numbers."""
    return not values.is_floating_point() or bool((values == values.round()).all())


def as_inputs(name: str, values: Any) -> Inputs:
    """A tensor, or a dict of them. Among named inputs a mask stays boolean, as torch's layers want it."""
    if not isinstance(values, Mapping):
        return as_numbers(name, values)
    if not values or not all(isinstance(key, str) for key in values):
        raise ValueError(f"{name} must map the names of the model's arguments to arrays")
    return {key: as_numbers(f"{name}[{key!r}]", values[key], masks=True) for key in sorted(values)}


def as_numbers(name: str, values: Any, masks: bool = False) -> Tensor:
    """A contiguous tensor on the CPU, of finite floats or 64-bit integers."""
    if isinstance(values, pd.DataFrame):
        values = _from_frame(name, values)
    elif isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        if pd.isna(values).any():
            raise ValueError(f"{name} holds NaN or missing values")
        values = np.array(values.tolist())
    try:
        if isinstance(values, list | tuple) and values and isinstance(values[0], np.ndarray | Tensor):
            values = np.stack(values)
        if isinstance(values, np.ndarray):
            values = np.require(values, values.dtype.newbyteorder("="), ["C", "W"]) if values.ndim else values
        tensor = torch.as_tensor(values).detach().cpu().contiguous()
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name} must be an array of numbers, with classes numbered and sequences padded: {error}"
        ) from None
    if tensor.ndim == 0 or len(tensor) == 0:
        raise ValueError(f"{name} is empty")
    tensor = tensor.float() if tensor.dtype == torch.bfloat16 else tensor
    if not np.isfinite(tensor.numpy()).all():
        raise ValueError(f"{name} holds NaN or infinite values")
    return tensor if tensor.is_floating_point() or (masks and tensor.dtype == torch.bool) else tensor.long()


def _from_frame(name: str, frame: pd.DataFrame) -> Any:
    if words := [str(column) for column, kind in frame.dtypes.items() if kind.kind not in "buif"]:
        raise ValueError(f"{name} has columns that are not numbers: {', '.join(words)}. Encode or drop them")
    if gaps := [str(column) for column in frame.columns[frame.isna().any()]]:
        raise ValueError(f"{name} holds NaN or missing values, in {', '.join(gaps)}")
    if any(kind.kind == "f" for kind in frame.dtypes):
        return torch.tensor(frame.to_numpy(np.float64), dtype=torch.get_default_dtype())
    return frame.to_numpy(np.int64)
