"""A torch module seen as a function of one flat vector of weights."""

import copy
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import choice

Loss = Callable[[Tensor, Tensor], Tensor]


class FlatModel:
    """A private copy of a module whose trainable parameters are views of ``weights``.

    Loading a stale version is then one copy, and aggregation is arithmetic on one tensor.
    """

    def __init__(
        self, model: nn.Module, loss: Loss, device: torch.device, precision: str = "float32"
    ) -> None:
        self.module = copy.deepcopy(model).to(device).train()
        self.parameters = [parameter for parameter in self.module.parameters() if parameter.requires_grad]
        if len({parameter.dtype for parameter in self.parameters}) != 1:
            raise ValueError("model must have trainable parameters, all of one floating-point type")
        self._loss = loss
        self._half = choice("precision", precision, ("float32", "bfloat16")) == "bfloat16"
        self.weights = self.parameters[0].new_empty(sum(p.numel() for p in self.parameters))
        self._gradient = torch.empty_like(self.weights)
        self._gradient_views = self._views(self._gradient)
        self._weight_views = self._views(self.weights)
        for parameter, view in zip(self.parameters, self._weight_views, strict=True):
            parameter.data = view.copy_(parameter.detach())

    def _views(self, flat: Tensor) -> list[Tensor]:
        pieces = flat.split([parameter.numel() for parameter in self.parameters])
        # Keeping each parameter's strides keeps a channels-last network fast.
        layouts = [torch.empty_like(parameter, device="meta") for parameter in self.parameters]
        return [piece.as_strided(to.shape, to.stride()) for piece, to in zip(pieces, layouts, strict=True)]

    def _precision(self) -> AbstractContextManager[Any]:
        return torch.autocast(self.weights.device.type, torch.bfloat16) if self._half else nullcontext()

    def gradient(self, inputs: Tensor, targets: Tensor) -> Tensor:
        """The gradient at ``weights``, in a buffer that the next call overwrites."""
        with self._precision():
            loss = self._loss(self.module(inputs), targets)
        pieces = torch.autograd.grad(loss, self.parameters, allow_unused=True)
        for view, piece in zip(self._gradient_views, pieces, strict=True):
            view.zero_() if piece is None else view.copy_(piece)
        return self._gradient

    @torch.no_grad()
    def score(self, inputs: Tensor, targets: Tensor, chunk: int) -> tuple[float, float]:
        """Accuracy and mean loss at ``weights``; both NaN if the model has diverged."""
        self.module.eval()
        with self._precision():
            outputs = torch.cat([self.module(piece) for piece in inputs.split(chunk)]).to(self.weights.dtype)
        self.module.train()
        loss = float(self._loss(outputs, targets))
        if not (math.isfinite(loss) and all(map(math.isfinite, self.weights.aminmax()))):
            return math.nan, math.nan
        if targets.is_floating_point() or outputs.ndim < 2:
            return math.nan, loss
        return int((outputs.argmax(1) == targets).sum()) / targets.numel(), loss
