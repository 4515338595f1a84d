"""The gradient of one local step of a stock model, with a file for each route."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor, nn

from .._replay.flat import FlatModel
from ..data.batches import Batches
from .autograd import AutogradGradient
from .cnn7 import Cnn7Gradient, is_plain_cnn7
from .perceptron import PerceptronGradient, is_plain_perceptron


class Gradient(Protocol):
    """Measuring and using are apart, so that the gradient itself need never be stored."""

    def measure(self, weights: Tensor, step: int) -> None:
        """Take the gradient at ``weights``, on the batch of the run's local step number ``step``."""

    def add_to(self, weights: Tensor, factor: float) -> None:
        """Add ``factor`` times the latest gradient to ``weights``, in place."""


def gradient_of(
    model: FlatModel, batches: Batches, clip: float | None, seed_step: Callable[[int], object]
) -> Gradient:
    """Written out by hand for the built-in networks on a CPU, and else by autograd."""
    labels = batches.targets
    if (
        model.loss.function is nn.functional.cross_entropy
        and not model.half
        and isinstance(batches.inputs, Tensor)
        and (labels.ndim, labels.is_floating_point()) == (1, False)
        and labels.min() >= 0
    ):
        if is_plain_perceptron(model.module):
            return PerceptronGradient(model.module, batches, clip)
        if labels.is_cpu and is_plain_cnn7(model.module, batches.inputs):
            return Cnn7Gradient(model.module, batches, clip)
    return AutogradGradient(model, batches, clip, seed_step)
