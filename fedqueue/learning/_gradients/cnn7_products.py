"""The paper's 7x7 network as a few large matrix products, which suit a card better than its narrow convolutions.

The first layer is a banded matrix times strips of seven image rows. The second is a product of spectra.
Every array has the batch as its last axis, so that no large one is ever transposed.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
import torch
from torch import Tensor, nn

from .cnn7_kernels import FIRST, POOLED, SECOND
from .spectra import HIDDEN, KERNEL

_SIDE = HIDDEN + KERNEL - 1
#: Each strip ends in ones, for the bias. Four of them keep its length a multiple of 16 bytes.
_ONES = 4


def cnn7_logits(module: nn.Module, images: Tensor) -> Tensor:
    """``module(images)`` up to rounding, for a module that :func:`is_plain_cnn7`."""
    first, first_bias, second, second_bias, last, last_bias = module.parameters()
    to_band, to_spectrum, to_mixing, to_pixels = _matrices(images.device, images.dtype)
    batch = len(images)

    strips = images.flatten(1).unfold(1, KERNEL * _SIDE, _SIDE).transpose(0, 1)
    strips = nn.functional.pad(strips, [0, _ONES], value=1)
    band = torch.cat([first.flatten(1), first_bias[:, None]], 1).expand(HIDDEN, -1, -1).bmm(to_band)
    hidden = band.view(HIDDEN * FIRST, -1).expand(HIDDEN, -1, -1).bmm(strips.mT).relu_()

    spectra = (to_spectrum @ hidden.view(HIDDEN**2, -1)).view(-1, 2 * FIRST, batch)
    mixing = (to_mixing @ second.reshape(-1, KERNEL**2).T).view(-1, 2, 2, SECOND, FIRST).transpose(2, 3)
    products = mixing.reshape(-1, 2 * SECOND, 2 * FIRST).bmm(spectra)
    windows = (to_pixels @ products.view(-1, SECOND * batch)).view(4, -1, SECOND, batch)
    features = (windows.max(0).values + second_bias[:, None]).relu_()
    by_pixel = last.view(len(last), SECOND, -1).transpose(1, 2).flatten(1)
    return torch.addmm(last_bias[:, None], by_pixel, features.view(-1, batch)).T


@contextmanager
def products_as_convolutions() -> Iterator[None]:
    """Within the block, matrix products may use TF32 if convolutions may, as they do by default."""
    backends, before = torch.backends, torch.backends.cuda.matmul.allow_tf32
    backends.cuda.matmul.allow_tf32 = backends.cudnn.allow_tf32
    try:
        yield
    finally:
        backends.cuda.matmul.allow_tf32 = before


@cache
def _matrices(device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    band = np.zeros((HIDDEN, KERNEL**2 + 1, KERNEL * _SIDE + _ONES))
    start, down, across = np.indices((HIDDEN, KERNEL, KERNEL))
    band[start, down * KERNEL + across, down * _SIDE + start + across] = band[:, -1, -1] = 1

    # A real map needs one of each pair of conjugate frequencies. A frequency in a pair then counts twice.
    points = np.indices((HIDDEN, HIDDEN)).reshape(2, -1)
    order = np.arange(HIDDEN**2) - np.ravel_multi_index(tuple(-points % HIDDEN), (HIDDEN, HIDDEN))
    angles = 2 * np.pi / HIDDEN * points[:, order <= 0].T @ points
    waves = np.stack([np.cos(angles), np.sin(angles)], 1).reshape(-1, 2, HIDDEN, HIDDEN)
    cosine, sine = waves[..., :KERNEL, :KERNEL].swapaxes(0, 1)
    mixing = np.stack([cosine, sine, -sine, cosine], 1).reshape(-1, KERNEL**2)
    shares = np.where(order[order <= 0] < 0, 2, 1)[:, None, None, None] / HIDDEN**2
    # The four pixels of a pooling window come first.
    back = (shares * waves)[..., : 2 * POOLED, : 2 * POOLED].reshape(-1, POOLED, 2, POOLED, 2)
    matrices = [
        band,
        waves.reshape(-1, HIDDEN**2),
        mixing,
        back.transpose(2, 4, 1, 3, 0).reshape(-1, len(back)),
    ]
    with torch.inference_mode(False):
        return [torch.tensor(matrix, dtype=dtype, device=device).contiguous() for matrix in matrices]
