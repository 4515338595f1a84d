"""The gradient of any stock model, by autograd."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .._replay.flat import FlatModel
from ..data.batches import Batches


@dataclass
class AutogradGradient:
    model: FlatModel
    batches: Batches
    clip: float | None
    seed_step: Callable[[int], object]

    def measure(self, weights: Tensor, step: int) -> None:
        self.seed_step(step)
        self.model.weights.copy_(weights)
        self.keep(self.model.gradient(*self.batches[step]))

    def keep(self, gradient: Tensor) -> None:
        """Clip this gradient, and make it the latest."""
        self._latest = gradient
        if self.clip is not None:
            self._latest.mul_((self.clip / self._latest.norm()).clamp_(max=1))

    def add_to(self, weights: Tensor, factor: float) -> None:
        weights.add_(self._latest, alpha=factor)
