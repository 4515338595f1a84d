"""Minibatches, cut and augmented on the device."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._checks import Integers
from ._tensors import Inputs, each

_BLOCK = 256
_MARGIN = 4


def checked_parts(split: Sequence[ArrayLike], rows: int) -> list[Integers]:
    """Each client's row numbers as an array."""
    if isinstance(split, Mapping):
        raise ValueError("split must be a list with each client's rows, in the order of the clients")
    parts = [np.asarray(part) for part in split]
    if not parts:
        raise ValueError("split has no clients")
    for client, part in enumerate(parts):
        if part.ndim != 1 or part.size == 0 or part.dtype.kind not in "iu":
            raise ValueError(f"split[{client}] must be a non-empty list of row numbers")
        if part.min() < 0 or part.max() >= rows:
            raise ValueError(f"split[{client}] names rows outside the {rows} of the training set")
    return [part.astype(np.int64) for part in parts]


def checked_rows(rows: ArrayLike, parts: Sequence[Integers], owners: Integers) -> Integers:
    """Given batches as an array, one line a local step."""
    lines = np.asarray(rows)
    if lines.ndim != 2 or len(lines) != len(owners) or lines.shape[1] == 0 or lines.dtype.kind not in "iu":
        raise ValueError(
            f"rows must hold a line of row numbers for each of the {len(owners)} local steps; "
            f"got shape {lines.shape} of {lines.dtype}"
        )
    for client in np.unique(owners):
        if not np.isin(lines[owners == client], parts[client]).all():
            raise ValueError(f"rows gives client {client} a row that is not in split[{client}]")
    return lines.astype(np.int64)


class Batches:
    """The batch of each local step of a run, drawn with replacement from its client's rows.

    A batch depends on the seed and the step's number alone, so a run can resume anywhere.
    """

    def __init__(
        self,
        inputs: Inputs,
        targets: Tensor,
        parts: Sequence[Integers],
        owners: Integers,
        size: int,
        augment: bool,
        entropy: int,
        given: Integers | None = None,
    ) -> None:
        if augment and (isinstance(inputs, dict) or inputs.ndim != 4):
            shape = each(lambda tensor: tuple(tensor.shape[1:]), inputs)
            raise ValueError(f"augment needs images of shape (channels, height, width), got {shape}")
        if augment and targets.ndim > 2:
            raise ValueError("augment would move each image away from its targets, which are a map of it")
        self.inputs, self.targets = inputs, targets
        self._rows = np.concatenate(parts)
        self._sizes = np.array([len(part) for part in parts])
        self._starts = self._sizes.cumsum() - self._sizes
        self._owners, self.size, self.augment, self._entropy = owners, size, augment, entropy
        self._given, self._block = given, -1

    def __getitem__(self, step: int) -> tuple[Inputs, Tensor]:
        place = self._place(step)
        rows = self._picks[place]
        inputs = each(lambda tensor: tensor.index_select(0, rows), self.inputs)
        if self.augment:
            inputs = crop_and_flip(inputs, *self._moves[place])
        return inputs, self.targets.index_select(0, rows)

    def rows(self, step: int) -> Integers:
        """The numbers of the training rows in that batch."""
        place = self._place(step)
        return self._drawn[place]

    def _place(self, step: int) -> int:
        block, place = divmod(step, _BLOCK)
        if block != self._block:
            self._draw(block)
        return place

    def _draw(self, block: int) -> None:
        rng = np.random.default_rng([self._entropy, block])
        steps = slice(block * _BLOCK, (block + 1) * _BLOCK)
        owners = self._owners[steps, None]
        uniforms = rng.random((_BLOCK, self.size))[: len(owners)]
        places = self._starts[owners] + (uniforms * self._sizes[owners]).astype(np.int64)
        self._block = block
        self._drawn = self._rows[places] if self._given is None else self._given[steps]
        self._picks = self._send(self._drawn)
        if self.augment:
            limits = np.array([2 * _MARGIN + 1, 2 * _MARGIN + 1, 2])[:, None]
            self._moves = self._send(rng.integers(limits, size=(_BLOCK, 3, self.size)))

    def _send(self, array: Integers) -> Tensor:
        tensor, device = torch.from_numpy(array), self.targets.device
        # A copy from pinned memory joins the device's queue instead of waiting for it.
        return (
            tensor.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else tensor.to(device)
        )


def crop_and_flip(images: Tensor, tops: Tensor, lefts: Tensor, flips: Tensor) -> Tensor:
    """Pad each image by 4, crop it to its size at its own corner, and mirror it where ``flips`` is 1."""
    batch, _, height, width = images.shape
    padded = torch.nn.functional.pad(images, [_MARGIN] * 4)
    which, down, across = (torch.arange(size, device=images.device) for size in (batch, height, width))
    rows = tops[:, None] + down
    columns = lefts[:, None] + torch.where(flips[:, None] == 1, width - 1 - across, across)
    crops = padded[which[:, None, None], :, rows[:, :, None], columns[:, None, :]]
    return crops.permute(0, 3, 1, 2).contiguous()
