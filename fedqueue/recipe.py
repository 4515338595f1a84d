"""How clients train: batches, the optimiser and the decay of the step size. It loads without torch."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any, ClassVar

import numpy as np

from ._checks import Integers, choice, count, generator, number

#: Called as ``optimizer(parameters, lr=...)``, as the classes of ``torch.optim`` are.
OptimizerFactory = Callable[..., Any]
#: ``"cosine"``, or the factor on the step size as a function of the version that a job received.
Decay = str | Callable[[int], float]

_LR_IS_TAKEN = "optimizer must not set lr: give the learning rate as step_size"


@dataclass(frozen=True)
class Recipe:
    """The options of local training, checked. :func:`fedqueue.learning.train` describes each."""

    batch_size: int = 32
    clip: float | None = None
    augment: bool = False
    precision: str = "float32"
    optimizer: OptimizerFactory | None = None
    decay: Decay | None = None
    shuffle: bool = False

    NAMES: ClassVar = ("batch_size", "clip", "augment", "precision", "optimizer", "decay", "shuffle")

    def __post_init__(self) -> None:
        object.__setattr__(self, "batch_size", count("batch_size", self.batch_size))
        if self.clip is not None:
            object.__setattr__(self, "clip", number("clip", self.clip))
        choice("precision", self.precision, ("float32", "bfloat16"))
        object.__setattr__(self, "optimizer", checked_optimizer(self.optimizer))
        decay = self.decay
        if not (decay is None or callable(decay) or (isinstance(decay, str) and decay == "cosine")):
            raise ValueError(
                f'decay must be "cosine" or a function of the version, such as lambda v: 0.99**v; got {decay!r}'
            )
        if self.shuffle not in (True, False):
            raise ValueError(f"shuffle must be True or False, got {self.shuffle!r}")


@dataclass(frozen=True, repr=False)
class NamedOptimizer:
    """A class of ``torch.optim`` and its settings, as plain values that a file or a message can hold."""

    name: str
    settings: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def of(cls, optimizer: Any) -> "NamedOptimizer":
        """From such a class, a ``partial`` of one, its name, or a mapping of ``name`` and the settings."""
        if isinstance(optimizer, cls):
            return optimizer
        if isinstance(optimizer, str):
            optimizer = {"name": optimizer}
        if isinstance(optimizer, Mapping):
            settings = dict(optimizer)
            name = settings.pop("name", None)
            if not isinstance(name, str):
                raise ValueError(f'optimizer needs a name, such as "SGD" or "Adam"; got {dict(optimizer)}')
        else:
            name, settings = _name_and_settings(optimizer)
        if "lr" in settings:
            raise ValueError(_LR_IS_TAKEN)
        # TOML has no None, which torch takes only where it is the default.
        given = {key: _plain(key, value) for key, value in settings.items() if value is not None}
        return cls(name, tuple(sorted(given.items())))

    def plain(self) -> dict[str, Any]:
        """The mapping that :meth:`of` takes."""
        settings = {key: list(value) if isinstance(value, tuple) else value for key, value in self.settings}
        return {"name": self.name, **settings}

    def check(self) -> None:
        """Refuse a name or a setting that the installed torch does not take."""
        self([import_module("torch").zeros(2, 2, requires_grad=True)], lr=1.0)

    def __call__(self, parameters: Any, lr: float) -> Any:
        # Only a process that trains gets here, so a server or a simulation needs no torch.
        optim = import_module("torch.optim")
        known = [
            name for name, kind in vars(optim).items() if optim.Optimizer in getattr(kind, "__mro__", ())[1:]
        ]
        kind = getattr(optim, choice("optimizer's name", self.name, sorted(known)))
        try:
            return kind(parameters, lr=lr, **dict(self.settings))
        except (TypeError, ValueError) as error:
            raise ValueError(f"optimizer {self!r} cannot be made: {error}") from None

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{key}={value!r}' for key, value in self.settings)})"


def _name_and_settings(optimizer: Any) -> tuple[str, dict[str, Any]]:
    kind, settings = optimizer, {}
    if isinstance(optimizer, partial) and not optimizer.args:
        kind, settings = optimizer.func, optimizer.keywords
    if not (isinstance(kind, type) and kind.__module__.startswith("torch.optim")):
        raise ValueError(
            "optimizer can be stored or sent only if it is a class of torch.optim, or a partial of one with "
            f"plain values; got {optimizer!r}"
        )
    return kind.__name__, settings


def _plain(key: str, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(_plain(key, entry) for entry in value)
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, bool | int | float | str):
        raise ValueError(
            f"optimizer's {key} must be a number, a flag, a text or a list of them; got {value!r}"
        )
    return value


def checked_optimizer(optimizer: Any) -> OptimizerFactory | None:
    """The optimiser by name where it has one, so that equal settings compare equal; else the callable."""
    if optimizer is None:
        return None
    if isinstance(optimizer, str | Mapping):
        return NamedOptimizer.of(optimizer)
    if not callable(optimizer):
        raise ValueError(
            "optimizer must make an optimiser for each job, as torch.optim.Adam or "
            f"partial(torch.optim.SGD, momentum=0.9) does; got a {type(optimizer).__name__} object"
        )
    if isinstance(optimizer, partial) and "lr" in optimizer.keywords:
        raise ValueError(_LR_IS_TAKEN)
    try:
        return NamedOptimizer.of(optimizer)
    except ValueError:
        return optimizer


def decay_factor(decay: Decay | None, version: int, time: float, horizon: float | None) -> float:
    """What multiplies the step size of a job that received ``version``, which was made at ``time``."""
    if decay is None:
        return 1.0
    if callable(decay):
        factor: Any = decay(version)
        return number(f"decay({version})", factor.item() if hasattr(factor, "item") else factor, zero=True)
    if horizon is None:
        raise ValueError('decay="cosine" needs a horizon')
    return (1 + math.cos(math.pi * min(time / horizon, 1))) / 2 if time > 0 else 1.0


class Epochs:
    """One client's batches under ``shuffle``: its ``rows`` in a random order, then in another, and so on.

    Batches are always full, so one can hold the end of an order and the start of the next.
    """

    def __init__(self, seed: int | np.random.SeedSequence, client: int, rows: int) -> None:
        self._stream = [int(generator(seed).integers(2**62)), count("client", client, least=0)]
        self._rows = count("rows", rows)
        self._epoch, self._order = -1, np.empty(0, np.int64)

    def batch(self, step: int, size: int) -> Integers:
        """The places, among the client's own rows, of its batch after ``step`` earlier ones."""
        start, stop, pieces = step * size, (step + 1) * size, []
        while start < stop:
            epoch, place = divmod(start, self._rows)
            if epoch != self._epoch:
                # The final 1 keeps this stream apart from the trainer's others: numpy ignores final zeros.
                rng = np.random.default_rng([*self._stream, epoch, 1])
                self._epoch, self._order = epoch, rng.permutation(self._rows)
            pieces.append(self._order[place : place + stop - start])
            start += len(pieces[-1])
        return np.concatenate(pieces)
