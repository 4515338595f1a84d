"""A torch module seen as a function of one flat vector of weights."""

import copy
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import choice
from ._losses import FittedLoss, Loss
from ._tensors import Inputs, each, take
from .data import Data


class FlatModel:
    """A private copy of a module whose trainable parameters are views of ``weights``.

    Loading a stale version is then one copy, and aggregation is arithmetic on one tensor.
    """

    def __init__(
        self, model: nn.Module, data: Data, loss: Loss, device: torch.device, precision: str = "float32"
    ) -> None:
        if not isinstance(model, nn.Module):
            raise ValueError(f"model must be a torch module, got {type(model).__name__}")
        self.half = choice("precision", precision, ("float32", "bfloat16")) == "bfloat16"
        self.module = _ready_to_train(model).to(device)
        self.parameters = [parameter for parameter in self.module.parameters() if parameter.requires_grad]
        if len({parameter.dtype for parameter in self.parameters}) != 1:
            raise ValueError("model must have trainable parameters, all of one floating-point type")
        if device.type == "mps":
            # MPS has read strided convolution weights as if they were contiguous.
            for parameter in self.module.parameters():
                parameter.data = parameter.data.contiguous()
        self.weights = self.parameters[0].new_empty(sum(p.numel() for p in self.parameters))
        self._gradient = torch.empty_like(self.weights)
        self._gradient_views, self._weight_views = self._views(self._gradient), self._views(self.weights)
        for parameter, view in zip(self.parameters, self._weight_views, strict=True):
            parameter.data = view.copy_(parameter.detach())
        self._recurrent = any(isinstance(layer, nn.RNNBase) for layer in self.module.modules())
        self._modes = [(layer, layer.training) for layer in self.module.modules()]
        self._input_type = next(p.dtype for p in self.module.parameters() if p.is_floating_point())
        self.loss = FittedLoss(loss, device, self.weights.dtype)
        self._wants_floats = self._gives_logits = False
        self._try_on(data)

    def __call__(self, inputs: Inputs) -> Tensor:
        """The module's outputs, or their logits."""
        outputs = self._forward(inputs)
        return _logits(outputs) if self._gives_logits or self.loss.kind else outputs

    def sent(self, inputs: Inputs) -> Inputs:
        """Inputs on the model's device, with floats in its precision."""

        def send(tensor: Tensor) -> Tensor:
            floats = tensor.is_floating_point() or self._wants_floats
            return tensor.to(self._input_type if floats else tensor.dtype).to(self.weights.device)

        return each(send, inputs)

    def sent_targets(self, targets: Tensor) -> Tensor:
        """The same for targets."""
        dtype = self.weights.dtype if targets.is_floating_point() else targets.dtype
        return targets.to(dtype).to(self.weights.device)

    def gradient(self, inputs: Inputs, targets: Tensor) -> Tensor:
        """The gradient at ``weights``, in a buffer that the next call overwrites."""
        with torch.enable_grad(), self._precision():
            loss = self.loss(self(inputs), targets)
        pieces = torch.autograd.grad(loss, self.parameters, allow_unused=True)
        for view, piece in zip(self._gradient_views, pieces, strict=True):
            view.zero_() if piece is None else view.copy_(piece.to_dense() if piece.is_sparse else piece)
        return self._gradient

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Evaluation mode, after which each layer has its own mode again."""
        self.module.eval()
        try:
            yield
        finally:
            self.module.train()
            for layer, training in self._modes:
                layer.training = training

    def tie(self) -> None:
        """On CUDA, a recurrent layer's ``flatten_parameters`` moves its parameters out of ``weights``."""
        if self._recurrent:
            for parameter, view in zip(self.parameters, self._weight_views, strict=True):
                parameter.data = view

    def _forward(self, inputs: Inputs) -> Any:
        self.tie()
        with self._precision():
            return self.module(**inputs) if isinstance(inputs, dict) else self.module(inputs)

    def _views(self, flat: Tensor) -> list[Tensor]:
        pieces = flat.split([parameter.numel() for parameter in self.parameters])
        # Keeping each parameter's strides keeps a channels-last network fast.
        layouts = [torch.empty_like(parameter, device="meta") for parameter in self.parameters]
        return [piece.as_strided(to.shape, to.stride()) for piece, to in zip(pieces, layouts, strict=True)]

    def _precision(self) -> Any:
        return torch.autocast(self.weights.device.type, torch.bfloat16) if self.half else nullcontext()

    @torch.no_grad()
    def _try_on(self, data: Data) -> None:
        """Learn from two rows what the model takes and gives, and refuse targets that do not fit."""
        sample, errors = take(data.x_train, [0, -1]), []
        # Integers are token numbers to one model, and measurements to another.
        for self._wants_floats in (False, True):
            try:
                with self.evaluating():
                    outputs = self._forward(self.sent(sample))
                break
            except (RuntimeError, TypeError, IndexError) as error:
                errors.append(error)
        else:
            raise ValueError(
                f"model fails on two rows of x_train, of shape {data.shape}: {errors[0]}"
            ) from errors[0]
        logits = _logits(outputs)
        if not isinstance(logits, Tensor):
            raise ValueError(
                f"model must return a tensor, or an object with logits; it gave a {type(outputs).__name__}. "
                "Wrap it in a module that picks the output for the loss"
            )
        self._gives_logits, self.outputs_a_row = logits is not outputs, max(logits.numel() // 2, 1)
        for name in ("y_train", "y_test"):
            self.loss.check(name, getattr(data, name), 2, logits.shape)
        if self._gives_logits and self.loss.kind and _repeats_its_inputs(data, self.loss.padding):
            message = "y_train repeats the input tokens. To predict the next token, shift it left by one"
            warnings.warn(message, stacklevel=2)


def _repeats_its_inputs(data: Data, padding: int) -> bool:
    """Language models shift such labels inside their own loss, which is not the one used here."""
    tokens = data.x_train.get("input_ids") if isinstance(data.x_train, dict) else data.x_train
    if tokens is None or tokens.shape != data.y_train.shape:
        return False
    return bool(((data.y_train == tokens) | (data.y_train == padding)).all())


def _logits(outputs: Any) -> Any:
    if isinstance(outputs, Mapping) and "logits" in outputs:
        return outputs["logits"]
    return getattr(outputs, "logits", outputs)


def _ready_to_train(model: nn.Module) -> nn.Module:
    """A copy in training mode. If the model is in that mode already, its layers keep theirs."""
    module = copy.deepcopy(model)
    if not module.training:
        for block in module.train().modules():
            trains = [parameter.requires_grad for parameter in block.parameters()]
            for layer in block.modules() if trains and not any(trains) else ():
                if getattr(layer, "track_running_stats", False):
                    layer.eval()
    # A step is mostly smaller than the rounding of a 16-bit weight.
    narrow = any(p.requires_grad and p.element_size() == 2 for p in module.parameters())
    return module.float() if narrow else module
