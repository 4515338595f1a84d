"""Aggregation rules and server optimisers: how a server folds a batch of updates into its model.

Timing decides which updates form a batch; a rule decides what they do to the weights. Rules use
arithmetic alone, so weights may be floats, numpy arrays or torch tensors. A rule that only one
strategy uses is in that strategy's file.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from ._checks import choice, number, vector
from ._moved import moved_from

__getattr__ = moved_from(__name__)
__all__ = [
    "Adam",
    "Average",
    "Buffered",
    "Compass",  # noqa: F822
    "InverseRouting",
    "LinearRule",
    "Mix",  # noqa: F822
    "Momentum",
    "Rule",
    "ServerOptimizer",
    "StalenessWeight",
    "Update",
    "Window",  # noqa: F822
    "Yogi",
]


class Update(NamedTuple):
    """One client's work: it got the weights ``received`` and ended at ``received - change``."""

    client: int
    staleness: int
    received: Any
    change: Any

    @property
    def local(self) -> Any:
        """The weights that the client ended with."""
        return self.received - self.change


@dataclass(frozen=True)
class StalenessWeight:
    """S(u): ``constant`` is 1, ``polynomial`` (u + 1)^-a, ``hinge`` 1 up to b, then 1 / (a (u - b) + 1)."""

    kind: str = "polynomial"
    a: float = 0.5
    b: float = 0.0

    def __post_init__(self) -> None:
        choice("kind", self.kind, ("constant", "polynomial", "hinge"))
        number("a", self.a, zero=True)
        number("b", self.b, zero=True)

    def __call__(self, staleness: int) -> float:
        if self.kind == "polynomial":
            return (staleness + 1) ** -self.a
        return 1 / (self.a * max(staleness - self.b, 0) + 1) if self.kind == "hinge" else 1.0


class Rule(ABC):
    """An aggregation rule. Subclass it and write :meth:`apply`."""

    #: Each local step adds ``proximal * (x - received)`` to its gradient.
    proximal: float = 0.0

    @abstractmethod
    def apply(self, weights: Any, batch: Sequence[Update], shares: Sequence[float], memory: list[Any]) -> Any:
        """Return the next version of ``weights``, which is one flat vector.

        ``shares`` is each client's fraction of the samples. ``memory`` starts empty and lasts for the run: keep
        any weights and numbers there. Your own rule gets copies of the rest, which it may change or keep.
        """

    def update_weights(
        self, clients: Sequence[int], staleness: Sequence[int], shares: Sequence[float]
    ) -> list[float]:
        """How much each update of a batch counts; by default, its share of the batch's samples.

        A model's buffers, such as running statistics, move this far towards each client's. The weights
        are first scaled down to a sum of 1 if they exceed it, so that a variance cannot turn negative.
        """
        total = sum(shares[client] for client in clients)
        return [shares[client] / total for client in clients]

    def apply_to_buffers(self, buffers: Any, batch: Sequence[Update], shares: Sequence[float]) -> Any:
        """The next version of a model's buffers, as :meth:`update_weights` describes."""
        factors = self.update_weights([u.client for u in batch], [u.staleness for u in batch], shares)
        scale = max(sum(factors), 1.0)
        return buffers + sum((u.local - buffers) * (f / scale) for u, f in zip(batch, factors, strict=True))

    def _check_memory(self, clients: int, others: int, model_bytes: int, free_bytes: float) -> None:  # noqa: B027
        """Refuse a run if what the rule keeps for each client will not fit beside ``others`` more models."""


class LinearRule(Rule):
    """A rule that :meth:`update_weights` defines, so that the trainer need not hold a batch's updates."""

    #: Move towards each client's model by its weight, instead of stepping by its weighted change.
    mixes_models: ClassVar[bool] = False

    def apply(self, weights: Any, batch: Sequence[Update], shares: Sequence[float], memory: list[Any]) -> Any:
        factors = self.update_weights([u.client for u in batch], [u.staleness for u in batch], shares)
        moves = (weights - update.local if self.mixes_models else update.change for update in batch)
        return weights - sum(move * factor for move, factor in zip(moves, factors, strict=True))


@dataclass(frozen=True)
class InverseRouting(LinearRule):
    """Generalized AsyncSGD: w <- w - d / (n p_i), which undoes the bias of the routing."""

    routing: Sequence[float]

    def __post_init__(self) -> None:
        routing = vector("routing", self.routing)
        if abs(routing.sum() - 1) > 1e-6:
            raise ValueError(f"routing must sum to 1, got {routing.sum():.9g}")
        object.__setattr__(self, "routing", tuple(routing.tolist()))

    def update_weights(
        self, clients: Sequence[int], staleness: Sequence[int], shares: Sequence[float]
    ) -> list[float]:
        if len(shares) != len(self.routing):
            raise ValueError(f"routing has {len(self.routing)} entries for {len(shares)} clients")
        return [1 / (len(shares) * self.routing[client]) for client in clients]


@dataclass(frozen=True)
class Average(LinearRule):
    """FedAvg, or FedProx if ``proximal`` > 0: the batch's models, weighted by samples or equally."""

    by_samples: bool = True
    proximal: float = 0.0
    mixes_models = True

    def __post_init__(self) -> None:
        number("proximal", self.proximal, zero=True)

    def update_weights(
        self, clients: Sequence[int], staleness: Sequence[int], shares: Sequence[float]
    ) -> list[float]:
        if self.by_samples:
            return super().update_weights(clients, staleness, shares)
        return [1 / len(clients)] * len(clients)


@dataclass(frozen=True)
class Buffered(LinearRule):
    """FedBuff: w <- w - ``server_step`` times the mean of S(u) d over the buffer."""

    server_step: float = 1.0
    weight: StalenessWeight = field(default_factory=StalenessWeight)

    def __post_init__(self) -> None:
        number("server_step", self.server_step)

    def update_weights(
        self, clients: Sequence[int], staleness: Sequence[int], shares: Sequence[float]
    ) -> list[float]:
        return [self.server_step * self.weight(age) / len(clients) for age in staleness]


class ServerOptimizer(ABC):
    """Takes the step of a strategy's own rule, D = w - its next version, as a gradient. Moments start at 0."""

    step: float

    @abstractmethod
    def apply(self, weights: Any, gradient: Any, memory: list[Any]) -> Any:
        """Return the next version of ``weights``. ``memory`` is as for :meth:`Rule.apply`."""


@dataclass(frozen=True)
class Momentum(ServerOptimizer):
    """FedAvgM, as ``torch.optim.SGD``: m <- ``beta`` m + D, then w <- w - ``step`` m."""

    step: float = 1.0
    beta: float = 0.9

    def __post_init__(self) -> None:
        object.__setattr__(self, "step", number("step", self.step))
        object.__setattr__(self, "beta", _below_one("beta", self.beta))

    def apply(self, weights: Any, gradient: Any, memory: list[Any]) -> Any:
        memory[:] = [self.beta * memory[0] + gradient if memory else gradient]
        return weights - self.step * memory[0]


@dataclass(frozen=True)
class _Adaptive(ServerOptimizer):
    step: float = 0.003
    beta1: float = 0.9
    beta2: float = 0.99
    epsilon: float = 1e-3

    def __post_init__(self) -> None:
        for name in ("step", "epsilon"):
            object.__setattr__(self, name, number(name, getattr(self, name)))
        for name in ("beta1", "beta2"):
            object.__setattr__(self, name, _below_one(name, getattr(self, name)))


@dataclass(frozen=True)
class Adam(_Adaptive):
    """``torch.optim.Adam`` on the server. Flower's FedAdam corrects the bias slightly differently."""

    def apply(self, weights: Any, gradient: Any, memory: list[Any]) -> Any:
        taken, mean, square = memory or (0, 0.0, 0.0)
        taken += 1
        mean = self.beta1 * mean + (1 - self.beta1) * gradient
        square = self.beta2 * square + (1 - self.beta2) * gradient * gradient
        memory[:] = taken, mean, square
        scale = (square / (1 - self.beta2**taken)) ** 0.5 + self.epsilon
        return weights - self.step / (1 - self.beta1**taken) * mean / scale


@dataclass(frozen=True)
class Yogi(_Adaptive):
    """Flower's FedYogi: Adam with v <- v - (1 - ``beta2``) D^2 sign(v - D^2), and no correction of bias."""

    def apply(self, weights: Any, gradient: Any, memory: list[Any]) -> Any:
        mean, square = memory or (0.0, 0.0)
        mean = self.beta1 * mean + (1 - self.beta1) * gradient
        target = gradient * gradient
        square = square + (1 - self.beta2) * (target * (square < target) - target * (square > target))
        memory[:] = mean, square
        return weights - self.step * mean / (square**0.5 + self.epsilon)


SERVER_OPTIMIZERS: dict[str, Any] = {"Momentum": Momentum, "Adam": Adam, "Yogi": Yogi}


@dataclass(frozen=True)
class ServerOptimized(Rule):
    """A rule whose step goes through an optimiser. Buffers bypass it, or a variance could turn negative."""

    rule: LinearRule
    optimizer: ServerOptimizer

    def __post_init__(self) -> None:
        if not isinstance(self.optimizer, ServerOptimizer):
            raise ValueError(
                "server_optimizer must be a Momentum, an Adam or a Yogi of fedqueue.aggregation, such as "
                f"Adam(step=0.003); got {self.optimizer!r}"
            )
        object.__setattr__(self, "proximal", self.rule.proximal)

    def apply(self, weights: Any, batch: Sequence[Update], shares: Sequence[float], memory: list[Any]) -> Any:
        step = weights - on_copies(self.rule.apply, weights, batch, shares, memory=[])
        return on_copies(self.optimizer.apply, weights, step, memory=memory)

    def update_weights(
        self, clients: Sequence[int], staleness: Sequence[int], shares: Sequence[float]
    ) -> list[float]:
        return self.rule.update_weights(clients, staleness, shares)


def on_copies(method: Any, weights: Any, *others: Any, memory: list[Any] | None = None) -> Any:
    """Call a method of a rule or a server optimiser, so that a user's cannot change a version that is still needed.

    It gets copies, and its result is copied too, as it may keep that. The built-in ones change nothing in place.
    """
    kept = () if memory is None else (memory,)
    if getattr(method, "__module__", "").startswith("fedqueue."):
        return method(weights, *others, *kept)
    result = method(_copy(weights), *map(_copy, others), *kept)
    if result is None or getattr(result, "shape", ()) != getattr(weights, "shape", ()):
        found = f"shape {tuple(result.shape)}" if hasattr(result, "shape") else f"a {type(result).__name__}"
        raise ValueError(
            f"{method.__qualname__} must return the new weights in their own shape, but gave {found}"
        )
    return _copy(result)


def _copy(value: Any) -> Any:
    if isinstance(value, Update):
        return value._replace(received=_copy(value.received), change=_copy(value.change))
    if isinstance(value, list | tuple):
        return list(map(_copy, value)) if value and isinstance(value[0], Update) else list(value)
    return (value.detach() if hasattr(value, "detach") else value) * 1


def optimized(rule: LinearRule, optimizer: ServerOptimizer | None) -> Rule:
    """``rule`` itself, if there is no optimiser."""
    return rule if optimizer is None else ServerOptimized(rule, optimizer)


def _below_one(name: str, value: float) -> float:
    if number(name, value, zero=True) >= 1:
        raise ValueError(f"{name} must be below 1, got {value!r}")
    return float(value)
