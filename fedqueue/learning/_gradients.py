"""The gradient of one local step, by autograd or, for the small network, by hand."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from ._batches import Batches
from ._flat import FlatModel


class Gradient(Protocol):
    """Measuring and using are apart, so that the gradient itself need never be stored."""

    def measure(self, weights: Tensor, step: int) -> None:
        """Take the gradient at ``weights``, on the batch of the run's local step number ``step``."""

    def add_to(self, weights: Tensor, factor: float) -> None:
        """Add ``factor`` times the latest gradient to ``weights``, in place."""


@dataclass
class AutogradGradient:
    """The gradient of any module and loss."""

    model: FlatModel
    batches: Batches
    clip: float | None
    seed_step: Callable[[int], object]

    def measure(self, weights: Tensor, step: int) -> None:
        self.seed_step(step)
        self.model.weights.copy_(weights)
        self._latest = self.model.gradient(*self.batches[step])
        if self.clip is not None:
            self._latest.mul_((self.clip / self._latest.norm()).clamp_(max=1))

    def add_to(self, weights: Tensor, factor: float) -> None:
        weights.add_(self._latest, alpha=factor)
