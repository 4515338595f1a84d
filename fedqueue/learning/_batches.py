"""Minibatches, cut and augmented on the device."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._checks import Integers
from .data import Data

_BLOCK = 256
_MARGIN = 4


def checked_parts(split: Sequence[ArrayLike], rows: int) -> list[Integers]:
    """Each client's row numbers as an array."""
    parts = [np.asarray(part) for part in split]
    if not parts:
        raise ValueError("split has no clients")
    for client, part in enumerate(parts):
        if part.ndim != 1 or part.size == 0 or part.dtype.kind not in "iu":
            raise ValueError(f"split[{client}] must be a non-empty list of row numbers")
        if part.min() < 0 or part.max() >= rows:
            raise ValueError(f"split[{client}] names rows outside the {rows} of the training set")
    return [part.astype(np.int64) for part in parts]


class Batches:
    """The batch of each local step of a run, drawn with replacement from its client's rows.

    A batch depends on the seed and the step's number alone, so a run can resume anywhere.
    """

    def __init__(
        self,
        data: Data,
        parts: Sequence[Integers],
        owners: Integers,
        size: int,
        augment: bool,
        entropy: int,
        device: torch.device,
    ) -> None:
        if augment and len(data.shape) != 3:
            raise ValueError(f"augment needs images of shape (channels, height, width), got {data.shape}")
        self.inputs, self.targets = data.x_train.to(device), data.y_train.to(device)
        self._rows = np.concatenate(parts)
        self._sizes = np.array([len(part) for part in parts])
        self._starts = self._sizes.cumsum() - self._sizes
        self._owners, self.size, self.augment, self._entropy = owners, size, augment, entropy
        self._block = -1

    def __getitem__(self, step: int) -> tuple[Tensor, Tensor]:
        place = self._place(step)
        rows = self._picks[place]
        inputs = self.inputs.index_select(0, rows)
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
        owners = self._owners[block * _BLOCK : (block + 1) * _BLOCK, None]
        uniforms = rng.random((_BLOCK, self.size))[: len(owners)]
        places = self._starts[owners] + (uniforms * self._sizes[owners]).astype(np.int64)
        self._block, self._drawn = block, self._rows[places]
        self._picks = self._send(self._drawn)
        if self.augment:
            limits = np.array([2 * _MARGIN + 1, 2 * _MARGIN + 1, 2])[:, None]
            self._moves = self._send(rng.integers(limits, size=(_BLOCK, 3, self.size)))

    def _send(self, array: Integers) -> Tensor:
        tensor, device = torch.from_numpy(array), self.inputs.device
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
