"""A client's local steps: in plain torch, or for stock layers on the flat vector, which is faster."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..._local_step import take_steps
from ...recipe import Recipe
from .._gradients import Gradient, gradient_of
from .._gradients.cuda_graph import graphed
from ..data.batches import Batches
from ..data.tensors import Inputs
from ..device import Randomness
from .buffers import Buffers
from .flat import FlatModel

#: The rows on which the two routes are compared, and how far they may differ, as a share of the step.
_ROWS_COMPARED, _TOLERANCE = 4, 1e-3


@dataclass
class FlatSteps:
    """Plain SGD, for a model that only reads its weights."""

    gradient: Gradient
    proximal: float

    def add_change(self, total: Tensor, factor: float, received: Tensor, steps: range, size: float) -> None:
        """Take these steps of the run from ``received``, and add ``factor`` times the change to ``total``."""
        if len(steps) == 1:
            self.gradient.measure(received, steps[0])
            self.gradient.add_to(total, factor * size)
            return
        local = received.clone()
        for step in steps:
            self.gradient.measure(local, step)
            if self.proximal:
                local.lerp_(received, size * self.proximal)
            self.gradient.add_to(local, -size)
        total.sub_(local.sub_(received), alpha=factor)


@dataclass
class TorchSteps:
    """The usual loop of ``backward`` and ``step``, on the module's own parameters."""

    model: FlatModel
    batches: Batches
    recipe: Recipe
    proximal: float
    randomness: Randomness

    def add_change(self, total: Tensor, factor: float, received: Tensor, steps: range, size: float) -> None:
        model, recipe = self.model, self.recipe
        model.load(received)
        self.randomness.seed_job(steps[0])
        losses = (partial(self._loss, step, self.batches[step]) for step in steps)
        take_steps(model.module, model.parameters, losses, size, recipe.optimizer, self.proximal, recipe.clip)
        total.sub_(model.read().sub_(received), alpha=factor)

    def _loss(self, step: int, batch: tuple[Inputs, Tensor]) -> Tensor:
        self.randomness.seed_step(step)
        return self.model.objective(*batch)


def local_steps(
    model: FlatModel, batches: Batches, recipe: Recipe, proximal: float, randomness: Randomness, size: float
) -> tuple[FlatSteps | TorchSteps, Buffers]:
    """How to take the steps, and the buffers that go with the weights.

    The flat route is for stock layers alone, and only after one step on it has equalled plain torch's. That
    comparison would not be enough for a user's layers: a limit on the weights may first bind after many steps.
    """
    plain = TorchSteps(model, batches, recipe, proximal, randomness)
    if not model.stock:
        changing = model.rehearse(partial(_two_steps, plain, size)) if batches.steps else ()
        return plain, Buffers(model.whole, model.device, changing)
    buffers = Buffers(model.whole, model.device)
    if recipe.optimizer is None and batches.steps:
        few = batches.first_rows(_ROWS_COMPARED)
        flat = FlatSteps(gradient_of(model, few, recipe.clip, randomness.seed_step), proximal)
        if _agree(flat, replace(plain, batches=few), buffers):
            gradient = graphed(gradient_of(model, batches, recipe.clip, randomness.seed_step))
            buffers.load(0)
            return FlatSteps(gradient, proximal), buffers
    model.untie()
    return plain, buffers


def _agree(flat: FlatSteps, plain: TorchSteps, buffers: Buffers) -> bool:
    start = plain.model.weights.clone()
    changes = torch.zeros_like(start), torch.zeros_like(start)
    routes: list[FlatSteps | TorchSteps] = [flat, plain]
    for route, change in zip(routes, changes, strict=True):
        route.add_change(change, 1.0, start, range(1), 1.0)
        plain.model.load(start)
        buffers.load(0)
    plain.model.whole.zero_grad()
    # Plain torch rounds its step to the precision of the weights.
    allowed = _TOLERANCE * changes[1].norm() + torch.finfo(start.dtype).eps * start.norm()
    return bool((changes[0] - changes[1]).norm() <= allowed)


def _two_steps(steps: TorchSteps, size: float) -> None:
    """With plain SGD. One would not do: a moving average of the weights first moves in the second step."""
    start = steps.model.weights.clone()
    sgd = replace(steps, recipe=replace(steps.recipe, optimizer=None))
    sgd.add_change(torch.zeros_like(start), 1.0, start, range(min(2, steps.batches.steps)), size)
    steps.model.weights.copy_(start)
    steps.model.module.zero_grad()
