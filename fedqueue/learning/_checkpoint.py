"""Saving a replay between evaluations, and picking it up again."""

import hashlib
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._archive import read_archive, write_archive
from ._replay import Replay

_FORMAT, _VERSION = "fedqueue-checkpoint", 2
Scores = list[tuple[float, ...]]


def identity(settings: object, arrays: Iterable[Any]) -> str:
    """A hash of the settings' ``repr``, and of arrays or tensors."""
    digest = hashlib.sha256(repr(settings).encode())
    for place, array in enumerate(arrays):
        digest.update(b"|" * (place > 0) + (_array(array) if isinstance(array, Tensor) else array).tobytes())
    return digest.hexdigest()


class Checkpoint:
    """A file that belongs to one run. ``identities`` names that run in each version of the format."""

    def __init__(self, path: Path, identities: Mapping[int, str], interval: float) -> None:
        self._path, self._identities, self._interval = path, identities, interval
        self._saved = time.monotonic()

    def restore(self, replay: Replay) -> Scores:
        """Move ``replay`` to the saved version, and return the scores up to there. Damage means no scores."""
        stored = read_archive(self._path, _FORMAT, _VERSION)
        if stored is None:
            return []
        header, arrays = stored
        if header["identity"] != self._identities.get(header["version"]):
            raise ValueError(
                f"checkpoint {self._path} belongs to another run: delete it or name another file"
            )

        def tensor(name: str, like: Tensor = replay.model.weights) -> Tensor:
            return torch.from_numpy(arrays[name]).to(like.dtype).to(like.device)

        replay.version = max(header["kept"])
        replay.kept = {version: tensor(f"kept-{version}") for version in header["kept"]}
        memory = [arrays[f"memory-{place}"] for place in range(header["memory"])]
        replay.memory = [torch.from_numpy(array).to(replay.model.weights.device) for array in memory]
        for name, buffer in replay.model.module.named_buffers():
            if f"buffer-{name}" in arrays and arrays[f"buffer-{name}"].shape == buffer.shape:
                buffer.copy_(tensor(f"buffer-{name}", buffer))
        if replay.buffers:
            # Version 1 holds one set of buffers for all versions of the weights.
            shared = replay.buffers.read()
            replay.buffers.kept = {
                version: tensor(f"buffers-{version}", shared) if header["version"] > 1 else shared
                for version in header["kept"]
            }
        return list(map(tuple, arrays["scores"].tolist()))

    def save_if_due(self, replay: Replay, scores: Scores) -> None:
        """Write the state, unless that was done less than an interval ago."""
        if time.monotonic() - self._saved < self._interval:
            return
        tensors = {f"kept-{version}": weights for version, weights in replay.kept.items()}
        tensors |= {f"buffers-{version}": values for version, values in replay.buffers.kept.items()}
        tensors |= {f"memory-{place}": weights for place, weights in enumerate(replay.memory)}
        tensors |= {f"buffer-{name}": buffer for name, buffer in replay.model.module.named_buffers()}
        arrays = {name: _array(tensor) for name, tensor in tensors.items()} | {"scores": np.array(scores)}
        header = {"version": _VERSION, "identity": self._identities[_VERSION]}
        write_archive(
            self._path, _FORMAT, header | {"kept": list(replay.kept), "memory": len(replay.memory)}, arrays
        )
        self._saved = time.monotonic()


def _array(tensor: Tensor) -> np.ndarray:
    values = tensor.detach().cpu().to_dense()
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
