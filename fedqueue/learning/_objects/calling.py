"""A model and its loss on the device, and how to call them: learnt by trying them on a few rows."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._checks import Integers, choice
from ..._local_step import enter_training_mode
from .._scoring.losses import FittedLoss, Loss, one_number
from ..data import Data
from ..data.tensors import Inputs, each, leaves
from .fingerprints import UnidentifiableError, fingerprint
from .lending import is_stock
from .references import reachable
from .snapshots import Snapshot, generator_state, restored

#: What evaluation may need, from the least: nothing; gradients; the user's own layers in training mode too.
_NEEDS = ("nothing", "gradients", "training")


class ModelAndLoss:
    """Makes the two ready to train. It changes them, so give it what :func:`lent` yields.

    Attributes:
        module: The model.
        whole: The model and, if the loss is a module of the user's own, that too.
        stock: As :func:`is_stock` says.
        forward_changes_state: Whether a forward pass changes something, such as a term that the loss then reads.
        evaluation_needs: ``nothing``, ``gradients``, or ``training`` mode for the user's own layers too.
        gives_one_tensor: Whether the loss gets a tensor, and not, say, a tuple.
        outputs_join: Whether the outputs for several batches can be concatenated.
    """

    def __init__(
        self, model: nn.Module, data: Data, loss: Loss, device: torch.device, precision: str = "float32"
    ) -> None:
        self.half = choice("precision", precision, ("float32", "bfloat16")) == "bfloat16"
        self.stock, self.device = is_stock(model, loss), device
        self.module = _ready_to_train(model).to(device)
        if device.type == "mps":
            # MPS has read strided convolution weights as if they were contiguous.
            for parameter in self.module.parameters():
                if not nn.parameter.is_lazy(parameter):
                    parameter.data = parameter.data.contiguous()
        floats = [p.dtype for p in self.module.parameters() if p.is_floating_point()]
        self._input_type = floats[0] if floats else torch.get_default_dtype()
        self.dtype = self._input_type if self._input_type.itemsize > 2 else torch.float32
        self.loss = FittedLoss(loss, self.module, device, self.dtype)
        self.whole = nn.ModuleList([self.module, *self.loss.modules])
        self._modes = [(layer, layer.training) for layer in self.whole.modules()]
        self._wants_floats = self._unwraps = self.forward_changes_state = False
        self.evaluation_needs = _NEEDS[0]
        self._try_on(data)

    def __call__(self, inputs: Inputs) -> Any:
        """What the loss gets: the module's outputs, or their logits."""
        outputs = self._forward(inputs)
        return _logits(outputs) if self._unwraps or self.loss.kind else outputs

    def objective(self, inputs: Inputs, targets: Tensor) -> Tensor:
        """The loss of a batch, ready to be differentiated."""
        with torch.enable_grad(), self._precision():
            return one_number(self.loss(self(inputs), targets))

    def sent(self, inputs: Inputs) -> Inputs:
        """Inputs on the model's device, with floats in its precision."""

        def send(tensor: Tensor) -> Tensor:
            floats = tensor.is_floating_point() or self._wants_floats
            return tensor.to(self._input_type if floats else tensor.dtype).to(self.device)

        return each(send, inputs)

    def sent_targets(self, targets: Tensor) -> Tensor:
        return targets.to(self.dtype if targets.is_floating_point() else targets.dtype).to(self.device)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Evaluation mode, after which each layer has its own mode and state again."""
        with restored(self.whole) if self.forward_changes_state else nullcontext():
            self.whole.eval()
            for layer, training in self._modes if self.evaluation_needs == "training" else ():
                layer.training = training and not type(layer).__module__.startswith("torch.nn.")
            try:
                with torch.set_grad_enabled(self.evaluation_needs != "nothing"):
                    yield
            finally:
                self.whole.train()
                for layer, training in self._modes:
                    layer.training = training

    def rehearsal(self) -> AbstractContextManager[None]:
        """Undo whatever the block changes, even in a counter that the loss closes over."""
        return nullcontext() if self.stock else restored(self.whole, self.loss.function, everything=True)

    def rehearse(self, steps: Callable[[], object]) -> set[int]:
        """Take some steps and undo them. Returns the ids of the frozen parameters and the flags that they changed."""
        trained = set(map(id, self.whole.parameters()))
        used = reachable(self.whole, self.loss.function, through_code=True).values()
        tensors = [t for t in used if isinstance(t, Tensor) and not nn.parameter.is_lazy(t)]
        others = [t for t in tensors if t.requires_grad and t.is_leaf and id(t) not in trained]
        before = self._frozen_and_flags()
        with self.rehearsal():
            for tensor in others:
                tensor.grad = None
            steps()
            untrained = [tuple(tensor.shape) for tensor in others if tensor.grad is not None]
            after = self._frozen_and_flags()
        if untrained:
            warnings.warn(
                f"the loss depends on {len(untrained)} tensors that require gradients, such as one of shape "
                f"{untrained[0]}, but are parameters of neither the model nor the loss, so they are not trained. "
                "To train them, hold them in an nn.Module and give that as the loss; else freeze them",
                stacklevel=2,
            )
        return {
            key for name, (key, contents) in before.items() if name in after and after[name][1] != contents
        }

    def generators(self) -> list[tuple[Callable[[Any], object], Any]]:
        """For each random generator that the layers hold: the function that sets its state, and that state."""
        held = () if self.stock else reachable(self.whole, through_code=False).values()
        return list(filter(None, map(generator_state, held)))

    def _frozen_and_flags(self) -> dict[str, tuple[int, str]]:
        """The id and a hash of each frozen parameter and each boolean buffer, by name."""
        frozen = {name: p for name, p in self.whole.named_parameters() if not p.requires_grad}
        flags = {name: buffer for name, buffer in self.whole.named_buffers() if buffer.dtype == torch.bool}
        found = {}
        for name, tensor in (frozen | flags).items():
            if tensor.layout == torch.strided:
                with suppress(UnidentifiableError):
                    found[name] = id(tensor), fingerprint(tensor=tensor.data)
        return found

    def sample(self, data: Data, rows: int) -> tuple[Inputs, Tensor]:
        """So many training rows, evenly spread, on the device."""
        return self.batch(data, np.linspace(0, len(data._training) - 1, rows).astype(np.int64))

    def batch(self, data: Data, rows: Integers) -> tuple[Inputs, Tensor]:
        """A fresh copy of these training rows on the device, which the model may edit in place."""
        inputs, targets = data._training.read(rows)
        return self.sent(inputs), self.sent_targets(targets)

    def _forward(self, inputs: Inputs) -> Any:
        with self._precision():
            return self.module(**inputs) if isinstance(inputs, dict) else self.module(inputs)

    def _precision(self) -> Any:
        return torch.autocast(self.device.type, torch.bfloat16) if self.half else nullcontext()

    def _try_on(self, data: Data) -> None:
        """Learn what the model takes and gives, and refuse targets that do not fit."""
        self._give_lazy_layers_their_shapes(data)
        outputs = self._find_call(data)
        logits = _logits(outputs)
        self._unwraps = logits is not outputs
        self.outputs_a_row = max(
            sum(leaf.numel() for leaf in leaves(logits) if isinstance(leaf, Tensor)) // 2, 1
        )
        if self.loss.kind is None:
            self._find_loss_call(data)
        elif not isinstance(logits, Tensor):
            raise ValueError(
                f"model must return a tensor, or an object with logits; it gave a {type(outputs).__name__}. "
                "Give a loss of your own that picks from it, such as lambda out, y: cross_entropy(out[0], y)"
            )
        else:
            for name, rows in (("y_train", data._training), ("y_test", data._test)):
                self.loss.check(name, rows.known_targets(), 2, logits.shape)
            if self._unwraps and _repeats_its_inputs(*data._training.read(slice(0, 256)), self.loss.padding):
                message = "y_train repeats the input tokens. To predict the next token, shift it left by one"
                warnings.warn(message, stacklevel=2)
        given = logits if self._unwraps else outputs
        self.gives_one_tensor = isinstance(given, Tensor)
        self.outputs_join = all(isinstance(leaf, Tensor | None) for leaf in leaves(given))
        if not self.stock:
            before = Snapshot(self.whole, self.loss.function, everything=True)
            try:
                with self.evaluating():
                    self(self.sample(data, 2)[0])
            finally:
                self.forward_changes_state = before.restore()

    def _give_lazy_layers_their_shapes(self, data: Data) -> None:
        """The first call does it, so this one is not undone. Its faults are reported by the calls that follow."""
        for self.evaluation_needs, self._wants_floats in product(_NEEDS, (False, True)):
            if any(map(nn.parameter.is_lazy, [*self.whole.parameters(), *self.whole.buffers()])):
                inputs, targets = self.sample(data, 2)
                with suppress(Exception), self.evaluating():
                    self.loss(self(inputs), targets)

    def _find_call(self, data: Data) -> Any:
        errors = []
        # Integers are token numbers to one model, and measurements to another.
        for self.evaluation_needs, self._wants_floats in product(_NEEDS[:2], (False, True)):
            inputs = self.sample(data, 2)[0]
            try:
                with self.rehearsal(), self.evaluating():
                    return self._forward(inputs)
            except (RuntimeError, TypeError, IndexError) as error:
                self._refuse_a_stray_tensor("model", error)
                errors.append(error)
        raise ValueError(
            f"model fails on two rows of x_train, of shape {data.shape}: {errors[0]}"
        ) from errors[0]

    def _find_loss_call(self, data: Data) -> None:
        """If no way works on these few rows, the usual one stays, and its error comes from the run itself."""
        usual, (inputs, targets) = (self.evaluation_needs, self._unwraps), self.sample(data, 8)
        ways = product(
            _NEEDS[_NEEDS.index(self.evaluation_needs) :], [True, False] if self._unwraps else [False]
        )
        for self.evaluation_needs, self._unwraps in ways:
            try:
                with self.rehearsal(), self.evaluating():
                    self.loss(self(inputs), targets)
                break
            except Exception as error:
                self._refuse_a_stray_tensor("loss", error)
        else:
            self.evaluation_needs, self._unwraps = usual
        if self.evaluation_needs == "training":
            warnings.warn(
                "the loss fails on the model in evaluation mode, so only torch's own layers, such as dropout "
                "and batch normalisation, are in that mode when the model is scored",
                stacklevel=2,
            )

    def _refuse_a_stray_tensor(self, name: str, error: Exception) -> None:
        if self.device.type != "cpu" and isinstance(error, RuntimeError) and "cpu" in str(error).lower():
            raise ValueError(
                f"{name} uses a tensor or a layer on the CPU, while training runs on {self.device}. Only what a "
                "module holds as a layer, parameter or buffer is moved there. Hold it so, or write "
                f'tensor.to(outputs.device), or give device="cpu". torch said: {error}'
            ) from error


def _repeats_its_inputs(inputs: Inputs, targets: Tensor, padding: int) -> bool:
    """Language models shift such labels inside their own loss, which is not the one used here."""
    tokens = inputs.get("input_ids") if isinstance(inputs, dict) else inputs
    if tokens is None or tokens.shape != targets.shape:
        return False
    return bool(((targets == tokens) | (targets == padding)).all())


def _logits(outputs: Any) -> Any:
    if isinstance(outputs, Mapping) and "logits" in outputs:
        return outputs["logits"]
    return getattr(outputs, "logits", outputs)


def _ready_to_train(module: nn.Module) -> nn.Module:
    enter_training_mode(module)
    module.zero_grad()
    # A step is mostly smaller than the rounding of a 16-bit weight.
    narrow = any(p.requires_grad and p.dtype.itemsize == 2 for p in module.parameters())
    return module.float() if narrow else module
