"""The gradient and the outputs of the paper's 7x7 network on a CPU, without autograd."""

from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import as_strided
from torch import Tensor, nn

from ..data.batches import Batches
from . import cnn7_kernels as kernels
from .cnn7_kernels import FIRST, POOLED, SECOND
from .fourier import FourierConv2d
from .simd import LANES, MASK, bind, zeros
from .spectra import HALF, HIDDEN, KERNEL, OUTPUT, of_kernel

_SIDE, _FEATURES = 28, SECOND * POOLED**2
#: A class this far behind in its logit gets no probability, which would lead to slow subnormal numbers.
_NEGLIGIBLE = -40


def is_plain_cnn7(module: nn.Module, inputs: Tensor) -> bool:
    """Whether ``module`` computes on these inputs what :class:`Cnn7` does, and trains all its weights."""
    layers = list(module.children())
    kinds = [nn.Conv2d, nn.ReLU, FourierConv2d, nn.MaxPool2d, nn.ReLU, nn.Flatten, nn.Linear]
    if type(module) is not nn.Sequential or [type(layer) for layer in layers] != kinds:
        return False
    first, _, second, pool, _, flatten, _ = layers
    parameters = list(module.parameters())
    classes = len(parameters[-1])
    shapes = [(FIRST, 1, KERNEL, KERNEL), (FIRST,), (SECOND, FIRST, KERNEL, KERNEL), (SECOND,)]
    plain_convolution = ((1, 1), (0, 0), (1, 1), 1)
    return (
        inputs.shape[1:] == (1, _SIDE, _SIDE)
        and [tuple(each.shape) for each in parameters] == [*shapes, (classes, _FEATURES), (classes,)]
        and all(each.requires_grad and each.dtype == torch.float32 for each in parameters)
        and all((c.stride, c.padding, c.dilation, c.groups) == plain_convolution for c in (first, second))
        and (pool.kernel_size, pool.stride, pool.padding, pool.dilation) == (2, 2, 0, 1)
        and (flatten.start_dim, flatten.end_dim) == (1, -1)
        and not any(map(_is_altered, [module, *layers]))
    )


def _is_altered(layer: nn.Module) -> bool:
    hooks = (layer._forward_hooks, layer._forward_pre_hooks, layer._backward_hooks, layer._backward_pre_hooks)
    return any(hooks) or "forward" in vars(layer)


class Cnn7:
    """The network's kernels and their buffers, for one block of images at a time."""

    def __init__(self, classes: int) -> None:
        self._of_kernel = torch.from_numpy(of_kernel()).float()
        self._weights = [zeros(FIRST, 1, KERNEL, KERNEL), zeros(FIRST), zeros(HALF, HIDDEN, 2, FIRST, SECOND)]
        self._weights += [zeros(SECOND), zeros(classes, _FEATURES // LANES, LANES), zeros(classes)]
        self._sums = [zeros(FIRST, KERNEL, KERNEL, LANES), zeros(FIRST, LANES)]
        self._sums += [zeros(HALF, HIDDEN, FIRST, 2 * SECOND // LANES, LANES), zeros(SECOND, LANES)]
        self._sums += [zeros(classes, _FEATURES // LANES, LANES), zeros(classes, LANES)]
        first, first_bias, second, second_bias, last, last_bias = self._weights
        of_first, of_first_bias, of_second, of_second_bias, of_last, _ = self._sums

        self._images, self._logits = zeros(_SIDE * _SIDE, LANES), zeros(classes, LANES)
        rows = self._images.reshape(_SIDE, _SIDE, LANES)
        windows = as_strided(rows, (HIDDEN, KERNEL, _SIDE, LANES), (rows.strides[0], *rows.strides))
        line, active = zeros(FIRST, HIDDEN, LANES), zeros(HIDDEN, FIRST, HIDDEN, dtype=MASK)
        inputs = zeros(HALF, HIDDEN, FIRST, 2, LANES)
        products, outputs = zeros(HIDDEN, SECOND, 2, LANES), zeros(HALF, OUTPUT, SECOND, 2, LANES)
        maps, choices = zeros(SECOND, POOLED, POOLED, LANES), zeros(POOLED, SECOND, POOLED, 4, dtype=MASK)
        features, by_image = maps.reshape(-1, LANES, LANES), zeros(LANES, 2 * SECOND // LANES, LANES)
        self._forward = [
            bind(kernels.first_layer, windows, first, first_bias, line, active, inputs),
            bind(kernels.second_layer, inputs, second, products, outputs),
            bind(kernels.pooling, outputs, second_bias, choices, maps),
            bind(kernels.last_layer, features, last, last_bias, self._logits),
        ]
        self._backward = [
            bind(kernels.last_layer_back, self._logits, last, features, of_last),
            bind(kernels.pooling_back, maps, choices, outputs, of_second_bias),
            bind(kernels.second_layer_back, outputs, second, products, by_image, inputs, of_second),
            bind(kernels.first_layer_back, inputs, active, windows, line, of_first, of_first_bias),
        ]

    def load(self, parameters: list[Tensor]) -> None:
        """Take these weights, in the order and the shapes of the module's parameters."""
        for place, (buffer, values) in enumerate(
            zip(map(torch.from_numpy, self._weights), parameters, strict=True)
        ):
            if place == 2:
                by_offset = values.permute(2, 3, 1, 0).reshape(KERNEL**2, -1)
                torch.mm(self._of_kernel, by_offset, out=buffer.view(-1, FIRST * SECOND))
            else:
                buffer.view(values.shape).copy_(values)

    def logits(self, images: np.ndarray) -> np.ndarray:
        """By class and lane, for at most one flat image a lane. The next call overwrites them."""
        self._images[:, : len(images)] = images.T
        self._images[:, len(images) :] = 0
        for layer in self._forward:
            layer()
        return self._logits

    def gradient(
        self, table: np.ndarray, rows: np.ndarray, labels: np.ndarray, shares: np.ndarray
    ) -> list[Tensor]:
        """Of the cross-entropy of these rows of flat images, weighted by their shares."""
        for total in self._sums:
            total.fill(0)
        for start in range(0, len(rows), LANES):
            block = rows[start : start + LANES]
            _to_errors(self.logits(table[block]), labels[block], shares[start : start + LANES])
            self._sums[-1] += self._logits
            for layer in self._backward:
                layer()
        first, first_bias, spectra, second_bias, last, last_bias = map(torch.from_numpy, self._sums)
        # Each part of the transform meets both parts of the spectra. Only the matching ones count.
        pairs = self._of_kernel.view(HALF * HIDDEN, -1).T @ spectra.view(HALF * HIDDEN, -1)
        pairs = pairs.view(2, KERNEL, KERNEL, FIRST, SECOND, 2)
        second = (pairs[0, ..., 0] + pairs[1, ..., 1]).permute(3, 2, 0, 1)
        return [
            first.sum(-1)[:, None],
            first_bias.sum(-1),
            second,
            second_bias.sum(-1),
            last.flatten(1),
            last_bias.sum(-1),
        ]


@np.errstate(invalid="ignore", over="ignore")
def _to_errors(logits: np.ndarray, labels: np.ndarray, shares: np.ndarray) -> None:
    """Replace logits by the slopes of the weighted cross-entropy in them. Unused lanes get none."""
    used = logits[:, : len(labels)]
    used -= used.max(0)
    np.multiply(np.exp(used), used > _NEGLIGIBLE, out=used)
    used /= used.sum(0)
    used[labels, np.arange(len(labels))] -= 1
    used *= shares
    logits[:, len(labels) :] = 0


class Cnn7Gradient:
    """The gradient of the cross-entropy. A row that a batch holds several times is computed once."""

    def __init__(self, module: nn.Module, batches: Batches, clip: float | None) -> None:
        self._parameters, self._batches, self._clip = list(module.parameters()), batches, clip
        self._network = Cnn7(len(self._parameters[-1]))
        self._latest = torch.empty(sum(each.numel() for each in self._parameters), dtype=torch.float32)

    def measure(self, weights: Tensor, step: int) -> None:
        table, labels, drawn = self._batches.as_table(step)
        rows, counts = np.unique(drawn, return_counts=True)
        self._network.load(self._views(weights))
        pieces = self._network.gradient(table, rows, labels, (counts / len(drawn)).astype(np.float32))
        for view, piece in zip(self._views(self._latest), pieces, strict=True):
            view.copy_(piece)
        if self._clip is not None:
            self._latest.mul_((self._clip / self._latest.norm()).clamp_(max=1))

    def add_to(self, weights: Tensor, factor: float) -> None:
        weights.add_(self._latest, alpha=factor)

    def outputs(self, images: Any) -> Tensor:
        """The logits under the module's own weights."""
        self._network.load([each.detach() for each in self._parameters])
        table = images.flatten(1).numpy()
        blocks = [table[start : start + LANES] for start in range(0, len(table), LANES)]
        return torch.from_numpy(
            np.vstack([self._network.logits(block).T[: len(block)].copy() for block in blocks])
        )

    def _views(self, flat: Tensor) -> list[Tensor]:
        pieces = flat.split([each.numel() for each in self._parameters])
        return [
            piece.as_strided(to.shape, to.stride())
            for piece, to in zip(pieces, self._parameters, strict=True)
        ]
